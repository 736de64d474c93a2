"""Uneven tables, their fits, and reports at any times."""

import io
import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.continuous.helpers import dense, gaussian, matern, uneven
from tests.support.helpers import all_close, close
from torchbellman.command.main import main

START, ONE_SD = pd.Timestamp("2024-03-30", tz="Europe/Berlin"), math.erf(0.5**0.5)


def dated(hours):
    return START + pd.to_timedelta(np.round(np.asarray(hours) * 3.6e9).astype(int), "us")


def readings(steps=120, seed=0, family=None):
    """A smooth signal with a length of six hours, and a regressor."""
    hours = uneven(steps, seed=seed).round(decimals=4)
    layer = tb.BellmanFilterLayer(tb.Matern(1.5, 6.0), family or tb.Gaussian(cov=0.05))
    y = layer.simulate(steps, times=hours, seed=seed).y.flatten()
    return pd.DataFrame({"time": dated(hours), "y": y}), hours, y


def test_rows_keep_their_times_and_ties():
    frame = pd.DataFrame(
        {"id": list("babab"), "time": dated([50, 1, 0.5, 1, 2]), "y": [1, 2, 3, 4, 5]}
    )
    table = tb.read_table(frame, series="id", frequency="uneven")
    assert table.y[..., 0].nan_to_num(-1).tolist() == [[2, 4, -1], [3, 5, 1]]
    assert table.inputs["times.gap"][1].tolist() == [0, 5400, 48 * 3600]
    assert list(pickle.loads(pickle.dumps(table)).times(1)) == list(dated([0.5, 2, 50]))
    merged = tb.read_table(frame, series="id", frequency="uneven", duplicates="mean")
    assert merged.lengths.tolist() == [1, 3] and merged.y[0, 0].item() == 3
    layer = gaussian(tb.Matern(0.5, "3h"))
    direct = layer.log_likelihood(torch.tensor([3.0, 5, 1]), times=dated([0.5, 2, 50]))
    close(layer.log_likelihood(table.y, table.inputs, lengths=table.lengths)[1], direct)


def test_it_is_suggested_where_a_grid_does_not_suit():
    sparse = pd.DataFrame({"time": np.cumsum([1, 1, 1, 2, 9, 14, 1, 30, 7, 1, 22]), "y": 1.0})
    with pytest.warns(UserWarning, match='11 rows are spread over 89 steps.*frequency="uneven"'):
        tb.read_table(sparse)
    for times in ([1, 2, 2, 3], [0, 1, 2.5, 3.1, 4.9, 5.2], [0, 1, 2, 10**9]):
        with pytest.raises(ValueError, match='"uneven"'):
            tb.read_table(pd.DataFrame({"time": times, "y": 1.0}))


def test_what_needs_a_grid_or_times_says_so():
    table = tb.read_table(readings()[0], frequency="uneven")
    for call in (
        lambda: tb.auto_fit(table, horizon=2),
        lambda: tb.backtest(gaussian(tb.Level()), table, horizon=2, windows=1),
    ):
        with pytest.raises(ValueError, match="need a grid of time"):
            call()
    with pytest.raises(ValueError, match='"uneven" needs the times'):
        tb.read_table(pd.DataFrame({"y": [1.0, 2.0]}), frequency="uneven")
    with pytest.raises(ValueError, match="nothing lies between them"):
        tb.Report(gaussian(tb.Level()), torch.randn(5)).states([1.5])
    report = tb.Report(gaussian(tb.Level(), initial=tb.InitialState(0.0, 1.0)), table)
    with pytest.raises(ValueError, match="times like the data's"):
        report.states([1.5])
    with pytest.raises(ValueError, match="none before the data's first"):
        report.states(["2020-01-01"])


MODELS = {
    "process": lambda: tb.Matern(1.5),
    "level and process": lambda: tb.Level() + tb.Matern(2.5),
    "trend": lambda: tb.Trend(),
    "damped trend": lambda: tb.Trend(0.0, damping=0.9),
    "diffusion": lambda: tb.ContinuousTransition(-1.0, 1.0, stable=True),
}


@pytest.mark.parametrize("family", [tb.Gaussian, tb.Poisson])
@pytest.mark.parametrize("name", MODELS)
def test_no_fit_depends_on_the_unit(name, family):
    _, hours, y = readings(family=None if family is tb.Gaussian else tb.Poisson(intercept=1.0))
    found = []
    for times in (hours, 1.7e9 + hours * 3600, hours / 168):
        layer = tb.BellmanFilterLayer(MODELS[name](), family())
        value = tb.fit(layer, y, times=times).log_likelihood
        found.append((value, tb.Report(layer, y, times=times).fitted().to_numpy()))
    for other in found[1:]:
        all_close(other, found[0], 2e-3)


