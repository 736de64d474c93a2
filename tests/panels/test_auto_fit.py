"""`auto_fit`: its arithmetic against independent answers, and its conduct on awkward panels."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.support.helpers import array, close
from tests.support.panels import STEPS, long_panel
from torchbellman.panels import (
    effects,
    filters,
    folders,
    mixture,
    pool,
    prediction,
    scores,
    screening,
    series,
    sources,
)
from torchbellman.panels.candidates import Candidate, transition_of

CANDIDATE = Candidate(0.3, 0.1, 0.9, 0.5, 0.6, 0.7, 0.2, 0.5)


def cut(table):
    return series.cut(screening.screen(table, 500, []))


def block_of(y, kind, horizon=1):
    none = effects.Effect(*[torch.zeros(len(y), *n) for n in ([30], [3], [], [0], [0], [0])])
    population = filters.Population(-1.0, 0.5, 0.0, None)
    own = cut(sources.as_panel(y))
    return filters.Block(kind, own, {kind == "counts": none}, population, [4], horizon)


def test_values_have_the_multivariate_t_of_a_dense_model():
    y = 5 + torch.randn(1, 12, 1).cumsum(1) / 3
    y[0, [4, 11]] = torch.nan
    block = block_of(y, "real")
    found = filters.outcome_of(CANDIDATE, block)
    matrix, design = array(found.dynamics.matrix[0, 0]), array(found.design)
    noise = array(found.dynamics.noise[0, 0].diagonal())
    start = array(transition_of(CANDIDATE, [4], filters.VAGUE)[1])
    close(noise[:3], [0.3**2, 0.1**2 * (1 - 0.9**2), 0.5**2 * (1 - 0.6**2)])
    powers = np.array([design @ np.linalg.matrix_power(matrix, k) for k in range(16)])
    cov = np.eye(15) + (powers[1:] * start) @ powers[1:].T
    for t in range(15):
        cov[t:, t:] += (powers[: 15 - t] * noise) @ powers[: 15 - t].T
    seen, df = [t for t in range(1, 11) if t != 4], 1 / (2 * 0.5**2) + 1
    cov = cov - np.outer(cov[0], cov[0]) / cov[0, 0]  # Given the first value.
    errors = array(y[0, :, 0] - y[0, 0, 0])
    change = 2 + (powers[1] - design) ** 2 @ start + design**2 @ noise
    scale = (np.exp(-1.0) * series.size_of(y[..., 0]).item()) ** 2 / change

    def law(steps, given):
        """The t of y at `steps`, as its centre, squared scale and degrees of freedom."""
        inverse = np.linalg.inv(cov[np.ix_(given, given)])
        gain, total = cov[np.ix_(steps, given)] @ inverse, df + len(given)
        size = (df * scale + errors[given] @ inverse @ errors[given]) / total
        left = cov[np.ix_(steps, steps)] - gain @ cov[np.ix_(given, steps)]
        return gain @ errors[given], size * left, total

    one_step = stats.multivariate_t(*law(seen, [])).logpdf(errors[seen])
    close(found.log_likelihood, [one_step], 1e-7)
    centre, spread, total = law([12, 13, 14], seen)
    mean, variance = filters.signals_ahead(CANDIDATE, block, found)
    close(mean[0], y[0, 0, 0].item() + centre, 1e-7)
    close(variance[0], spread.diagonal(), 1e-6)
    assert found.df == total
    draws = prediction._signals(CANDIDATE, block, torch.zeros(1).long(), 100_000)[:, 0]
    close(array(draws.T.cov()) / (spread * total / (total - 2)), np.ones((3, 3)), 0.05)

    two_steps = 0
    for t in seen[1:]:
        centre, spread, total = law([t], [k for k in seen if k < t - 1])
        two_steps += stats.t(total, centre[0], spread[0, 0] ** 0.5).logpdf(errors[t])
    both = filters.outcome_of(CANDIDATE, block_of(y, "real", 2)).log_likelihood
    close(both, [(one_step + 0.5**0.5 * two_steps) / (1 + 0.5**0.5)], 1e-7)


def test_counts_have_the_likelihood_and_forecast_of_the_layer():
    y = torch.poisson(torch.full((2, 12, 1), 2.0))
    own = CANDIDATE._replace(concentration=3.0, reversion=0.1, target=-1.0, is_log=True)
    transition, start = transition_of(own, [4], 0.5)
    family = tb.NegativeBinomial(intercept=-1.0, concentration=3.0)
    layer = tb.BellmanFilterLayer(
        transition, family, tb.InitialState(0.0, start), estimate="moments"
    )
    found, ahead = filters.outcome_of(own, block := block_of(y, "counts")), layer.forecast(y, 3)
    close(found.log_likelihood, layer.log_likelihood(y))
    mean, variance = filters.signals_ahead(own, block, found)
    close(mean, ahead.state_mean @ found.design - 1)
    close(variance, ahead.state_cov @ found.design @ found.design)
    draws = prediction._signals(own, block, torch.arange(2), 50_000)
    close(draws.mean(0), mean, 0.02)
    close(draws.var(0), variance, 0.03)


@pytest.fixture(scope="module")
def panel():
    return long_panel(30)


@pytest.mark.slow
def test_intervals_cover_the_naive_forecast_loses_and_paths_agree_with_quantiles(panel):
    past = panel[panel["ds"] < panel["ds"].unique()[STEPS]]
    forecaster = tb.auto_fit(past, horizon=6)
    ahead, frame = forecaster.forecast(draws=4000), forecaster.to_frame()
    assert isinstance(ahead, tb.Forecast) and ahead.mean.shape == (90, 6, 1)
    assert all(
        words in forecaster.summary()
        for words in ("Seasons of 12", "negative binomial", "logarithms")
    )
    frame = frame.merge(panel, on=["unique_id", "ds"])
    y = torch.tensor(frame["y"].to_numpy()).reshape(90, 6, 1)
    less, at_most, _ = mixture.chances_of(ahead.mixture, y)
    for kind in scores.covered(less, at_most, 0.8).reshape(3, -1).mean(1):
        assert 0.72 < kind < 0.88
    quantile = ahead.quantile(0.9)
    close(frame["q90"], quantile.flatten(), 1e-6)
    assert (ahead.paths < quantile).double().mean(0).max() < 0.92
    assert (ahead.paths <= quantile).double().mean(0).min() > 0.88
    assert ((ahead.paths.mean(0) - ahead.mean).abs() < 0.1 * ahead.paths.std(0)).all()
    losses = tb.backtest("auto", panel, horizon=6, windows=1).to_frame("series")["crps"].unstack()
    assert (losses["model"] / losses["seasonal naive"]).mean() < 0.8


def test_a_short_series_borrows_the_panels_season_and_units_do_not_matter(panel):
    own = panel[panel["unique_id"].str.startswith("positive")]
    short = own.drop(own.index[: STEPS + 3])
    frame = tb.auto_fit(short, horizon=12).to_frame()
    first = frame[frame["unique_id"] == "positive 00"]
    assert np.corrcoef(first["q50"], np.sin(first["ds"].dt.month * np.pi / 6))[0, 1] > 0.9
    scaled = tb.auto_fit(short.assign(y=short["y"] * 1.1e-7), horizon=12).to_frame()
    close(scaled.iloc[:, 2:] / 1.1e-7, frame.iloc[:, 2:], 1e-4)


@pytest.mark.slow
def test_saved_updated_and_streamed_forecasters_agree(panel, tmp_path, monkeypatch):
    panel = panel[panel["unique_id"].str.endswith(("0", "1"))]
    is_new = panel["ds"] >= panel["ds"].unique()[STEPS]
    forecaster = tb.auto_fit(panel[~is_new], horizon=3)
    forecaster.save(tmp_path / "model")
    loaded = tb.Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.to_frame(), forecaster.to_frame())

    stranger = pd.DataFrame({"unique_id": "unknown", "ds": panel["ds"].unique()[-2:], "y": [4, 6]})
    updated = loaded.update(pd.concat([panel[is_new], stranger])).to_frame()
    assert loaded._pool == forecaster._pool
    assert updated["ds"].min() > panel["ds"].max() and 2 < updated["q50"].iloc[-1] < 8
    with pytest.raises(ValueError, match="expected times like"):
        loaded.update(stranger.assign(ds=[1, 2]))

    panel[~is_new].assign(year=panel["ds"].dt.year).to_parquet(
        tmp_path / "parts", partition_cols=["year"]
    )
    streamed = tb.auto_fit(tmp_path / "parts", horizon=3)
    streamed.save(tmp_path / "model")
    panel[is_new].assign(year=9999).to_parquet(tmp_path / "parts", partition_cols=["year"])
    monkeypatch.setattr(folders, "ROWS", 400)
    streamed = tb.Forecaster.load(tmp_path / "model")
    assert len(streamed._data.parts()) > 2
    streamed.write(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "out.parquet"), updated.iloc[:-3], rtol=1e-6
    )


def test_odd_series_get_sensible_forecasts_and_harm_no_other(panel):
    wide = panel.pivot(index="ds", columns="unique_id", values="y").iloc[:, [0, 1, 30, 31, 60, 61]]
    wide = wide.assign(
        zeros=0.0, constant=71.5, empty=np.nan, single=[np.nan] * (len(wide) - 1) + [2500.0]
    )
    with pytest.warns(UserWarning, match="no forecast: series 'empty'"):
        frame = tb.auto_fit(wide, horizon=2).to_frame().set_index("series").iloc[:, 1:]
    assert frame.loc["empty"].isna().all(axis=None) and np.isfinite(frame.drop("empty")).all(
        axis=None
    )
    assert frame.loc["zeros", "q90"].max() == 0 and frame.loc["zeros", "mean"].max() < 0.2
    close(frame.loc["constant", "q50"], [71.5] * 2, 0.02)
    assert (frame.loc["single", "q10"] < 2500).all() and frame.loc["single", "q90"].between(
        2500, 1e4
    ).all()


@pytest.mark.parametrize(
    ("y", "low", "high"),
    [([0] * 30, 0, 0), ([3], 1, 4), ([-7.5], -7.5, -7.5), ([1e9, 1e9], 1e9, 1e9)],
)
def test_tables_of_zeros_and_of_one_row(y, low, high):
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=len(y)), "sales": y})
    found = tb.auto_fit(frame, horizon=2).to_frame()
    assert np.isfinite(found.iloc[:, 1:]).all(axis=None)
    assert found["q50"].between(low - 1e-4 * abs(low), high + 1e-4 * abs(high)).all()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.date_range("2020", periods=60, freq="QE"), [4]),
        (pd.date_range("2020", periods=60, freq="W"), [365.25 / 7]),
        (pd.date_range("2020", periods=60), [7]),
        (pd.date_range("2020", periods=500), [7, 365.25]),
        (pd.bdate_range("2020", periods=60), [5]),
        (pd.date_range("2020", periods=300, freq="h", tz="Europe/Paris"), [24, 168]),
        (pd.date_range("1950", periods=60, freq="YS"), []),
        (np.arange(120), [12]),
    ],
)
def test_seasons_come_from_the_calendar_or_else_the_data(times, expected):
    y = np.random.default_rng(0).normal(size=len(times)) + 4 * (np.arange(len(times)) % 12 == 3)
    found = pool.seasons.seasons_of(tb.read_table(pd.DataFrame({"time": times, "y": y})), None)
    close(found, expected)


def test_mistakes_are_named(tmp_path):
    (tmp_path / "junk").write_text("junk")
    for attempt, message in (
        (lambda: tb.auto_fit(torch.ones(2, 5, 2), horizon=1), "values: expected one column"),
        (lambda: tb.auto_fit([1.0, np.inf], horizon=1), "has inf"),
        (lambda: tb.auto_fit([1.0], horizon=0), "horizon: expected"),
        (lambda: tb.auto_fit([1.0], horizon=1, season=0.5), "season: expected"),
        (lambda: tb.auto_fit([1.0], horizon=1, screen="no"), "screen: expected"),
        (lambda: tb.auto_fit([1.0], horizon=1, holidays="XX"), "country and subdivision"),
        (lambda: tb.auto_fit([1.0], horizon=1, holidays="DE"), "times are dates"),
        (lambda: tb.Forecaster.load(tmp_path / "junk"), "cannot be read as a saved forecaster"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.mark.parametrize("layout", ["wide", "zoned", "uneven", "plain"])
def test_rows_that_come_after_a_save_give_the_table_that_had_them_all(layout, tmp_path):
    times = pd.date_range(
        "2024-03-30 15:00", periods=14, freq="h", tz="Europe/Paris" if layout == "zoned" else None
    )
    times = times + pd.to_timedelta(np.arange(14) ** 2 * (layout == "uneven"), "min")
    whole = pd.DataFrame(np.random.default_rng(0).normal(size=(14, 2)), times, ["a", "b"])
    whole, options = (
        whole[["a"]] if layout == "zoned" else whole,
        {"frequency": "rows"} if layout == "uneven" else {},
    )
    whole = whole.to_numpy() if layout == "plain" else whole
    tb.auto_fit(whole[:10], horizon=2, **options).save(tmp_path / "model")
    updated = tb.Forecaster.load(tmp_path / "model").update(whole[10:])._data
    expected = sources.as_panel(whole, **options)
    assert torch.equal(updated.y, expected.y) and updated.series == expected.series
    assert updated.times().equals(expected.times())


def test_zeros_before_a_launch_are_left_out_and_those_of_a_slow_mover_are_not():
    y = torch.poisson(torch.tensor([20.0, 0.3, 20.0])[:, None].expand(3, 60))
    y[:2, :30], y[2, :58] = 0, 0
    table = tb.read_table(pd.DataFrame(y.T.numpy()).add_prefix("s"), columns_as_series=True)
    assert cut(table).firsts.tolist() == [30, 0, 0]
    whole, since = [
        tb.auto_fit(pd.Series(array(own)), horizon=3, season=[]).forecast()
        for own in (y[0], y[0, 30:])
    ]
    close(whole.quantile(0.95), since.quantile(0.95))
    close(whole.mean, since.mean)
