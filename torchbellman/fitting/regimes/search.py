"""Searches among the many maxima of a likelihood with regimes."""

import itertools

import torch
from torch import Tensor

from torchbellman.fitting.maximisation import maximise
from torchbellman.fitting.options import Options
from torchbellman.fitting.regimes import health
from torchbellman.fitting.regimes.objective import SwitchingObjective
from torchbellman.fitting.regimes.order import in_order
from torchbellman.fitting.restarts import ROUGHLY, SAME, Explored, judged, spread_about
from torchbellman.inference.adjustments import Adjustment
from torchbellman.maths.linalg import select
from torchbellman.switching import SwitchingLayer

# How many searches run at a time. The later wave is for the sets that are still in doubt.
_WHERE_CHEAP, _SIDE_BY_SIDE, _IN_TURN = [32, 32], [8, 16], [6, 8]


def _without_false_maxima(objective: SwitchingObjective, points: Tensor, values: Tensor) -> Tensor:
    """Infinity for those that beat all true ones, in the sets that have a true one.

    `points` and `values` lead with (starts, sets).
    """
    left = values
    for _ in points:
        best = judged(points, left, 0).x
        is_false = health.examine(*objective.run_at(best), objective.vector).is_false.any(1)
        if not (is_false := is_false & left.isfinite().any(0)).any():
            break
        left = left.masked_fill(is_false & (left < left.amin(0) + SAME), torch.inf)
    return torch.where(left.isfinite().any(0), left, values)


def explore(
    objective: SwitchingObjective, centres: list[Tensor], how: Options
) -> tuple[Explored, list[Adjustment]]:
    """From each of the `centres`, and then from points spread about them."""
    waves = _WHERE_CHEAP if objective.is_small else _SIDE_BY_SIDE
    waves = waves if objective.takes_copies else _IN_TURN
    waves = waves if how.restarts is None else [how.restarts + 1]
    starts = itertools.chain(centres, spread_about(objective, centres, objective.eps))
    is_open = torch.ones(objective.vector.sets, dtype=torch.bool, device=centres[0].device)
    points, values, spent = [], [], 0
    # A kernel is checked at its first use, which a false maximum would leave with no digits.
    objective.run_at(centres[0])
    for count in waves:
        wave = torch.cat([select(is_open, x, torch.nan) for x in itertools.islice(starts, count)])
        ends, _, iterations = maximise(
            objective, wave, objective.eps, how.limit // 4, how.bar, ROUGHLY
        )
        points.append(ends.x.unflatten(0, (count, -1)))
        values.append(ends.value.unflatten(0, (count, -1)))
        true = reached = torch.cat(values)
        if objective.model.allows("false_regimes") and len(reached) > 1:
            true = _without_false_maxima(objective, torch.cat(points), reached)
        found = judged(torch.cat(points), true, spent := spent + iterations)
        if not (is_open := ~found.is_confirmed).any():
            break
    if how.restarts == 0:
        found = found._replace(is_confirmed=torch.ones_like(is_open))
    if not (is_passed := true.amin(0) > reached.amin(0)).any():
        return found, []
    what, why = "a higher maximum is passed over", "one of its regimes fits only single values"
    where = is_passed if len(is_passed) > 1 else None
    return found, [Adjustment.by_rule("false_regimes", what, why, where)]


def ordered(
    layer: SwitchingLayer, objective: SwitchingObjective, x: Tensor, how: Options
) -> tuple[Tensor, list[Adjustment]]:
    """With the regimes in order, where that is the same maximum. Priors, fixed values or the zeros
    among the chances may tie each regime to its place."""
    vector = objective.vector
    if not (how.from_data and objective.model.allows("regime_order")):
        return x, []
    moved, keys = in_order(layer, vector, x)
    if (moved != x).any():
        if layer.follows_inputs("probabilities"):  # Its module has yet to follow the regimes.
            moved = maximise(objective, moved, objective.eps, how.limit // 4, how.bar, ROUGHLY)[0].x
        before, after = objective.values([x, moved])
        is_kept = (after < before + SAME) & (in_order(layer, vector, moved).x == moved).all(1)
        x, keys = select(is_kept, moved, x), keys if is_kept.all() else []
    what, why = f"the regimes are numbered by rising {' and '.join(keys)}", "any order fits as well"
    return x, [Adjustment.by_rule("regime_order", what, why)] if keys else []
