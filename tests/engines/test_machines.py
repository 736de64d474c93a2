"""Other systems, broken installs, upgrades and damaged caches."""

import ast
import itertools
import shutil
from unittest import mock

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import ROOT, all_close, scalar_layer, start_python, values_and_gradients
from torchbellman.compiler.cpu import machine_code
from torchbellman.compiler.passes import BACKENDS
from torchbellman.engines.fused.tiled import compiler, loading, sources

LIKELIHOOD = """
import torch, torchbellman as tb
def likelihood(engine="auto"):
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson(), engine=engine)
    result = layer(torch.arange(5.0))
    print(result.engine, result.log_likelihood.item())
"""
# The quickest functions to compile, for either cache, and a number from each.
FORMULA = """
import ctypes, pathlib, torchbellman
{}
import numba
from torchbellman.compiler.cpu import machine_code
from torchbellman.engines.fused.tiled import compiler, slots
from torchbellman.engines.problem import step_length
machine_code._ANNOUNCED_FROM = 0
kinds = *[ctypes.c_double] * 3, ctypes.c_void_p, ctypes.c_void_p
address = compiler.formula_address("poisson", 1, slots.ASK_CONSTANT)
ctypes.CFUNCTYPE(None, *kinds)(address)(0, 1, 0, None, out := (ctypes.c_double * 1)())
print(round(out[0], 9) + 0, compiler._compile(step_length, "probe", numba.njit, "f8(i8)")(1))
"""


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
import ctypes, os, sys, lightning, numba, torch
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
    assert errors.count("RuntimeWarning: the compiled kernels cannot load") == 2  # Either kind.
    assert 'engine: "fused" cannot serve this model, since its kernels cannot load' in errors


@pytest.mark.parametrize("broken", ["bellman", "bellman_back", "smoother", "path", "path_back"])
def test_a_kernel_that_fails_to_compile_is_done_without(broken, tiled, monkeypatch):
    layer, y, working = scalar_layer(), torch.tensor([3.0, 0, 1]), compiler.kernel

    def numbers():
        value = layer.log_likelihood(y, method="laplace")
        gradients = torch.autograd.grad(value, list(layer.parameters()))
        return value, *gradients, *values_and_gradients(layer, y)

    def kernel(name, *variant):
        if name == broken:
            compiler._compile(
                lambda: None, name, mock.Mock(side_effect=OSError(f"no memory for {name}"))
            )
        return working(name, *variant)

    expected = numbers()
    monkeypatch.setattr(compiler, "kernel", kernel)
    monkeypatch.setattr(loading.PASSES, "cause", None)
    with pytest.warns(RuntimeWarning, match="cannot load .*no memory") as caught:
        all_close(numbers(), expected, 1e-6)
        assert layer(y).engine == "loop"
    assert len(caught) == 1


def test_without_lanes_the_tiled_kernels_serve(monkeypatch):
    layer, y = scalar_layer(solver=tb.Newton(max_steps=77)), torch.tensor([3.0, 0, 1])
    monkeypatch.setattr(BACKENDS["cpu"], "cause", None)
    monkeypatch.setattr(machine_code, "compiled", failing := mock.Mock(wraps=machine_code.compiled))
    failing.side_effect = itertools.chain([OSError("no code")], itertools.repeat(mock.DEFAULT))
    with pytest.warns(RuntimeWarning, match="cannot load .*no code"):
        result = layer(y)
    assert result.engine == "fused"
    all_close([result.mean], [scalar_layer(engine="loop")(y).mean])


@pytest.mark.slow
def test_processes_share_a_cache_and_repair_it(tmp_path):
    def compiles(count=1):
        children = [
            start_python(FORMULA.format(""), NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(count)
        ]
        answers = [child.communicate(timeout=300) for child in children]
        assert {printed for printed, _ in answers} == {"0.0 0.5\n"}, answers
        return any("compiling kernels" in errors for _, errors in answers)

    assert compiles(2)
    for pattern, damage in (
        ("*.nbc", lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:]),
        ("*.bin", lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:]),
        ("*.nbi", lambda data: data[:40]),
    ):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert compiles()
    assert not compiles()


@pytest.mark.slow
def test_an_upgrade_under_a_running_process_poisons_no_later_one(install):
    for name, old, new in (
        ("models/densities/formulas.py", "return -lgamma(y + 1)", "return 1 - lgamma(y + 1)"),
        ("engines/problem.py", "return 0.5**backtrack", "return 0.25**backtrack"),
    ):
        (install / f"{name}.new").write_text((install / name).read_text().replace(old, new))
    upgrade = "[new.replace(new.with_suffix('')) for new in list(pathlib.Path().rglob('*.new'))]"
    assert run(FORMULA.format(upgrade), install.parent)[0] == "0.0 0.5\n"
    assert run(FORMULA.format(""), install.parent)[0] == "1.0 0.25\n"


def test_kernels_of_one_release_never_meet_the_layout_of_another(monkeypatch):
    monkeypatch.setattr(sources, "_at_import", (b"early", b"late"))
    with pytest.raises(ImportError, match="restart Python"):
        sources.digest()


def test_the_caches_key_covers_all_that_the_kernels_import():
    covered = sources.paths()
    for path in (ROOT / "torchbellman" / "engines" / "fused" / "tiled" / "kernels").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbellman"):
                place = ROOT.joinpath(*node.module.split("."))
                files = [place / alias.name for alias in node.names] if place.is_dir() else [place]
                assert all(file.with_suffix(".py") in covered for file in files), node.module


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_still_works(install):
    """Files stand where the cache folders would go, which stops even root."""
    home = install.parent / "home"
    for blocked in (*[path.parent / "__pycache__" for path in install.rglob("__init__.py")], home):
        blocked.write_text("")
    nowhere = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    printed, errors = run(FORMULA.format(""), install.parent, **nowhere)
    assert printed == "0.0 0.5\n"
    assert errors.count("cache cannot be used") == 2
