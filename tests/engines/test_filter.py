"""The filter on counts: the note's equations, gradients, gaps, chunks and streams."""

import numpy as np
import pytest
import torch
from torch import nn

import torchbellman as tb
from tests.support.helpers import (
    ENGINES,
    all_close,
    array,
    blend,
    close,
    gradcheck,
    of_parameters,
    outputs,
    random_layer,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)
from tests.support.references import poisson_by_the_note
from torchbellman.inference import one_pass

each_engine = pytest.mark.parametrize("engine", ENGINES)


@each_engine
@pytest.mark.parametrize(("states", "signals"), [(1, 1), (3, 2), (2, 5), (26, 25)])
def test_equals_a_literal_reading_of_the_note(engine, states, signals):
    layer = random_layer(
        "poisson", states, signals, engine=engine, initial=tb.InitialState(0.2, 0.7)
    )
    y = with_gaps(layer.simulate(25, seed=0).y)[0]
    transition, observation = layer.transition, layer.observation
    model = (
        transition.intercept,
        transition.matrix,
        transition.cov,
        observation.design,
        observation.intercept,
    )
    expected = poisson_by_the_note(
        array(y), *map(array, model), np.full(states, 0.2), 0.7 * np.eye(states)
    )
    all_close(outputs(layer, y)[:7], expected, 1e-7)


@each_engine
@pytest.mark.parametrize("estimate", ["mode", "mean"])
def test_gradients_with_singular_noise_and_a_learned_start(engine, estimate):
    transition = tb.LinearTransition(
        [[0.7, 0.2], [1.0, 0.0]], 0.3, selection=[1.0, 0.0], intercept=[0.1, 0.0]
    )
    initial = tb.InitialState([0.1, 0.2], [[1.0, 1.0], [1.0, 1.0]])
    layer = tb.BellmanFilterLayer(
        transition, tb.Poisson([1.0, 0.3]), initial, engine=engine, estimate=estimate
    )
    y = with_gaps(layer.simulate(6, 2, seed=0).y)
    gradcheck(layer, lambda layer: (*outputs(layer, y, lengths=[6, 4]), layer.log_likelihood(y)))


@each_engine
@pytest.mark.parametrize("leading", [(2, 5), (1, 5), (2, 1)])
def test_gradients_of_every_input(engine, leading):
    shapes = {"T": (2, 2), "Q": (2,), "c": (2,), "R": (2, 2), "Z": (3, 2), "d": (), "k": (3,)}
    inputs = {name: 0.2 + torch.rand(*leading, *shape) / 3 for name, shape in shapes.items()}
    inputs |= {"x": torch.randn(2, 1, 2), "P": torch.eye(2).expand(2, 1, 2, 2) + 0.3}
    T, Q, c, R, Z, d, k, x, P = map(tb.Input, inputs)
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(T, Q, intercept=c, selection=R),
        tb.Gamma(Z, intercept=d, concentration=k),
        tb.InitialState(x, P),
        engine=engine,
    )
    values = [value.requires_grad_() for value in (1 + torch.rand(2, 5, 3), *inputs.values())]
    gradcheck(
        layer,
        lambda layer, y, *rest: outputs(layer, y, dict(zip(inputs, rest, strict=True))),
        *values,
    )


@pytest.mark.parametrize("engine", ["loop", "fused"])
@pytest.mark.parametrize("family", ["negative_binomial", "gaussian"])
def test_second_derivatives_are_right(engine, family):
    layer = random_layer(family, 2, 1, engine=engine)
    y = layer.simulate(4, 2, seed=0).y
    call, parameters = of_parameters(
        layer, lambda layer: blend(outputs(layer, y)) + layer.log_likelihood(y).sum()
    )
    assert torch.autograd.gradgradcheck(call, parameters, fast_mode=True)


