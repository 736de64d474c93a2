"""Independent blocks, against the dense `loop`."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchbellman as tb
from tests.support.helpers import all_close, close, values_and_gradients, with_gaps
from tests.support.networks import counts, stable
from tests.support.stand_in import DEVICE, StandIn
from torchbellman.results import CompactFilterResult


def entries(*blocks):
    return tb.Entries(torch.block_diag(*map(torch.tensor, blocks)), fixed="zeros")


TURN, NOISE, ROW = [[0.7, 0.3], [-0.2, 0.8]], [[0.2, 0.05], [0.05, 0.1]], [[1.0, 0.5]]


def ragged():
    """Blocks of two sizes, one without a signal and one with two."""
    transition = tb.LinearTransition(entries(*[TURN] * 4, [[0.5]], [[0.6]]), [0.1] * 10)
    design = torch.block_diag(
        *map(torch.tensor, [ROW, ROW, ROW, [[1.0, 0.0], [0.5, 1.0]], [[1.0]]])
    )
    return transition, tb.Poisson(nn.functional.pad(design, (0, 1)), intercept=0.1, fixed="design")


def trends():
    return tb.Trend(columns=5, noise="independent") + tb.WhiteNoise(columns=5, noise="independent")


MODELS = {
    "channels": (9, lambda: (stable(9), tb.NegativeBinomial(intercept=torch.randn(9) / 4))),
    "gaussian": (
        9,
        lambda: (stable(9), tb.Gaussian(cov=torch.rand(9) + 0.1), tb.InitialState(0.1, 2.0)),
    ),
    "a unit root": (
        9,
        lambda: (tb.LinearTransition([1.0] + [0.5] * 8, 0.1, fixed="matrix"), tb.Gaussian()),
    ),
    "pairs": (
        8,
        lambda: (
            tb.LinearTransition(entries(*[TURN] * 8), entries(*[NOISE] * 8)),
            tb.Poisson(entries(*[ROW] * 8)),
        ),
    ),
    "ragged": (6, ragged),
    "trends": (5, lambda: (trends(), tb.Gaussian(cov=[0.5] * 5))),
    "trends of counts": (5, lambda: (trends(), tb.Poisson())),
}


def twins(*parts):
    return [tb.BellmanFilterLayer(*parts, engine=engine) for engine in ("auto", "loop")]


@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients_are_the_dense_ones(name):
    (folded, dense), y = twins(*MODELS[name][1]()), counts(2, 7, MODELS[name][0])
    y[0, 4], y[1, 5, 0] = torch.nan, torch.nan
    result, expected = folded(y), dense(y)
    assert isinstance(result, CompactFilterResult)
    all_close(
        [result.variance, result.observed],
        [expected.cov.diagonal(0, 2, 3), expected.observed],
        1e-6,
    )
    assert "dense" not in vars(vars(result)["cov"])
    all_close(*[values_and_gradients(layer, y, lengths=[7, 6]) for layer in (folded, dense)], 1e-6)
    close(folded.log_likelihood(y), expected.log_likelihood, 1e-7)
    first = folded(y[:, :1])
    close(folded(y[:, 1:], state=first.state).mean[:, 2:], expected.mean[:, 3:], 1e-6)


def test_diagonal_inputs_and_a_state_with_its_gradient():
    parts = (
        tb.LinearTransition(tb.Input("t"), tb.Input("q"), stable=True),
        tb.Gaussian(cov=tb.Input("h")),
    )
    inputs = {name: (0.1 + 0.8 * torch.rand(2, 3, 9)).requires_grad_() for name in "tqh"}
    y, found = with_gaps(torch.randn(2, 3, 9)), []
    for layer in twins(*parts):
        result = layer(y, inputs, state=layer(y, inputs).state)
        assert isinstance(result, CompactFilterResult) == (layer.engine == "auto")
        total = result.log_likelihood.sum() + result.variance.sum()
        found.append([result.mean, *torch.autograd.grad(total, list(inputs.values()))])
    all_close(*found)


def test_learned_zeros_keep_their_gradient():
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.5 * torch.eye(9), 0.2), tb.Gaussian())
    tb.BellmanLoss()(layer(torch.randn(2, 4, 9))).backward()
    assert (layer.transition.quantities["matrix"].raw.grad != 0).all()


def test_links_that_were_loaded_or_came_with_a_state_are_kept():
    folded, dense = twins(tb.LinearTransition(entries(*[[[0.5]]] * 9), 0.2), tb.Gaussian())
    y, state = torch.randn(2, 3, 9), tb.FilterState(torch.zeros(9), torch.eye(9) + 0.5)
    close(folded(y, state=state).mean, dense(y, state=state).mean)
    folded.transition.quantities["matrix"].pattern[0, 8] = 0.3
    close(folded(y).mean, dense(y).mean)


def test_a_failure_is_that_of_the_series():
    layer = tb.BellmanFilterLayer(
        stable(9), tb.Poisson(), solver=tb.Newton(max_steps=6, damped=False)
    )
    y = torch.ones(3, 4, 9)
    y[1, 2, 5] = 1e6
    with pytest.warns(tb.ConvergenceWarning, match="1 of 3 series, first in series 1 at step 2"):
        runs = layer(y), layer(y[::2])
    assert runs[0].failed.tolist() == [False, True, False]
    all_close(*[torch.autograd.grad(run.mean.sum(), list(layer.parameters())) for run in runs])


def test_a_module_runs_once_and_errors_name_their_place():
    calls = []

    class Full(nn.Module):
        def forward(self, inputs):
            calls.append(1)
            return (torch.eye(9) + 0.1)[None, None]

    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.5, Full()), tb.Poisson())
    layer(y := counts(2, 3, 9))
    assert len(calls) == 1
    y[1, 2, 4] = -1
    with pytest.raises(ValueError, match="series 1, step 2, entry 4"):
        tb.BellmanFilterLayer(stable(9), tb.Poisson())(y)


@pytest.mark.slow
def test_results_behave_as_any_other():
    (folded, dense), y = twins(stable(9), tb.Poisson()), counts(1, 3, 9)
    expected = dense(y).cov[0]
    with torch.no_grad():
        result = folded(y[0])
    for twin in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        close(twin.cov, expected)
    close(folded.step(y[:, 0]).cov[0], expected[0])
    close(torch.compile(folded, fullgraph=True, backend="aot_eager")(y).cov[0], expected)


def test_the_sampled_likelihood_is_each_channels_own():
    layer, y = tb.BellmanFilterLayer(stable(9), tb.Poisson(), likelihood="sampled"), counts(2, 3, 9)
    single = tb.BellmanFilterLayer(stable(1), tb.Poisson(), likelihood="sampled")
    expected = sum(single.eval()(own).log_likelihood for own in y.split(1, -1))
    close(layer.eval()(y).log_likelihood, expected)


def test_on_a_device_pairs_are_found_without_reading():
    here = tb.BellmanFilterLayer(
        *MODELS["pairs"][1](), tb.InitialState(0.0, 1.0), solver=tb.Newton(steps=8)
    )
    y = counts(2, 2, 8)
    expected = here(y, state=here(y).state).mean
    with StandIn() as stand_in:
        there, y = copy.deepcopy(here).to(DEVICE), y.to(DEVICE)
        stand_in.crossings.clear()
        result = there(y, state=there(y).state.detach())
        tb.BellmanLoss()(result).backward()
        assert stand_in.crossings == [] and isinstance(result, CompactFilterResult)
        close(result.mean, expected)
