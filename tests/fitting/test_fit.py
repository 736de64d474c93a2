"""Maximum likelihood, and what it reports."""

import copy

import pytest
import torch
from torch import nn

import torchbellman as tb
from benchmarks import simulation_study
from tests.support.helpers import DATA, FAMILIES, close, of_parameters, scalar_layer
from torchbellman.fitting import choice_of_method, conclusion
from torchbellman.fitting.estimates import natural_values


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_van_drivers(dtype):
    torch.set_default_dtype(dtype)
    layer = tb.BellmanFilterLayer(
        tb.Level() + tb.Seasonal(12, sd=0.0) + tb.Regression("law"), tb.Poisson()
    )
    fit = tb.fit(layer, tb.read_table(DATA / "van_drivers.csv", inputs="law"))
    frame = fit.to_frame()
    close(frame["estimate"], [0.0245, -0.278], 5e-4)  # Durbin and Koopman (1997).
    assert fit.observed == 192
    assert layer.transition["level"].sd.dtype == dtype
    close(layer.transition["level"].sd, fit.estimates["level.sd"], 1e-6)
    assert all(word in fit.summary() for word in ("converged", "AIC", "level.sd", "regression.law"))


def test_van_drivers_by_the_papers_estimator():
    transition = tb.Level() + tb.Seasonal(12, sd=0.0) + tb.Regression("law")
    layer = tb.BellmanFilterLayer(transition, tb.Poisson())
    fit = tb.fit(layer, tb.read_table(DATA / "van_drivers.csv", inputs="law"), method="bellman")
    frame = fit.to_frame()
    close(frame["estimate"], [0.025, -0.265], 5e-4)
    close(frame.loc["regression.law", "standard_error"], 0.151, 5e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_is_fitted_from_a_poor_start(blocks, family):
    design = (
        torch.tensor([[1.0], [0.0]])
        if family in ("categorical", "multinomial")
        else torch.ones(1, 1)
    )
    truth = scalar_layer(FAMILIES[family](design, fixed=["design"]), estimate="mean")
    y = truth.simulate(300, 10, seed=0).y
    layer = copy.deepcopy(truth)
    layer.transition = tb.LinearTransition(0.2, 5.0, intercept=-1.0, stable=True)
    fit = tb.fit(layer, y)
    assert fit.converged
    assert fit.log_likelihood >= truth.log_likelihood(y, method=fit.method).sum()
    assert (
        abs(fit.estimates["transition.matrix"] - 0.9) < 4 * fit.standard_errors["transition.matrix"]
    )
    for name, value in natural_values(truth.observation).items():
        error = fit.standard_errors[f"observation.{name}"].nan_to_num(torch.inf)
        assert ((fit.estimates[f"observation.{name}"] - value).abs() <= 4 * error).all()


@pytest.mark.parametrize("method", ["bellman", "laplace"])
def test_standard_errors_equal_those_from_autograd(method):
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.8, 0.2, intercept=0.3), tb.Poisson())
    y = layer.simulate(30, 20, seed=0).y
    fit = tb.fit(layer, y, method=method)
    call, parameters = of_parameters(
        layer, lambda layer: -layer.log_likelihood(y, method=method).sum()
    )
    errors = (
        torch.autograd.functional.hessian(lambda raw: call(*raw), torch.stack(parameters))
        .inverse()
        .diagonal()
        .sqrt()
    )
    errors[1] *= 2 * fit.estimates["transition.cov"]
    close(torch.stack(list(fit.standard_errors.values())) / errors, 1.0, 1e-4)


def test_fitting_each_series_equals_fitting_them_one_by_one():
    y, lengths = scalar_layer(tb.NegativeBinomial()).simulate(400, 3, seed=0).y, [400, 250, 320]
    layer = scalar_layer(tb.NegativeBinomial())
    together = tb.fit(layer, y, lengths=lengths, per_series=True)
    assert together.converged.tolist() == [True] * 3
    for series, length in enumerate(lengths):
        alone = tb.fit(scalar_layer(tb.NegativeBinomial()), y[series, :length])
        close(together.aic[series], alone.aic, 1e-8)
        for name, estimate in alone.estimates.items():
            close(together.estimates[name][series], estimate, 1e-3)
            close(together.standard_errors[name][series], alone.standard_errors[name], 1e-3)
    fresh = scalar_layer(tb.NegativeBinomial())
    fresh.load_state_dict(layer.state_dict())
    close(fresh.log_likelihood(y, lengths=lengths, method=together.method), together.log_likelihood)
    with pytest.raises(ValueError, match="fitted for each of 3 series"):
        layer(y[:2])


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_estimates_follow_the_units_of_data_and_regressors(unit):
    x = torch.randn(1, 120)
    y = 50 + torch.randn(120).cumsum(0) / 2 + torch.randn(120) + 3 * x[0]

    def estimates(y, x):
        layer = tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Gaussian())
        return torch.tensor(
            tb.fit(layer, y, {"x": x}).to_frame()[["estimate", "standard_error"]].to_numpy()
        )

    scaled = estimates(unit * y, x / unit) / torch.tensor([[unit], [unit**2], [unit**2]])
    close(scaled, estimates(y, x), 1e-3)


