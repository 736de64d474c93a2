"""A whole call as one kernel gives what the loop does, and gives way when it must."""

from unittest import mock

import pytest
import torch

import torchbellman as tb
from tests.regimes.helpers import MOVES, hamilton
from tests.regimes.test_layer import counts, levels
from tests.support.helpers import all_close
from torchbellman.inference.switching import filtering


def seasonal():
    parts, start = tb.Level() + tb.Seasonal(6), tb.InitialState([0.0] * 6, 1.0)
    layers = [tb.BellmanFilterLayer(parts, family(), start) for family in (tb.Poisson, tb.Gaussian)]
    return tb.SwitchingLayer(layers, method="imm")


LAYERS = {
    "a hidden chain": lambda: counts(0.0, 1.0, 2.0, probabilities=MOVES[3]),
    "entries": lambda: counts(0.0, 1.0, probabilities=tb.Entries(MOVES[2], fixed=[(0, 1)])),
    "an input": lambda: counts(
        0.0, 1.0, probabilities=tb.Input("p"), initial_probabilities=[0.3, 0.7]
    ),
    "a flat start": levels,
    "a learned matrix of zero": lambda: hamilton((0.0, 2.0), (0.0,)),
    "two families in blocks": seasonal,
}


def results(layer, y, inputs, mask):
    found = layer(y, inputs, mask=mask)
    total = layer.log_likelihood(y, inputs, mask=mask)
    loss = tb.BellmanLoss()(found) + total.sum() + found.probabilities[..., 0].sum()
    gradients = torch.autograd.grad(loss, list(layer.parameters()))
    by_step = found.mean, found.cov, found.predicted_probabilities, found.step_log_likelihood
    return *by_step, total, found.observed, *found.state.parts, *gradients


@pytest.mark.parametrize("kind", LAYERS)
def test_it_needs_no_binding_in_torch_and_equals_the_loop(kind):
    layer, y = LAYERS[kind](), torch.poisson(torch.full((3, 7, 1), 2.0))
    given = y, {"p": torch.randn(3, 7, 2, 2).softmax(-1)}, torch.rand(3, 7) > 0.3
    with mock.patch.object(filtering, "bind", side_effect=AssertionError):
        found = results(layer, *given)
    layer.engine = "loop"
    all_close(found, results(layer, *given), 1e-7)


def test_other_zeros_among_the_chances_get_a_kernel_of_their_own():
    y, start = torch.tensor([0.0, 9, 1, 20]), [1.0, 0.0, 0.0]
    onward = torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.5, 0.5], [0.5, 0.0, 0.5]])
    for moves in (onward, onward.T):
        fused, loop = [
            counts(0.0, 1.0, 2.0, probabilities=moves, initial_probabilities=start, engine=engine)
            for engine in ("fused", "loop")
        ]
        all_close([fused(y).probabilities], [loop(y).probabilities])
