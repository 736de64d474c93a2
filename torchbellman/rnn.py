"""A recurrent layer whose memory is a bank of filters."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from torchbellman.compiler.loading import choosing_again
from torchbellman.engines import choice
from torchbellman.engines.problem import Keep, Problem
from torchbellman.engines.solvers import Newton
from torchbellman.inference.times import gaps_of
from torchbellman.maths.checks import whole_number
from torchbellman.maths.instants import as_array
from torchbellman.maths.tracing import without_synchronisation
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood, Likelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.models.call import Array
from torchbellman.models.quantities.durations import Written, seconds_in

# The filters start with memories of this many steps, spread evenly on a log scale.
_SHORTEST, _LONGEST = 1.0, 100.0
# Precisions and rates of forgetting stay within exp(-_RANGE) and exp(_RANGE), for float32's sake.
_RANGE = 10.0
_SOLVER = Newton(steps=12)


def _constant(value: float, like: Tensor) -> Tensor:
    return like.new_full((1, 1, 1), value)


def _of_signal(
    formula: str, y: Tensor, intercept: Tensor, first: Tensor, second: Tensor
) -> Likelihood:
    one = _constant(1.0, y)
    return SignalLikelihood(((formula, 1),), one[None], intercept, y, first, second, one / 2)


def _gaussian(value: Tensor, log_precision: Tensor) -> Likelihood:
    one, variance = _constant(1.0, value), (-log_precision).exp()
    return GaussianLikelihood(one[None], 0 * one, variance.unsqueeze(-1), value)


def _student(value: Tensor, log_precision: Tensor) -> Likelihood:
    degrees, sd = _constant(4.0, value), (-log_precision / 2).exp()
    return _of_signal("student_level", value, 0 * degrees, degrees, sd)


def _poisson(value: Tensor, log_precision: Tensor) -> Likelihood:
    """The precision is an exposure. A count need not be whole."""
    count, zero = functional.softplus(value) * log_precision.exp(), _constant(0.0, value)
    return _of_signal("poisson", count, log_precision, zero, zero)


def _binomial(value: Tensor, log_precision: Tensor) -> Likelihood:
    """The precision is a number of trials."""
    trials, zero = log_precision.exp(), _constant(0.0, value)
    return _of_signal("binomial", trials * value.sigmoid(), zero, trials, zero)


_FAMILIES: dict[str, Callable[[Tensor, Tensor], Likelihood]] = {
    "gaussian": _gaussian,
    "student": _student,
    "poisson": _poisson,
    "binomial": _binomial,
}


@choosing_again
def _filtered(problem: Problem) -> tuple[Tensor, Tensor]:
    """Means and variances as (filters, time), with NaN from where an update has failed."""
    is_remote = not (problem.mean.is_cpu or torch.compiler.is_compiling())
    with without_synchronisation() if is_remote else nullcontext():
        trace, failure = choice.run(choice.choose("auto", problem), problem, Keep.MOMENTS)
    lost = torch.where(failure < 0, 0.0, torch.nan).to(trace.mean.dtype)
    return trace.mean.squeeze(-1) + lost[:, None], trace.cov.flatten(1)


class _Steps(NamedTuple):
    """The number of steps in each sequence; and the `gaps` that lead into them, (time, batch)."""

    lengths: Tensor | None
    gaps: Tensor | None

    def backwards(self) -> "_Steps":
        """Each step is then reached over the gap that followed it, and the first over none."""
        if self.gaps is None:
            return self
        gaps = _reversed(self.gaps.unsqueeze(-1), self.lengths).squeeze(-1)
        return _Steps(self.lengths, functional.pad(gaps[:-1], (0, 0, 1, 0)))


class _Bank(nn.Module):
    """One layer in one direction, on (time, batch, features)."""

    def __init__(self, inputs: int, hidden: int, bias: bool) -> None:
        super().__init__()
        self.filters = hidden // 2
        self.encoder = nn.Linear(inputs, 3 * self.filters, bias)
        self.readout = nn.Linear(inputs + 2 * self.filters, 2 * hidden, bias)
        self.log_rate = nn.Parameter(torch.empty(self.filters))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.encoder.reset_parameters()
        self.readout.reset_parameters()
        self.log_rate.copy_(-torch.linspace(math.log(_SHORTEST), math.log(_LONGEST), self.filters))

    def _problem(self, encoded: Tensor, state: Tensor, steps: _Steps, family: str) -> Problem:
        """Each filter of each sequence is a series: an autoregression of variance one."""
        (count, batch, _), (lengths, gaps) = encoded.shape, steps
        value, log_precision, haste = encoded.chunk(3, -1)
        rate = (self.log_rate + haste).clamp(-_RANGE, _RANGE).exp()
        rate = rate if gaps is None else rate * gaps.to(rate.dtype)[..., None]
        value, log_precision, matrix, noise = [
            own.flatten(1).T.unsqueeze(-1)
            for own in (value, log_precision, (-rate).exp(), -(-2 * rate).expm1())
        ]
        mean, certainty = [own.reshape(-1, 1, 1) for own in state.to(value.dtype).chunk(2, -1)]
        return Problem(
            LinearDynamics(matrix.unsqueeze(-1), _constant(0.0, value), noise.unsqueeze(-1)),
            _FAMILIES[family](value, log_precision.clamp(-_RANGE, _RANGE)),
            mean,
            (-certainty).exp().unsqueeze(-1),
            None if lengths is None else lengths.repeat_interleave(self.filters),
            batch * self.filters,
            count,
            _SOLVER,
            "mode",
            value.dtype,
        )

    def forward(
        self, x: Tensor, state: Tensor, steps: _Steps, family: str
    ) -> tuple[Tensor, Tensor]:
        encoded, used = self.encoder(x), 2 * self.filters
        encoded = encoded if encoded.dtype == torch.float64 else encoded.float()
        casting = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
        with torch.autocast(x.device.type, enabled=False) if casting else nullcontext():
            found = _filtered(self._problem(encoded, state[:, :used], steps, family))
        mean, variance = [own.T.unflatten(1, (x.shape[1], self.filters)) for own in found]
        # A filter would take NaN for a gap, where a recurrent layer must pass it on.
        mean = mean + (0 * encoded.detach().sum(-1, keepdim=True)).cumsum(0)
        output = functional.glu(
            self.readout(torch.cat([x, mean.to(x.dtype), variance.to(x.dtype)], -1))
        )
        last = torch.cat([mean[-1], -variance[-1].log()], -1)
        return output, functional.pad(last, (0, state.shape[-1] - used))


def _reversed(x: Tensor, lengths: Tensor | None) -> Tensor:
    """Each sequence backwards, with its padding still at the end."""
    if lengths is None:
        return x.flip(0)
    times = (lengths - 1 - torch.arange(len(x), device=x.device)[:, None]) % len(x)
    return x.gather(0, times.unsqueeze(-1).expand_as(x))


class BellmanRNN(nn.Module):
    """Takes the place of `nn.GRU`, with the same arguments and shapes.

    Each layer has `hidden_size // 2` independent filters. At every step an encoder gives each an
    observation, its precision, and the rate at which it forgets. A gated linear unit makes the
    output from the input and the filters' means and variances.

    The state holds those means, and then minus the logarithms of the variances, so zeros are the
    prior. Unlike a GRU's, it is not the last output.

    Args:
        family: The law of the observations. `"student"` discounts those far from the prediction;
            `"poisson"` and `"binomial"` track a log rate and log odds.
        time_unit: With `times`, the gap that counts as one step: a number, or text such as `"1h"`.
            The memories start at 1 to 100 of those.

    Example:
        >>> output, state = tb.BellmanRNN(5, 8, 2)(torch.randn(30, 4, 5))
        >>> output.shape, state.shape
        (torch.Size([30, 4, 8]), torch.Size([2, 4, 8]))
    """

    time_unit = 1.0  # For those that were pickled without it.

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        family: Literal["gaussian", "student", "poisson", "binomial"] = "gaussian",
        time_unit: float | Written = 1.0,
    ) -> None:
        super().__init__()
        if family not in _FAMILIES:
            raise ValueError(f"family: expected one of {list(_FAMILIES)}, got {family!r}")
        if isinstance(dropout, bool) or not 0 <= dropout <= 1:
            raise ValueError(f"dropout: expected a number from 0 to 1, got {dropout!r}")
        if isinstance(time_unit, Written):
            time_unit = seconds_in(time_unit, "time_unit")
        self.time_unit = time_unit
        if not 0 < self.time_unit < math.inf:
            raise ValueError(f"time_unit: expected a positive length of time, got {time_unit!r}")
        self.input_size = whole_number(input_size, "input_size", 1)
        self.hidden_size = whole_number(hidden_size, "hidden_size", 2)
        self.num_layers = whole_number(num_layers, "num_layers", 1)
        self.bias, self.batch_first, self.dropout = bias, batch_first, float(dropout)
        self.bidirectional, self.family = bidirectional, family
        directions = 1 + bool(bidirectional)
        widths = [self.input_size] + [directions * self.hidden_size] * (self.num_layers - 1)
        self.banks = nn.ModuleList(
            _Bank(width, self.hidden_size, bias) for width in widths for _ in range(directions)
        )
        self.to(device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        for bank in self.banks:
            cast(_Bank, bank).reset_parameters()

    def flatten_parameters(self) -> None:
        """Does nothing; it is here for code that was written for `nn.GRU`."""

    def _first_state(self, x: Tensor, hx: Tensor | None, is_batched: bool) -> Tensor:
        shape = len(self.banks), x.shape[1], self.hidden_size
        if hx is None:
            return x.new_zeros(shape)
        expected = shape if is_batched else (shape[0], shape[2])
        if not isinstance(hx, Tensor) or hx.shape != expected:
            found = tuple(hx.shape) if isinstance(hx, Tensor) else type(hx).__name__
            raise ValueError(f"hx: expected a state shaped {expected}, got {found}")
        return hx if is_batched else hx.unsqueeze(1)

    def _gaps(self, times: Any, x: Tensor, lengths: Tensor | None, has_state: bool) -> Tensor:
        """In units, as (time, batch). `times` lead with the batch, if they have that axis."""
        count, batch = x.shape[:2]
        is_from_state = np.shape(times)[-1:] == (count + 1,)
        if has_state and not is_from_state:
            raise ValueError(
                f"times: with `hx`, expected {count + 1} for each sequence: first that of the "
                "state, and then those of the steps"
            )
        like = x.new_empty(batch, count + is_from_state, 0)
        gaps = gaps_of(times, like, None if lengths is None else lengths + is_from_state)[0]
        return (gaps[:, int(is_from_state) :] / self.time_unit).expand(batch, -1).T

    def _layers(
        self, x: Tensor, hx: Tensor | None, is_batched: bool, lengths: Tensor | None, times: Any
    ) -> tuple[Tensor, Tensor]:
        first = self._first_state(x, hx, is_batched)
        gaps = None if times is None else self._gaps(times, x, lengths, hx is not None)
        directions, states, steps = 1 + bool(self.bidirectional), [], _Steps(lengths, gaps)
        for layer in range(self.num_layers):
            x = functional.dropout(x, self.dropout, self.training) if layer else x
            outputs = []
            for index in range(layer * directions, (layer + 1) * directions):
                is_back = index % directions == 1
                given, own = (_reversed(x, lengths), steps.backwards()) if is_back else (x, steps)
                output, state = self.banks[index](given, first[index], own, self.family)
                outputs.append(_reversed(output, lengths) if is_back else output)
                states.append(state)
            x = outputs[0] if directions == 1 else torch.cat(outputs, -1)
        return x, torch.stack(states).to(first.dtype)

    def forward(
        self,
        input: Tensor | PackedSequence,
        hx: Tensor | None = None,
        *,
        times: Array | PackedSequence | None = None,
    ) -> tuple[Tensor | PackedSequence, Tensor]:
        """The last layer's output at each step, and the state to pass on as `hx`.

        `times` are shaped like `input` without its features, or (time,) for all sequences. The
        filters then forget by the time that passes. With `hx`, its own time comes before them.
        """
        given = input.data if isinstance(input, PackedSequence) else input
        time = int(self.batch_first and given.ndim == 3)
        if given.ndim not in (2, 3) or given.shape[-1] != self.input_size or not given.shape[time]:
            axes = "batch, time" if self.batch_first else "time, batch"
            raise ValueError(
                f"input: expected shape ({axes}, {self.input_size}) or (time, {self.input_size}) "
                f"with at least one step, got {tuple(given.shape)}"
            )
        if isinstance(times, PackedSequence):
            times = pad_packed_sequence(times, batch_first=True)[0]
        elif times is not None and not self.batch_first:
            times = times if isinstance(times, Tensor) else as_array(times)
            times = times.swapaxes(0, 1) if times.ndim > 1 else times
        if isinstance(input, PackedSequence):
            x, lengths = pad_packed_sequence(input)
            output, state = self._layers(x, hx, True, lengths.to(x.device), times)
            if (order := input.sorted_indices) is not None:
                output, lengths = output.index_select(1, order), lengths[order.cpu()]
            return PackedSequence(pack_padded_sequence(output, lengths).data, *input[1:]), state
        if input.ndim == 2:
            x = input.unsqueeze(1)
            output, state = self._layers(x, hx, False, None, times)
            return output.squeeze(1), state.squeeze(1)
        x = input.transpose(0, time)
        output, state = self._layers(x, hx, True, None, times)
        return output.transpose(0, time), state

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}, {self.num_layers}, family={self.family!r}"
