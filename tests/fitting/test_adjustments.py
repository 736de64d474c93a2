"""Whatever is done to the data or the model is listed, has a switch, and holds on every route."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchbellman as tb
from tests.support.helpers import close, trainer
from torchbellman.command.main import main
from torchbellman.inference.record import Record


def row_of(fit, switch):
    (row,) = fit.adjustments[fit.adjustments["switch"].str.contains(switch)].itertuples()
    assert row.what in " ".join(fit.summary().split())
    return row


def reloaded(layer, folder):
    tb.BellmanModule(layer).save(folder / "model.ckpt")
    return tb.BellmanModule.load_from_checkpoint(folder / "model.ckpt").layer


def test_a_plain_gaussian_fit_has_none_and_a_wrong_switch_is_refused():
    fit = tb.fit(tb.BellmanFilterLayer(tb.Level(), tb.Gaussian()), torch.randn(60).cumsum(0))
    assert list(fit.adjustments) == ["series", "times", "what", "why", "switch"]
    assert fit.adjustments.empty and "Adjustments" not in fit.summary()
    with pytest.raises(
        ValueError, match="adjust: expected True, False, or those for some of zeros"
    ):
        tb.BellmanFilterLayer(tb.Level(), tb.Gaussian(), adjust={"zero": False})


@pytest.mark.filterwarnings("ignore:at 30 steps")
def test_zeros_are_gaps_on_every_route_unless_switched_off(tmp_path):
    days, y = pd.date_range("2024-01-01", periods=130), np.random.default_rng(0).normal(size=130)
    halted, masked = [np.r_[y[:100], [filler] * 30] for filler in (0.0, np.nan)]

    def build(**options):
        family = tb.GaussianVolatility()
        return tb.BellmanFilterLayer(tb.ARMA([0.9], fixed="ar"), family, **options)

    fit = tb.fit(layer := build(), pd.Series(halted, days), method="laplace")
    assert row_of(fit, "zeros").times == list(days[100:]) and fit.observed == 100
    close(layer.forecast(halted, 2).state_mean, layer.forecast(masked, 2).state_mean)
    assert tb.diagnose(layer, halted).residuals[0, 100:].isnan().all()

    def loss(layer, y):
        return trainer().test(tb.BellmanModule(layer), tb.SeriesDataModule(y), verbose=False)[0]

    assert loss(layer, halted) == loss(layer, masked)
    kept = reloaded(build(adjust={"zeros": False}), tmp_path)
    assert loss(kept, halted) != loss(kept, masked)
    kept.requires_grad_(False)
    assert tb.fit(kept, halted, method="laplace").observed == 130


@pytest.mark.parametrize("end", [0, 1])
def test_rounded_shares_give_about_the_maximum_of_their_exact_likelihood(end):
    y = abs(1 - end - np.random.default_rng(0).beta(23.75, 1.25, 300)).round(2)

    def by_intervals(logs):
        law = stats.beta(*np.exp(logs))
        return -np.log(law.cdf(y + 0.005) - law.cdf(y - 0.005)).sum()

    best = np.exp(optimize.minimize(by_intervals, [1.0, 1.0], method="Nelder-Mead").x)
    with pytest.warns(RuntimeWarning, match=f"at {(y == end).sum()} steps, shares of 0 or 1"):
        fit = tb.fit(layer := tb.BellmanFilterLayer(tb.Level(0.0), tb.Beta()), y)
        report, ahead = tb.Report(layer, y), layer.forecast(y, 1)
    assert row_of(fit, "shares").times == list(np.flatnonzero(y == end))
    close(fit.estimates["observation.concentration"] / best.sum(), 1.0, 0.03)
    close([report.forecast(1)["y"].item(), ahead.mean.item()], best[0] / best.sum(), 1e-3)
    assert (report.fitted()["y"] == y).all()
    with pytest.raises(ValueError, match=r"strictly between 0 and 1 for Beta.*clamp them"):
        tb.fit(tb.BellmanFilterLayer(tb.Level(), tb.Beta(), adjust=False), y)


def test_in_a_joint_family_only_the_shares_are_moved():
    y = np.c_[[0.5, 0.9, 1.0, 0.8], [1, 0, 1, 3]]
    layer = tb.BellmanFilterLayer(tb.Level(), tb.Joint([tb.Beta(), tb.Poisson()]))
    with pytest.warns(RuntimeWarning, match="at 1 steps"):
        close(tb.Report(layer, y).table.y[0], np.c_[[0.5, 0.9, 0.975, 0.8], y[:, 1]])


@pytest.mark.parametrize("kind", ["matrices", "block"])
def test_a_driven_state_starts_free_in_a_fit_and_in_lightning(kind, tmp_path):
    inputs = {"u": torch.linspace(3, 4, 50)[None]}

    def build(*initial, **options):
        part = tb.LinearTransition if kind == "matrices" else tb.Block
        moving = part(0.9, 0.01, intercept=tb.Input("u"), fixed=True)
        return tb.BellmanFilterLayer(moving, tb.Gaussian(), *initial, **options)

    y = build(tb.InitialState(0.0, 0.0)).simulate(50, 1, inputs, seed=0).y
    fit = tb.fit(layer := build(), y, inputs)
    assert "is free" in row_of(fit, "driven_start").what
    wide = tb.fit(build(tb.InitialState(0.0, 1e7, fixed=True)), y, inputs)
    close(fit.estimates["observation.cov"], wide.estimates["observation.cov"], 1e-5)
    assert abs(reloaded(layer, tmp_path)(y, inputs).mean[0, 0] - y[0, 0]) < 1e-8
    assert abs(layer.simulate(50, 1, inputs).states[0, 0] - 30) < 1
    module = tb.BellmanModule(build(), optimizer="lbfgs")
    with pytest.warns(RuntimeWarning, match="is free"):
        trainer(max_epochs=3).fit(module, tb.SeriesDataModule(y, inputs))
    close(module.layer.observation.cov[0, 0], fit.estimates["observation.cov"], 1e-4)
    assert tb.fit(build(adjust=False), y, inputs).estimates["observation.cov"] > 20


@pytest.mark.parametrize(
    ("first", "levels", "christmas"),
    [
        ("2020-01-01", (200, 200, 200), 200),
        ("2022-01-03", (200, 200, 200), 200),  # No holiday has yet fallen on a Saturday.
        ("2020-01-01", (1000, 1000, 200), 200),  # Open all week, but not on holidays.
        ("2020-01-01", (1000, 200, 200), 200),
    ],
)
def test_a_holiday_at_a_weekend(first, levels, christmas, tmp_path):
    days = pd.date_range(first, "2022-12-25")
    y = pd.Series(1000.0, days).mask(days.day_of_week == 5, levels[0])
    y = y.mask(days.day_of_week == 6, levels[1])

    def build(**options):
        parts = tb.Level(0.0) + tb.Fourier(7, sd=0.0) + tb.Holidays("US")
        return tb.BellmanFilterLayer(parts, tb.Gaussian(), **options)

    is_holiday = tb.read_table(y).calendar(build())["holiday"][0].numpy() > 0
    y = y.mask(is_holiday, levels[2]) + 20 * np.random.default_rng(0).normal(size=len(y))
    fit = tb.fit(layer := build(), y[:-1])
    assert abs(tb.Report(reloaded(layer, tmp_path), y[:-1]).forecast(1).iloc[0, 0] - christmas) < 15
    assert ("Sundays" in fit.summary()) == (levels[1] == 200)
    assert ("Saturdays" in fit.summary()) == (levels[0] == 200)
    if levels[0] == levels[1] == 200:
        tb.fit(layer := build(adjust={"holidays": False}), y[:-1])
        assert tb.Report(layer, y[:-1]).forecast(1).iloc[0, 0] < -300


@pytest.mark.filterwarnings("error")
def test_years_without_known_holidays_are_named():
    def calendar(first):
        days = pd.date_range(first, "1992-12-31")
        return tb.read_table(pd.Series(1.0, days)).calendar(tb.Holidays("DE"))

    calendar("1991-01-01")
    with pytest.warns(RuntimeWarning, match="none for DE in 1985 to 19"):
        calendar("1985-06-01")


def test_outliers_that_diagnostics_skip_are_listed():
    y = torch.randn(60) / 3
    y[1] = 500
    scores = []
    for adjust in (True, {"outliers": False}):
        layer = tb.BellmanFilterLayer(tb.Trend(0.0, 0.0), tb.StudentTLevel(), adjust=adjust)
        fit = tb.fit(layer, y, method="laplace", restarts=0)
        if adjust is True:
            assert row_of(fit, "outliers").times == [1]
            with pytest.warns(RuntimeWarning, match="outliers are scored, but skipped"):
                scores.append(tb.diagnose(layer, y).crps[0, 2, 0])
        else:
            assert "outliers" not in fit.summary()
            scores.append(tb.diagnose(layer, y).crps[0, 2, 0])
    assert scores[0].isnan() and scores[1] > 100  # Without it, a line has only one point so far.


def test_the_power_of_ep_is_listed_and_kept(tmp_path):
    y = torch.tensor([0.0, 0.1, -0.1, 6.0, 0.0, 6.1, 5.9, 0.1, 6.0, 6.0])

    def build(**options):
        family = tb.StudentTLevel(df=2.5, scale=0.5, fixed=True)
        return tb.BellmanFilterLayer(tb.Level(1.5, fixed=True), family, **options)

    fit = tb.fit(layer := build(), y, method="ep")
    assert "only a part" in row_of(fit, "ep_power").what
    with pytest.warns(tb.ConvergenceWarning, match="propagation did not converge"):
        build(adjust={"ep_power": False}).log_likelihood(y, method="ep")
    calm = torch.randn(10)
    whole = layer.log_likelihood(calm, method="ep")
    layer._remember(Record("ep", powers=(0.25,)))
    part = layer.log_likelihood(calm, method="ep")
    assert 1e-4 < abs(part - whole) < 1
    close(reloaded(layer, tmp_path).log_likelihood(calm, method="ep"), part)


@pytest.mark.parametrize(
    ("rule", "family", "y"),
    [
        ("uncertainty", tb.Gaussian, [1.0, 3, 2, 5, 4, 4]),
        ("intercept", lambda: tb.Gaussian(intercept=0.0), [1.0, 3, 2, 5, 4, 4] * 9),
        ("noiseless", tb.Poisson, [0.0] * 50),
    ],
)
@pytest.mark.filterwarnings("ignore::torchbellman.ConvergenceWarning")
def test_rules_of_the_search_have_switches(rule, family, y):
    on, off = [tb.BellmanFilterLayer(tb.Level(), family(), adjust={rule: v}) for v in (True, False)]
    assert row_of(tb.fit(on, y), rule).series is None
    fit = tb.fit(off, y, max_iterations=30)
    assert rule not in " ".join(fit.adjustments["switch"])
    assert off.parameter_draws is None and (on.parameter_draws is None) == (rule != "uncertainty")
    assert rule != "noiseless" or on.transition["level"].sd < 1e-9 < off.transition["level"].sd


def test_what_reading_and_the_command_have_done_is_listed(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchbellman.command.outputs.write_figure", lambda *_: None)
    rows = pd.DataFrame({"t": range(60), "shop": ["North", "north"] * 30, "x": np.arange(60) % 3})
    rows = rows.assign(y=np.random.default_rng(0).normal(size=60)).drop(7)
    assert len(tb.read_table(rows, series="shop", exact_names=True).series) == 2
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    options = ["--series", "shop", "--family", "gaussian", "--out", str(tmp_path), "--components"]
    assert main(["analyse", str(path), *options, "regression(x)", "--no-adjust", "intercept"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "several spellings are one series (series North)" in text
    assert "inputs take their previous value (series North; at 7)" in text
    assert "the family has an intercept" in text and "the intercept is a state" not in text