def test_derivatives_that_are_not_known_raise():
    y = torch.tensor([3.0, 0.0, 2.0])
    for engine, known in (("scan", 0), ("loop", 2)):
        layer = scalar_layer(engine=engine)
        value, parameter = layer.log_likelihood(y), next(layer.parameters())
        for _ in range(known):
            (value,) = torch.autograd.grad(value, parameter, create_graph=True)
        with pytest.raises(RuntimeError, match=r"derivatives"):
            torch.autograd.grad(value, parameter, create_graph=True)


@pytest.mark.parametrize("engine", ["loop", "scan"])
def test_unrolled_gradients_are_those_of_the_steps_taken(engine):
    layer = random_layer(solver=tb.Newton(steps=1, gradient="unrolled"), engine=engine)
    y = layer.simulate(5, 2, seed=0).y + 2
    assert not layer(y).converged.any()
    gradcheck(layer, lambda layer: outputs(layer, y))
    layer.solver = tb.Newton(gradient="unrolled")
    all_close(
        values_and_gradients(layer, y), values_and_gradients(random_layer(engine=engine), y), 1e-7
    )


@each_engine
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_padding_changes_neither_values_nor_gradients(engine, family):
    layer = random_layer(family, engine=engine)
    layer.observation.quantities["intercept"] = tb.Input("d")
    y, offsets, lengths = (
        layer.simulate(9, 3, {"d": torch.zeros(1, 1)}, seed=0).y,
        torch.randn(3, 9) / 4,
        [9, 4, 0],
    )
    padded, spoiled = y.clone(), offsets.clone()
    padded[1, 4:], padded[2], spoiled[1, 4:], spoiled[2] = -torch.inf, -5, torch.nan, torch.inf
    result = layer(padded, {"d": spoiled.requires_grad_()}, lengths=lengths)
    alone = [layer(y[i, :n], {"d": offsets[i : i + 1, :n]}) for i, n in enumerate(lengths)]
    for series, single in enumerate(alone):
        close(result.mean[series, : lengths[series]], single.mean)
        all_close([part[series] for part in result.state], single.state)
        close(result.log_likelihood[series], single.log_likelihood)
    together = torch.autograd.grad(result.log_likelihood.sum(), [*layer.parameters(), spoiled])
    all_close(
        together[:-1],
        torch.autograd.grad(
            sum(single.log_likelihood for single in alone), list(layer.parameters())
        ),
    )
    assert not together[-1][1, 4:].any()
    assert result.observed.tolist() == [18, 8, 0]
    short = layer.smooth(y[1, :4], {"d": offsets[1:2, :4]})
    close(layer.smooth(padded, {"d": spoiled}, lengths=lengths).cov[1, :4], short.cov)


@each_engine
def test_a_mask_is_the_same_as_nan(engine):
    layer = random_layer(engine=engine)
    y = with_gaps(layer.simulate(8, 2, seed=0).y)
    all_close(
        values_and_gradients(layer, y.nan_to_num(-1), mask=~y.isnan()),
        values_and_gradients(layer, y),
    )
    whole = ~y.isnan().any(-1)
    close(layer(y, mask=whole).mean, layer(y.masked_fill(~whole[..., None], torch.nan)).mean)


@each_engine
def test_chunks_and_steps_equal_the_whole_with_gradients(engine):
    layer = random_layer(engine=engine)
    y = with_gaps(layer.simulate(10, 2, seed=0).y)
    whole, first = layer(y), layer(y[:, :6])
    second = layer(y[:, 6:9], state=first.state)
    last = layer.step(y[:, 9], state=second.state)
    close(torch.cat([first.mean, second.mean, last.mean[:, None]], 1), whole.mean)
    total, parameters = (
        first.log_likelihood + second.log_likelihood + last.log_likelihood,
        list(layer.parameters()),
    )
    all_close(
        torch.autograd.grad(total.sum(), parameters),
        torch.autograd.grad(whole.log_likelihood.sum(), parameters),
    )


