"""Simulation, forecasts and one-step diagnostics."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch import nn

import torchbellman as tb
from tests.support.helpers import FAMILIES, array, close, random_layer, scalar_layer, with_gaps


def test_simulated_states_have_the_stationary_moments():
    y, states = scalar_layer().simulate(3, 100_000, seed=0)
    variance = 0.1 / (1 - 0.81)
    close(states.mean(0), 0.5, 0.01)
    close(
        torch.cov(states[:, :2, 0].T),
        [[variance, 0.9 * variance], [0.9 * variance, variance]],
        0.01,
    )
    close(y.mean(), np.exp(0.5 + variance / 2), 0.01)


def test_a_seed_repeats_and_leaves_the_global_stream_alone():
    before = torch.get_rng_state()
    assert torch.equal(scalar_layer().simulate(9, seed=3).y, scalar_layer().simulate(9, seed=3).y)
    assert torch.equal(before, torch.get_rng_state())


def test_simulating_from_a_wide_prior_is_refused_when_it_overflows():
    with pytest.raises(ValueError, match="wide prior"):
        tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Poisson(), start="wide").simulate(
            5, 50, seed=0
        )


@pytest.mark.parametrize(
    "observation", [tb.Poisson(intercept=4.0), tb.GaussianVolatility(), tb.StudentTVolatility()]
)
def test_ninety_percent_intervals_cover(observation):
    layer = scalar_layer(observation)
    y = layer.simulate(45, 2000, seed=0).y
    lower, upper = layer.forecast(y[:, :40], 5, draws=400, seed=0).interval(0.9)
    coverage = ((lower <= y[:, 40:]) & (y[:, 40:] <= upper)).double().mean((0, 2))
    assert ((coverage > 0.88) & (coverage < 0.92)).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_mean_agrees_with_the_paths(family):
    layer = random_layer(family)
    y = layer.simulate(6, 2, seed=0).y
    ahead = layer.forecast(y, 3, draws=20_000, seed=0)
    assert ahead.paths.shape == (20_000, *ahead.mean.shape) == (20_000, 2, 3, y.shape[2])
    assert ((ahead.mean - ahead.paths.mean(0)).abs() <= 5 * ahead.paths.std(0) / 20_000**0.5).all()
    blank = layer(torch.cat([y, y[:, :3] * torch.nan], 1))
    close(ahead.state_mean, blank.mean[:, 6:])
    close(ahead.state_cov, blank.cov[:, 6:])


def test_poisson_mean_is_exact_and_paths_are_joint():
    ahead = scalar_layer(tb.Poisson(intercept=4.0)).forecast([50, 70], 4, draws=5000, seed=0)
    close(ahead.mean, (4 + ahead.state_mean + ahead.state_cov[..., 0] / 2).exp())
    assert torch.corrcoef(ahead.paths[:, 2:, 0].T)[0, 1] > 0.6


def test_future_inputs_follow_each_series_own_end_and_leave_the_past_alone():
    class Running(nn.Module):
        def forward(self, inputs):
            return inputs["x"].cumsum(1) / 10 + inputs["level"]

    layer, y = scalar_layer(tb.Gaussian(intercept=Running())), torch.randn(2, 8, 1)
    inputs, future = {"x": torch.randn(2, 8), "level": torch.randn(2, 1)}, torch.randn(2, 3)
    ahead = layer.forecast(y, 3, inputs, future_inputs={"x": future}, lengths=[8, 5])
    total = inputs["x"][1, :5].sum() + future[1].cumsum(0)
    close(ahead.mean[1, :, 0], ahead.state_mean[1, :, 0] + total / 10 + inputs["level"][1])
    other = layer.forecast(
        y, 3, inputs, future_inputs={"x": future + torch.tensor([0, 0, 5])}, lengths=[8, 5]
    )
    assert torch.equal(other.state_mean, ahead.state_mean)
    assert torch.equal(other.mean[:, :2], ahead.mean[:, :2])
    with pytest.raises(ValueError, match="future_inputs: expected an entry 'x'"):
        layer.forecast(y, 3, inputs)


def test_a_forecast_from_a_state_alone():
    layer, y = scalar_layer(), torch.ones(2, 5, 1)
    close(layer.forecast(y[:, :0], 3, state=layer(y).state).mean, layer.forecast(y, 3).mean)


@pytest.mark.parametrize("family", FAMILIES)
def test_residuals_are_white_noise_under_the_true_model(family):
    layer = random_layer(family, 2, 2, estimate="mean")
    y = with_gaps(
        layer.simulate(150, 8, seed=0).y, 0 if family in ("multinomial", "joint") else 0.1
    )
    found = tb.diagnose(layer, y, draws=200)
    assert torch.equal(found.residuals.isnan(), y.isnan())
    first = array(found.residuals[..., 0]).ravel()
    assert stats.kstest(first[~np.isnan(first)], "norm").pvalue > 0.001
    assert found.autocorrelation(2).mean(0).abs().max() < 0.11


def test_residuals_show_a_wrong_model():
    y = scalar_layer(tb.Poisson(intercept=2.0)).simulate(300, seed=0).y
    rigid = tb.BellmanFilterLayer(tb.LinearTransition(0.0, 0.5), tb.Poisson(intercept=2.5))
    assert tb.diagnose(rigid, y).autocorrelation(1).item() > 0.5


def test_scores_equal_quadrature_even_for_an_outlier():
    layer, y = scalar_layer(), torch.tensor([2.0, 0.0, 60.0])
    found, result = tb.diagnose(layer, y, draws=20_000), layer(y)
    grid, counts = np.linspace(-6, 8, 4000), np.arange(400)
    for t in range(3):
        prior = stats.norm.logpdf(
            grid, result.predicted_mean[t].item(), result.predicted_cov[t].sqrt().item()
        )
        log_mass = special.logsumexp(
            stats.poisson.logpmf(counts[:, None], np.exp(grid)) + prior, 1
        ) + np.log(grid[1] - grid[0])
        close(found.log_score[0, t], log_mass[int(y[t])], 0.005)
        close(
            found.crps[0, t, 0],
            ((np.exp(log_mass).cumsum() - (counts >= y[t].item())) ** 2).sum(),
            0.02,
        )


def test_gaussian_scores_are_exact_and_leave_out_the_wide_start():
    layer, y = (
        tb.BellmanFilterLayer(tb.Structural([tb.Trend()]), tb.Gaussian()),
        torch.tensor([1, torch.nan, 2, 4, 3.0]),
    )
    found, result = tb.diagnose(layer, y), layer(y)
    assert found.log_score[0].isnan().tolist() == [True, True, True, False, False]
    law = stats.norm(
        result.predicted_mean[4, 0].item(), (result.predicted_cov[4, 0, 0] + 1).sqrt().item()
    )
    close(found.residuals[0, 4, 0], stats.norm.ppf(law.cdf(3)))
    close(found.log_score[0, 4], law.logpdf(3))
    close(
        found.crps[0, 4, 0],
        integrate.quad(lambda v: (law.cdf(v) - (v >= 3)) ** 2, -30, 30, points=[3])[0],
    )