def test_a_fit_finds_the_dense_maximum_and_speaks_in_hours():
    from scipy.optimize import minimize

    frame, hours, y = readings()

    def loss(logs):
        length, sd, noise = np.exp(logs)
        return -float(dense(matern(1.5, length, sd)(hours[:, None] - hours), y, noise)[0])

    best = minimize(loss, [1.0, 0.0, -2.0], method="Nelder-Mead", options={"xatol": 1e-6})
    fit = tb.fit(gaussian(tb.Matern(1.5)), tb.read_table(frame, frequency="uneven"))
    close(fit.log_likelihood, -best.fun, 1e-6)
    close(fit.to_frame()["estimate"], np.exp(best.x), 1e-3)
    assert fit.to_frame()["unit"].tolist() == ["h", "", ""]
    close(fit.estimates["matern.length"], 3600 * np.exp(best.x[0]), 1e-3)


def test_rates_in_a_summary_are_those_of_a_fit_in_that_unit():
    hours = 2 * uneven(200).round(decimals=4)
    y = gaussian(tb.Cycle(12.0, 0.3, damping=0.97)).simulate(200, times=hours, seed=0).y[0]
    y = y + (0.2 * torch.randn(200, 1)).cumsum(0)
    by_dates = tb.fit(gaussian(tb.Level() + tb.Cycle("11h")), y, times=dated(hours)).to_frame()
    in_hours = tb.fit(gaussian(tb.Level() + tb.Cycle(11.0)), y, times=hours).to_frame()
    close(by_dates["estimate"], in_hours["estimate"], 2e-3)
    assert by_dates["unit"].tolist() == ["per h^0.5", "h", "per h^0.5", "per h", ""]


def test_lengths_with_units_on_an_even_grid():
    frame = pd.DataFrame({"y": torch.randn(40)}, pd.date_range("2024", periods=40, freq="30min"))
    written = tb.Level() + tb.Seasonal(4) + tb.Matern(1.5, "3h") + tb.Fourier("5h", 2)
    in_steps = tb.Level() + tb.Seasonal(4) + tb.Matern(1.5, 6.0) + tb.Fourier(10, 2)
    found, expected = [tb.Report(gaussian(parts), frame) for parts in (written, in_steps)]
    close(found.forecast(3), expected.forecast(3))
    assert found.estimates().loc["matern.length", ["estimate", "unit"]].tolist()[1] == "h"


def test_results_at_any_times_are_the_dense_ones():
    frame, hours, y = readings(30)
    asked = torch.tensor([17.25, -3.0, float(hours[4]), 17.25, 80.0, 2.5])
    both = torch.cat([hours, asked])
    cov = matern(1.5, 6.0, 1.0)(both[:, None] - both)
    _, mean, variance = dense(cov, torch.cat([y, asked * torch.nan]), 0.3)
    mean, variance, times = mean[30:], variance[30:], dated(asked)
    table = tb.read_table(frame, frequency="uneven")
    report = tb.Report(gaussian(tb.Matern(1.5, "6h")), table, level=ONE_SD)
    for found, name, noise in (
        (report.states(times), "matern_smoothed", 0.0),
        (report.components(times), "matern", 0.0),
        (report.fitted(times), "y_fitted", 0.0),
        (report.forecast(times=times), "y", 0.3),
    ):
        assert list(found.index) == list(times)
        close(found[name], mean)
        close(found[f"{name}_upper"] - found[name], (variance + noise).sqrt())
    close(report.forecast(times=times[4:5])["y_upper"], (mean + (variance + 0.3).sqrt())[4:5])
    held_out = torch.randn(6)
    expected = torch.distributions.Normal(mean, (variance + 0.3).sqrt()).log_prob(held_out)
    close(report.log_scores(held_out, times)["log_score"], expected)


def test_held_out_counts_are_scored_by_their_predictive_law():
    _, hours, y = readings(40, family=tb.Poisson())
    report = tb.Report(tb.BellmanFilterLayer(tb.Matern(1.5, 6.0), tb.Poisson()), y, times=hours)
    counts = torch.arange(80.0)
    chances = np.exp(report.log_scores(counts, [20.0] * 80)["log_score"].to_numpy())
    close(chances.sum(), 1.0, 1e-6)
    close(chances @ counts.numpy(), report.forecast(times=[20.0])["y"].item(), 1e-5)


