"""From the `times` of a call to the gaps between its steps, which the model reads as an input."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbellman.inference.arguments import Arguments
from torchbellman.inference.record import Record
from torchbellman.maths.checks import advise, require
from torchbellman.maths.instants import in_two_parts, instants_of
from torchbellman.maths.linalg import select
from torchbellman.maths.tracing import changed, known_true
from torchbellman.models.call import GAP, GivenInputs
from torchbellman.results import TimedState


def _by_series(instants: Tensor, name: str, batch: int, steps: int) -> Tensor:
    """As (batch or 1, steps, parts)."""
    shape = instants.shape[:-1]
    instants = instants[None] if len(shape) == 1 else instants
    instants = instants[:, :, 0] if len(shape) == 3 and shape[2] == 1 else instants
    if instants.ndim != 3 or instants.shape[0] not in (1, batch) or instants.shape[1] != steps:
        raise ValueError(
            f"{name}: expected one for each step, shaped ({batch}, {steps}) or ({steps},), got "
            f"{tuple(shape)}"
        )
    return instants


def _require_finite(times: Any, values: Tensor, is_padding: Tensor | bool, name: str) -> None:
    if not known_true(values.sum().isfinite()):  # The sum is the quick way to be sure.
        require(values.isfinite() | is_padding, values, name, "finite times")
    dtype = str(getattr(times, "dtype", "")).removeprefix("torch.")
    if dtype in ("float32", "float16", "bfloat16"):
        is_exact = values.abs() * torch.finfo(getattr(torch, dtype)).eps <= 1
        expected = f"float64 for times so large that {dtype} has rounded their units"
        require(is_exact | is_padding, values, name, expected)


def gaps_of(
    times: Any,
    like: Tensor,
    lengths: Tensor | None = None,
    before: Tensor | None = None,
    name: str = "times",
) -> tuple[Tensor, Tensor]:
    """The gap that leads into each step, and each series' last instant, for data shaped `like`.

    The first gap is from the instant `before`; or zero without one, or where that is NaN.
    """
    batch, steps = like.shape[:2]
    instants = _by_series(instants_of(times, name, like.device), name, batch, steps)
    before = instants.new_full((1, 2), torch.nan) if before is None else before.to(instants)
    before = in_two_parts(before).reshape(-1, 1, 2)
    if len(before) not in (1, batch):
        raise ValueError(f"state: expected the times of {batch} series, got {len(before)}")
    instants = instants.expand(batch, -1, -1) if len(before) > 1 else instants
    first = (in_two_parts(instants[:, :1]) - before).sum(-1).nan_to_num()
    gaps = torch.cat([first, instants.diff(dim=1).sum(-1)], 1)
    values, last = instants.detach().sum(-1), in_two_parts(instants[:, -1:]) if steps else before
    is_padding: Tensor | bool = False
    if lengths is not None and batch and steps:
        spans = lengths if len(instants) > 1 else lengths.amax(0, keepdim=True)
        is_padding = torch.arange(steps, device=like.device) >= spans[:, None]
        gaps, ends = select(~is_padding, gaps, 0.0), (lengths - 1).clamp(min=0)[:, None, None]
        last = in_two_parts(instants.expand(batch, -1, -1).take_along_dim(ends, 1))
        last = select(lengths > 0, last, before)
    _require_finite(times, values, is_padding, name)
    require(gaps >= 0, values, name, "times that never go backwards")
    return gaps, last[:, 0].expand(batch, 2)


def with_gap(inputs: GivenInputs | None, gaps: Tensor) -> Any:
    """What is no mapping is left for the check of the inputs to name."""
    return {**(inputs or {}), GAP: gaps} if isinstance(inputs, Mapping | None) else inputs


def timed(data: Arguments) -> Arguments:
    """For data with all their axes. With times, they gain the gaps and each series' `last_time`."""
    state, times = data.state, data.times
    before = state.instant if isinstance(state, TimedState) else None
    if times is None and before is not None:
        if data.y.shape[1]:
            raise ValueError("times: expected them, since `state` is from a call with times")
        times = data.y.new_zeros(0, dtype=torch.float64)
    if times is None:
        return data
    if state is not None and before is None:
        raise ValueError(
            "state: expected it to have a time, as that of a call with `times` has; give it one "
            "by `state.at(time)`"
        )
    gaps, last = gaps_of(times, data.y, data.lengths, before)
    return changed(data, inputs=with_gap(data.inputs, gaps), last_time=last)


def warn_if_timeless(record: Record, inputs: GivenInputs | None) -> None:
    if record.timed and not (isinstance(inputs, Mapping) and GAP in inputs):
        message = (
            "the layer was fitted at uneven times, and these data have none, so each step counts "
            'as one unit of time; give their `times`, or read them with frequency="uneven"'
        )
        advise(torch.tensor(False), message)


def inputs_ahead(data: Arguments, future_inputs: GivenInputs | None, times: Any, steps: int) -> Any:
    """With the gaps of a forecast at these `times`, for data that are `timed`."""
    if times is None:
        return future_inputs
    if data.last_time is None:
        raise ValueError("future_times: expected the past's `times` too")
    like = data.y.new_empty(len(data.y), steps, 0)
    return with_gap(future_inputs, gaps_of(times, like, None, data.last_time, "future_times")[0])
