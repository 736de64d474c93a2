"""Reports, training and configs for a layer with regimes."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.regimes.helpers import MOVES, Logistic, random_regimes
from tests.regimes.test_fit import gaussians, poissons
from tests.support.helpers import DATA, ROOT, all_close, array, close
from torchbellman.command.main import main

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def dated(y):
    return pd.DataFrame(
        {"cases": array(y).ravel()}, pd.date_range("2020-01-05", periods=y.numel(), freq="W")
    )


def test_a_reports_frames_have_the_layers_numbers_at_the_users_dates():
    layer = poissons((0.0, 2.0), probabilities=MOVES[2])
    y = layer.simulate(60, seed=0).y[0]
    report, found = tb.Report(layer, dated(y)), layer.smooth(y)
    frame, rates = report.regimes(), torch.tensor([0.0, 2.0]).exp()
    assert frame.index[0] == pd.Timestamp("2020-01-05")
    all_close(
        [frame[name] for name in ("regime_1_filtered", "regime_1_smoothed", "likeliest")],
        [found.filtered.probabilities[:, 1], found.probabilities[:, 1], found.regimes],
    )
    close(report.durations()["expected_duration"], [5.0, 1 / 0.35])
    close(report.durations()["share"], found.probabilities.mean(0))
    fitted = report.fitted()
    close(fitted["cases_fitted"], found.probabilities @ rates)
    close(fitted["cases_fitted_upper"], rates[(found.probabilities[:, 1] > 0.05).long()], 1e-7)
    ahead, expected = report.forecast(3), layer.forecast(y, 3)
    all_close(
        [ahead["cases"], ahead["regime_1"]], [expected.mean[:, 0], expected.probabilities[:, 1]]
    )
    close(report.residuals()["log_score"], found.filtered.step_log_likelihood, 1e-7)


def test_the_plot_shades_each_step_by_its_likeliest_regime():
    axes = (
        tb.Report(poissons((0.0, 3.0)), torch.tensor([1.0, 0, 20, 1, 22, 19]))
        .plot_regimes()
        .axes[0]
    )
    spans = [
        [tuple(path.get_extents().intervalx) for path in shade.get_paths()]
        for shade in axes.collections
    ]
    assert spans == [[(0, 1.5), (2.5, 3.5)], [(1.5, 2.5), (3.5, 5)]]


def test_with_equal_regimes_a_report_is_the_plain_one():
    plain = tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Gaussian())
    y, inputs = torch.randn(2, 30, 1).cumsum(1), {"x": torch.randn(2, 30)}
    ours, theirs = [
        tb.Report(layer, y, inputs, lengths=[30, 20])
        for layer in (tb.SwitchingLayer([plain] * 2), plain)
    ]
    for name in ("components", "fitted"):
        close(getattr(ours, name)(), getattr(theirs, name)(), 1e-4)
    close(ours.states().filter(like="smoothed"), theirs.states().filter(like="smoothed"), 1e-4)
    close(ours.scores()["log_score"], theirs.scores()["log_score"], 1e-4)
    close(
        ours.estimates().loc[(0, "regression.x"), "estimate"],
        theirs.estimates().loc[(0, "regression.x"), "estimate"],
        1e-4,
    )
    plots = "fit", "states", "components", "diagnostics", "panel", "regimes"
    assert all(getattr(ours, f"plot_{name}")().axes for name in plots)
    with pytest.raises(ValueError, match="expected the report of a SwitchingLayer"):
        theirs.regimes()


def test_the_duration_under_chances_that_vary_is_the_mean_length_of_a_stay():
    layer = poissons((0.0, 4.0), probabilities=Logistic((2.0, -1.0), (1.0, 0.5)))
    inputs = {"x": torch.randn(1, 4000)}
    y, _, regimes = layer.simulate(4000, 1, inputs, seed=0)
    stays = [
        (regimes == k).sum() / ((regimes[0, :-1] == k) & (regimes[0, 1:] != k)).sum()
        for k in (0, 1)
    ]
    close(tb.Report(layer, y, inputs).durations()["expected_duration"], stays, 0.06)


@pytest.mark.parametrize("families", [("gaussian", "gaussian"), ("poisson", "negative_binomial")])
def test_the_true_models_residuals_are_standard_normal(families):
    layer = random_regimes(families, 1)
    residuals = tb.diagnose(layer, layer.simulate(100, 20, seed=0).y, draws=300).residuals
    assert stats.kstest(array(residuals).ravel(), "norm").pvalue > 0.01


def test_adam_parts_regimes_that_start_alike():
    y, layer = poissons((0.0, 2.0)).simulate(100, 8, seed=0).y, poissons()
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        tb.BellmanLoss()(layer(y)).backward()
        optimiser.step()
    close(sorted(own.observation.intercept.item() for own in layer.layers), [0.0, 2.0], 0.1)


def test_lightning_reaches_the_fits_maximum_and_its_checkpoint_opens(tmp_path):
    y = pd.read_csv(DATA / "nile.csv")["volume"].to_numpy()
    module = tb.BellmanModule(gaussians(shared="observation.cov"), optimizer="lbfgs")
    trainer = lightning.Trainer(
        max_epochs=25, default_root_dir=tmp_path, limit_val_batches=0, **QUIET
    )
    with pytest.warns(RuntimeWarning, match="the regimes started alike"):
        trainer.fit(module, tb.SeriesDataModule(y))
    best = tb.fit(gaussians(shared="observation.cov"), y).log_likelihood
    assert abs(module.layer.log_likelihood(y) - best) < 0.01
    again = tb.BellmanModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).layer
    close(again.smooth(y).probabilities, module.layer.smooth(y).probabilities)
    assert len(list(again.parameters())) == 4


@pytest.mark.slow
def test_lightning_trains_a_network_that_drives_the_chances_and_scores_it(tmp_path):
    def build(chances):
        transition = tb.LinearTransition(0.5, 0.05, stable=True)
        layers = [tb.BellmanFilterLayer(transition, tb.Poisson(intercept=v)) for v in (0.0, 2.5)]
        return tb.SwitchingLayer(layers, chances)

    inputs = {"x": torch.randn(16, 80)}
    y = build(Logistic((1.0, -1.0), (2.0, -2.0))).simulate(80, 16, inputs, seed=0).y
    module, data = (
        tb.BellmanModule(build(Logistic()), lr=0.1),
        tb.SeriesDataModule(y, inputs, validation=20),
    )
    trainer = lightning.Trainer(
        max_epochs=60, check_val_every_n_epoch=60, default_root_dir=tmp_path, **QUIET
    )
    trainer.fit(module, data)
    close(module.layer.probabilities.weight, [2.0, -2.0], 0.2)
    close(trainer.callback_metrics["val_score"], trainer.callback_metrics["val_loss"], 5e-3)
    again = tb.BellmanModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    close(again(y, inputs).probabilities, module(y, inputs).probabilities)


@pytest.mark.slow
def test_the_config_gives_the_fits_estimates_and_errors(tmp_path):
    options = ["--data.source", str(DATA / "dax.csv"), "--trainer.default_root_dir", str(tmp_path)]
    assert main(["fit", "--config", str(ROOT / "configs" / "dax_regimes.yaml"), *options]) == 0
    fit = tb.fit(gaussians(shared="observation.intercept"), tb.read_table(DATA / "dax.csv"))
    columns = ["estimate", "standard_error"]
    close(pd.read_csv(tmp_path / "estimates.csv")[columns], fit.to_frame()[columns], 1e-3)
    close(pd.read_csv(tmp_path / "durations.csv", index_col=0), fit.regimes, 1e-3)
    assert (tmp_path / "regimes.png").read_bytes().startswith(b"\x89PNG")
    assert np.isfinite(pd.read_csv(tmp_path / "regimes.csv")).all(axis=None)
