"""Quantities that have a unit of time: their starting values, and the units of a summary."""

from typing import NamedTuple

import pandas as pd
from torch import Tensor

from torchbellman.fitting.parameters import Entry
from torchbellman.fitting.ranges import ByMemory
from torchbellman.inference.binding import Bound
from torchbellman.maths.timeline import after_first_to_last
from torchbellman.models.components.seasons import Cycle, noise_over
from torchbellman.models.components.trends import Trend
from torchbellman.models.quantities.durations import unit_for
from torchbellman.tables.table import Table
from torchbellman.tables.uneven import Instants


class Pace(NamedTuple):
    """The mean `gap` between observations and the `span` of a series, each (sets, 1)."""

    gap: Tensor
    span: Tensor

    @classmethod
    def of(cls, bound: Bound, sets: int) -> "Pace":
        seen = (~bound.y.isnan()).any(-1)
        spans = (bound.call.gaps()[..., 0, 0] * after_first_to_last(seen)).sum(1).reshape(sets, -1)
        counts = (seen.sum(1) - 1).clamp(min=0).reshape(sets, -1)
        # A set with fewer than two times goes by the others.
        usual = (spans.sum() / counts.sum()).nan_to_num() if spans.any() else spans.new_ones(())
        gap = (spans.sum(1) / counts.sum(1)).where(spans.any(1), usual)
        return cls(gap[:, None], spans.mean(1).maximum(2 * gap)[:, None])

    def memory(self, reach: float) -> Tensor:
        """A length from the gap, at a `reach` of zero, to the span at one."""
        return self.gap * (self.span / self.gap) ** reach


def power_of_time(holder: object, name: str) -> float:
    return dict(getattr(holder, "time_powers", ())).get(name, 0.0)


def _is_damping(entry: Entry) -> bool:
    return entry.name.endswith(".damping") and isinstance(entry.holder, Trend | Cycle)


def free_of_the_unit(entry: Entry) -> Entry:
    """As a search at uneven times moves it, unless a prior has given it a range."""
    if entry.range is None and entry.value is not None and _is_damping(entry):
        return entry._replace(range=ByMemory.of(entry.value))
    return entry


def in_readable_units(
    entry: Entry, values: dict[str, Tensor], error: Tensor, table: Table
) -> tuple[Tensor, Tensor, str]:
    """Its value and error, which for dates are in seconds; and the name of their new unit."""
    value, (prefix, _, name) = values[entry.name], entry.name.rpartition(".")
    clock, holder = table.clock, entry.holder
    usual = clock.usual if isinstance(clock, Instants) and clock.is_dated else None
    power = power_of_time(holder, name)
    if power == 1 and (usual is not None or name in getattr(holder, "written", ())):
        unit, seconds = unit_for(float(value.median()))
        return value / seconds, error / seconds, unit
    if usual is None or not (power or _is_damping(entry)):
        return value, error, ""
    unit, seconds = unit_for(usual / pd.Timedelta(1, "s"))
    if _is_damping(entry):
        return value**seconds, seconds * value ** (seconds - 1) * error, f"per {unit}"
    factor: Tensor | float = seconds**-power
    if isinstance(holder, Cycle) and isinstance(holder.damping, Tensor):
        damping = values.get(f"{prefix}.damping", holder.damping.detach()).to(value)
        factor = noise_over(damping, seconds).sqrt()[(..., *[None] * (value.ndim - damping.ndim))]
    return value * factor, error * factor, f"per {unit}" + (f"^{-power:g}" if power != -1 else "")
