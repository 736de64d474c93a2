"""Searches from several starting points at once, since a likelihood may have several maxima."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.base_objective import BaseObjective
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.maximisation import MAX_HESSIAN, maximise, positive_inverse
from torchbellman.fitting.parameters import Entry
from torchbellman.fitting.uncertainty import (
    rough_curvature,
    scale_from,
    typical_scale,
    usual_change,
)
from torchbellman.maths.linalg import diagonal, select

# How many searches run at a time. Each wave is for the sets that are still in doubt.
_WHERE_CHEAP, _OF_ANY_KIND, _IF_IN_DOUBT = [8, 24], [4, 12], [1, 3, 12]
# The standard error of a raw entry, such as a log sd, at a maximum that one search is enough for.
_SHARP = 0.4
# Searches end once a step promises less than this.
ROUGHLY = 1e-3
# Two log-likelihoods this near are one maximum. One this far below the best is no rival of it.
SAME, _NO_RIVAL = 0.05, 10.0
# How far the starts are spread: in raw units, and for entries that have units in standard errors.
_SPREAD, _STANDARD_ERRORS = 1.5, 3.0


class Explored(NamedTuple):
    """For each set: the best point, the number of rival maxima with it, and whether there is
    no more doubt of it, as when several searches have reached it."""

    x: Tensor
    maxima: Tensor
    is_confirmed: Tensor
    iterations: int


def spread_about(objective: BaseObjective, centres: list[Tensor], eps: float) -> Iterator[Tensor]:
    """Points evenly spread about the centres, in the same way for every series."""
    first, vector = centres[0], objective.vector
    has_units = ~vector.constrained & vector.where(lambda entry: entry.value is not None)
    spread = torch.full_like(first, _SPREAD)
    if has_units.any():
        scale = typical_scale(objective, Point(first, *objective(first)), eps)
        spread = torch.where(has_units, _STANDARD_ERRORS * scale, spread)
    spread = spread * (vector.free() & ~vector.frozen)
    engine = torch.quasirandom.SobolEngine(first.shape[1], scramble=True, seed=0)
    for centre in itertools.cycle(centres):
        uniform = engine.draw(1, dtype=torch.float64).clamp(0.01, 0.99).to(first)
        yield centre + spread * torch.special.ndtri(uniform)


def judged(points: Tensor, values: Tensor, iterations: int) -> Explored:
    """Both lead with (starts, sets). Among equals the earliest wins, such as of two signs."""
    gaps = (values - values.amin(0)).nan_to_num(torch.inf, torch.inf)
    ordered = gaps.sort(0).values
    rivals = (ordered.diff(dim=0) > SAME) & (ordered[1:] < _NO_RIVAL)
    chosen = (gaps < 5 * ROUGHLY).int().argmax(0)
    best = points[chosen, torch.arange(len(chosen), device=chosen.device)]
    return Explored(best, 1 + rivals.sum(0), (gaps < SAME).sum(0) != 1, iterations)


def _has_rivals_by_nature(entry: Entry) -> bool:
    """Periods and lag polynomials fit one rhythm or another, and a user's module may do so."""
    if entry.value is None or entry.name.endswith(("period", ".ma", "_ma")):
        return True
    own, count = entry.value.constraint, entry.shape.numel()
    return own.has_long_tail and count > 1 and not own.is_entrywise(len(entry.shape))


def _is_clear(objective: BaseObjective, point: Point, eps: float) -> Tensor:
    """The sets whose data leave no doubt about this maximum: it is far from every edge."""
    vector = objective.vector
    curvature = rough_curvature(objective, point, eps)
    scale = scale_from(curvature, point.x, vector) * ~vector.frozen
    errors = diagonal(positive_inverse(curvature, scale, scale.new_tensor(1e-6))).sqrt()
    is_sharp = ~vector.constrained | (errors < _SHARP * usual_change(point.x, vector))
    return is_sharp.all(1) & point.value.isfinite()


def explore(
    objective: BaseObjective,
    tried: list[Tensor],
    restarts: int | None,
    eps: float,
    limit: int,
    bar: Any,
) -> Explored:
    """From the first of `tried`, and from `restarts` other points; or as many as seem needed."""
    vector, free = objective.vector, int(objective.vector.free().sum())
    is_open = torch.ones(vector.sets, dtype=torch.bool, device=tried[0].device)
    if restarts == 0 or not free or (restarts is None and not 1 < free <= MAX_HESSIAN):
        return Explored(tried[0], is_open.long(), is_open, 0)
    if restarts is not None:
        waves = [restarts + 1]
    elif objective.takes_copies and objective.is_small:
        waves = _WHERE_CHEAP
    else:
        waves = _OF_ANY_KIND if any(map(_has_rivals_by_nature, vector.entries)) else _IF_IN_DOUBT
    if restarts is None and objective.is_filtered:  # Each search takes long.
        waves = waves[:-1]
    starts = itertools.chain(tried[:1], spread_about(objective, tried, eps))
    points, values, spent, is_clear = [], [], 0, ~is_open
    for count in waves:
        wave = [select(is_open, x, torch.nan) for x in itertools.islice(starts, count)]
        point, _, iterations = maximise(objective, torch.cat(wave), eps, limit // 4, bar, ROUGHLY)
        points.append(point.x.unflatten(0, (count, -1)))
        values.append(point.value.unflatten(0, (count, -1)))
        is_clear = _is_clear(objective, point, eps) if count == 1 else is_clear
        found = judged(torch.cat(points), torch.cat(values), spent := spent + iterations)
        found = found._replace(is_confirmed=found.is_confirmed | is_clear)
        if not (is_open := (found.maxima > 1) | ~found.is_confirmed).any():
            break
    return found
