"""The code in the README, the manual, the docstrings and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.io import savemat

import torchbellman as tb
from tests.support.helpers import ROOT
from torchbellman.command.main import main


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line)[1:] for line in lines if line.startswith("torchbellman ")]


def as_number(word):
    return float(word.rstrip(","))


PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page, "python")
]


@pytest.fixture(autouse=True)
def _as_a_user(_defaults, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    for folder in ("examples", "configs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_a_page_runs_and_prints_what_the_page_shows(page, capsys):
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": page.stem})
    if shown := " ".join(blocks(page, "text")).split():
        for printed, word in zip(capsys.readouterr().out.split(), shown, strict=True):
            assert printed == word or as_number(printed) == pytest.approx(as_number(word), rel=1e-3)
    for arguments in commands(page):
        assert main(arguments) == 0


@pytest.mark.slow
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(tb.__path__, "torchbellman.")]
    modules = [importlib.import_module(name) for name in names]
    results = [doctest.testmod(module, extraglobs={"tb": tb, "torch": torch}) for module in modules]
    assert (
        sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
    )


@pytest.mark.parametrize(
    "name", ["chorales", "spikes", "serving", "leverage", "pendulum", "outbreaks"]
)
@pytest.mark.slow
def test_an_example_in_quick_mode(name, tmp_path):
    options = ["--config", f"configs/examples/{name}.yaml", "--quick=true", "--out", str(tmp_path)]
    if name == "chorales":
        pieces = np.empty((1, 3), object)
        pieces[0] = [np.random.default_rng(0).random((size, 88)) < 0.05 for size in (14, 20, 17)]
        savemat(
            data := tmp_path / "data.mat",
            dict.fromkeys(("traindata", "validdata", "testdata"), pieces),
        )
        options += ["--data", str(data)]
    done = subprocess.run(
        [sys.executable, "-m", f"examples.{name}", *options],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\bnan\b", done.stdout)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
