"""The one check for results that the data do not determine, on every route to a forecast or score.

What the data have left open is changed, and the result found again: the default start is made twice
as wide, and the parameters that the fit never felt are moved. A result that follows is theirs.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.identification import identify
from torchbellman.inference.binding import Bound, Model, with_start
from torchbellman.reports.curves import Curves
from torchbellman.tables.table import Table

# The start decides a signal that it moves by this many standard deviations. That matters if the
# band is wider than this share of the range of the series' data.
_FOLLOWS, _MATTERS = 0.5, 0.5
# A band or a score this many times that range says nothing; nor does one of this share of it.
_ABSURD, _VANISHING = 30.0, 1e-9
_LARGEST = 1e30


class Doubt(NamedTuple):
    """`where` is (series, time, columns)."""

    cause: str
    where: Tensor


def data_range(y: Tensor) -> Tensor:
    """Of each series and column, (batch, 1, columns); for a constant one its size, or else one."""
    padded = torch.cat([y, torch.full_like(y[:, :1].sum(1, keepdim=True), torch.nan)], 1)
    high, low = [
        side * (side * padded).nan_to_num(-torch.inf).amax(1, keepdim=True) for side in (1, -1)
    ]
    size = torch.where(high.isfinite() & (high != 0), high.abs(), 1.0)
    return torch.where(high > low, high - low, size)


def without_overflow(values: Tensor, scale: Tensor) -> Tensor:
    return torch.where(values.abs() < _LARGEST * scale.clamp(min=1), values, torch.nan)


def _widened(bound: Bound) -> Bound:
    return with_start(bound, bound.start._replace(width=2 * bound.start.width, diffuse=None))


def _with_idle_moved(model: Model) -> Model | None:
    offsets = torch.zeros(sum(own.numel() for own in model.parameters()), dtype=torch.float64)
    idle = list(model.record.idle)
    if not idle or max(idle) >= len(offsets):
        return None
    offsets[idle] = 1.0
    return model.shifted(offsets)


def _movement(found: Curves, other: Curves) -> Tensor:
    """In standard deviations of the signal, beyond its rounding."""
    moved = (other.signal - found.signal).abs() + (other.signal_sd - found.signal_sd).abs()
    return (moved - 1e-9 * found.signal.abs()) / found.signal_sd


def of_the_model(
    bound: Bound,
    found: Curves,
    find: Callable[[Bound], Curves],
    bind: Callable[[Model], Bound],
    width: Tensor | None = None,
) -> list[Doubt]:
    """For what `find` has `found` from `bound`. `width` is the result's, if that differs."""
    doubts, every = [], bound.y.shape[2] // found.centre.shape[2]

    def for_columns(values: Tensor) -> Tensor:
        return values.repeat_interleave(every, -1)

    own = for_columns(found.upper - found.lower)
    matters = ~((own if width is None else own.minimum(width)) < _MATTERS * data_range(bound.y))
    is_flat = bound.start.diffuse is not None
    has_start = bound.start.root is not None and matters.any()
    if has_start and (not is_flat or identify(bound).unknown.any()):
        follows = for_columns(~(_movement(found, find(_widened(bound))) < _FOLLOWS))
        doubts.append(
            Doubt("come from the start's prior, and not from the data", follows & matters)
        )
    if (moved := _with_idle_moved(bound.model)) is not None:
        follows = for_columns(_movement(found, find(bind(moved))) > 1e-6)
        doubts.append(Doubt("depend on parameters of which the data say nothing", follows))
    return doubts


def of_the_width(y: Tensor, width: Tensor, centre: Tensor | None = None) -> list[Doubt]:
    """Growth may take the `centre` of a forecast beyond the data y, and its interval with it."""
    scale = data_range(y)
    allowed = scale
    if centre is not None:
        growth = (without_overflow(centre, scale) - y.nanmean(1, keepdim=True)).abs()
        allowed = scale.maximum(growth.nan_to_num(0.0, 0.0))
    return [Doubt("are far wider than the data", ~(width <= _ABSURD * allowed))]


def of_the_fit(bound: Bound, lower: Tensor, upper: Tensor) -> list[Doubt]:
    """For intervals from a fit that has left no noise, or had no values to learn it from."""
    model, scale = bound.model, data_range(bound.y).maximum(1e-4 * upper.abs())
    if not model.record.spare:
        return []
    is_count = (lower == upper) & (lower.frac() == 0) & (not model.observation.is_located)
    is_thin = (upper - lower < _VANISHING * scale) & ~is_count
    doubts = [Doubt("have no width, since the model fits the data exactly", is_thin)]
    if min(model.record.spare) < 0 and not model.record.pooled:
        spare = torch.tensor(model.record.spare, device=lower.device)
        spare = spare if len(spare) == 1 else bound.call.for_batch(spare, "the layer")
        is_short = (spare < 0)[:, None, None].expand_as(lower)
        doubts.insert(0, Doubt("rest on more estimates than there were values", is_short))
    return doubts


def is_astray(y: Tensor, mean: Tensor, median: Tensor, upper: Tensor) -> Tensor:
    """Whether a far tail makes up the `mean`: it lies above its own interval, and far above."""
    growth = (median - y.nanmean(1, keepdim=True)).abs().nan_to_num(0.0, 0.0)
    return ~mean.isfinite() | ((mean > upper) & (mean - median > data_range(y).maximum(growth)))


def say_unbounded(table: Table, series: Tensor, what: str) -> None:
    """Warn, naming the flagged `series`, if there are any."""
    flagged = series.nonzero()[:, 0].tolist()
    if flagged:
        where = "" if table.series is None else f" in {table.name_series(flagged)}"
        warnings.warn(
            f"the data leave the state unbounded{where}: {what}. More data, fewer components or "
            "an InitialState would bound it",
            RuntimeWarning,
            stacklevel=6,
        )


def means_or_medians(
    model: Model, table: Table, astray: Tensor, mean: Tensor, median: Tensor
) -> Tensor:
    what = "a far tail makes up some forecasts' means"
    if model.allows("medians"):
        what += ', so their medians are given instead (adjust={"medians": False} keeps them)'
        mean = torch.where(astray, median, mean)
    say_unbounded(table, astray.flatten(1).any(1), what)
    return mean


def warn_of(table: Table, doubts: list[Doubt], results: str, ahead: bool = False) -> Tensor:
    """Name each doubt about these `results`, where no earlier one holds; and give them together."""
    flagged = torch.zeros((), dtype=torch.bool)
    for cause, where in doubts:
        if (new := where & ~flagged).any():
            series, step, _ = new.nonzero()[0].tolist()
            first = table.place(series, step + ahead * int(table.lengths[series]))
            say_unbounded(table, new.flatten(1).any(1), f"some {results} {cause}, first at {first}")
        flagged = flagged | where
    return flagged
