"""Constraints, fixed quantities and the default initial state."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_lyapunov

import torchbellman as tb
from tests.support.helpers import array, close, gradcheck


def shake(module, size):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += size * torch.randn_like(parameter)


@pytest.mark.parametrize("size", [1, 2, 5, 20])
def test_stable_matrices_stay_stationary(size):
    companion = np.eye(size, k=-1)
    companion[0] = -np.poly(np.linspace(-0.6, 0.9, size))[1:]
    transition = tb.LinearTransition(companion, 1.0, stable=True)
    close(transition.matrix, companion, 1e-6)
    for step in (0.1, 3, 100):
        shake(transition, step)
        assert np.abs(np.linalg.eigvals(array(transition.matrix))).max() < 1


@pytest.mark.parametrize(
    ("cov", "rank"),
    [([[2.0, 0.5], [0.5, 1.0]], 2), ([[1.0, 2.0], [2.0, 4.0]], 1), ([[0.0, 0.0], [0.0, 3.0]], 1)],
)
def test_covariances_keep_their_rank(cov, rank):
    transition = tb.LinearTransition(0.5, cov)
    close(transition.cov, cov)
    shake(transition, 1)
    values = torch.linalg.eigvalsh(transition.cov)
    assert values.min() > -1e-12
    assert (values > 1e-10).sum() == rank


def test_diagonals_stay_diagonal_and_fixed_values_stay():
    transition = tb.LinearTransition([0.5, 0.2], [1.0, 0.0], intercept=[1, 2], fixed="intercept")
    shake(transition, 1)
    assert transition.cov.count_nonzero() == 1
    assert transition.matrix.count_nonzero() == 2
    assert transition.intercept.tolist() == [1, 2]
    assert not list(tb.LinearTransition(0.5, 1.0, fixed=True).parameters())
    assert not list(tb.Poisson().parameters())


def test_arrays_keep_their_dtype_and_are_copied():
    torch.set_default_dtype(torch.float32)
    given = np.array([[0.5]])
    transition = tb.LinearTransition(given, 1)
    shake(transition, 1)
    assert (transition.matrix.dtype, transition.cov.dtype, given.item()) == (
        torch.float64,
        torch.float32,
        0.5,
    )


@pytest.mark.parametrize("size", [1, 3, 9])
def test_the_default_start_is_stationary(size):
    rng = np.random.default_rng(0)
    matrix, intercept = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix *= 0.99 / np.abs(np.linalg.eigvals(matrix)).max()
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(matrix, 0.3, intercept=intercept), tb.Gaussian()
    )
    result = layer(torch.zeros(1, size))
    close(result.predicted_cov[0], solve_discrete_lyapunov(matrix, 0.3 * np.eye(size)))
    close(result.predicted_mean[0], np.linalg.solve(np.eye(size) - matrix, intercept))
    gradcheck(layer, lambda layer: layer.log_likelihood(torch.ones(3, size)))


def test_a_unit_root_starts_wide_even_when_float32_rounds_it_down():
    for angle in np.linspace(0.1, 3, 12):
        rotation = np.array(
            [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], np.float32
        )
        layer = tb.BellmanFilterLayer(tb.LinearTransition(rotation, 0.0), tb.Poisson([1.0, 0.0]))
        close(layer([1]).predicted_cov[0] / 1e6, np.eye(2), 1e-6)


def test_each_series_gets_its_own_default_start():
    layer = tb.BellmanFilterLayer(tb.LinearTransition(tb.Input("T"), 0.75), tb.Poisson())
    result = layer(torch.ones(2, 1, 1), {"T": torch.tensor([[0.5], [1.0]])})
    close(result.predicted_cov.flatten(), [1.0, 1e6 + 0.75])
