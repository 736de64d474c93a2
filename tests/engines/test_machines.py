"""Other systems, broken installs and damaged caches."""

import math
import shutil
from unittest import mock

import pytest
import torch

from tests.support.compiled import tracing_anew
from tests.support.helpers import ROOT, all_close, scalar_layer, start_python, values_and_gradients
from torchbellman.compiler.cpu import machine_code
from torchbellman.compiler.passes import BACKENDS

LIKELIHOOD = """
import torch, torchbellman as tb
def likelihood(engine="auto"):
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson(), engine=engine)
    result = layer(torch.arange(5.0))
    print(result.engine, result.log_likelihood.item())
"""
# A kernel that is large enough to be kept on disk.
KEPT = """
import torch, torchbellman as tb
from torchbellman.compiler.cpu import machine_code
machine_code._ANNOUNCED_FROM = 0
layer = tb.BellmanFilterLayer(tb.LinearTransition(0.0, 1.0), tb.Gaussian(cov=1.0))
print(round(layer.log_likelihood(torch.zeros(5000)).item() / 5000, 4))
"""
KEPT_ANSWER = f"{-math.log(4 * math.pi) / 2:.4f}\n"


def run(*arguments, **environment):
    return start_python(*arguments, **environment).communicate(timeout=300)


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "torchbellman", tmp_path / "torchbellman", ignore=ignored)


@pytest.mark.slow
def test_without_what_only_linux_has(tmp_path):
    """No fork, no OpenMP library by its Linux name, Windows' code page, and two threads."""
    (tmp_path / "shops.csv").write_text(
        "shop,t,y\n" + "".join(f"東京,{t},{t % 3}\n" for t in range(9)), "utf-8"
    )
    code = f"""
import ctypes, os, sys, lightning, torch
for name in ("register_at_fork", "fork", "sched_getaffinity", "getuid", "uname"):
    delattr(os, name)
sys.modules.update(fcntl=None, resource=None, pwd=None)
load = ctypes.CDLL
ctypes.CDLL = lambda name, **options: load(name.replace("libtorch_cpu.so", "absent"), **options)
torch.set_num_threads(2)
{LIKELIHOOD}
from torchbellman.command.main import main
layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson())
print(layer(torch.arange(5.0).repeat(4000, 1)[..., None]).log_likelihood.unique().item())
likelihood()
sys.exit(main("analyse shops.csv --series shop --family gaussian --per-series".split()))
"""
    printed, errors = run(code, tmp_path, PYTHONIOENCODING="cp1252")
    assert printed.split()[1:3] == ["fused", printed.split()[0]], errors
    assert "Wrote the results" in printed, errors
    assert "東京" in (tmp_path / "results" / "forecast.csv").read_text("utf-8")


def test_without_llvm_auto_says_so_and_falls_back():
    code = f"import sys; sys.modules['llvmlite'] = None\n{LIKELIHOOD}\n"
    printed, errors = run(
        code + "likelihood(), likelihood('loop'), likelihood(), likelihood('fused')"
    )
    assert len(set(lines := printed.splitlines())) == 1 < len(lines) == 3
    assert errors.count("RuntimeWarning: the compiled kernels cannot load") == 1
    assert 'engine: "fused" cannot serve this model, since its kernels cannot load' in errors


@pytest.mark.parametrize("working", range(0, 12, 2))
def test_a_kernel_that_fails_to_compile_is_done_without(working, monkeypatch):
    layer, y = scalar_layer(), torch.tensor([3.0, 0, 1])

    def numbers():
        value = layer.log_likelihood(y, method="laplace")
        gradients = torch.autograd.grad(value, list(layer.parameters()))
        return value, *gradients, *values_and_gradients(layer, y)

    expected = numbers()
    monkeypatch.setattr(BACKENDS["cpu"], "cause", None)
    monkeypatch.setattr(machine_code, "compiled", failing := mock.Mock(wraps=machine_code.compiled))
    failing.side_effect = [*[mock.DEFAULT] * working, OSError("no memory")]
    with tracing_anew(), pytest.warns(RuntimeWarning, match="cannot load .*no memory") as caught:
        all_close(numbers(), expected, 1e-6)
        assert layer(y).engine == "loop"
    assert len(caught) == 1


@pytest.mark.slow
def test_processes_share_a_cache_and_repair_it(tmp_path):
    def compiles(count=1, name="TORCHBELLMAN_CACHE_DIR"):
        where = {"NUMBA_CACHE_DIR": "", "TORCHBELLMAN_CACHE_DIR": ""} | {name: str(tmp_path)}
        children = [start_python(KEPT, **where) for _ in range(count)]
        answers = [child.communicate(timeout=300) for child in children]
        assert {printed for printed, _ in answers} == {KEPT_ANSWER}, answers
        return any("compiling kernels" in errors for _, errors in answers)

    assert compiles(2)
    for path in tmp_path.rglob("*.bin"):
        data = path.read_bytes()
        path.write_bytes(data[:99] + bytes([data[99] ^ 1]) + data[100:])
    assert compiles()
    assert not compiles(name="NUMBA_CACHE_DIR")


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_still_works(install):
    """Files stand where the cache folders would go, which stops even root."""
    home = install.parent / "home"
    for blocked in (*[path.parent / "__pycache__" for path in install.rglob("__init__.py")], home):
        blocked.write_text("")
    nowhere = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    printed, errors = run(KEPT, install.parent, TORCHBELLMAN_CACHE_DIR="", **nowhere)
    assert printed == KEPT_ANSWER
    assert "cache cannot be used" in errors


LARGE_MATRICES = """
import numpy as np, torch, torchbellman as tb
from torchbellman.maths import linalg

torch.set_num_threads(2)
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
matrix, right = torch.eye(160) + torch.randn(2, 1, 160, 160) / 40, torch.randn(1, 3, 160, 2)
np.testing.assert_allclose(linalg.inverse(matrix), np.linalg.inv(matrix), atol=1e-12)
np.testing.assert_allclose(linalg.solve(matrix, right), np.linalg.solve(matrix, right), atol=1e-12)
np.testing.assert_allclose(linalg.log_det(matrix), np.linalg.slogdet(matrix)[1], atol=1e-12)
layer = tb.BellmanFilterLayer(tb.Seasonal(161), tb.Gaussian(), tb.InitialState(0.0, 1.0))
y = torch.randn(2, 5, 1)
torch.testing.assert_close(layer.smooth(y).mean[:, -1], layer(y).mean[:, -1])
"""


def test_batches_of_large_matrices_do_not_hang_once_the_threads_are_set():
    child = start_python(LARGE_MATRICES)
    try:
        errors = child.communicate(timeout=300)[1]
    finally:
        child.kill()
    assert child.returncode == 0, errors
