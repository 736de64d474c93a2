"""Observed angles, whose errors are taken the short way round."""

import math

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import close
from torchbellman.models.call import Call

pytestmark = pytest.mark.filterwarnings("error:a column of y leaps")


def radar(turn=2 * math.pi, behind=False, solver=None, engine="auto", **angles):
    """With `behind`, its bearings are counted from the other side, and so never jump here."""
    side = -1 if behind else 1

    def seen(x):
        bearing = torch.atan2(side * x[..., 1], side * x[..., 0]) * (turn / (2 * math.pi))
        return torch.stack([x.norm(dim=-1), bearing], -1)

    family = tb.NonlinearGaussian(seen, cov=[1.0, (turn / 100) ** 2], **angles)
    moving = tb.LinearTransition(1.0, [0.1, 0.1], intercept=[0.0, -2.0])
    start = tb.InitialState([-50.0, 9.0], 4.0)
    return tb.BellmanFilterLayer(moving, family, start, solver=solver, engine=engine)


def track(turn=2 * math.pi):
    smooth = radar(turn, behind=True).simulate(9, seed=0).y
    smooth[0, 2, 1] = torch.nan
    y = smooth.clone()
    y[..., 1] = y[..., 1] % turn - turn / 2
    return y, smooth


@pytest.mark.parametrize(
    ("turn", "solver", "engine"),
    [
        (2 * math.pi, None, "fused"),
        (360, None, "loop"),
        (360, tb.GaussNewton(steps=1, damped=False), "auto"),
    ],
)
def test_a_bearing_that_jumps_equals_one_that_does_not(turn, solver, engine):
    y, smooth = track(turn)
    layers = radar(turn, False, solver, engine, angles={1: turn}), radar(turn, True, solver, engine)
    found = []
    for layer, data in zip(layers, (y, smooth), strict=True):
        result = layer(data)
        gradients = torch.autograd.grad(result.log_likelihood.sum(), list(layer.parameters()))
        found.append([result.mean, result.log_likelihood, *gradients])
    for own, expected in zip(*found, strict=True):
        close(own, expected, 1e-6)


def test_residuals_and_forecasts_go_the_short_way_too():
    (y, smooth), layer, plain = track(), radar(angles=[1]), radar(behind=True)
    own, expected = tb.diagnose(layer, y), tb.diagnose(plain, smooth)
    close(own.crps.nan_to_num(), expected.crps.nan_to_num(), 1e-5)
    own, expected = layer.forecast(y[:, :3], 2, seed=0), plain.forecast(smooth[:, :3], 2, seed=0)
    close(own.mean[..., 1].sin(), -expected.mean[..., 1].sin(), 1e-5)
    close(own.paths.std(0), expected.paths.std(0), 1e-5)


def test_an_angle_that_was_not_declared_is_noticed():
    y = torch.ones(1, 30, 2)
    y[..., 1] = (torch.linspace(3, 3.3, 30) + math.pi) % (2 * math.pi) - math.pi
    with pytest.warns(RuntimeWarning, match="name it in the `angles`"):
        radar().observation.bind(y, call := Call.for_state(y, None))
    radar(angles=[]).observation.bind(y, call)
    with pytest.raises(ValueError, match="angles: expected columns below 2, got 2"):
        radar(angles=[2])(y)
    with pytest.raises(ValueError, match="angles: expected full turns above zero"):
        radar(angles={1: 0})
