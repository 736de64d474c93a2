import os

import pytest
import torch

from torchbellman.engines.fused import launch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that tensors are made on")


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu: tests the CPU itself, whatever --device says")
    # Kernels for fixed sizes have tests of their own; elsewhere few would repay their compilation.
    launch.SPECIALISE_FROM *= 10
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _defaults(request):
    """float64, a fixed seed, and the chosen device. The fused engine exists only on the CPU."""
    parameters = getattr(getattr(request.node, "callspec", None), "params", {})
    on_cpu = request.node.get_closest_marker("cpu") or parameters.get("engine") == "fused"
    device = "cpu" if on_cpu else request.config.getoption("--device")
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    torch.set_default_device(None if device == "cpu" else device)
    yield
    torch.set_default_device(None)
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def validating(monkeypatch):
    """torch's validation of distributions on, which `torch.compile` turns off for good."""
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
