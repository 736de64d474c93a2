"""A default fit ends at the highest maximum, or says that there are several."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize

import torchbellman as tb
from benchmarks import fits
from benchmarks.fit_models import MODELS, Control, Fading
from tests.support.helpers import array, close, trainer


def walk_in_noise(steps=120):
    rng = np.random.default_rng(0)
    return rng.normal(size=steps).cumsum() + 2 * rng.normal(size=steps)


def level_fit(y, sd=1.0, cov=1.0, **options):
    return tb.fit(tb.BellmanFilterLayer(tb.Level(sd), tb.Gaussian(cov=cov)), y, **options)


@pytest.mark.parametrize(("sd", "cov"), [(1.0, 1e-50), (1e-40, 1.0), (1e-3, 1e-120)])
def test_a_variance_comes_back_from_any_depth(sd, cov):
    y = walk_in_noise()
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=0)
    fit = level_fit(y, sd, cov, start="current")
    assert fit.converged
    close(fit.diffuse_log_likelihood, peer.llf, 1e-6)


def test_a_shape_comes_back_from_where_it_no_longer_matters():
    y = np.random.default_rng(0).negative_binomial(2, 0.2, 200)
    found = [
        tb.fit(
            tb.BellmanFilterLayer(tb.Level(0.0), tb.NegativeBinomial(concentration=start)),
            y,
            start="current",
            method="laplace",
        ).estimates["observation.concentration"]
        for start in (1e9, 2.0)
    ]
    close(found[0], found[1], 1e-4)


def two_rhythms():
    """A weak one near the period that the model starts from, and a strong one far from it."""
    t, rng = np.arange(200), np.random.default_rng(0)
    return np.sin(2 * np.pi * t / 25) + 2 * np.sin(2 * np.pi * t / 6) + rng.normal(size=200) / 2


def test_restarts_find_the_higher_of_two_maxima():
    def cycle():
        return tb.Cycle(25.0, 0.05, damping=0.99, fixed="damping")

    def period(**options):
        layer = tb.BellmanFilterLayer(cycle(), tb.Gaussian(cov=2.0))
        return tb.fit(layer, two_rhythms(), **options).estimates["cycle.period"]

    close(period(start="current"), 25, 0.03)
    close(period(), 6, 0.02)
    close(period(start="current", restarts=12), 6, 0.02)
    with pytest.raises(ValueError, match="restarts: expected a whole number from 0 up"):
        period(restarts=-1)


def test_rival_maxima_are_counted():
    y = torch.randn(50) + 3

    class Signed(torch.nn.Module):
        """Its likelihood has a maximum near -1, and a slightly higher one near 1."""

        def __init__(self):
            super().__init__()
            self.root = torch.nn.Parameter(torch.ones(1, 1))

        def forward(self, inputs):
            return y.mean() + 0.2 * (self.root**2 - 1) ** 2 + 0.1 * (self.root - 1).abs() ** 2 / 2

    def fit(**options):
        family = tb.Gaussian(intercept=Signed())
        return tb.fit(
            tb.BellmanFilterLayer(tb.Level(0.0), family, tb.InitialState(0, 0, fixed=True)),
            y,
            **options,
        )

    found = fit(restarts=8)
    assert found.maxima == 2 and "several maxima" in found.summary()
    assert level_fit(walk_in_noise()).maxima == 1


def test_a_var_in_levels_is_above_the_maximum_of_statsmodels():
    y = np.log(sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons"]])
    layer = tb.BellmanFilterLayer(tb.VAR(2, order=2), tb.Gaussian(cov=0.0, intercept=[0.0, 0.0]))
    fit, peer = tb.fit(layer, y, restarts=0), sm.tsa.VARMAX(y, order=(2, 0))
    assert fit.converged and fit.log_likelihood > peer.fit(disp=0, maxiter=30).llf
    coefficients, sd = array(fit.estimates["var.coefficients"]), array(fit.estimates["var.sd"])
    mean = array(fit.estimates["observation.intercept"])
    root = np.linalg.cholesky(array(fit.estimates["var.correlation"]) * np.outer(sd, sd))
    intercept = mean - coefficients @ np.tile(mean, 2)
    own = np.r_[intercept, coefficients.ravel(), root[np.tril_indices(2)]]
    close(fit.log_likelihood, peer.loglike(own), 1e-6)


def test_the_intercept_that_a_var_is_advised_has_a_mean_for_each_column():
    y = torch.randn(60, 2) + torch.tensor([20.0, 5.0])

    def fit(intercept):
        layer = tb.BellmanFilterLayer(tb.VAR(2), tb.Gaussian(cov=0.0, intercept=intercept))
        return tb.fit(layer, y, restarts=0, standard_errors=False)

    for intercept, cause in ((None, "mean zero"), (0.0, "one mean for all columns")):
        with pytest.warns(UserWarning, match=cause + r".*`intercept=\[0.0, 0.0\]`"):
            fit(intercept)
    close(fit([0.0, 0.0]).estimates["observation.intercept"], y.mean(0), 0.01)


def sales():
    rng = np.random.default_rng(1)
    x = rng.gamma(2, 1, (80, 3))
    y = x @ [3, 1.5, -0.6] + rng.normal(size=80)
    return x, y, {name: column[None] for name, column in zip("abc", x.T, strict=True)}


def regression():
    part = tb.Regression(list("abc"), coefficients=0.5)
    return tb.BellmanFilterLayer(part, tb.Gaussian(fixed="cov"))


@pytest.mark.parametrize(
    ("prior", "bounds", "precision"),
    [("HalfNormal(5.0)", (0, np.inf), 1 / 25), ("Uniform(0.2, 2.5)", (0.2, 2.5), 0)],
)
def test_a_priors_support_is_a_constraint_in_a_fit_and_in_lightning(prior, bounds, precision):
    x, y, inputs = sales()
    ridge = np.r_[x, precision**0.5 * np.eye(3)], np.r_[y, 0, 0, 0]
    best, priors = (
        optimize.lsq_linear(*ridge, bounds, tol=1e-14),
        {"regression.coefficients": prior},
    )
    fit = tb.fit(regression(), y, inputs, priors=priors)
    assert fit.converged
    close(fit.estimates["regression.coefficients"], best.x, 1e-5)
    assert fit.on_boundary["regression.coefficients"].tolist() == list(best.active_mask != 0)
    module = tb.BellmanModule(regression(), optimizer="lbfgs", priors=priors)
    trainer(max_epochs=6).fit(module, tb.SeriesDataModule(y, inputs))
    close(module.layer.transition["regression"].coefficients, best.x, 1e-3)


def test_a_support_confines_quantities_that_have_maps_of_their_own():
    y = torch.randn(150, 1) * torch.tensor([1.0, -1.0]) + torch.randn(150, 2)
    layer = tb.BellmanFilterLayer(tb.WhiteNoise(columns=2), tb.Gaussian(cov=0.0))
    priors = {"noise.correlation": "Uniform(0.1, 1)", "noise.sd": "Uniform(0.5, 1.2)"}
    fit = tb.fit(layer, y, priors=priors, uncertainty=True)
    assert fit.converged
    close(fit.estimates["noise.correlation"][1, 0], 0.1, 1e-5)
    close(fit.estimates["noise.sd"], 1.2, 1e-5)
    assert (layer.forecast(y, 1).gaussian_sd <= 1.2).all()
    with pytest.raises(ValueError, match=r"noise\.sd has no value it can take"):
        tb.fit(layer, y, priors={"noise.sd": "Uniform(-2, -1)"})


@pytest.mark.parametrize(
    ("part", "y"),
    [
        (lambda: tb.ARIMA((1, 1, 1)), np.full(62, 5.0)),
        (lambda: tb.ARIMA((1, 1, 1)), np.zeros(22)),
        (lambda: tb.ARIMA((0, 1, 0), drift=0.0), 3 + 2 * np.arange(22.0)),
        (lambda: tb.ARIMA((0, 2, 0)), 1e-9 * np.arange(62.0)),
    ],
)
def test_a_model_that_fits_exactly_forecasts_the_value_and_says_so(part, y):
    layer = tb.BellmanFilterLayer(part(), tb.Gaussian(cov=0.0))
    assert "fits exactly" in tb.fit(layer, y[:-2]).summary()
    with pytest.warns(RuntimeWarning, match="have no width"):
        ahead = tb.Report(layer, y[:-2]).forecast(2)
    np.testing.assert_allclose(ahead, np.tile(y[-2:, None], 3), 1e-9, 1e-11 * (y.max() or 1))
    np.testing.assert_allclose(layer.forecast(y[:-2], 2).mean[:, 0].detach(), y[-2:], 1e-9, 1e-20)


def test_a_users_component_is_fitted_to_counts_like_the_same_built_in_one():
    y = tb.BellmanFilterLayer(tb.ARMA([0.8], sd=0.6), tb.Poisson()).simulate(80, seed=0).y
    own, built_in = [
        tb.fit(tb.BellmanFilterLayer(part, tb.Poisson()), y) for part in (Fading(), tb.ARMA())
    ]
    close(own.log_likelihood, built_in.log_likelihood, 1e-6)


@pytest.mark.slow
def test_a_control_input_keeps_both_noises_and_its_gain_from_the_first_step():
    rng = np.random.default_rng(0)
    power, state, y = np.repeat([2, 0, 1, 2, 0, 1.0], 20), 20.0, []
    for u in power:
        y.append(state := 0.9 * state + 2 + u + 0.1 * rng.normal())
    y = np.array(y) + 0.3 * rng.normal(size=len(y))

    def minus_log_likelihood(v):
        peer = sm.tsa.statespace.MLEModel(y, k_states=1, initialization="diffuse")
        peer["design"] = peer["selection"] = np.ones((1, 1))
        peer["transition"], peer["state_intercept"] = (
            v[:1, None],
            (v[1] * np.roll(power, -1) + v[2])[None],
        )
        peer["state_cov"], peer["obs_cov"] = np.exp(v[3:4, None]), np.exp(v[4:, None])
        return -peer.loglike([])

    best = optimize.minimize(minus_log_likelihood, [0.9, 1, 2, -4.6, -2.4])
    transition = tb.LinearTransition(0.5, 1.0, intercept=(control := Control()))
    fit = tb.fit(tb.BellmanFilterLayer(transition, tb.Gaussian()), y, {"x": power[None]})
    close(fit.diffuse_log_likelihood, -best.fun, 1e-5)
    close(control.weight.item(), best.x[1], 1e-3)
    assert abs(best.x[1] - 1) < 0.1


@pytest.mark.parametrize("name", ["damped trend", "ARIMA(1, 0, 1)"])
def test_a_corner_of_the_sweep(name):
    (model,) = [own for own in MODELS if own.name == name]
    trial = list(fits.trials_of(model, 2))[2]
    assert fits.tally([fits.outcome_of(model, trial)])["Within 0.1 of the best"] == 1
