"""The joint mode, Laplace's approximation and importance sampling."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torchbellman as tb
from tests.support.helpers import (
    FAMILIES,
    all_close,
    array,
    close,
    gradcheck,
    of_parameters,
    random_layer,
    scalar_layer,
    with_gaps,
)
from tests.support.references import LOG_DENSITIES, dense_prior, grid_filter


@pytest.mark.parametrize("family", FAMILIES)
def test_equals_a_dense_optimisation(family):
    layer = random_layer(family, 2, 2, initial=tb.InitialState(0.1, 0.5))
    y, transition = layer.simulate(6, seed=0).y[0], layer.transition
    model = map(array, (transition.intercept, transition.matrix, transition.cov))
    mean, cov = map(torch.tensor, dense_prior(6, *model, np.full(2, 0.1), np.eye(2) / 2))
    prior = torch.distributions.MultivariateNormal(mean[2:], cov[2:, 2:])

    def loss(path):
        return -prior.log_prob(path) - layer.observation(path.reshape(6, 2)).log_prob(y).sum()

    path = torch.tensor(
        optimize.root(
            lambda x: array(torch.func.grad(loss)(torch.tensor(x))), array(mean[2:]), tol=1e-13
        ).x
    )
    hessian = torch.autograd.functional.hessian(loss, path)
    mode = layer.joint_mode(y)
    assert mode.converged
    close(mode.mean, path.reshape(6, 2), 1e-7)
    close(mode.cov, hessian.inverse().reshape(6, 2, 6, 2)[range(6), :, range(6)], 1e-7)
    close(mode.log_likelihood, -loss(path) - hessian.logdet() / 2 + 6 * np.log(2 * np.pi), 1e-7)


@pytest.mark.parametrize("family", ["negative_binomial", "t_level", "gaussian"])
def test_first_and_second_derivatives(family):
    layer = random_layer(family, 2, 1)
    y = with_gaps(layer.simulate(5, 2, seed=0).y)
    gradcheck(
        layer,
        lambda layer: (
            layer.log_likelihood(y, method="laplace", lengths=[5, 3]),
            layer.joint_mode(y).mean,
        ),
    )
    call, parameters = of_parameters(layer, lambda layer: layer.log_likelihood(y, method="laplace"))
    assert torch.autograd.gradgradcheck(call, parameters, fast_mode=True)


def test_padding_and_custom_densities():
    custom = scalar_layer(
        tb.CustomObservation(lambda state: torch.distributions.Poisson(state.exp()))
    )
    y = with_gaps(scalar_layer().simulate(12, 2, seed=0).y)
    close(
        custom.log_likelihood(y, lengths=[12, 7], method="laplace")[1],
        scalar_layer().log_likelihood(y[1, :7], method="laplace"),
    )


@pytest.mark.parametrize("y", [[0] * 10, [0] * 6 + [10**9, 0, 3]])
def test_hard_counts_under_a_wide_prior(y):
    mode = tb.BellmanFilterLayer(tb.Structural([tb.Level(0.5)]), tb.Poisson()).joint_mode(y)
    assert mode.converged
    assert mode.log_likelihood < 0


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gaussian_volatility", "t_level"])
def test_importance_sampling_agrees_with_quadrature_within_its_error(family):
    layer, grid = scalar_layer(FAMILIES[family](None)), np.linspace(-5, 6, 1200)
    y = layer.simulate(12, seed=1).y[0]
    steps, means = grid_filter(LOG_DENSITIES[family](grid, array(y)), grid, 0.05, 0.9, 0.1)
    # Forty copies of the series give forty independent estimates.
    sample = layer.sample_posterior(y.expand(40, -1, -1), draws=1000, seed=0)
    errors = (sample.log_likelihood - steps.sum()) / sample.standard_error
    assert errors.abs().max() < 4.5
    assert 0.6 < errors.square().mean().sqrt() < 1.6
    assert 300 < sample.effective_sample_size.median() < 1000
    close((sample.weights * sample.paths[:, :, -1, 0]).sum(0).mean(), means[-1], 0.01)
    close(
        layer.log_likelihood(y.expand(40, -1, -1), method="importance", seed=0),
        sample.log_likelihood,
    )


def test_gaussian_paths_have_the_smoothers_moments_even_with_fixed_states():
    layer = tb.BellmanFilterLayer(tb.Level(0.5) + tb.Seasonal(3, sd=0.0), tb.Gaussian())
    y = torch.randn(9)
    sample, smoothed = layer.sample_posterior(y, draws=40_000, seed=0), layer.smooth(y)
    centred = sample.paths - smoothed.mean
    moments = (
        centred.mean(0),
        torch.einsum("dti,dtj->tij", centred, centred) / 40_000,
        centred[:, 5].T @ centred[:, 4] / 40_000,
    )
    all_close(moments, (0.0, smoothed.cov, smoothed.lag_cov[5]), 0.015)
    close(sample.paths[:, 3:, 1], sample.paths[:, :-3, 1], 2e-3)
    assert (sample.standard_error, sample.effective_sample_size.round()) == (
        pytest.approx(0, abs=1e-6),
        40_000,
    )
    close(sample.log_likelihood, smoothed.filtered.log_likelihood)


def test_what_is_not_offered_raises():
    with pytest.raises(RuntimeError, match="has no gradient"):
        scalar_layer().log_likelihood([1, 2], method="importance").backward()
    with pytest.raises(ValueError, match="need a linear transition"):
        tb.BellmanFilterLayer(tb.NonlinearTransition(torch.tanh, 0.1), tb.Poisson()).joint_mode(
            [1, 2]
        )


def test_fitting_by_laplace_reaches_its_maximum():
    layer = scalar_layer()
    y = layer.simulate(100, 2, seed=0).y
    fit = tb.fit(layer, y, method="laplace")
    value = layer.log_likelihood(y, method="laplace").sum()
    close(value, fit.log_likelihood)
    all_close(torch.autograd.grad(value, list(layer.parameters())), [0.0] * 3, 1e-3)
