"""Rounds of L-BFGS, each with new scales, and a way off the plateaus near a zero variance."""

from typing import Any

import torch
from torch import Tensor

from torchbellman.fitting.lbfgs import Point, minimise
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.uncertainty import typical_scale

# Beyond this many parameters a Hessian is not worth its passes.
MAX_HESSIAN = 200
# A fit has converged when a further step promises less than this much log-likelihood.
GOOD_ENOUGH = 1e-3
_ROUNDS = 4


def best_of(objective: Objective, tried: list[Tensor]) -> tuple[Tensor, Tensor]:
    """For each set, the best of these points and its value."""
    values = objective.values(tried).nan_to_num(torch.inf, torch.inf)
    return torch.stack(tried)[values.argmin(0), torch.arange(len(tried[0]))], values.amin(0)


def _off_plateau(objective: Objective, point: Point, flat: Tensor) -> Point:
    """A variance that should be larger can slide so near zero that its log feels no slope."""
    if not flat.any():
        return point
    direction = -point.gradient.sign() * flat
    best, value = best_of(objective, [point.x + far * direction for far in (1, 2, 4, 6, 9, 13)])
    better = value < point.value - GOOD_ENOUGH
    best = torch.where(better[:, None], best, point.x)
    return Point(best, *objective(best)) if better.any() else point


def maximise(
    objective: Objective, x: Tensor, eps: float, limit: int, bar: Any
) -> tuple[Point, Tensor, int]:
    vector, point, iterations = objective.vector, Point(x, *objective(x)), 0
    free, active = vector.free(), point.value.isfinite()
    largest_move = torch.where(vector.constrained, 2.0, torch.inf)

    def keep_going(current: Point) -> bool:
        nonlocal iterations
        bar.set_postfix(log_likelihood=f"{-float(current.value.sum()):.3f}", refresh=False)
        bar.update()
        iterations += 1
        return iterations <= until

    # Each round starts afresh with new scales, until one brings nothing.
    for later in reversed(range(_ROUNDS)):
        # One slow series must not use up the iterations that the others' later rounds need.
        until = limit - later * (limit // (2 * _ROUNDS)) * (len(x) > 1)
        if free.sum() <= MAX_HESSIAN:
            scale = typical_scale(objective, point, vector, free, eps)
        else:
            scale = (1 + point.gradient.norm(dim=1, keepdim=True)).rsqrt() * free / 10
        before = point.value
        point, expected_rise = minimise(
            objective, point, scale, largest_move, active, eps, max(1e-10, eps), keep_going
        )
        flat = (
            vector.constrained & (point.gradient.abs() < 1e-2) & (point.gradient < 0) & (scale >= 1)
        )
        point = _off_plateau(objective, point, flat)
        active = active & (before - point.value > GOOD_ENOUGH)
        if not active.any() or iterations > limit:
            break
    return point, expected_rise, min(iterations, limit)
