"""Zeros with a cause of their own and spikes: which are left out, and what is then forecast."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import close
from torchbellman.panels import idleness, mixture, screening, sources

DAYS = np.arange(140)
IS_OPEN = DAYS % 7 != 6


def screened(*series, periods=(7,)):
    table = sources.as_panel(torch.tensor(np.array(series, float))[..., None])
    return screening.screen(table, 500, periods)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_ordinary_series_lose_nothing(rng):
    shape, week = (100, 140), np.where(IS_OPEN, 1, 30)
    for y in (
        rng.poisson(np.geomspace(0.01, 0.2, 100)[:, None], shape),
        rng.poisson(np.geomspace(0.5, 3, 100)[:, None], shape),
        rng.negative_binomial(0.3, 0.1, shape),
        rng.poisson(5.0 * week, shape),
        rng.normal(size=shape).cumsum(1),
        rng.lognormal(0, 1.5, shape),
        rng.normal(100, 1, shape) + 50 * (DAYS > 70),
    ):
        found = screened(*y)
        assert not found.is_spike.any() and found.is_idle.any(1).sum() <= 1


def test_spikes_go_unless_they_come_back_with_the_season(rng):
    for y, value in (
        (rng.poisson(3.0, 140), 999),
        (rng.normal(100, 5, 140), 1.0),
        (rng.normal(0, 1e-6, 140), -1e-4),
        (rng.lognormal(size=140) * (rng.random(140) < 0.3), 1e9),
    ):
        y = y.astype(float)
        y[[0, 100]], y[99] = value, np.nan
        assert screened(y[1:]).is_spike[0].nonzero().tolist() == [[99]]
        assert screened(y[:99]).is_spike[0].nonzero().tolist() == [[0]]
    yearly = rng.normal(100, 1, 104) * np.where(np.arange(104) % 52 == 50, 9, 1)
    assert screened(yearly, periods=[]).is_spike.sum() == 2
    assert not screened(yearly, periods=[52]).is_spike.any()
    assert not screened(yearly[:60], periods=[52]).is_spike.any()


def test_the_chance_of_an_idle_step(rng):
    sizes = rng.gamma(4, 5, 140)
    found = screened(
        rng.poisson(2.0, 140) * IS_OPEN,
        sizes * (DAYS < 110),
        sizes * (flips := rng.random(140) < 0.4),
        flips,
        sizes * (IS_OPEN | (DAYS < 70)),
        rng.poisson(0.3, 140),
    )
    assert found.is_idle[0].tolist() == (~IS_OPEN).tolist()
    # The first series has two empty steps at its end.
    chances = idleness.chances(found._replace(lengths=torch.tensor([142] + [140] * 5)), [7], 7)
    close(chances[0], [0, 0, 0, 0, 1, 0, 0], 0.03)
    close(chances[1], [1] * 7, 0.01)
    close(chances[2:4], np.full((2, 7), 1 - flips.mean()), 0.03)
    close(chances[4], [0] * 6 + [1], 0.03)
    assert not chances[5].any()


def test_forecasts_of_closed_days_lumps_flags_and_slips(rng):
    frame = pd.DataFrame(
        {
            "small": rng.poisson(3.0, 140) * IS_OPEN,
            "large": rng.poisson(200.0, 140) * IS_OPEN,
            "lumps": rng.lognormal(2, 0.3, 140) * (rng.random(140) < 0.3),
            "flags": rng.random(140) < 0.7,
            "staff": np.full(140, 5),
            "slip": np.append(rng.normal(100, 5, 139), 1000),
        },
        pd.date_range("2024-01-01", periods=140, name="day"),
    ).astype(float)
    forecaster = tb.auto_fit(frame, horizon=7)
    assert "outliers: series 'slip', day 2024-05-19" in forecaster.summary()
    with pytest.warns(UserWarning, match="could begin a new level: series 'slip'"):
        ahead, own = forecaster.forecast(draws=4000), forecaster.to_frame().set_index("series")
    for name, rate in (("small", 3), ("large", 200)):
        close(own.loc[name, "mean"] / rate, IS_OPEN[:7] * 1.0, 0.15)
        assert own.loc[name, "q95"].iloc[6] == 0
    close(own.loc["large", "q95"][:6], [223] * 6, 0.04)  # Poisson's own.
    assert (own.loc["lumps", "q50"] == 0).all() and own.loc["lumps", "q90"].between(6, 11).all()
    assert (own.loc["flags", ["q10", "q50", "q95"]] == [0, 1, 1]).all(axis=None)
    assert (own.loc["staff", ["q5", "q95"]] == 5).all(axis=None)
    assert own.loc["slip", ["q5", "q95"]].stack().between(85, 115).all()

    for level in (0.2, 0.9):
        less, at_most, _ = mixture.chances_of(ahead.mixture, y := ahead.quantile(level))
        assert (less <= level + 1e-6).all() and (at_most >= level - 1e-6).all()
        close((ahead.paths < y).double().mean(0), less, 0.03)
        close((ahead.paths <= y).double().mean(0), at_most, 0.03)
    assert ((ahead.paths.mean(0) - ahead.mean).abs() <= 0.1 * ahead.paths.std(0) + 0.01).all()


def test_a_far_tail_does_not_make_up_a_mean():
    rare = np.zeros(60)
    rare[[3, 10, 12]] = 900.5, 31000, 8000
    frame = pd.DataFrame({"few": [np.nan] * 57 + [3.2, 11.6, 5.1], "rare": rare})
    ahead = tb.auto_fit(frame, horizon=12).forecast()
    assert ahead.mean[0].min() > 3 and ahead.mean[0].max() < 20
    assert ahead.mean[1].max() < 5 * rare.mean()
