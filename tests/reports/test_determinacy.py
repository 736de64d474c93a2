"""Results that the data do not determine are named on every route, and others are not."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.support.helpers import close

pytestmark = pytest.mark.filterwarnings("error:the data leave the state unbounded")
DAYS = pd.date_range("2023-01-02", periods=140)


@pytest.mark.parametrize("saturdays", [60, 25])
def test_a_weekday_that_always_sells_out(saturdays):
    demand = np.random.default_rng(0).poisson(np.where(DAYS.day_of_week == 5, saturdays, 15))
    rows = pd.DataFrame({"y": demand.clip(max=25), "stock": 25}, DAYS)
    table = tb.read_table(rows, inputs="stock")
    family = tb.Censored(limit=tb.Input("stock"))
    layer = tb.BellmanFilterLayer(tb.Level(0.01, fixed=True) + tb.Seasonal(7, sd=0.0), family)
    report = tb.Report(layer, table)
    assert report.forecast(7, {"stock": torch.full((1, 7), 25)})["y"].max() <= 25
    if saturdays == 25:  # It sells out only some of the time.
        own, rates = rows["y"][DAYS.day_of_week == 5].to_numpy()[:, None], np.arange(15, 45, 0.1)
        chances = np.where(own < 25, stats.poisson.pmf(own, rates), stats.poisson.sf(24, rates))
        close(report.forecast(7)["y"].iloc[5], rates[chances.prod(0).argmax()], 0.05)
        return
    with pytest.warns(RuntimeWarning, match="from the start's prior.*first at time 2023-05-27"):
        report.forecast(7)
    with pytest.warns(RuntimeWarning, match="fitted bands come from.*first at time 2023-01-07"):
        report.fitted()


def offers(family):
    offer, rng = 1.0 * np.isin(np.arange(140), [125, 126, 135]), np.random.default_rng(0)
    y = rng.binomial(1, 0.5, 140) if family is tb.Bernoulli else rng.poisson(50 + 18 * offer)
    return tb.read_table(pd.DataFrame({"y": y, "offer": offer}, DAYS), inputs="offer")


@pytest.mark.parametrize(
    ("family", "coefficients", "cause"),
    [
        (tb.Gaussian, None, "the start's prior"),
        (tb.Bernoulli, None, "the start's prior"),
        (tb.Gaussian, 0.0, "parameters of which the data say nothing"),
    ],
)
def test_a_regressor_that_has_not_yet_moved_in_a_backtest(family, coefficients, cause):
    parts = tb.Level(0.0) + tb.Regression("offer", coefficients=coefficients)
    with pytest.warns(RuntimeWarning, match=f"{cause}.*first at time 2023-05-07"):
        found = tb.backtest(
            tb.BellmanFilterLayer(parts, family()), offers(family), horizon=10, windows=2
        )
    rows = found.forecasts
    assert list(rows["time"][~rows["determined"]]) == list(DAYS[125:127]) * 2
    scores = found.to_frame()
    assert list(scores["values"]) == [18, 18] and scores["crps"].is_monotonic_increasing


def test_the_same_in_an_effect():
    parts = tb.Level(0.0) + tb.Regression("offer", coefficients=0.0)
    with pytest.warns(RuntimeWarning, match="expected values depend on parameters"):
        tb.estimate_effect(tb.BellmanFilterLayer(parts, tb.Gaussian()), offers(None), DAYS[120])


@pytest.mark.parametrize("past", [[np.nan] * 19 + [4.0], [4.0] * 20])
def test_a_series_that_says_nothing_of_its_noise_is_not_scored(past):
    rows = pd.DataFrame({"odd": [*past, 5, 3], "usual": np.random.default_rng(0).normal(size=22)})
    layer = tb.BellmanFilterLayer(tb.Level(), tb.Gaussian())
    table = tb.read_table(rows, columns_as_series=True)
    with pytest.warns(RuntimeWarning, match="unbounded in series 'odd': some forecasts"):
        found = tb.backtest(layer, table, horizon=2, windows=1, per_series=True, uncertainty=False)
    assert (found.to_frame()["log_score"] > -5).all() and (found.to_frame()["values"] == 2).all()


def test_medians_have_a_switch():
    y, means = [3.0, 4.0, *[np.nan] * 30], []
    for adjust in (True, {"medians": False}):
        layer = tb.BellmanFilterLayer(tb.Level(1.0), tb.Poisson(), adjust=adjust)
        with pytest.warns(RuntimeWarning, match="a far tail|far wider"):
            means.append(tb.Report(layer, y).forecast(1)["y"].item())
    assert means[0] < 10
    close(means[1] / np.exp(31.3 / 2) / 3.5, 1.0, 0.3)
