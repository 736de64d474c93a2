"""Rolling origins: their scores by hand, and that nothing leaks."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.support.helpers import array, close
from tests.support.panels import long_panel


def level(family):
    return tb.BellmanFilterLayer(tb.Structural([tb.Level()]), family)


def test_the_scores_of_a_gaussian_model_and_of_the_naive_forecast():
    y = torch.randn(70).cumsum(0) + torch.randn(70)
    found = tb.backtest(level(tb.Gaussian()), y, horizon=5, windows=2, stride=3, season=4)
    tb.fit(layer := level(tb.Gaussian()), y[:65])
    ahead, past, truth = layer.forecast(y[:65], 5), array(y[:65]), array(y[65:])
    changes, levels = past[4:] - past[:-4], np.arange(1, 10)[:, None] / 10
    laws = {
        "model": stats.norm(array(ahead.mean[:, 0]), array(ahead.gaussian_sd[:, 0])),
        "seasonal naive": stats.norm(
            past[[61, 62, 63, 64, 61]], np.sqrt((changes**2).mean() * np.array([1, 1, 1, 1, 2]))
        ),
    }
    for name, law in laws.items():
        errors, grid = truth - law.ppf(levels), np.linspace(-60, 60, 240_001)[:, None]
        expected = {
            "quantile_loss": 2
            * np.maximum(levels * errors, (levels - 1) * errors).mean()
            / np.abs(truth).mean(),
            "crps": ((law.cdf(grid) - (grid >= truth)) ** 2).sum(0).mean() / 2000,
            "log_score": law.logpdf(truth).mean(),
            "mase": np.abs(truth - law.mean()).mean() / np.abs(changes).mean(),
            "coverage_80": (np.abs(law.cdf(truth) - 0.5) < 0.4).mean(),
        }
        close(
            found.to_frame("origin").loc[(64, name), list(expected)], list(expected.values()), 3e-4
        )
    assert list(found.forecasts["origin"].unique()) == [61, 64]


def test_the_log_score_of_counts_is_that_of_the_forecast():
    y = torch.poisson(torch.full((2, 50, 1), 4.0))
    rows = tb.backtest(level(tb.Poisson()), y, horizon=2, windows=1).forecasts.query(
        "model == 'model'"
    )
    tb.fit(layer := level(tb.Poisson()), y[:, :48])
    paths = layer.forecast(y[:, :48], 2, draws=200_000, seed=0).paths
    close(np.exp(rows["log_score"]), (paths == y[:, 48:]).double().mean(0).flatten(), 3e-3)


@pytest.mark.parametrize(("model", "refit"), [("layer", True), ("layer", False), ("auto", False)])
def test_nothing_after_an_origin_reaches_its_forecast(model, refit):
    panel = long_panel(3).query("unique_id >= 'real'")
    months = panel["ds"].unique()

    def forecasts(frame):
        layer = "auto"
        if model == "layer":  # Fitted to everything, as a user's may well be.
            tb.fit(layer := level(tb.Gaussian()), frame, per_series=True)
        found = tb.backtest(layer, frame, horizon=3, windows=2, refit=refit).forecasts
        return found.set_index("origin")[["q10", "q50", "q90"]]

    plain, spoilt = (
        forecasts(panel),
        forecasts(panel.assign(y=panel["y"].where(panel["ds"] < months[-6], -1e6))),
    )
    pd.testing.assert_frame_equal(plain.loc[months[-7]], spoilt.loc[months[-7]], check_exact=True)
    assert spoilt.loc[months[-4], "q50"].min() < -1e4


def test_a_series_that_starts_after_an_origin_is_named_and_harms_no_other():
    panel = long_panel(3).query("unique_id >= 'real'")
    late = pd.DataFrame({"unique_id": "late", "ds": panel["ds"].unique()[-2:], "y": 1.0})
    with pytest.warns(UserWarning, match="for want of earlier data: unique_id 'late'"):
        found = tb.backtest(level(tb.Gaussian()), pd.concat([late, panel]), horizon=3, windows=1)
    expected = tb.backtest(level(tb.Gaussian()), panel, horizon=3, windows=1)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    titles = [axes.get_title("left") for axes in found.plot().axes]
    assert len(titles) == 5 and found.worst()[0] in titles[2]
    with pytest.raises(ValueError, match="windows: 20 of them need more than 60 steps"):
        tb.backtest("auto", panel, horizon=3, windows=20)