def test_likelihood_in_blocks_equals_the_whole(monkeypatch):
    layer = scalar_layer(tb.Poisson(intercept=tb.Input("d")))
    inputs = {"d": torch.randn(3, 50)}
    y = with_gaps(layer.simulate(50, 3, inputs, seed=0).y)
    expected = layer.log_likelihood(y, inputs, lengths=[44, 7, 31])
    monkeypatch.setattr(one_pass, "BLOCK", 20)
    with torch.no_grad():
        close(layer.log_likelihood(y, inputs, lengths=[44, 7, 31]), expected)
        y[2, 40] = -1
        with pytest.raises(ValueError, match="series 2, step 40"):
            layer.log_likelihood(y, inputs)


def test_y_may_lack_axes_and_hold_integers():
    layer, counts = scalar_layer(), [3, 0, 1, 4]
    expected = layer(torch.tensor(counts, dtype=torch.float64)[None, :, None])
    for y in (
        counts,
        np.array(counts[::-1])[::-1],
        torch.tensor(counts),
        torch.tensor(counts)[:, None],
    ):
        close(layer(y).mean, expected.mean[0])
    assert layer(counts).log_likelihood.shape == layer.step(3).log_likelihood.shape == ()
    close(layer.step(0, state=layer.step(3).state).mean, expected.mean[0, 1])


@each_engine
def test_float32_follows_float64(engine):
    layer = random_layer(engine=engine)
    y = layer.simulate(30, 2, seed=0).y
    expected = values_and_gradients(layer, y)
    found = values_and_gradients(layer.float(), y.float())
    assert {value.dtype for value in found} == {torch.float32}
    all_close(found, expected, 1e-4)


def test_loss_is_the_mean_per_observed_value():
    layer = random_layer()
    y = with_gaps(layer.simulate(8, 3, seed=0).y)
    result = layer(y)
    close(tb.BellmanLoss()(result), -result.log_likelihood.sum() / (~y.isnan()).sum())
    close(tb.BellmanLoss("none")(result), -result.log_likelihood)
    assert tb.BellmanLoss()(layer(y * torch.nan)) == 0


def test_a_module_is_a_quantity_too():
    class Offset(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs["x"])

    module, inputs, y = Offset(2, 1), {"x": torch.randn(2, 6, 2)}, torch.ones(2, 6, 1)
    layer = scalar_layer(tb.Poisson(intercept=module))
    close(
        layer(y, inputs).mean,
        scalar_layer(tb.Poisson(intercept=tb.Input("d")))(y, {"d": module(inputs)}).mean,
    )
    gradcheck(layer, lambda layer: layer(y, inputs).mean)


def test_functional_agrees_with_the_layer():
    layer = random_layer(
        "negative_binomial", initial=tb.InitialState([0.0, 0.1, 0.2], torch.eye(3))
    )
    y, transition, family = layer.simulate(7, 2, seed=0).y, layer.transition, layer.observation
    model = {
        "matrix": transition.matrix,
        "noise": transition.cov,
        "intercept": transition.intercept,
    }
    start = {"initial_mean": layer.initial.mean, "initial_cov": layer.initial.cov}
    seen = {
        "design": family.design,
        "offset": family.intercept,
        "shapes": {"concentration": family.concentration},
    }
    expected = layer.smooth(y)
    close(
        tb.functional.bellman_filter(y, tb.NegativeBinomial, **model, **start, **seen).cov,
        expected.filtered.cov,
    )
    close(
        tb.functional.bellman_smoother(y, tb.NegativeBinomial, **model, **start, **seen).mean,
        expected.mean,
    )
    predicted = tb.functional.predict(
        expected.filtered.mean[:, 0], expected.filtered.cov[:, 0], **model
    )
    close(tb.functional.update(*predicted, y[:, 1], family).mean, expected.filtered.mean[:, 1])
    moments = tb.functional.stationary_moments(**model)
    all_close(tb.functional.predict(*moments, **model), moments)
