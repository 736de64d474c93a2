"""Regressors, holidays and sharp seasons in `auto_fit`, and the layer that it hands back."""

import holidays
import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import array, close
from torchbellman.command.main import main
from torchbellman.panels import filters, prediction, regression


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_regression_is_that_of_a_dense_gaussian(monkeypatch):
    monkeypatch.setattr(regression, "_ITERATIONS", (60,))
    monkeypatch.setattr(regression, "_PSEUDO_COUNT", 1e14)  # So that the prior stays as it is.
    x, mean, variance = torch.randn(2, 25, 3), torch.tensor([0.5, 0, 0]), torch.tensor([1, 0.1, 2])
    y = x.sum(-1) + torch.randn(2, 25).cumsum(1) / 2 + torch.randn(2, 25)
    y[0, [3, 23, 24]] = torch.nan
    prior = regression.Prior(torch.arange(3), torch.zeros(3, dtype=bool), mean, variance, 0.25)
    found = regression.regress(y, x, prior, False)
    for row in range(2):
        seen = (~y[row].isnan()).nonzero()[:, 0]
        inverse = (torch.eye(len(seen)) + 0.25 * seen.minimum(seen[:, None])).inverse()
        inverse = inverse - inverse.sum(0).outer(inverse.sum(0)) / inverse.sum()  # A flat start.
        own, values = x[row, seen], y[row, seen]
        errors = values - own @ found.mean[row]
        noise = errors @ inverse @ errors / (len(seen) - 1 - found.used[row])
        cov = (own.T @ inverse @ own / noise + (1 / variance).diag()).inverse()
        close(found.cov[row], cov, 1e-7)
        close(found.mean[row], cov @ (own.T @ inverse @ values / noise + mean / variance), 1e-7)
        close(found.used[row], (1 - cov.diagonal() / variance).sum(), 1e-7)


def shops(rng, kind="positive", count=8):
    """The last shop has never had an offer. The true mean is in the column `rate`."""
    months, frames = pd.date_range("2019-01", periods=63, freq="MS"), []
    for shop in range(count):
        offer = (rng.random(63) < 0.3) * (shop < count - 1) * 1.0
        offer[-3:] = 0, 1, 0
        rate = (3.0 if kind == "counts" else 200.0 * (1 + shop)) * np.exp(0.7 * offer)
        y = rng.poisson(rate) if kind == "counts" else rate * rng.lognormal(0, 0.05, 63)
        rate, y = (rate, y) if kind != "real" else (5 * offer - 9, rng.normal(5 * offer - 9, 0.3))
        columns = {"unique_id": f"0{shop}", "ds": months, "y": y, "offer": offer, "rate": rate}
        frames.append(pd.DataFrame(columns))
    rows = pd.concat(frames, ignore_index=True)
    return rows[rows["ds"] < months[-3]].drop(columns="rate"), rows[rows["ds"] >= months[-3]]


@pytest.mark.parametrize(("kind", "within"), [("positive", 0.06), ("counts", 0.3), ("real", 0.1)])
def test_coefficients_are_pooled_and_the_layer_is_the_chosen_model(rng, kind, within):
    past, future = shops(rng, kind)
    forecaster = tb.auto_fit(past, horizon=3, inputs="offer")
    frame = forecaster.to_frame(future=future)
    close(frame["mean"] / future["rate"].to_numpy(), np.ones(24), within)
    assert "One more of 'offer' adds" in forecaster.summary()

    report, layer = forecaster.report("03"), forecaster.layer("03")
    ahead = layer.forecast(report.table.y, 3, report.table.inputs | report.table.calendar(layer),
        future_inputs={"offer": torch.tensor([[0.0, 1, 0]])} | report.table.calendar(layer, 3),
        draws=40_000, seed=0,
    )  # fmt: skip
    panel = forecaster._panel(forecaster._data.take(torch.tensor([3])), (3, future), None)
    block = panel.block(kind, panel.kinds[kind], 3)
    candidates = prediction.candidates_of(block)
    outcomes = [filters.outcome_of(own, block) for own in candidates]
    best = prediction.shares_of(block, [own.log_likelihood for own in outcomes]).argmax()
    centre, variance = filters.signals_ahead(candidates[best], block, outcomes[best])
    if kind == "counts":
        variance = variance - block.effects[True].doubt
        close(ahead.mean[0, :, 0], (centre + variance / 2).exp()[0], 1e-6)
    else:
        signal = ahead.paths.log() if candidates[best].is_log else ahead.paths
        close((signal.mean(0)[..., 0] - centre) / variance.sqrt(), np.zeros((1, 3)), 0.03)
    close(report.forecast(3, future)["y"] / array(ahead.mean[0, :, 0]), np.ones(3), 0.1)
    with pytest.raises(ValueError, match="series: expected a name such as '00', got None"):
        forecaster.layer()


