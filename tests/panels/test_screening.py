"""Zeros with a cause of their own and spikes: which are left out, and what is then forecast."""

import holidays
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
    assert "outliers are left out (series slip; at 2024-05-19)" in forecaster.summary()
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


def test_a_pause_lasts_as_pauses_have(rng):
    sizes = rng.gamma(4, 5, 140)
    found = screened(sizes * (DAYS < 114), sizes * ((DAYS + 3) % 23 > 4), periods=[])
    chances = idleness.chances(found, [], 40)
    assert chances[0].min() > 0.8
    assert chances[1, 0] > 0.6 and abs(chances[1, -1] - 5 / 23) < 0.08


def test_running_totals_are_told_from_series_that_merely_grow(rng):
    corrected = rng.poisson(9.0, 140).cumsum()
    corrected[100:] -= 30
    totals = (DAYS > 120) * 1, rng.poisson(0.1, 140).cumsum(), rng.gamma(2, 3, 140).cumsum()
    found = screened(*totals, corrected)
    assert found.is_total.all() and found.is_fall.nonzero().tolist() == [[3, 100]]
    assert found.base[3] == corrected[-1]
    others = (
        *rng.poisson(0.01, (200, 140)),
        *rng.normal(1, 1, (20, 140)).cumsum(1).round() + 50,
        np.r_[np.zeros(134), 10, 14, 15, 19, 22, 30],
        np.r_[np.full(110, np.nan), 1.03 ** DAYS[:30]],
        np.full(140, 7),
    )
    assert not screened(*others).is_total.any()


def test_a_total_does_not_fall_and_one_jump_is_no_trend(rng):
    steady = rng.poisson(10.0, 140).cumsum()
    frame = pd.DataFrame(
        {
            "steady": steady,
            "jump": steady + 700 * (DAYS > 136),
            "small": (DAYS > 30) + 2 * (DAYS > 99),
        },
        pd.date_range("2024-01-01", periods=140, name="day"),
    )
    forecaster = tb.auto_fit(frame, horizon=30)
    ahead, last = forecaster.forecast(draws=2000), torch.tensor(frame.to_numpy(float)[-1])
    assert (ahead.paths[..., 0].diff(dim=2, prepend=last.expand(2000, 3)[..., None]) >= 0).all()
    gains = [
        own[:, -1, 0] - last for own in (ahead.quantile(0.05), ahead.mean, ahead.quantile(0.95))
    ]
    close(gains[1][:2] / 300, [1, 1], 0.2)
    assert (gains[0][:2] < 272).all() and (gains[2][:2] > 328).all() and gains[2].max() < 550
    assert gains[0][2] == 0 and gains[2][2] < 10
    for level in (0.2, 0.8):
        assert (ahead.paths < ahead.quantile(level)).double().mean(0).max() < level + 0.07
        assert (ahead.paths <= ahead.quantile(level)).double().mean(0).min() > level - 0.07
    listed = forecaster.adjustments.set_index("why")
    assert list(listed.loc["it is a running total", "series"]) == list(frame)


def test_all_that_is_set_aside_is_listed_and_can_be_kept(rng):
    frame = pd.DataFrame(
        {
            "closed": rng.poisson(200.0, 140) * IS_OPEN,
            "late": rng.poisson(200.0, 140) * (DAYS >= 40),
            "slip": rng.normal(100, 5, 140) + 900 * (DAYS == 60),
        },
        days := pd.date_range("2024-01-01", periods=140, name="day"),
    )
    listed = tb.auto_fit(frame, horizon=7).adjustments
    assert list(listed) == ["series", "times", "what", "why", "switch"]
    times = listed[listed["switch"] == "screen=False"].set_index("series")["times"].to_dict()
    assert times == {"closed": list(days[~IS_OPEN]), "late": list(days[:40]), "slip": [days[60]]}
    kept = tb.auto_fit(frame, horizon=7, screen=False)
    assert "screen=False" not in set(kept.adjustments["switch"])
    for name in frame:
        close(kept.report(name).table.y.flatten(), frame[name].astype(float))


def test_a_peak_that_an_input_or_a_holiday_explains_is_no_outlier(rng):
    days = pd.date_range("2024-09-01", periods=140, name="day")
    rows = pd.DataFrame({"offer": DAYS == 30, "y": rng.normal(100, 3, 140)}, days)
    rows.loc[[days[30], pd.Timestamp("2024-12-25")], "y"] = 600
    for options, count in (({}, 2), ({"inputs": "offer", "holidays": "US"}, 0)):
        listed = tb.auto_fit(rows, horizon=3, values="y", **options).adjustments
        assert sum(map(len, listed["times"].dropna())) == count


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_holiday_or_an_input_that_closes_a_shop_is_foreseen(rng):
    days = pd.date_range("2021-01-01", "2023-12-28", name="day")
    days_off = pd.to_datetime(list(holidays.DE(years=range(2021, 2024))))
    is_open = rng.random(len(days)) > 0.03
    is_open[-7:] = True, False, True, True, True, True, True
    sells = is_open & (days.day_of_week < 6) & ~days.isin(days_off)
    rows = pd.DataFrame({"open": is_open, "y": rng.poisson(200, len(days)) * sells}, days)
    forecaster = tb.auto_fit(rows[:-7], horizon=7, inputs="open", holidays="DE")
    close(forecaster.to_frame(future=rows[-7:])["q50"] / 200, sells[-7:] * 1.0, 0.05)
