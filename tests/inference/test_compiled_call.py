"""Calls whose binding is compiled too give what the ordinary call gives, whatever changes."""

import copy
from unittest import mock

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import all_close, blend, close, random_layer, scalar_layer, with_gaps
from torchbellman import layer as layer_module
from torchbellman.inference import compiled_call, one_pass


def numbers(layer, *arguments, **keywords):
    result = layer(*arguments, **keywords)
    values = [v for v in vars(result).values() if isinstance(v, torch.Tensor)] + [*result.state]
    learned = [parameter for parameter in layer.parameters() if parameter.requires_grad]
    total = blend([value for value in values if value.is_floating_point()])
    return *values, *torch.autograd.grad(total, learned, materialize_grads=True)


def as_the_ordinary_call(layer, *arguments, is_compiled=True, tolerance=1e-9, **keywords):
    with mock.patch.object(one_pass, "begin", side_effect=one_pass.begin) as bind:
        found = numbers(layer, *arguments, **keywords)
    assert bind.called != is_compiled
    twin = copy.deepcopy(layer)
    twin.engine = "loop"
    expected = numbers(twin, *arguments, **keywords)
    all_close(found, expected, tolerance)
    assert [value.dtype for value in found] == [value.dtype for value in expected]


def test_components_with_inputs_a_mask_and_whole_numbers():
    parts = tb.Level() + tb.Cycle(7.0) + tb.Regression("x")
    layer, y = tb.BellmanFilterLayer(parts, tb.Poisson()), torch.randint(5, (2, 4, 1))
    for _ in range(2):
        as_the_ordinary_call(layer, y, {"x": torch.randn(2, 4)}, mask=y != 2, tolerance=1e-6)
        for tensor in layer.parameters():
            tensor.data += 0.3
        layer.transition["regression"].regressor_size *= 2


@pytest.mark.parametrize("gaps", ["none", "alike", "different"])
def test_gaussian_series_share_covariances_if_their_gaps_are_alike(gaps):
    layer = random_layer("gaussian", 2, 1)
    y = layer.simulate(5, 3, seed=0).y
    y[: {"none": 0, "alike": 3, "different": 1}[gaps], 2] = torch.nan
    as_the_ordinary_call(layer, y)
    assert (layer(y).cov.stride(0) == 0) == (gaps != "different")


def test_float32_a_state_and_values_for_each_series():
    layer = scalar_layer().float()
    layer.transition.quantities["cov"].give_each_series(3)
    layer.transition.quantities["cov"].raw.data += torch.randn(3)
    y = with_gaps(layer.simulate(4, 3, seed=0).y)
    as_the_ordinary_call(layer, y, state=layer(y).state.detach(), tolerance=1e-5)
    with pytest.raises(ValueError, match="fitted for each of 3 series"):
        layer(y[:2])


def test_no_change_meets_a_stale_binding():
    layer, y = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson()), [3.0, 0.0]
    matrix, seen = layer.transition.quantities["matrix"], set()
    for edit in (
        lambda: None,
        lambda: matrix.raw.data.fill_(1.1),  # No longer stationary.
        lambda: layer.wide_sd.fill_(2.0),
        lambda: matrix.raw.data.fill_(0.5),
        lambda: setattr(layer, "estimate", "mean"),
        lambda: setattr(layer.solver, "steps", 1),
        lambda: setattr(layer, "observation", tb.NegativeBinomial()),
        lambda: layer.transition.quantities.update({"intercept": copy.deepcopy(matrix)}),
        lambda: matrix.register_forward_hook(lambda module, _, value: value / 2),
    ):
        edit()
        found = [layer.log_likelihood(y) for layer.engine in ("loop", "auto")]
        close(*found)
        seen.add(found[0].item())
    assert len(seen) == 9


def test_a_start_that_turns_diffuse_takes_the_ordinary_call_and_comes_back():
    layer, y = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Gaussian()), torch.randn(4)
    for value in (0.9, 1.0, 0.8, 1.2):
        layer.transition.quantities["matrix"].raw.data.fill_(value)
        as_the_ordinary_call(layer, y, is_compiled=value < 1)


def test_bad_data_in_a_later_series_and_step_are_named():
    layer, y = scalar_layer(tb.Poisson(intercept=tb.Input("d"))), torch.ones(3, 4, 1)
    inputs, state = {"d": torch.zeros(3, 4)}, tb.FilterState(torch.zeros(3, 1), torch.ones(3, 1, 1))
    for tensor, name in (
        (y[2, 3], "y"),
        (inputs["d"][2, 3:], "inputs"),
        (state.cov[2], "state.cov"),
    ):
        assert (
            compiled_call.log_likelihood(
                layer._model(), layer_module.Arguments(y, inputs, state=state)
            )
            is not None
        )
        before = tensor.clone()
        tensor.fill_(torch.nan if name == "inputs" else -1)
        with pytest.raises(ValueError, match=f"{name}.*series 2"):
            layer.log_likelihood(y, inputs, state=state)
        tensor.copy_(before)


@pytest.mark.parametrize("gaps", ["none", "alike", "different"])
def test_the_likelihood_from_a_diffuse_start(gaps):
    layer = tb.BellmanFilterLayer(tb.Trend() + tb.Regression("x"), tb.Gaussian())
    y, inputs = torch.randn(3, 12, 1).cumsum(1), {"x": torch.randn(1, 12)}
    y[: {"none": 0, "alike": 3, "different": 1}[gaps], [0, 5]] = torch.nan
    data, learned = layer_module.Arguments(y, inputs), list(layer.parameters())

    def with_two_derivatives(value):
        first = torch.autograd.grad(blend([value]), learned, retain_graph=True)
        again = torch.autograd.grad(blend([value]), learned, create_graph=True)
        return value, *first, *torch.autograd.grad(blend(again), learned)

    found = with_two_derivatives(compiled_call.log_likelihood(layer._model(), data))
    layer.engine = "loop"
    all_close(found, with_two_derivatives(layer.log_likelihood(y, inputs)), 1e-9)


@pytest.mark.parametrize(("level", "x"), [(1e8, torch.arange(12.0).cos()), (0.0, torch.ones(12))])
def test_a_diffuse_start_that_would_lose_digits_takes_the_ordinary_call(level, x):
    layer = tb.BellmanFilterLayer(tb.Trend() + tb.Regression("x"), tb.Gaussian())
    data = layer_module.Arguments(level + torch.randn(3, 12, 1), {"x": x[None].double()})
    assert compiled_call.log_likelihood(layer._model(), data) is None


def test_a_correlation_of_zero_has_its_gradient_under_a_diffuse_start():
    layer = tb.BellmanFilterLayer(tb.Level(columns=2), tb.Gaussian(cov=[1.0, 1.0]))
    y, parameters = torch.randn(1, 6, 2).cumsum(1), list(layer.parameters())
    found = [
        torch.autograd.grad(layer.log_likelihood(y), parameters)
        for layer.engine in ("auto", "loop")
    ]
    all_close(*found, 1e-9)
