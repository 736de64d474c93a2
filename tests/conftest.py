import gc
import inspect
import logging
import os
from collections import Counter
from unittest import mock

import pytest
import torch

from tests.support.compiled import in_blocks
from torchbellman.engines.fused import checking

SAMPLED = 8
SUMMARY = {}


def pytest_addoption(parser):
    parser.addoption("--device", help="a real device for the tests of devices: cuda or mps")
    parser.addoption("--all", action="store_true", help="every case of every test")


def pytest_collection_modifyitems(config, items):
    """One case in eight, along diagonals, so that each value of each parameter has its turn."""
    if config.getoption("--all"):
        return
    counts, kept = Counter(), []
    for item in items:
        place = counts[key := item.nodeid.partition("[")[0]]
        counts[key] += 1
        has_its_turn = (place + place // SAMPLED) % SAMPLED == 0
        is_named = any(item.name in argument for argument in config.args)
        kept += [item] * (is_named or (has_its_turn and not item.get_closest_marker("slow")))
    slow = sum(bool(item.get_closest_marker("slow")) for item in set(items) - set(kept))
    summary = (
        f"This was a sample: {len(kept)} of {len(items)} cases. It left out {slow} that are marked "
        f"slow, and {len(items) - len(kept) - slow} further cases of tests with parameters. "
        "`make test ARGS=--all` runs them all."
    )
    getattr(config, "workeroutput", SUMMARY)["sample"] = summary
    items[:] = kept


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    SUMMARY.update(getattr(node, "workeroutput", {}))


def pytest_terminal_summary(terminalreporter):
    if "sample" in SUMMARY:
        terminalreporter.write_line(SUMMARY["sample"])


def pytest_configure(config):
    # Every core has a worker, so the threads of their libraries and children would only wait.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Triton reads this when it is first imported, which torch may do.
    os.environ["TRITON_INTERPRET"] = "0" if config.getoption("--device") else "1"
    # Inductor would spend a minute finding out which vector instructions it may use.
    os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "0")
    # Compilers make millions of objects, which the collector would go through again and again.
    gc.set_threshold(100_000, 20, 100)
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _defaults():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def checks(request):
    """What the first uses of kernels report. Unless a test asks for that, it must be nothing:
    a fallback would hide a wrong kernel from the test, and a skipped check a broken reference."""
    reports, log = [], logging.getLogger(checking.__name__)
    handler = logging.Handler()
    handler.emit = lambda record: reports.append(record.getMessage())
    log.addHandler(handler), log.setLevel(logging.INFO)
    with mock.patch.dict(checking.faults):
        yield reports
    log.removeHandler(handler)
    if reports and "checks" not in inspect.signature(request.function).parameters:
        pytest.fail("\n".join(reports))


@pytest.fixture
def blocks():
    with in_blocks():
        yield


@pytest.fixture
def validating(monkeypatch):
    """torch's validation of distributions on, which `torch.compile` turns off for good."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
