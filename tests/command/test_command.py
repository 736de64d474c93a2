"""The `torchbellman` command, as a user runs it."""

import subprocess
import time

import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import COMMAND, DATA, ROOT, close
from torchbellman.command.main import main

VANS = str(DATA / "van_drivers.csv")
VAN_MODEL = [
    "--family",
    "poisson",
    "--components",
    "level",
    "seasonal(12, sd=0)",
    "regression(law)",
]


@pytest.fixture(autouse=True)
def _as_a_user(_defaults, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(ROOT)
    monkeypatch.delenv("TORCHBELLMAN_DEBUG", raising=False)


def fit(config, folder, *extra):
    return [
        "fit",
        "--config",
        f"configs/{config}.yaml",
        "--trainer.default_root_dir",
        str(folder),
        *extra,
    ]


def estimates(folder):
    return pd.read_csv(folder / "estimates.csv").set_index("parameter")["estimate"]


@pytest.mark.slow
def test_the_demo(tmp_path):
    printed = subprocess.run(
        [*COMMAND, *fit("van_drivers", tmp_path)], capture_output=True, text=True, check=True
    ).stdout
    assert "level.sd" in printed and "\r" not in printed and "Epoch" not in printed
    errors = pd.read_csv(tmp_path / "estimates.csv")["standard_error"]
    layer = tb.BellmanModule.load_from_checkpoint(tmp_path / "checkpoints" / "last.ckpt").layer
    fitted = tb.fit(layer.double(), tb.read_table(VANS, inputs="law"), method="bellman")
    close(errors, fitted.to_frame()["standard_error"], 1e-4)
    close(estimates(tmp_path), [0.025, -0.265], 5e-4)
    states = pd.read_csv(tmp_path / "states.csv")
    assert (len(states), states["month"][0]) == (192, "1969-01-01")
    assert (states["level_smoothed_lower"] < states["level_smoothed"]).all()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    checkpoint = [
        "--ckpt_path",
        str(tmp_path / "checkpoints" / "last.ckpt"),
        "--data.source",
        VANS,
        "--data.inputs",
        "[law]",
    ]
    assert (
        main(["predict", *checkpoint, "--trainer.default_root_dir", str(tmp_path / "again")]) == 0
    )
    close(
        pd.read_csv(tmp_path / "again" / "states.csv")["level_smoothed"],
        states["level_smoothed"],
        1e-6,
    )


@pytest.mark.parametrize("epochs", [1, 3])
@pytest.mark.parametrize("own", [[], ["--trainer.callbacks+=ModelCheckpoint"]])
def test_the_last_checkpoint_holds_the_printed_estimates(tmp_path, epochs, own):
    options = f"--trainer.max_epochs {epochs} --trainer.check_val_every_n_epoch 2"
    options += " --data.validation 12 --model.optimizer adam"
    assert main(fit("nile", tmp_path, *options.split(), *own)) == 0
    layer = tb.BellmanModule.load_from_checkpoint(tmp_path / "checkpoints" / "last.ckpt").layer
    close(layer.observation.cov.item(), estimates(tmp_path).iloc[-1], 1e-6)


def test_estimates_that_are_not_at_the_maximum_get_no_standard_errors(tmp_path):
    assert main(fit("nile", tmp_path, "--trainer.max_epochs", "0")) == 0
    assert pd.read_csv(tmp_path / "estimates.csv")["standard_error"].isna().all()


def test_results_go_to_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nile = str(DATA / "nile.csv")
    data = ["--data.source", nile, "--trainer.default_root_dir"]
    config = ["--config", str(ROOT / "configs" / "nile.yaml"), "--trainer.max_epochs", "1"]
    assert main(["fit", *config, *data, "memory://a"]) == 0
    assert (
        main(["predict", "--ckpt_path", "memory://a/checkpoints/last.ckpt", *data, "memory://b"])
        == 0
    )
    assert main(["analyse", nile, "--family", "gaussian", "--out", "memory://c"]) == 0
    assert [len(pd.read_csv(f"memory://{folder}/states.csv")) for folder in "abc"] == [100] * 3
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_nile_and_the_stock_index(tmp_path):
    assert main(fit("nile", tmp_path)) == 0
    close(estimates(tmp_path) / [1469, 15099], 1.0, 1e-3)
    assert main(fit("dax_volatility", tmp_path)) == 0
    assert 0.95 < estimates(tmp_path)["transition.matrix"] < 1


@pytest.mark.slow
def test_the_panel_with_validate_and_test(tmp_path, capsys):
    assert main(fit("road_panel", tmp_path)) == 0
    for command, metric in (("validate", "val_loss"), ("test", "test_loss")):
        capsys.readouterr()
        assert (
            main(
                [
                    command,
                    *fit("road_panel", tmp_path)[1:],
                    "--ckpt_path",
                    str(tmp_path / "checkpoints" / "last.ckpt"),
                ]
            )
            == 0
        )
        assert metric in capsys.readouterr().out


@pytest.mark.slow
def test_from_a_table_to_a_forecast(tmp_path, capsys):
    (tmp_path / "future.csv").write_text("month;law\n01.02.1985;1\n01.01.1985;1\n")
    future = ["--forecast", "2", "--future", str(tmp_path / "future.csv")]
    assert main(["analyse", VANS, *VAN_MODEL, *future, "--out", str(tmp_path)]) == 0
    assert "AIC" in capsys.readouterr().out
    close(estimates(tmp_path), [0.0245, -0.278], 5e-4)
    assert pd.read_csv(tmp_path / "forecast.csv")["month"].tolist() == ["1985-01-01", "1985-02-01"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "fit",
        "states",
        "components",
        "forecast",
        "diagnostics",
    }
    close(
        tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer.transition["level"].sd,
        0.0245,
        5e-4,
    )


@pytest.mark.parametrize(
    ("family", "components", "columns"),
    [
        *[
            (name, "arma", ["count"])
            for name in ("negative-binomial(intercept=exposure)", "binomial(trials=trials)")
        ],
        *[
            (name, "level", ["size"])
            for name in ("exponential", "gamma", "weibull", "gaussian", "student-t-level")
        ],
        *[(name, "arma([0.9])", ["u"]) for name in ("gaussian-volatility", "student-t-volatility")],
        *[(name, "arma", ["u", "v"]) for name in ("gaussian-dependence", "student-t-dependence")],
        ("bernoulli", "level", ["flag"]),
        ("poisson", "factors(1)", ["count", "kind"]),
        ("multinomial", "factors(1)", ["count", "rest"]),
        ("categorical", "factors(1)", ["kind"]),
    ],
)
@pytest.mark.filterwarnings("ignore::torchbellman.ConvergenceWarning")
def test_every_family_from_the_command_line(tmp_path, monkeypatch, family, components, columns):
    monkeypatch.setattr("torchbellman.command.outputs.write_figure", lambda *_: None)
    wave = (torch.arange(80) / 6).sin()
    count = torch.binomial(torch.full((80,), 12.0), wave.sigmoid())
    data = {
        "count": count,
        "rest": 12 - count,
        "flag": (count > 6).int(),
        "kind": count // 5,
        "size": torch.rand(80) + wave.exp(),
    }
    data |= {
        "u": torch.randn(80) * (wave / 2).exp(),
        "v": torch.randn(80),
        "trials": 12,
        "exposure": 1.5,
    }
    frame = pd.DataFrame(data)
    frame.to_csv(tmp_path / "past.csv", index=False)
    frame.head(12).to_csv(tmp_path / "future.csv", index=False)
    future = ["--future", str(tmp_path / "future.csv")] if "=" in family else []
    arguments = [
        "--values",
        *columns,
        "--family",
        family,
        "--components",
        components,
        *future,
        "--out",
        str(tmp_path),
    ]
    assert main(["analyse", str(tmp_path / "past.csv"), *arguments]) == 0
    forecast = pd.read_csv(tmp_path / "forecast.csv")
    assert len(forecast) == 12
    assert forecast.notna().all(axis=None)


def test_a_panel_with_parameters_for_each_series(tmp_path):
    arguments = [
        "--series",
        "group",
        "--values",
        "casualties",
        "--family",
        "negative-binomial",
        "--per-series",
    ]
    assert (
        main(["analyse", str(DATA / "road_casualties.csv"), *arguments, "--out", str(tmp_path)])
        == 0
    )
    assert pd.read_csv(tmp_path / "estimates.csv").groupby("group").size().tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyse", "absent.csv", "--family", "poisson"], "absent.csv: no such file"),
        (["analyse", VANS], "required: --family"),
        (["analyse", VANS, "--family", "poison"], "family: expected one of"),
        (["analyse", VANS, "--family", "binomial"], "trials"),
        (["analyse", VANS, "--family", "bernoulli", "--values", "killed"], "(at month 1969-01-01)"),
        (["analyse", VANS, "--family", "poisson", "--values", "dead"], "no column is named 'dead'"),
        (["analyse", VANS, "--family", "poisson", "--components", "seasonal"], "period"),
        (
            ["analyse", VANS, "--family", "poisson", "--components", "level(sd=print(1))"],
            "cannot read",
        ),
        (["analyse", VANS, "--family", "poisson", "--components", "fourier(weekly)"], "weekly"),
        (["analyse", VANS, "--family", "poisson", "--components", "fourier(law)"], "fourier(law)"),
        (["analyse", VANS, *VAN_MODEL, "--forecast", "3"], "give it as --future"),
        (
            ["analyse", VANS, "--family", "poisson", "--forecast", "1000000000000"],
            "above the limit",
        ),
        (["analyse", VANS, "--family", "poisson", "--level", "90"], "level: expected"),
        (["fit", "--config", "absent.yaml"], "absent.yaml"),
        (["fit", "--data.source", VANS], "expected a model"),
        (["fit", "--config", "configs/nile.yaml", "--model.optimizer", "sgd"], "sgd"),
        (
            ["fit", "--config", "configs/nile.yaml", "--data.values", "flow"],
            "no column is named 'flow'",
        ),
        (
            ["fit", "--config", "configs/nile.yaml", "--model.network.observation.cov=-1"],
            "cov: expected a covariance",
        ),
        (["validate", "--config", "configs/nile.yaml"], "--data.validation"),
        (
            ["predict", "--config", "configs/nile.yaml", "--ckpt_path", VANS],
            "not a whole checkpoint",
        ),
        (["predict", "--config", "configs/nile.yaml", "--ckpt_path", "absent.ckpt"], "absent.ckpt"),
        (["train"], "train"),
    ],
)
# Under pytest, but not for a user, jsonargparse gives these in the first such test of a process.
@pytest.mark.filterwarnings(r"ignore:\s*By default only one JsonargparseDeprecationWarning")
@pytest.mark.filterwarnings(r"ignore:\s*``instantiate_classes`` was deprecated")
def test_a_mistake_gives_one_line(arguments, message, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchbellman: error: ")
    assert message in line


@pytest.mark.slow
def test_killed_training_leaves_whole_files_and_resumes(tmp_path):
    adam = "--model.optimizer", "adam", "--trainer.enable_progress_bar", "false"
    assert main(fit("nile", tmp_path, *adam)) == 0
    path, earlier = tmp_path / "checkpoints" / "last.ckpt", (tmp_path / "states.csv").read_bytes()
    child = subprocess.Popen(
        [*COMMAND, *fit("nile", tmp_path, *adam, "--trainer.max_epochs", "1000000")],
        stderr=subprocess.DEVNULL,
    )
    try:
        # Every read sees the checkpoint as a kill at that moment would leave it.
        deadline = time.monotonic() + 120
        while torch.load(path, weights_only=True)["epoch"] < 30:
            assert child.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.01)
    finally:
        child.kill()
        child.wait()
    assert (tmp_path / "states.csv").read_bytes() == earlier
    epochs = "--trainer.max_epochs", str(torch.load(path, weights_only=True)["epoch"] + 4)
    assert main(fit("nile", tmp_path, *adam, *epochs, "--ckpt_path", str(path))) == 0
    assert main(fit("nile", tmp_path / "unbroken", *adam, *epochs)) == 0
    close(estimates(tmp_path), estimates(tmp_path / "unbroken"))
