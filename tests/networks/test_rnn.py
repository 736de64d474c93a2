"""`BellmanRNN`, against `nn.GRU`'s interface and a filter written out by hand."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import torchbellman as tb
from tests.support.helpers import all_close, close
from tests.support.stand_in import DEVICE, StandIn

FAMILIES = ["gaussian", "student", "poisson", "binomial"]


@pytest.mark.parametrize("shape", [(5, 2, 3), (5, 3)])
@pytest.mark.parametrize(
    "options", [{}, {"batch_first": True, "bias": False}, {"bidirectional": True, "dropout": 0.2}]
)
def test_the_shapes_are_a_grus(shape, options):
    x = torch.randn(shape)
    expected = nn.GRU(3, 7, 2, **options)(x)
    found = tb.BellmanRNN(3, 7, 2, **options)(x, expected[1])
    assert [part.shape for part in found] == [part.shape for part in expected]


def test_its_state_is_that_of_kalmans_filter():
    rnn, x = tb.BellmanRNN(3, 4), torch.randn(6, 2, 3)
    bank, mean, variance = rnn.banks[0], 0.0, 1.0
    for value, log_precision, haste in zip(*bank.encoder(x).chunk(3, -1), strict=True):
        decay = (-(bank.log_rate + haste).exp()).exp()
        ahead = decay**2 * variance + 1 - decay**2
        variance = 1 / (1 / ahead + log_precision.exp())
        mean = variance * (decay * mean / ahead + log_precision.exp() * value)
    close(rnn(x)[1][0], torch.cat([mean, -variance.log()], -1))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_state_is_passed_on_with_its_gradient(family):
    rnn, x = tb.BellmanRNN(3, 4, 2, family=family), torch.randn(5, 2, 3, requires_grad=True)
    first, state = rnn(x[:2])
    rest, state = rnn(x[2:], state)
    all_close([torch.cat([first, rest]), state], rnn(x))
    assert torch.autograd.gradcheck(rnn, (x, state.detach().requires_grad_()), fast_mode=True)


def test_packed_sequences_are_each_run_alone():
    rnn = tb.BellmanRNN(3, 4, 2, bidirectional=True)
    sequences = [torch.randn(length, 3) for length in (2, 5, 1, 5)]
    output, state = rnn(pack_sequence(sequences, enforce_sorted=False))
    for index, own in enumerate(unpack_sequence(output)):
        all_close([own, state[:, index]], rnn(sequences[index]))


def test_nan_is_passed_on_and_bad_arguments_are_named():
    rnn, x = tb.BellmanRNN(3, 4), torch.randn(4, 2, 3)
    x[2, 1, 0] = torch.nan
    output, state = rnn(x)
    assert (
        output[2:, 1].isnan().all() and output[:, 0].isfinite().all() and state[0, 1].isnan().any()
    )
    for call, message in (
        (lambda: rnn(x[..., :2]), r"input: expected shape \(time, batch, 3\)"),
        (lambda: rnn(x, torch.zeros(1, 2, 5)), r"hx: expected a state shaped \(1, 2, 4\)"),
        (lambda: tb.BellmanRNN(3, 1), "hidden_size: expected"),
        (lambda: tb.BellmanRNN(3, 4, family="beta"), "family: expected"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_on_a_device_without_float64_it_reads_nothing_back(family):
    torch.set_default_dtype(torch.float32)
    here, x = tb.BellmanRNN(3, 4, family=family), torch.randn(3, 2, 3)
    expected = here(x)
    with StandIn(float64=False) as stand_in:
        there, x = copy.deepcopy(here).to(DEVICE), x.to(DEVICE)
        stand_in.crossings.clear()
        found = there(x)
        found[0].sum().backward()
        assert stand_in.crossings == []
        all_close(found, expected, 1e-4)


def test_float32_autocast_and_compilation():
    torch.set_default_dtype(torch.float32)
    rnn, x = tb.BellmanRNN(3, 4), torch.randn(10_000, 1, 3)
    close(rnn(x)[0][-100:], copy.deepcopy(rnn).double()(x.double())[0][-100:], 1e-5)
    expected = rnn(x[:5])[0]
    with torch.autocast("cpu", torch.bfloat16):
        close(rnn(x[:5])[0].float(), expected, 0.03)
    close(torch.compile(rnn, fullgraph=True, backend="aot_eager")(x[:5])[0], expected, 1e-5)


def test_it_learns_to_remember():
    """The target is the last value that was marked."""
    rnn, head = tb.BellmanRNN(2, 8), nn.Linear(8, 1)
    optimiser = torch.optim.Adam([*rnn.parameters(), *head.parameters()], 0.05)
    for _ in range(120):
        values, marks = torch.randn(12, 32), (torch.rand(12, 32) < 0.2).double()
        marks[0] = 1
        target = values.gather(0, (marks * torch.arange(12)[:, None]).argmax(0, keepdim=True))
        loss = (head(rnn(torch.stack([values, marks], -1))[0][-1]).T - target).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert loss < 0.05
