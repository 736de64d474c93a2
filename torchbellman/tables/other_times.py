"""Times that are asked about, for a table of uneven ones: after its own, or among them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchbellman.inference.arguments import as_tensor
from torchbellman.models.call import GAP
from torchbellman.models.quantities.durations import Written, seconds_in
from torchbellman.tables.future import Future, future_inputs, times_in
from torchbellman.tables.table import Table
from torchbellman.tables.uneven import Instants, as_index

# The most times that a length of time is cut into.
_MOST_AHEAD = 200


def _clock_of(table: Table, name: str = "times") -> Instants:
    if not isinstance(table.clock, Instants):
        raise ValueError(
            f"{name}: the data are in whole steps, so nothing lies between them; give their "
            '`times`, or read them with frequency="uneven"'
        )
    return table.clock


def for_each_series(table: Table, times: Any) -> list[pd.Index]:
    """From times that all series share, or a row of them for each."""
    shape, count = np.shape(times), len(table.y)
    flat = as_index(times, _clock_of(table).times)
    if len(shape) > 2 or not len(flat) or (len(shape) == 2 and shape[0] not in (1, count)):
        raise ValueError(f"times: expected some, or a row for each of {count} series; got {shape}")
    each = shape[-1] if shape else 1
    return [flat[row * each :][:each] if len(flat) > each else flat for row in range(count)]


def _up_to(table: Table, horizon: Written) -> list[pd.Index]:
    """Even times over this length after each series' last, about as dense as its own."""
    clock, seconds = _clock_of(table, "steps"), seconds_in(horizon, "steps")
    if not clock.is_dated:
        raise ValueError(f"steps: {horizon!r} needs dates; for numbers, give the `times`")
    count = int(np.clip(round(seconds / (clock.usual / pd.Timedelta(1, "s"))), 1, _MOST_AHEAD))
    ahead = pd.to_timedelta(np.arange(1, count + 1) * seconds / count, "s")
    ahead = ahead.round("us").as_unit("us") if seconds > 1 else ahead  # Nanoseconds end in 2262.
    return [table.times(row)[-1] + ahead for row in range(len(table.y))]


def to_forecast(
    table: Table, steps: int | Written | None, times: Any, future: Future
) -> list[pd.Index] | None:
    """The times that a forecast is asked for, unless it is for a number of steps."""
    if times is not None and steps is not None:
        raise ValueError("forecast: expected either `steps` or `times`, got both")
    if isinstance(steps, Written):
        return _up_to(table, steps)
    if steps is None and times is None and table.is_uneven:
        times = times_in(table, future)
    return None if times is None else for_each_series(table, times)


def throughout(table: Table, series: int, count: int) -> pd.Index:
    """Even times from one series' first to its last."""
    own = table.times(series)
    if not len(own):
        return own
    return own[0] + pd.Index(np.linspace(0, 1, count)[1:-1]) * (own[-1] - own[0])


def lie_ahead(table: Table, times: list[pd.Index]) -> bool:
    """Whether each series could go on with its own."""
    pairs = enumerate(times)
    return all(table.times(row)[-1:].append(own).is_monotonic_increasing for row, own in pairs)


def _on_a_new_clock(table: Table, times: list[pd.Index], **changes: Any) -> Table:
    clock = Instants.of(times[0].append(times[1:]), [len(own) for own in times])
    return replace(table, clock=clock, starts=clock.starts, **changes)


def expecting(table: Table, times: list[pd.Index]) -> Table:
    """The same data, with these as the times of the steps ahead."""
    return _on_a_new_clock(table, [table.times(row).append(own) for row, own in enumerate(times)])


class Inserted(NamedTuple):
    """A table with further rows that have no y; and for each series, the steps of those."""

    table: Table
    steps: list[np.ndarray]


def _padded(rows: list[np.ndarray], device: torch.device) -> Tensor:
    return nn.utils.rnn.pad_sequence([torch.from_numpy(row) for row in rows], True).to(device)


def inserted(table: Table, times: list[pd.Index], given: Future, model: nn.Module) -> Inserted:
    """`given` has the inputs at these times. Without it, those of the next row hold before it."""
    steps, device, known = table.y.shape[1], table.y.device, {GAP, *table.calendar(model)}
    inputs = {name: value for name, value in table.inputs.items() if name not in known}
    new: Any = {}
    if given is not None:
        new = future_inputs(expecting(table, times), given, len(times[0]), model)
    lacking = [name for name, value in inputs.items() if value.shape[1] > 1 and name not in new]
    merged, places, sources, nearest = [], [], [], []
    for row, asked in enumerate(times):
        own = table.times(row)
        both, count = own.append(asked), len(own)
        following = both[:count].searchsorted(both[count:])
        if lacking and (following == count).any():
            raise ValueError(f"inputs: expected {lacking} at the times after the data's last")
        order = both.argsort(kind="stable")
        merged.append(both[order])
        places.append(order.argsort()[count:])
        # Each row comes from a step of the table, or from one of the new ones after those.
        sources.append(np.concatenate([np.arange(count), steps + np.arange(len(asked))])[order])
        nearest.append(np.concatenate([np.arange(count), following.clip(max=count - 1)])[order])
    series, source = torch.arange(len(times), device=device)[:, None], _padded(sources, device)
    lengths = torch.tensor([len(own) for own in merged], device=device)
    is_old = (source < steps) & (torch.arange(source.shape[1], device=device) < lengths[:, None])
    y = table.y[series, source.clamp(max=steps - 1)].masked_fill(~is_old[..., None], torch.nan)
    for name, value in inputs.items():
        old = value.expand(len(series), steps, *value.shape[2:])
        if name in new:
            added = as_tensor(new[name], name, device).to(old)
            added = added.expand(len(series), len(times[0]), *old.shape[2:])
            inputs[name] = torch.cat([old, added], 1)[series, source]
        elif value.shape[1] > 1:
            inputs[name] = old[series, _padded(nearest, device)]
    whole = _on_a_new_clock(table, merged, y=y, lengths=lengths, inputs=inputs, adjustments=())
    whole.inputs[GAP] = whole.gaps()
    return Inserted(whole, places)
