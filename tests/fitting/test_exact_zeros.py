"""Returns and waiting times with more exact zeros than their densities can bear."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import close
from torchbellman.fitting.data import readable

STEPS = np.arange(400)


def draw(family):
    rng, state = np.random.default_rng(0), np.zeros(len(STEPS))
    for t in STEPS[1:]:
        state[t] = 0.95 * state[t - 1] + 0.2 * rng.normal()
    if family is tb.Exponential:
        return rng.exponential(np.exp(-state)), rng
    return np.exp(state / 2) * rng.normal(size=len(STEPS)), rng


def as_read_by(family, table):
    return readable(tb.BellmanFilterLayer(tb.Level(), family)._model(), table)[0]


def fitted(family, y):
    layer = tb.BellmanFilterLayer(tb.ARMA(), family(intercept=0.0)).double()
    return layer, tb.fit(layer, y, standard_errors=False)


@pytest.mark.parametrize(
    ("family", "cause"), [(tb.GaussianVolatility, "halt"), (tb.Exponential, "scattered")]
)
def test_zeros_from_no_trading_are_gaps_and_frames_still_show_them(family, cause):
    y, rng = draw(family)
    is_idle = abs(STEPS - 200) < 30 if cause == "halt" else rng.random(len(y)) < 0.3
    with pytest.warns(RuntimeWarning, match=f"at {is_idle.sum()} steps, zeros are taken as gaps"):
        layer, fit = fitted(family, y * ~is_idle)
        frame = tb.Report(layer, y * ~is_idle).fitted()
    other, expected = fitted(family, masked := np.where(is_idle, np.nan, y))
    close(fit.log_likelihood, expected.log_likelihood, 1e-8)
    close(frame["y_fitted"], tb.Report(other, masked).fitted()["y_fitted"], 1e-8)
    assert (frame["y"] == y * ~is_idle).all()


def test_coarsely_rounded_returns_give_about_the_fit_of_the_exact_ones():
    y = draw(tb.GaussianVolatility)[0]
    with pytest.warns(RuntimeWarning, match="as small values rounded off"):
        rounded = fitted(tb.GaussianVolatility, 1.4 * np.round(y / 1.4))[1]
    exact = fitted(tb.GaussianVolatility, y)[1]
    assert rounded.converged
    for name, within in (("arma.ar", 0.05), ("arma.sd", 0.1), ("observation.intercept", 0.4)):
        assert abs(rounded.estimates[name] - exact.estimates[name]) < within


def test_only_series_with_many_zeros_change_whatever_their_units_and_lengths():
    y, rng = draw(tb.GaussianVolatility)
    columns = {
        "few": y * (STEPS % 50 > 0),
        "short": np.where(STEPS < 100, y, np.nan),
        "idle": 1e-9 * y * (rng.random(len(y)) > 0.2),
        "dead": 0 * y,
    }
    frame = pd.DataFrame(columns).rename_axis("t").reset_index().melt("t", var_name="stock")
    table = tb.read_table(frame.dropna(), values="value", series="stock", time="t")
    with pytest.warns(RuntimeWarning, match="in stock 'idle', zeros are taken as gaps"):
        found = as_read_by(tb.StudentTVolatility(), table)
    expected, row = table.y.clone(), table.series.index("idle")
    expected[row] = expected[row].where(expected[row] != 0, torch.nan)
    torch.testing.assert_close(found.y, expected, rtol=0, atol=0, equal_nan=True)
    assert as_read_by(tb.Poisson(), table) is table
