"""Moments, Laplace and EP in the kernels."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchbellman as tb
from tests.support.helpers import (
    FAMILIES,
    all_close,
    array,
    blend,
    close,
    filtered,
    random_layer,
    scalar_layer,
    with_gaps,
)
from tests.support.quadrature import check_one_update, likelihood_and_gradients
from tests.support.references import LOG_DENSITIES, dense_prior, dense_propagation
from torchbellman.engines.fused import signals
from torchbellman.engines.fused.kernel_smoother import KernelSmoother
from torchbellman.inference import whole_path
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import bind


@pytest.mark.parametrize(
    ("family", "values"),
    [("poisson", [0, 1, 5, 300, 1e6]), ("bernoulli", [0, 1]), ("t_level", [0, 3, 30, 1e3])],
)
def test_one_update_equals_brute_force(family, values):
    check_one_update(family, values)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_few_nodes_and_a_short_search_lose_nothing_even_at_outliers(family):
    torch.manual_seed(0)
    mean, cov = 2 * torch.randn(600, 1), 10 ** (3.5 * torch.rand(600, 1, 1) - 3)
    y = torch.poisson((mean + 3 * cov[:, 0].sqrt() * torch.randn(600, 1)).clamp(max=11).exp())
    found, observation = [], FAMILIES[family](None)
    for engine in ("loop", "fused"):
        prior = [part.clone().requires_grad_() for part in (mean, cov)]
        result = tb.functional.update(*prior, y, observation, estimate="moments", engine=engine)
        parts = [result.log_likelihood, result.mean, result.cov.log()]
        slopes = torch.autograd.grad(blend(parts), prior)
        found.append([*parts, slopes[0] * cov[:, 0].sqrt(), slopes[1] * cov])
    all_close(found[1], found[0], 1e-6)


def test_a_zero_is_felt_where_the_curvature_at_the_mode_has_underflowed():
    mean, cov = torch.full((1, 1), -740.0), torch.full((1, 1, 1), 300.0**2)
    result = tb.functional.update(mean, cov, 0 * mean, tb.Poisson(), estimate="moments")
    grid = np.linspace(-4000, 50, 400_001)
    mass = np.trapezoid(stats.norm.pdf(grid, -740, 300) * np.exp(-np.exp(grid)), grid)
    close(result.log_likelihood, np.log(mass), 1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "zero_inflated"])
def test_moments_agree_with_torch(family):
    layers = [random_layer(family, 2, 2, estimate="moments", engine=e) for e in ("fused", "loop")]
    y = with_gaps(layers[0].simulate(5, 3, seed=0).y)
    all_close(*[filtered(layer, y, lengths=[5, 3, 5]) for layer in layers], 1e-7)


@pytest.mark.parametrize(
    ("family", "states", "signals"),
    [
        ("poisson", 1, 2),
        ("weibull", 3, 1),
        ("binomial", 2, 1),
        ("poisson", 7, 6),
        ("t_level", 6, 9),
    ],
)
def test_whole_paths_agree_with_torch(family, states, signals):
    layers = [random_layer(family, states, signals, engine=name) for name in ("fused", "loop")]
    y = with_gaps(layers[0].simulate(7, 3, seed=0).y)
    for method, tolerance in (("laplace", 1e-8), ("ep", 1e-5)):
        found = [likelihood_and_gradients(layer, y, method, lengths=[7, 4, 7]) for layer in layers]
        all_close(*found, tolerance)


def test_propagation_equals_a_dense_one_in_vector_registers():
    layer = scalar_layer(initial=tb.InitialState(0.2, 4.0))
    y = layer.simulate(9, 130, seed=1).y
    found = layer.log_likelihood(y, method="ep")
    parts = [np.array(part) for part in ([0.05], [[0.9]], [[0.1]], [0.2], [[4.0]])]
    mean, cov = dense_prior(9, *parts)
    for i in (0, 77, 129):
        own = array(y[i, :, 0])
        close(
            found[i],
            dense_propagation(LOG_DENSITIES["poisson"], own, mean[1:], cov[1:, 1:])[0],
            1e-6,
        )


def test_a_wide_start_costs_no_digits():
    def build(engine):
        return tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Poisson(), engine=engine)

    y = torch.poisson(torch.tensor([2.0, 1e6, 5.0])[:, None, None].expand(3, 12, 1))
    y[1, :2] = y[2, :3] = torch.nan
    layers, inputs = (build("fused"), build("loop")), {"x": torch.randn(3, 12)}
    for method in ("laplace", "ep"):
        found = [likelihood_and_gradients(layer, y, method, inputs=inputs) for layer in layers]
        all_close(*found, 1e-5)


def test_second_derivatives_are_right_or_raise():
    y, hessians = torch.poisson(torch.full((2, 5, 1), 2.0)), []
    for engine in ("fused", "loop"):
        parameters = list((layer := scalar_layer(engine=engine)).parameters())
        value = layer.log_likelihood(y, method="laplace").sum()
        slopes = torch.autograd.grad(value, parameters, create_graph=True)
        hessians.append(torch.autograd.grad(blend(slopes), parameters))
    all_close(*hessians, 1e-7)
    layer.engine = "fused"
    with pytest.raises(RuntimeError, match="first derivatives only"):
        value = layer.log_likelihood(y, method="ep").sum()
        blend(torch.autograd.grad(value, parameters, create_graph=True)).backward()


LAWS = {
    "poisson": (lambda s: dist.Poisson(s.exp()), True),
    "negative binomial": (lambda s: dist.NegativeBinomial(4.0, logits=s), True),
    "geometric": (lambda s: dist.Geometric(logits=s), None),
    "softplus": (lambda s: dist.Poisson(torch.nn.functional.softplus(s) + 0.1), None),
    "cauchy": (lambda s: dist.Cauchy(s, 2.0), False),
}


@pytest.mark.parametrize("states", [1, 7])
@pytest.mark.parametrize("law", LAWS)
def test_a_custom_density_has_compiled_whole_paths(law, states, monkeypatch):
    function, is_concave = LAWS[law]

    class Own(tb.Observation):
        def __init__(self):
            super().__init__()
            self.design = torch.nn.Parameter(torch.linspace(0.3, 0.6, states))

        def forward(self, state):
            return function((state @ self.design)[..., None] + 0.2)

    def numbers(engine, method):
        transition = tb.LinearTransition([0.7] * states, 0.1)
        layer = tb.BellmanFilterLayer(transition, Own(), information="observed", engine=engine)
        return likelihood_and_gradients(layer, y, method)

    y = with_gaps(torch.poisson(torch.full((2, 7, 1), 2.0)))
    expected = {method: numbers("loop", method) for method in ("laplace", "ep")}
    monkeypatch.setattr(whole_path, "TensorSmoother", None)
    monkeypatch.setattr(whole_path, "KernelSmoother", made := mock.Mock(wraps=KernelSmoother))
    for method, tolerance in (("laplace", 1e-7), ("ep", 1e-5)):
        all_close(numbers("fused", method), expected[method], tolerance)
    assert is_concave in (None, made.call_args.args[0].likelihood.concave)


def test_a_density_is_called_concave_only_for_data_that_make_it_so():
    def is_concave(weight):
        seen = tb.CustomObservation(lambda s: Tilted(s, weight))
        layer = tb.BellmanFilterLayer(tb.LinearTransition(0.5, 0.1), seen, information="observed")
        problem = bind(layer._model(), Arguments(torch.ones(1, 3, 1))).problem
        return signals.as_signals(problem).likelihood.concave

    class Tilted(dist.Normal):
        def __init__(self, loc, weight):
            super().__init__(loc, 1.0)
            self.weight = weight

        def log_prob(self, value):
            return super().log_prob(value) - self.weight * self.loc.exp()

    assert is_concave(torch.tensor(0.3))
    assert not is_concave(torch.tensor(-0.3))