def test_a_missing_future_row_harms_only_its_own_series(rng):
    past, future = shops(rng)
    forecaster = tb.auto_fit(past, horizon=3, inputs="offer")
    whole = forecaster.to_frame(future=future).set_index("unique_id")
    holed = future.drop(future.index[[4, 6, 7, 8]])
    holed.loc[future.index[9], "offer"] = np.nan
    with pytest.warns(UserWarning, match=r"not given \(future=\): unique_id '01', '02', '03'$"):
        found = forecaster.to_frame(future=holed).set_index("unique_id")
    pd.testing.assert_frame_equal(found.drop(["01", "02", "03"]), whole.drop(["01", "02", "03"]))
    unknown = found.loc["01"].iloc[1]
    assert unknown["q5"] < 400 < 750 < unknown["q95"]
    assert list(forecaster.adjustments.query("switch == 'future='")["series"]) == ["01", "02", "03"]
    for same in ({"offer": [0, 1, 0]}, future.drop(columns="unique_id")[:3]):
        close(forecaster.to_frame(future=same)["mean"], whole["mean"])
    with pytest.raises(ValueError, match="future: no column is named 'offer'"):
        forecaster.to_frame(future=future.drop(columns="offer"))
    assert "future=" not in forecaster.summary()


def test_inputs_that_are_not_used_or_never_varied_are_named(rng):
    past, future = shops(rng, count=2)
    with pytest.warns(UserWarning, match=r"for regressors, give inputs=\['offer'\]"):
        assert "['offer'] are not used" in tb.auto_fit(past, horizon=3).summary()
    forecaster = tb.auto_fit(past.assign(offer=0.0), horizon=3, inputs="offer")
    with pytest.warns(UserWarning, match="'offer' has no effect, since it had not varied"):
        found = forecaster.to_frame(future=future.assign(offer=1e6))
    assert found["q95"].max() < 1000


def test_inputs_come_through_a_save_an_update_a_folder_a_backtest_and_the_command(rng, tmp_path):
    past, future = shops(rng)
    is_new = past["ds"] == past["ds"].max()
    tb.auto_fit(past[~is_new], horizon=3, inputs="offer").save(tmp_path / "saved")
    loaded = tb.Forecaster.load(tmp_path / "saved").update(past[is_new])
    close(loaded._data.inputs["offer"].flatten(), past["offer"])
    past.to_parquet(tmp_path / "parts", partition_cols=["unique_id"])
    future.to_csv(tmp_path / "future.csv", index=False)
    files = ["--future", str(tmp_path / "future.csv"), "--out", str(tmp_path / "out.csv")]
    main(["forecast", str(tmp_path / "parts"), "--inputs", "offer", "--steps", "3", *files])
    for frame in (loaded.to_frame(future=future), pd.read_csv(tmp_path / "out.csv")):
        close(frame["mean"] / future["rate"].to_numpy(), np.ones(24), 0.06)
    rows = pd.concat([past, future.drop(columns="rate")])
    scores = tb.backtest("auto", rows, "offer", horizon=3, windows=1).to_frame()
    assert scores.loc["model", "quantile_loss"] < 0.05


