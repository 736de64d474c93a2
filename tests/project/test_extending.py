"""A new estimate or method is one function or class, which every engine then runs."""

import pytest
import torch

from tests.support.helpers import all_close, filtered, random_layer, with_gaps
from tests.support.quadrature import likelihood_and_gradients
from torchbellman.engines import estimates
from torchbellman.inference import whole_path
from torchbellman.inference.laplace import Laplace


@pytest.mark.parametrize("states", [2, 7])
def test_an_estimate(states, monkeypatch):
    def half_way(likelihood, prior, theta):
        return estimates.skewness_pull(likelihood, prior, theta) / 2

    monkeypatch.setitem(estimates.ESTIMATES, "half way", estimates.Estimate(shift=half_way))
    y = torch.ones(2, 5, 1)

    def numbers(estimate, engine):
        return filtered(random_layer("poisson", states, 1, estimate=estimate, engine=engine), y)

    found = numbers("half way", "fused")
    for engine in ("loop", "scan"):
        all_close(found, numbers("half way", engine), 1e-7)
    mode, mean = [numbers(name, "loop")[0][:, 0] for name in ("mode", "mean")]
    all_close([found[0][:, 0]], [(mode + mean) / 2])


def test_a_method(monkeypatch):
    class ByForce(Laplace):
        """Laplace's with the kernels' way to its gradient, on every engine."""

        def answer(self, smoother, with_moments):
            smoother.has_all_derivatives = False
            return super().answer(smoother, with_moments)

    monkeypatch.setitem(whole_path.METHODS, "by force", ByForce)
    layers = [random_layer("negative_binomial", 2, 2, engine=name) for name in ("fused", "loop")]
    y = with_gaps(layers[0].simulate(6, 2, seed=0).y)
    expected = likelihood_and_gradients(layers[1], y, "laplace")
    for layer in layers:
        all_close(likelihood_and_gradients(layer, y, "by force"), expected, 1e-7)
