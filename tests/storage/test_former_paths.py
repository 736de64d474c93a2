"""Pickles, configs and imports that name a class by the module that it had in a release.

Run this module with a release on the path to store that release's fixtures.
"""

import io
import re
import subprocess
import sys

import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support import networks
from tests.support.helpers import ROOT, all_close, close
from torchbellman.command.main import main

FIXTURES = ROOT / "tests" / "fixtures"


def every_class():
    """Layers that between them hold every public part, and every kind of constraint."""
    parts = tb.Level() + tb.Seasonal(3) + tb.Fourier(5.5, 1) + tb.Cycle(7.0) + tb.Regression("x")
    parts = parts + tb.ARMA([0.5], [0.3]) + tb.Factors(1)
    names = "Poisson NegativeBinomial Bernoulli Exponential Gamma Weibull Gaussian StudentTLevel"
    names += " GaussianVolatility StudentTVolatility GaussianDependence StudentTDependence"
    families = [getattr(tb, name)() for name in names.split()]
    families += [tb.Binomial(trials=3), tb.Categorical([[0.0], [1]]), tb.Multinomial([[0.0], [1]])]
    linear = tb.LinearTransition(0.9, 0.1, intercept=tb.Input("x"), stable=True)
    start, nonlinear = tb.InitialState(0.0, 1.0), tb.NonlinearTransition(torch.nn.Tanh(), 0.1)
    models = {
        "components": (parts, tb.Gaussian(), start, tb.Newton()),
        "families": (linear, tb.Joint(families), start, tb.Newton()),
        "nonlinear": (nonlinear, tb.NonlinearGaussian(torch.nn.Tanh()), start, tb.GaussNewton()),
        "custom": (
            tb.Structural([tb.Trend(damping=0.9)]),
            tb.CustomObservation(networks.Rates()),
            start,
            tb.BFGS(),
        ),
    }
    return {
        name: tb.BellmanFilterLayer(*model, solver=solver, engine="loop").double()
        for name, (*model, solver) in models.items()
    }


@torch.no_grad()
def numbers(name, layer):
    y = torch.ones(1, 3, 18 if name == "families" else 1, dtype=torch.float64)
    smoothed = layer.smooth(y, {"x": torch.arange(3.0)[None] / 10})
    return [smoothed.mean, smoothed.cov, smoothed.filtered.log_likelihood]


def stored():
    return torch.load(FIXTURES / "format_1_classes.pt", weights_only=True)


@pytest.mark.parametrize("name", ["components", "families", "nonlinear", "custom"])
def test_a_pickle_of_every_class_gives_its_numbers(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "tests.networks", networks)  # As the pickle names it.
    content, expected = stored()[name]
    layer = torch.load(io.BytesIO(content.numpy().tobytes()), weights_only=False)
    all_close(numbers(name, layer), expected, 1e-7)
    assert repr(layer) == repr(every_class()[name])


@pytest.mark.slow
def test_every_public_name_is_imported_from_its_former_module():
    """In a new process, where each such import may be the first."""
    paths = {name: path for name, path in stored()["paths"].items() if path}
    paths["main"] = "torchbellman.training.command"
    code = "".join(f"from {path} import {name}\n" for name, path in paths.items())
    code += "import torchbellman as tb\n"
    code += "".join(f"assert {name} is tb.{name}\n" for name in paths if name != "main")
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(ImportError):
        from torchbellman.models.levels import Level  # noqa: F401


def test_a_config_that_names_classes_by_their_former_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    paths, config = stored()["paths"], (ROOT / "configs" / "nile.yaml").read_text()
    former = re.sub(r"torchbellman\.(\w+)", lambda name: f"{paths[name[1]]}.{name[1]}", config)
    assert "torchbellman.models.levels.Gaussian" in former
    (tmp_path / "former.yaml").write_text(former)
    options = "--config", tmp_path / "former.yaml", "--trainer.default_root_dir", tmp_path
    assert main(["fit", *map(str, options)]) == 0
    close(pd.read_csv(tmp_path / "estimates.csv")["estimate"] / [1469, 15099], 1.0, 1e-3)


def test_a_config_as_format_1_wrote_it_out_gives_its_loss(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    options = "--config", FIXTURES / "format_1_config.yaml", "--trainer.default_root_dir", tmp_path
    assert main(["validate", *map(str, options)]) == 0
    close(float(re.search(r"val_loss\D+([\d.]+)", capsys.readouterr().out)[1]), 2.872525, 1e-6)


def store(version):
    entries = {
        "paths": {name: getattr(getattr(tb, name), "__module__", None) for name in tb.__all__}
    }
    for name, layer in every_class().items():
        torch.save(layer, file := io.BytesIO())
        entries[name] = (
            torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8),
            numbers(name, layer),
        )
    with (FIXTURES / f"format_{version}_classes.pt").open("xb") as file:
        torch.save(entries, file)


if __name__ == "__main__":
    store(sys.argv[1])