def test_a_holiday_and_the_first_of_the_month(rng):
    days = pd.date_range("2022-10-20", "2024-01-03", name="day")
    is_off = days.isin(pd.to_datetime(list(holidays.US(years=range(2022, 2025)))))
    rate = 200 * np.where(days.day_of_week < 5, 1, 0.7) * np.where(days.day == 1, 3, 1) / 2**is_off
    y = pd.Series(rate * rng.lognormal(0, 0.04, len(days)), days)
    forecaster = tb.auto_fit(y[:-14], horizon=14, holidays="US")
    close(forecaster.to_frame()["q50"] / rate[-14:], np.ones(14), 0.08)
    report = forecaster.report()
    close(report.forecast(14)["y"] / rate[-14:], np.ones(14), 0.1)
    assert {"calendar", "holiday"} <= {part.name for part in report.layer.transition.parts()}


def test_hours_by_kind_of_day_in_local_time(rng):
    hours = pd.date_range("2024-03-04", "2024-04-08 23:00", freq="h", tz="Europe/Paris")
    rate = 100 + 400 * (hours.hour == np.where(hours.day_of_week < 5, 8, 15))
    y = pd.Series(rate + 5 * rng.normal(size=len(hours)), hours)
    close(tb.auto_fit(y[:-48], horizon=48).to_frame()["q50"] / rate[-48:], np.ones(48), 0.08)


def test_one_week_of_the_year(rng):
    weeks = pd.date_range("2021-01-04", periods=205, freq="W-MON")
    rate = np.where(np.arange(205) % 52 == 46, 300.0, 100.0)
    wide = pd.DataFrame(rate[:, None] * rng.lognormal(0, 0.05, (205, 5)), weeks).add_prefix("s")
    found = tb.auto_fit(wide[:-6], horizon=6).forecast().quantile(0.5)[..., 0]
    close(found / torch.tensor(rate[-6:]), np.ones((5, 6)), 0.12)


def test_a_shared_year_is_sane_on_fifteen_months(rng):
    days = pd.date_range("2023-01-01", periods=456 + 28)
    common = 0.02 * rng.normal(size=len(days)).cumsum()
    rate = 50 * np.exp(common[:456, None] + rng.normal(size=12))
    wide = pd.DataFrame(rate * rng.lognormal(0, 0.1, rate.shape), days[:456]).add_prefix("s")
    found = tb.auto_fit(wide, horizon=28).forecast().quantile(0.5)[..., 0]
    close(found / torch.tensor(rate[-1])[:, None], np.ones((12, 28)), 0.15)


def test_a_trend_in_logarithms_goes_on_linearly(rng):
    y = 10 * 1.3 ** np.arange(20) * rng.lognormal(0, 0.02, 20)
    found = tb.auto_fit(y, horizon=12, season=1).forecast().quantile(0.5).flatten()
    assert 1.15 < found[0] / y[-1] < 1.35 and 2.5 < found[-1] / y[-1] < 1 + 12 * 0.3


def test_a_pattern_that_has_moved_is_followed(rng):
    hours = pd.date_range("2024-01-01", periods=24 * 64, freq="h")
    rate = 100 + 400 * (hours.hour == np.where(np.arange(len(hours)) < 24 * 44, 8, 9))
    y = pd.Series(rate * rng.lognormal(0, 0.05, len(hours)), hours)
    close(tb.auto_fit(y[:-24], horizon=24).to_frame()["q50"] / rate[-24:], np.ones(24), 0.08)


def test_an_input_that_is_not_given_stays_as_it_has_been_of_late(rng):
    law = (np.arange(100) >= 80) * 1.0
    y = 1000 * np.exp(0.02 * rng.normal(size=100) - 0.4 * law)
    forecaster = tb.auto_fit(y, horizon=3, season=1, inputs={"law": law[None]})
    with pytest.warns(UserWarning, match="recent means"):
        close(forecaster.to_frame()["q50"] / 670, np.ones(3), 0.03)


def test_the_summary_gives_an_effect_where_no_model_is_of_logarithms(rng):
    forecaster = tb.auto_fit(shops(rng, count=2)[0], horizon=3, inputs="offer")
    populations = forecaster._pool.populations
    populations["positive"] = populations["positive"]._replace(points=[[0.9] * 12], weights=[[1.0]])
    assert "Logarithms have 0%" in (summary := forecaster.summary())
    assert "One more of 'offer' adds" in summary
