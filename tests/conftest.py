import gc
import os

import pytest
import torch

from torchbellman.engines.fused import launch


def pytest_addoption(parser):
    parser.addoption("--device", help="a real device for test_devices.py, such as cuda or mps")


def pytest_configure(config):
    # Kernels for fixed sizes have tests of their own; elsewhere few would repay their compilation.
    launch.SPECIALISE_FROM *= 10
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
def validating(monkeypatch):
    """torch's validation of distributions on, which `torch.compile` turns off for good."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
