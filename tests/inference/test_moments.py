"""The filter that matches moments, and expectation propagation."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

import torchbellman as tb
from tests.support.helpers import (
    ENGINES,
    FAMILIES,
    all_close,
    array,
    close,
    gradcheck,
    of_parameters,
    outputs,
    random_layer,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)
from tests.support.quadrature import check_one_update, likelihood_and_gradients
from tests.support.references import LOG_DENSITIES, dense_prior, dense_propagation, grid_filter

SCALAR = [
    name for name in FAMILIES if name not in ("categorical", "multinomial", "joint", "gaussian")
]
CONTINUOUS = [*SCALAR[2:10], "beta", "log_normal"]
each_family = pytest.mark.parametrize("family", SCALAR)


def shape_for(family):
    """States and signals. The families take turns at having more of the one or the other."""
    return [(3, 2), (2, 3)][list(FAMILIES).index(family) % 2]


@pytest.mark.parametrize("engine", ["fused", "loop"])
@pytest.mark.parametrize(
    ("family", "values"),
    [
        ("poisson", [0, 1, 5, 300, 1e6]),
        ("negative_binomial", [0, 1, 5, 300]),
        ("bernoulli", [0, 1]),
        ("weibull", [1e-3, 1, 1e3]),
        ("gaussian_volatility", [1e-4, 1, 30]),
        ("t_level", [0, 3, 30, 1e3]),
        ("zero_inflated", [0, 1, 30]),
        ("ordinal", [0, 1, 3]),
    ],
)
def test_one_update_equals_brute_force_from_tight_priors_to_wide(engine, family, values):
    check_one_update(family, values, engine)


@pytest.mark.parametrize(
    ("family", "mean", "phi", "sd"),
    [
        ("poisson", 0.0, 0.98, 0.15),
        ("poisson", -2.0, 0.93, 0.55),
        ("bernoulli", 0.0, 0.9, 1.0),
        ("gaussian_volatility", 0.0, 0.9, 0.5),
    ],
)
@pytest.mark.slow
def test_likelihoods_and_means_are_near_a_filter_on_a_grid(family, mean, phi, sd):
    transition = tb.LinearTransition(phi, sd**2, intercept=mean * (1 - phi))
    layer = tb.BellmanFilterLayer(transition, FAMILIES[family](None), estimate="moments")
    y, grid = (
        layer.simulate(250, 60, seed=0).y,
        mean + np.linspace(-7, 7, 200) * sd / (1 - phi**2) ** 0.5,
    )
    exact = [
        grid_filter(LOG_DENSITIES[family](grid, series), grid, mean * (1 - phi), phi, sd**2)
        for series in array(y)
    ]
    steps, means = map(np.array, zip(*exact, strict=True))
    assert abs((array(layer.log_likelihood(y)) - steps.sum(1)).mean()) < 0.15
    # EP leaves out a nearly constant term, from the skewness of neighbouring steps.
    errors = array(layer.log_likelihood(y, method="ep")) - steps.sum(1)
    assert errors.std() < 0.04
    cov = phi ** abs(np.subtract.outer(*[np.arange(250)] * 2)) * sd**2 / (1 - phi**2)
    value, _, _, omitted = dense_propagation(
        LOG_DENSITIES[family], array(y[0, :, 0]), np.full(250, mean), cov
    )
    close(errors[0] + steps[0].sum(), value, 1e-7)
    assert abs(errors[0] + omitted) < 0.02
    assert (array(layer(y).mean[..., 0]) - means).std() < 0.025


@pytest.mark.parametrize("engine", ["fused", "loop"])
@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gamma", "t_level"])
def test_propagation_equals_a_dense_one_site_by_site(engine, family):
    layer = scalar_layer(FAMILIES[family](None), tb.InitialState(0.2, 4.0), engine=engine)
    y = layer.simulate(8, seed=1).y[0]
    mean, cov = dense_prior(
        8,
        np.array([0.05]),
        np.array([[0.9]]),
        np.array([[0.1]]),
        np.array([0.2]),
        np.array([[4.0]]),
    )
    value, means, variances, _ = dense_propagation(
        LOG_DENSITIES[family], array(y[:, 0]), mean[1:], cov[1:, 1:]
    )
    close(layer.log_likelihood(y, method="ep"), value, 1e-7)
    states = tb.Report(layer, y, level=stats.norm.cdf(1) - stats.norm.cdf(-1)).states()
    close(states["state_smoothed"], means, 1e-5)
    close(states["state_smoothed_upper"] - states["state_smoothed"], variances**0.5, 1e-5)


@pytest.mark.parametrize(
    ("family", "engine"),
    [*[(f, "fused") for f in SCALAR], *[(f, "scan") for f in ("poisson", "t_level")]],
)
def test_engines_agree_on_moments(family, engine):
    layers = [
        random_layer(family, *shape_for(family), estimate="moments", engine=name)
        for name in (engine, "loop")
    ]
    y = with_gaps(layers[0].simulate(5, 3, seed=0).y)
    all_close(*[values_and_gradients(layer, y, lengths=[5, 3, 5]) for layer in layers], 1e-7)


@pytest.mark.parametrize(
    ("family", "method"), [*[(f, "ep") for f in SCALAR], *[(f, "laplace") for f in FAMILIES]]
)
def test_the_kernels_agree_with_torch_on_whole_paths(family, method):
    layers = [random_layer(family, *shape_for(family), engine=name) for name in ("fused", "loop")]
    y = with_gaps(layers[0].simulate(7, 3, seed=0).y)
    found = [likelihood_and_gradients(layer, y, method, lengths=[7, 4, 7]) for layer in layers]
    all_close(*found, 1e-5 if method == "ep" else 1e-8)  # EP's sweeps stop at about 5e-6.


@pytest.mark.parametrize("start", ["auto", "diffuse"])
@pytest.mark.parametrize("family", ["negative_binomial", "t_level"])
def test_the_kernels_agree_with_torch_from_a_start_read_from_the_data(family, start):
    def build(engine):
        parts = tb.Trend(damping=0.8) + tb.Seasonal(3) + tb.Regression("x")
        return tb.BellmanFilterLayer(parts, FAMILIES[family](None), engine=engine, start=start)

    y, inputs = 1 + torch.poisson(torch.full((2, 14, 1), 4.0)), {"x": 50 + torch.randn(2, 14)}
    y[1, :3] = torch.nan
    layers = build("fused"), build("loop")
    for method in ("laplace", "ep"):
        all_close(
            *[likelihood_and_gradients(layer, y, method, inputs=inputs) for layer in layers], 1e-5
        )
    own, other = [layer.joint_mode(y, inputs) for layer in layers]
    # In torch a flat start is a very wide one, which costs the first lags some digits.
    lags = slice(1 if start == "auto" else 8, None)
    all_close(*[(mode.mean, mode.cov, mode.lag_cov[:, lags]) for mode in (own, other)], 1e-5)
    gradcheck(
        layers[0],
        lambda layer, x: layer.log_likelihood(y, {"x": x}, method="laplace"),
        inputs["x"].requires_grad_(),
    )


@pytest.mark.parametrize(("states", "signals"), [(1, 3), (2, 5), (6, 7)])
def test_many_signals_take_steps_of_their_own(states, signals):
    layers = [
        random_layer("negative_binomial", states, signals, estimate="moments", engine=name)
        for name in ("fused", "loop")
    ]
    y = with_gaps(layers[0].simulate(4, 2, seed=0).y)
    all_close(*[values_and_gradients(layer, y, lengths=[4, 3]) for layer in layers], 1e-6)


@pytest.mark.parametrize("states", [1, 3])
def test_and_so_do_those_of_several_families(states):
    def build(engine):
        torch.manual_seed(0)
        families = [kind(torch.randn(2, states) / 2) for kind in (tb.Poisson, tb.Gamma, tb.Poisson)]
        transition = tb.LinearTransition([0.8] * states, 0.1)
        return tb.BellmanFilterLayer(
            transition, tb.Joint(families), estimate="moments", engine=engine
        )

    y = with_gaps(build("loop").simulate(4, 2, seed=0).y)
    all_close(*[values_and_gradients(build(name), y) for name in ("fused", "loop")], 1e-6)


@each_family
def test_gradients_equal_finite_differences(family):
    layer = random_layer(family, estimate="moments")
    y = layer.simulate(4, 2, seed=0).y
    mask = ~with_gaps(y).isnan()

    def results(layer, y=y):
        return *outputs(layer, y, mask=mask), layer.log_likelihood(y, method="ep", mask=mask)

    gradcheck(layer, results, *[y.requires_grad_()] if family in CONTINUOUS else [])


def test_a_forecast_by_propagation_has_its_gradient():
    layer = scalar_layer()
    tb.fit(layer, y := layer.simulate(60, seed=0).y, method="ep")
    call, parameters = of_parameters(
        layer, lambda layer: layer.forecast(y[:, :8], 2, draws=2).mean.sum()
    )
    for index, gradient in enumerate(torch.autograd.grad(call(*parameters), parameters)):
        values = [
            call(*[p + 1e-3 * side * (i == index) for i, p in enumerate(parameters)])
            for side in (2, 1, -1, -2)
        ]
        close(gradient, (8 * (values[1] - values[2]) - values[0] + values[3]) / 12e-3, 1e-4)


@pytest.mark.parametrize("engine", ["fused", "loop"])
def test_second_derivatives_are_right_or_raise(engine):
    layer, y = scalar_layer(estimate="moments", engine=engine), torch.tensor([3.0, 0.0, 7.0])
    call, parameters = of_parameters(layer, lambda layer: layer.log_likelihood(y))
    assert torch.autograd.gradgradcheck(call, parameters, fast_mode=True)
    call, parameters = of_parameters(layer, lambda layer: layer.log_likelihood(y, method="ep"))
    all_close(
        torch.func.grad(lambda values: call(*values))(parameters),
        torch.autograd.grad(call(*parameters), parameters),
        1e-5,
    )
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(call, parameters)


@pytest.mark.parametrize("engine", ["loop", "scan"])
@pytest.mark.parametrize("states", [1, 3])
def test_a_custom_density_of_one_signal_equals_the_built_in_one(engine, states):
    built_in = random_layer("negative_binomial", states, 1, estimate="moments")
    custom = tb.BellmanFilterLayer(
        built_in.transition,
        tb.CustomObservation(built_in.observation),
        estimate="moments",
        engine=engine,
    )
    y = with_gaps(built_in.simulate(6, 2, seed=0).y)
    all_close(values_and_gradients(custom, y), values_and_gradients(built_in, y), 1e-6)
    all_close(*[likelihood_and_gradients(layer, y, "ep") for layer in (custom, built_in)], 1e-5)


@pytest.mark.parametrize("variance", [2e-5, 2e-4, 2e-3, 2e-2])
def test_the_information_of_a_weak_observation_has_the_right_derivative(variance):
    """Against a sum over a fine grid."""
    grid = torch.linspace(-12, 12, 4001)

    def by_grid(prior):
        x = prior.sqrt() * grid
        weights = (2 * x - x.exp() - grid**2 / 2).softmax(0)
        return 1 / (weights @ (x - weights @ x) ** 2) - 1 / prior

    def by_layer(prior):
        layer = tb.BellmanFilterLayer(
            tb.LinearTransition(0.0, tb.Input("prior")),
            tb.Poisson(),
            tb.InitialState(0.0, 1.0),
            estimate="moments",
            engine="loop",
        )
        return (
            1 / layer(torch.full((1, 1, 1), 2.0), {"prior": prior[None, None]}).cov.sum()
            - 1 / prior
        )

    prior = torch.tensor(variance, requires_grad=True)
    close(*[torch.autograd.grad(own(prior), prior)[0] for own in (by_layer, by_grid)], 1e-4)


def test_a_custom_count_density_starts_vague_and_is_fitted_by_propagation():
    counts = tb.CustomObservation(lambda state: dist.Poisson(state.exp()))
    layer, y = (
        tb.BellmanFilterLayer(tb.Structural([tb.Level(0.0)]), counts),
        np.r_[np.zeros(12), [9] * 8],
    )
    assert tb.fit(layer, y).method == "ep"
    close(tb.Report(layer, y).fitted()["y_fitted"], y.mean(), 0.02)


def test_joint_families_with_one_signal_a_column():
    observation = tb.Joint(
        [tb.Poisson([1.0, 0.5]), tb.Gaussian(torch.eye(2), cov=[[0.5, 0.2], [0.2, 0.4]])]
    )
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition([0.9, 0.5], 0.2), observation, estimate="moments"
    )
    y = with_gaps(layer.simulate(15, 2, seed=0).y)
    exact = layer.sample_posterior(y, draws=20_000, seed=0).log_likelihood
    assert (layer.log_likelihood(y) - exact).abs().max() < 0.15
    assert (layer.log_likelihood(y, method="ep") - exact).abs().max() < 0.01


@pytest.mark.parametrize("engine", ENGINES)
def test_a_known_state_gives_the_density_itself(engine):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(1.0, 0.0),
        tb.Poisson(),
        tb.InitialState(0.7, 0.0),
        estimate="moments",
        engine=engine,
    )
    expected = stats.poisson.logpmf([3, 0, 9], np.exp(0.7)).sum()
    for method in ("bellman", "ep"):
        value = layer.log_likelihood([3.0, 0.0, 9.0], method=method)
        close(value, expected)
        close(
            torch.autograd.grad(value, layer.initial.quantities["mean"].raw)[0],
            12 - 3 * np.exp(0.7),
        )


@pytest.mark.parametrize("engine", ["auto", "loop"])
def test_what_has_no_scalar_signals_is_refused_by_name(engine):
    two = tb.CustomObservation(lambda state: dist.Normal(state[..., :1], state[..., 1:].exp()))
    for observation, message in (
        (tb.Categorical(), "Multinomial and Categorical"),
        (two, "one linear signal"),
    ):
        layer = tb.BellmanFilterLayer(
            tb.LinearTransition([0.5, 0.5], 0.1), observation, engine=engine
        )
        with pytest.raises(ValueError, match=message):
            layer.log_likelihood([0.0, 1.0], method="ep")
        layer.estimate = "moments"
        with pytest.raises(ValueError, match=message):
            layer([0.0, 1.0])
    bent = tb.BellmanFilterLayer(
        tb.NonlinearTransition(torch.tanh, 0.1), tb.Poisson(), estimate="moments"
    )
    assert bent([1, 2]).converged.all()
    with pytest.raises(ValueError, match="need a linear transition"):
        bent.log_likelihood([1, 2], method="ep")


@pytest.mark.parametrize("engine", ["fused", "loop"])
def test_propagation_survives_observations_in_conflict(engine):
    """Two tight values far apart leave each other no proper cavity at full power."""
    family = tb.StudentTLevel(df=2.5, scale=1.0)
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(1.0, 0.0), family, tb.InitialState(0.0, 1e4), engine=engine
    )
    y, grid = np.array([-1.0, 1.2, 6.0]), np.linspace(-60, 60, 100_001)
    density = stats.t.logpdf(y[:, None], 2.5, grid, 0.2**0.5).sum(0) + stats.norm.logpdf(
        grid, 0, 100
    )
    exact = special.logsumexp(density) + np.log(grid[1] - grid[0])
    assert abs(layer.log_likelihood(y, method="ep") - exact) < 0.5


@pytest.mark.parametrize("method", ["laplace", "ep"])
def test_a_series_that_fails_poisons_no_other(method):
    layer, y = scalar_layer(tb.GaussianVolatility()), torch.randn(3, 8, 1)
    y[1, 4] = 1e200
    with pytest.warns(tb.ConvergenceWarning, match="series"):
        value = layer.log_likelihood(y, method=method)
    healthy = layer.log_likelihood(y[::2], method=method)
    close(value[::2], healthy)
    all_close(*[torch.autograd.grad(v.sum(), list(layer.parameters())) for v in (value, healthy)])


def test_moments_read_no_value_with_fixed_steps():
    layer = random_layer(estimate="moments", solver=tb.Newton(steps=1, sweeps=1)).to("meta")
    tb.BellmanLoss()(layer(torch.empty(2, 2, 2, device="meta"))).backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())
