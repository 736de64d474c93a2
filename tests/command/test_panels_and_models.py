"""`torchbellman forecast`, and the models of other libraries from the command line and a config."""

import subprocess

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import COMMAND, DATA, close
from tests.support.panels import long_panel
from torchbellman.command.main import main
from torchbellman.command.specification import Specification


@pytest.mark.slow
def test_two_processes_give_the_forecasts_of_one_and_an_update_needs_no_refit(tmp_path, capsys):
    panel = long_panel(4).query("'counts' < unique_id < 'real'")
    is_new = panel["ds"] == panel["ds"].max()
    panel[~is_new].to_csv(tmp_path / "panel.csv", index=False)
    panel[~is_new].to_parquet(tmp_path / "parts", partition_cols=["unique_id"])
    panel[is_new].to_csv(tmp_path / "new.csv", index=False)
    one, two, saved = [str(tmp_path / name) for name in ("one.csv", "two.csv", "saved")]
    assert (
        main(
            ["forecast", str(tmp_path / "panel.csv"), "--steps", "3", "--out", one, "--save", saved]
        )
        == 0
    )
    assert "4 series of small whole numbers" in capsys.readouterr().out
    arguments = ["forecast", tmp_path / "parts", "--steps", "3", "--out", two, "--processes", "2"]
    subprocess.run([*COMMAND, *arguments], check=True, cwd=tmp_path, timeout=600)
    pd.testing.assert_frame_equal(first := pd.read_csv(one), pd.read_csv(two), rtol=1e-7)
    assert list(first.columns[:5]) == ["unique_id", "ds", "mean", "q5", "q10"] and len(first) == 24
    assert (
        main(
            ["forecast", saved, "--update", str(tmp_path / "new.csv"), "--steps", "2", "--out", one]
        )
        == 0
    )
    assert set(pd.read_csv(one)["ds"]) == set(first["ds"].unique()[1:])


@pytest.mark.parametrize(
    ("family", "components", "columns", "states"),
    [
        (
            "poisson(exposure=[a, b])",
            ["trend(slope_sd=0, columns=true)", "white-noise(columns=2)"],
            ["a", "b"],
            6,
        ),
        ("gaussian(cov=0)", ["var(2, noise=independent)"], [], 4),
        ("gaussian", ["factors(1, order=2)", "arima(1, 1, [1, 4])"], [], 8),
        (
            "zero-inflated(concentration=2)",
            ["arima((0, 1, 1), (0, 1, 0, 4))", "holidays(DE, BY)"],
            [],
            8,
        ),
        (
            "censored(limit=stock)",
            ["regression(x, coefficients=0)", "intervention('2020-03', ramp)"],
            ["stock", "x"],
            2,
        ),
        (
            "ordinal",
            ["block([[1, 1], [0, 1]], entries([0.1, 0.1], tied=[[0, 1]]))", "common-seasonal(4)"],
            [],
            3,
        ),
    ],
)
def test_the_short_texts_of_models(family, components, columns, states):
    specification = Specification(family, components)
    layer = specification.build(torch.ones(1, 5, 2))
    assert specification.columns == columns and len(layer.transition.state_names()) == states


def test_an_effect_from_the_command_line(tmp_path):
    table = [
        "--values",
        "killed",
        "--family",
        "poisson",
        "--components",
        "level",
        "seasonal(12, sd=0)",
    ]
    arguments = ["analyse", str(DATA / "van_drivers.csv"), *table, "--effect", "1983-02"]
    assert main([*arguments, "--prior", "level.sd", "HalfNormal(0.1)", "--out", str(tmp_path)]) == 0
    row = pd.read_csv(tmp_path / "effect_summary.csv").iloc[0]
    # Durbin and Koopman (1997) have the law lower the log rate by 0.278.
    assert (
        row["relative_lower"] < np.expm1(-0.278) < row["relative_upper"] < 0.1
        and row["steps"] == 23
    )
    assert (tmp_path / "effect.png").stat().st_size > 10_000


def test_a_config_with_entries_a_date_and_a_prior(tmp_path):
    (tmp_path / "config.yaml").write_text(f"""
model:
  optimizer: lbfgs
  priors: {{arima.sd: "LogNormal(4, 1)"}}
  network:
    class_path: torchbellman.BellmanFilterLayer
    init_args:
      transition:
        class_path: torchbellman.Structural
        init_args:
          components:
            - class_path: torchbellman.ARIMA
              init_args:
                order: [0, 1, 2]
                sd: 100
                ma:
                  class_path: torchbellman.Entries
                  init_args: {{start: [0.1, 0.1], tied: [[0, 1]]}}
            - {{class_path: torchbellman.Intervention, init_args: {{start: 1899}}}}
      observation: {{class_path: torchbellman.Gaussian, init_args: {{cov: 0}}}}
data: {{source: {DATA / "nile.csv"}}}
trainer: {{max_epochs: 6, precision: 64-true, accelerator: cpu, default_root_dir: {tmp_path}}}
""")
    assert main(["fit", "--config", str(tmp_path / "config.yaml")]) == 0
    parts = tb.ARIMA((0, 1, 2), ma=tb.Entries([0.1, 0.1], tied=[[0, 1]])) + tb.Intervention(1899)
    layer, priors = (
        tb.BellmanFilterLayer(parts, tb.Gaussian(cov=0.0)),
        {"arima.sd": "LogNormal(4, 1)"},
    )
    expected = tb.fit(layer, tb.read_table(DATA / "nile.csv"), priors=priors).to_frame()["estimate"]
    close(pd.read_csv(tmp_path / "estimates.csv")["estimate"], expected, 1e-3)
