"""Searches from several starting points at once, since a likelihood may have several maxima."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.maximisation import MAX_HESSIAN, maximise
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.uncertainty import typical_scale
from torchbellman.maths.linalg import select

# The starts that come first: where they cost little more than one, and elsewhere.
_CHEAP, _DEAR = 8, 4
# Where those end at different maxima, this many times as many follow.
_MORE = 3
# Searches end once a step promises less than this.
_ROUGHLY = 1e-3
# Two log-likelihoods this near are one maximum. One this far below the best is no rival of it.
_SAME, _NO_RIVAL = 0.05, 10.0
# How far the starts are spread: in raw units, and for entries that have units in standard errors.
_SPREAD, _STANDARD_ERRORS = 1.5, 3.0


class Explored(NamedTuple):
    """For each set: the best point, the number of rival maxima with it, and whether several
    searches have reached it."""

    x: Tensor
    maxima: Tensor
    is_confirmed: Tensor
    iterations: int


def _scattered(objective: Objective, centres: list[Tensor], count: int, eps: float) -> list[Tensor]:
    """Evenly spread about the `centres`, in the same way for every series."""
    vector, first = objective.vector, centres[0]
    has_units = ~vector.constrained & vector.where(lambda entry: entry.value is not None)
    spread = torch.full_like(first, _SPREAD)
    if has_units.any():
        scale = typical_scale(objective, Point(first, *objective(first)), eps)
        spread = torch.where(has_units, _STANDARD_ERRORS * scale, spread)
    spread = spread * (vector.free() & ~vector.frozen)
    engine = torch.quasirandom.SobolEngine(first.shape[1], scramble=True, seed=0)
    normal = torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(0.01, 0.99))
    return [centres[k % len(centres)] + spread * own.to(first) for k, own in enumerate(normal)]


def _judged(points: Tensor, values: Tensor, iterations: int) -> Explored:
    """Both lead with (starts, sets). Among equals the earliest wins, such as of two signs."""
    gaps = (values - values.amin(0)).nan_to_num(torch.inf, torch.inf)
    ordered = gaps.sort(0).values
    rivals = (ordered.diff(dim=0) > _SAME) & (ordered[1:] < _NO_RIVAL)
    chosen = (gaps < 5 * _ROUGHLY).int().argmax(0)
    best = points[chosen, torch.arange(len(chosen), device=chosen.device)]
    return Explored(best, 1 + rivals.sum(0), (gaps < _SAME).sum(0) > 1, iterations)


def explore(
    objective: Objective,
    tried: list[Tensor],
    restarts: int | None,
    eps: float,
    limit: int,
    bar: Any,
) -> Explored:
    """From the first of `tried`, and from `restarts` other points; or as many as seem needed."""
    free, ones = (
        int(objective.vector.free().sum()),
        torch.ones_like(tried[0][:, 0], dtype=torch.long),
    )
    if restarts == 0 or not free or (restarts is None and not 1 < free <= MAX_HESSIAN):
        return Explored(tried[0], ones, ones.bool(), 0)
    is_cheap = objective.takes_copies and objective.is_small
    first = (_CHEAP if is_cheap else _DEAR) if restarts is None else restarts + 1
    waves = [first, _MORE * first] if restarts is None else [first]
    starts = tried[:1] + _scattered(objective, tried, sum(waves) - 1, eps)
    points, values, spent, is_open = [], [], 0, ones.bool()
    for count in waves:
        wave, starts = [select(is_open, x, torch.nan) for x in starts[:count]], starts[count:]
        point, _, iterations = maximise(objective, torch.cat(wave), eps, limit // 3, bar, _ROUGHLY)
        points.append(point.x.unflatten(0, (count, -1)))
        values.append(point.value.unflatten(0, (count, -1)))
        found = _judged(torch.cat(points), torch.cat(values), spent := spent + iterations)
        if not (is_open := (found.maxima > 1) | ~found.is_confirmed).any():
            break
    return found
