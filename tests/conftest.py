import gc
import os
from collections import Counter

import pytest
import torch

from tests.support.compiled import without_lanes
from torchbellman.compiler.cpu import launch as cpu
from torchbellman.engines.fused.tiled import launch


def pytest_addoption(parser):
    parser.addoption("--device", help="a real device for the tests of devices: cuda or mps")
    parser.addoption("--all", action="store_true", help="every case of the tests marked `sampled`")


def pytest_collection_modifyitems(config, items):
    """One case in k, along diagonals, so that each value of each parameter has its turn."""
    counts, kept = Counter(), []
    for item in items:
        mark, key = item.get_closest_marker("sampled"), item.nodeid.partition("[")[0]
        k, place = 1 if mark is None or config.getoption("--all") else mark.args[0], counts[key]
        counts[key] += 1
        kept += [item] * ((place + place // k) % k == 0)
    items[:] = kept


def pytest_configure(config):
    # The fastest kernels have tests of their own; elsewhere few would repay their compilation.
    launch.SPECIALISE_FROM *= 10
    cpu.OPTIMISE_FROM *= 10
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


@pytest.fixture
def tiled():
    with without_lanes():
        yield


@pytest.fixture
def validating(monkeypatch):
    """torch's validation of distributions on, which `torch.compile` turns off for good."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
