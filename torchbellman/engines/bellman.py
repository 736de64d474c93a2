"""The Bellman filter (Lange 2024). `loop` and `scan` run these two functions at every step.

The model is x_t = c + T x_{t-1} + R eta_t with eta_t ~ N(0, Q), and y_t ~ p(y | x_t). The filter
carries a mean x and a covariance V, which a step first turns into the prediction a and P.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchbellman.maths.evidence import Conditioned, Projection, condition_cov, project
from torchbellman.maths.linalg import dot, log_det, matvec
from torchbellman.models.bound.observation import SmoothLikelihood
from torchbellman.models.bound.transition import Dynamics, Linearised

# From the density and the prediction: the mode, its pull, and the density to go on with, which
# lacks any observation for which no mode was found.
FindMode = Callable[[SmoothLikelihood, Projection], tuple[Tensor, Tensor, SmoothLikelihood]]


class Update(NamedTuple):
    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    pull: Tensor
    information: Tensor


def predict(transition: Dynamics, mean: Tensor, cov: Tensor) -> tuple[Linearised, Tensor]:
    """As in Kalman's filter: a = c + T x, and P = T V T' + R Q R'."""
    linear = transition.linearise(mean)
    return linear, linear.cov_from(cov)


def update(observed: SmoothLikelihood, mean: Tensor, cov: Tensor, find_mode: FindMode) -> Update:
    """From the prediction a and P to x and V.

    The density sees only theta = Z x, so the work is done in theta. The mode is written as
    x = a + P Z' u, with u the `pull`, so that P is never inverted.
    """
    prediction = project(mean, cov, observed.loading)

    # x = argmax log p(y | x) - (x - a)' P^-1 (x - a) / 2
    theta, pull, density = find_mode(observed, prediction)
    mode = mean + matvec(prediction.cross.mT, pull)

    # V = (P^-1 + J)^-1, where J is the information at the mode
    information = density.information(theta)
    posterior = condition_cov(cov, prediction, observed.loading, information, noisy=False)

    log_density = density.value(theta) + density.constant()
    value = log_likelihood(log_density, pull, theta - prediction.centre, posterior)
    return Update(mode, posterior.cov, value, pull, information)


def log_likelihood(log_density: Tensor, pull: Tensor, gap: Tensor, after: Conditioned) -> Tensor:
    """log p(y | x) - (x - a)' P^-1 (x - a) / 2 - log det(I + P J) / 2, where `gap` is Z (x - a)."""
    return log_density - (dot(pull, gap) + log_det(after.system)) / 2