def test_forecasts_by_steps_a_length_of_time_or_a_frame():
    frame, hours, _ = readings(30)
    frame["x"], last = np.cos(hours.numpy()), frame["time"].iloc[-1]
    table = tb.read_table(frame, frequency="uneven", values="y")
    report = tb.Report(gaussian(tb.Matern(1.5, "6h")), table)
    assert report.forecast("1D").index[-1] == last + pd.Timedelta("24h")
    gaps = frame["time"].diff()
    median = gaps[gaps > pd.Timedelta(0)].quantile(0.5, "higher")
    assert list(report.forecast(2).index - last) == [median, 2 * median]

    table = tb.read_table(frame, frequency="uneven", inputs="x")
    layer = gaussian(tb.Matern(1.5, "6h") + tb.Regression("x"))
    future = pd.DataFrame({"time": dated([70.0, 61.0]), "x": [2.0, -1.0]})
    found = tb.Report(layer, table).forecast(future=future)
    options = {"future_times": dated([61.0, 70.0]), "future_inputs": {"x": [[-1.0, 2.0]]}}
    expected = layer.forecast(table.y, None, table.inputs, times=frame["time"], **options)
    close(found["y"], expected.mean.flatten())
    close(tb.Report(layer, table).fitted(found.index, future)["y_fitted"], found["y"])
    with pytest.raises(ValueError, match=r"expected \['x'\] at the times after"):
        tb.Report(layer, table).fitted(found.index)


def test_a_panel_has_each_series_own_results_and_figures():
    frames = [readings(25 + 5 * k, k, tb.Poisson())[0].assign(id=f"s{k}") for k in range(3)]
    table = tb.read_table(pd.concat(frames), series="id", frequency="uneven")
    layer = tb.BellmanFilterLayer(tb.Level(0.002) + tb.Matern(1.5, "6h"), tb.Poisson())
    report, times = tb.Report(layer, table), dated([3.3, 30.0])
    alone = tb.Report(layer, tb.read_table(frames[1].drop(columns="id"), frequency="uneven"))
    close(report.fitted(times).loc["s1"], alone.fitted(times), 1e-5)
    close(report.forecast(times=dated([90.0])).loc["s1"], alone.forecast(times=dated([90.0])), 1e-5)
    for figure in (report.plot_fit("s1"), report.plot_states(1), report.plot_components(1)):
        assert max(len(line.get_xdata()) for line in figure.axes[0].lines) == 30 + 398
    for figure in (report.plot_panel(), report.plot_forecast("1D"), report.plot_diagnostics()):
        figure.savefig(io.BytesIO())


def test_dated_components_and_effects():
    frame = readings(200)[0]
    start = pd.Timestamp("2024-04-04 12:00")
    is_after = frame["time"] >= start.tz_localize(START.tz)
    table = tb.read_table(frame.assign(y=frame["y"] + 5 * is_after), frequency="uneven")
    parts = tb.Intervention(start) + tb.Intervention(start, "ramp", name="ramp") + tb.Holidays("DE")
    found = table.calendar(gaussian(parts))
    assert found["intervention"][0].tolist() == is_after.tolist()
    close(
        found["ramp"][0], (frame["time"] - start.tz_localize(START.tz)).dt.total_seconds().clip(0)
    )
    assert found["holiday"][0].tolist() == (frame["time"].dt.strftime("%m-%d") == "04-01").tolist()
    effect = tb.estimate_effect(gaussian(tb.Matern(1.5)), table, start).to_frame()
    assert list(effect.index) == list(frame["time"][is_after])
    assert abs(effect["y_effect"].mean() - 5) < 1


def test_the_command(tmp_path):
    frame = readings(family=tb.Poisson(intercept=1.0))[0]
    frame.assign(time=frame["time"].dt.tz_localize(None)).to_csv(tmp_path / "in.csv", index=False)
    model = ["--family", "poisson", "--components", "matern(1.5, length=3h)"]
    asked = ["--frequency", "uneven", "--forecast", "1D", "--at", "2024-04-01 06:00", "2024-05-01"]
    main(["analyse", str(tmp_path / "in.csv"), *model, *asked, "--out", str(tmp_path)])
    estimates = pd.read_csv(tmp_path / "estimates.csv", index_col=0)
    assert estimates.loc["matern.length", "unit"] == "h"
    assert 2 < estimates.loc["matern.length", "estimate"] < 18
    for name in ("states_at", "fitted_at", "forecast_at"):
        times = pd.read_csv(tmp_path / f"{name}.csv")["time"]
        assert times.tolist() == ["2024-04-01 06:00:00", "2024-05-01 00:00:00"]
    last = pd.Timestamp(pd.read_csv(tmp_path / "forecast.csv")["time"].iloc[-1])
    assert last == frame["time"].iloc[-1].tz_localize(None) + pd.Timedelta("1D")


