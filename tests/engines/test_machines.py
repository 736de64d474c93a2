"""Other systems, broken installs, upgrades and damaged caches."""

import ast
import shutil
from unittest import mock

import pytest
import torch

from tests.support.helpers import ROOT, all_close, scalar_layer, start_python, values_and_gradients
from torchbellman.engines.fused import compiler, loading, sources

LIKELIHOOD = """
import torch, torchbellman as tb
def likelihood(engine="auto"):
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson(), engine=engine)
    result = layer(torch.arange(5.0))
    print(result.engine, result.log_likelihood.item())
"""
# The quickest kernel to compile, and a number that it gives.
FORMULA = """
import ctypes, pathlib, torchbellman
{}
from torchbellman.engines.fused import compiler, slots
kinds = ctypes.c_ssize_t, *[ctypes.c_double] * 4, ctypes.c_void_p
answer = ctypes.CFUNCTYPE(None, *kinds)(compiler.formula_address("poisson"))
answer(slots.ASK_CONSTANT, 0, 1, 0, 0, out := (ctypes.c_double * 32)())
print(out[0] + 0)
"""


def run(*arguments, **environment):
    return start_python(*arguments, **environment).communicate(timeout=300)


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "torchbellman", tmp_path / "torchbellman", ignore=ignored)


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
from torchbellman.engines.fused import launch
from torchbellman.command.main import main
launch.SPECIALISE_FROM = 10**9
layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson())
print(layer(torch.arange(5.0).repeat(4000, 1)[..., None]).log_likelihood.unique().item())
likelihood()
sys.exit(main("analyse shops.csv --series shop --family gaussian --per-series".split()))
"""
    printed, errors = run(code, tmp_path, PYTHONIOENCODING="cp1252")
    assert printed.split()[1:3] == ["fused", printed.split()[0]], errors
    assert "Wrote the results" in printed, errors
    assert "東京" in (tmp_path / "results" / "forecast.csv").read_text("utf-8")


def test_without_numba_auto_says_so_once_and_falls_back():
    code = f"import sys; sys.modules['numba'] = None\n{LIKELIHOOD}\n"
    printed, errors = run(
        code + "likelihood(), likelihood('loop'), likelihood(), likelihood('fused')"
    )
    assert len(set(lines := printed.splitlines())) == 1 < len(lines) == 3
    assert errors.count("RuntimeWarning: the compiled kernels cannot load") == 1
    assert 'engine: "fused" cannot serve this model, since its kernels cannot load' in errors


@pytest.mark.parametrize("broken", ["bellman", "bellman_back", "smoother", "path", "path_back"])
def test_a_kernel_that_fails_to_compile_is_done_without(broken, monkeypatch):
    layer, y, working = scalar_layer(), torch.tensor([3.0, 0, 1]), compiler.kernel

    def numbers():
        value = layer.log_likelihood(y, method="laplace")
        gradients = torch.autograd.grad(value, list(layer.parameters()))
        return value, *gradients, *values_and_gradients(layer, y)

    def kernel(name, *variant):
        if name == broken:
            compiler._compile(lambda: None, name, mock.Mock(side_effect=OSError("no memory")))
        return working(name, *variant)

    expected = numbers()
    monkeypatch.setattr(compiler, "kernel", kernel)
    monkeypatch.setattr(loading, "_causes", [])
    with pytest.warns(RuntimeWarning, match="cannot load .*no memory") as caught:
        all_close(numbers(), expected, 1e-6)
        assert layer(y).engine == "loop"
    assert len(caught) == 1


def test_processes_share_a_cache_and_repair_it(tmp_path):
    def compiles(count=1):
        children = [
            start_python(FORMULA.format(""), NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(count)
        ]
        answers = [child.communicate(timeout=300) for child in children]
        assert {printed for printed, _ in answers} == {"0.0\n"}, answers
        return any("compiling kernels" in errors for _, errors in answers)

    assert compiles(2)
    for pattern, damage in (
        ("*.nbc", lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:]),
        ("*.nbi", lambda data: data[:40]),
    ):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert compiles()
    assert not compiles()


def test_an_upgrade_under_a_running_process_poisons_no_later_one(install):
    formulas, head = install / "models" / "densities" / "formulas.py", "def _poisson_constant("
    old = formulas.read_text()
    before, after = old.split(head)
    (install / "new").write_text(before + head + after.replace("return ", "return 1 + ", 1))
    upgrade = (
        "pathlib.Path('torchbellman/new').replace('torchbellman/models/densities/formulas.py')"
    )
    assert run(FORMULA.format(upgrade), install.parent)[0] == "0.0\n"
    assert run(FORMULA.format(""), install.parent)[0] == "1.0\n"


def test_kernels_of_one_release_never_meet_the_layout_of_another(monkeypatch):
    monkeypatch.setattr(sources, "_at_import", (b"early", b"late"))
    with pytest.raises(ImportError, match="restart Python"):
        sources.digest()


def test_the_caches_key_covers_all_that_the_kernels_import():
    covered = sources.paths()
    for path in (ROOT / "torchbellman" / "engines" / "fused" / "kernels").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbellman"):
                place = ROOT.joinpath(*node.module.split("."))
                files = [place / alias.name for alias in node.names] if place.is_dir() else [place]
                assert all(file.with_suffix(".py") in covered for file in files), node.module


def test_an_install_with_nowhere_to_cache_still_works(install):
    """Files stand where the cache folders would go, which stops even root."""
    home = install.parent / "home"
    for blocked in (*[path.parent / "__pycache__" for path in install.rglob("__init__.py")], home):
        blocked.write_text("")
    nowhere = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    printed, errors = run(FORMULA.format(""), install.parent, **nowhere)
    assert printed == "0.0\n"
    assert "cache cannot be used" in errors