def test_buffers_that_are_not_persistent_keep_their_dtype():
    torch.set_default_dtype(torch.float32)
    layer = scalar_layer()
    layer.observation.register_buffer("scratch", torch.ones(1), persistent=False)
    tb.fit(layer, layer.simulate(30, seed=0).y)
    assert layer.observation.scratch.dtype == torch.float32


def test_a_boundary_is_reported():
    y = torch.tensor([1.0, -1.0]).repeat(40) + torch.randn(80) / 10
    fit = tb.fit(tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Gaussian()), y)
    assert fit.converged
    assert fit.on_boundary["level.sd"]
    assert fit.standard_errors["level.sd"].isnan()
    close(fit.standard_errors["observation.cov"], y.var() * (2 / 79) ** 0.5, 1e-3)
    assert "on the boundary" in fit.summary()


def test_a_variance_that_starts_near_zero_recovers():
    y = torch.randn(200).cumsum(0) + torch.randn(200)
    fits = [
        tb.fit(
            tb.BellmanFilterLayer(tb.Structural([tb.Level(1.0)]), tb.Gaussian(cov=cov)),
            y,
            start="current",
        )
        for cov in (1e-10, 1.0)
    ]
    close(fits[0].log_likelihood, fits[1].log_likelihood, 1e-7)


def test_what_the_data_do_not_identify_is_reported():
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.8, 0.5, stable=True), tb.Gaussian(1.0))
    notes = tb.fit(layer, layer.simulate(300, seed=0).y).to_frame()["note"]
    assert list(notes[notes == "not identified"].index) == ["transition.cov", "observation.design"]


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(tb.ConvergenceWarning, match="did not converge"):
        fit = tb.fit(scalar_layer(), torch.arange(50) % 9 * 10, start="current", max_iterations=1)
    assert "NOT converged" in fit.summary()


def test_an_interrupted_fit_leaves_the_layer_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(conclusion, "assess", interrupt)
    layer = scalar_layer().float()
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(KeyboardInterrupt):
        tb.fit(layer, layer.simulate(50, 2, seed=0).y, per_series=True)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_a_custom_density_is_fitted_with_its_own_parameters():
    class Counts(tb.Observation):
        def __init__(self):
            super().__init__()
            self.offset = nn.Parameter(torch.zeros(()))

        def forward(self, state):
            return torch.distributions.Poisson((state + self.offset).exp())

    def build(observation):
        return tb.BellmanFilterLayer(tb.LinearTransition(0.8, 0.1, fixed=True), observation)

    y = build(tb.Poisson(intercept=1.0)).simulate(40, 3, seed=0).y
    close(
        tb.fit(build(Counts()), y).to_frame().iloc[0, :2].astype(float),
        tb.fit(build(tb.Poisson(intercept=0.0)), y).to_frame().iloc[0, :2].astype(float),
        1e-5,
    )
    with pytest.raises(ValueError, match=r"per_series: observation\.offset"):
        tb.fit(build(Counts()), y, per_series=True)


@pytest.mark.parametrize("y", [[0.0] * 30, [4.0] * 30, [3.0]])
@pytest.mark.parametrize("family", [tb.Poisson, tb.Gaussian])
@pytest.mark.filterwarnings("ignore::torchbellman.ConvergenceWarning")
def test_degenerate_data_give_finite_estimates(family, y):
    fit = tb.fit(tb.BellmanFilterLayer(tb.Structural([tb.Level()]), family()), y, max_iterations=60)
    assert all(value.isfinite().all() for value in fit.estimates.values())


@pytest.mark.parametrize("name", simulation_study.ROWS)
def test_a_small_simulation_study_agrees_with_the_paper(name, monkeypatch):
    """With 30 series, the bounds are about three standard errors of these means."""
    # The check for a false maximum changes no estimate, and has a test of its own.
    monkeypatch.setattr(choice_of_method, "warn_if_contradicted", lambda *_: None)
    row = simulation_study.ROWS[name]
    found = simulation_study.study(row, series=30)
    assert found.converged == 30
    close(torch.tensor(found[:2]) / torch.tensor(row.paper[:2]), 1.0, 0.03)
    assert (
        (torch.tensor(found[2:5]) - torch.tensor(row.paper[2:]))
        .abs()
        .le(torch.tensor([0.004, 0.005, 0.015]))
        .all()
    )
    assert 0.92 < found.coverage < 0.97


def test_the_mean_correction_removes_the_bias_of_the_intercept():
    mode, mean = [
        simulation_study.study(simulation_study.ROWS["Poisson"], 40, estimate=name).c
        for name in ("mode", "mean")
    ]
    assert abs(mean) < 0.002 < 0.005 < abs(mode)