@pytest.mark.parametrize("how", ["per_series", "pooled"])
def test_each_series_may_have_its_own_length(how):
    times, lengths = uneven(150, 6), torch.tensor([2.0, 20.0] * 3)
    y = gaussian(tb.Matern(1.5, tb.Input("length")), 0.01).simulate(
        150, 6, {"length": lengths[:, None]}, times=times, seed=0
    )[0]
    layer = gaussian(tb.Matern(1.5))
    found = tb.fit(layer, y, times=times, **{how: True}).estimates["matern.length"]
    assert (found / lengths).log().abs().max() < 0.7
    close(tb.Report(layer, y, times=times).fitted(times[:, :1])["y_fitted"], y[:, 0, 0], 0.3)


def test_a_short_series_with_priors_has_draws_of_its_damping():
    _, hours, y = readings(25)
    layer = gaussian(tb.Cycle("20h"))
    priors = {"cycle.period": torch.distributions.LogNormal(math.log(72_000), 0.1)}
    fit = tb.fit(layer, y, times=dated(hours), priors=priors)
    assert layer.parameter_draws.isfinite().all()
    assert 15 < fit.to_frame().loc["cycle.period", "estimate"] < 27
    ahead = tb.Report(layer, y, times=dated(hours)).forecast("1D")
    assert 1 < (ahead["y_upper"] - ahead["y_lower"]).iloc[-1] < 10


def test_a_long_series_is_searched_by_the_filter_and_ends_at_the_same_maximum(monkeypatch):
    from torchbellman.fitting import objective

    _, hours, y = readings(1500, family=tb.Poisson(intercept=-1.0))
    found = []
    for long in (1000, 10_000):
        monkeypatch.setattr(objective, "_LONG", long)
        layer = tb.BellmanFilterLayer(tb.Matern(1.5), tb.Poisson(intercept=0.0))
        found.append(tb.fit(layer, y, times=hours).to_frame())
    close(found[0]["estimate"], found[1]["estimate"], 1e-4)
    close(found[0]["standard_error"], found[1]["standard_error"], 0.01)


def test_a_wide_table_and_a_config(tmp_path):
    frame = readings(40)[0].assign(z=lambda own: -own["y"])
    table = tb.read_table(frame, frequency="uneven", columns_as_series=True)
    fitted = tb.Report(gaussian(tb.Matern(1.5, "6h")), table).fitted(dated([5.5]))["value_fitted"]
    close(fitted["y"], -fitted["z"])
    frame.to_csv(tmp_path / "in.csv", index=False)
    process = {"class_path": "torchbellman.Matern", "init_args": {"order": 1.5, "length": "6h"}}
    parts = {"transition": process, "observation": {"class_path": "torchbellman.Gaussian"}}
    data = {"source": str(tmp_path / "in.csv"), "values": "y", "validation": "10h"}
    config = {
        "model": {"network": {"class_path": "torchbellman.BellmanFilterLayer", "init_args": parts}},
        "data": data | {"read_options": {"frequency": "uneven"}},
        "trainer": {"max_epochs": 2, "default_root_dir": str(tmp_path), "logger": False},
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    main(["fit", "--config", str(tmp_path / "config.json")])
    assert pd.read_csv(tmp_path / "estimates.csv")["unit"][0] == "h"
    assert len(pd.read_csv(tmp_path / "states.csv")) == 40


def test_a_layer_that_was_fitted_at_uneven_times_misses_them():
    _, hours, y = readings(60)
    tb.fit(layer := gaussian(tb.Level()), y, times=hours)
    for call in (layer, lambda y: tb.Report(layer, y), lambda y: layer.simulate(3)):
        with pytest.warns(RuntimeWarning, match="each step counts as one unit of time"):
            call(y)
    with warnings.catch_warnings(action="error"):
        layer(y, times=hours)
        tb.fit(layer, y)
        layer(y)
