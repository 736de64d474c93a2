"""Rounds of L-BFGS, each from the curvature at its start, and a way off the plateaus at an edge."""

from typing import Any

import torch
from torch import Tensor

from torchbellman.fitting.base_objective import BaseObjective
from torchbellman.fitting.lbfgs import Point, minimise
from torchbellman.fitting.uncertainty import rough_curvature, scale_from
from torchbellman.maths.linalg import diagonal, eigen, identity_like, select, symmetrise

# Beyond this many parameters a Hessian is not worth its passes.
MAX_HESSIAN = 200
# A fit has converged when a further step promises less than this much log-likelihood.
GOOD_ENOUGH = 1e-3
_ROUNDS = 8
# The least eigenvalue of the scaled curvature that is believed: far from a maximum, and near one.
_WHEN_FAR, _WHEN_NEAR = 0.2, 1e-6
# The log-likelihood that a step off a plateau aims to gain, and the least that it must.
_AIM, _LEAST_GAIN = 1e-2, 1e-5


def best_of(objective: BaseObjective, tried: list[Tensor]) -> tuple[Tensor, Tensor]:
    """For each row, the best of these points and its value."""
    values = objective.values(tried)
    return torch.stack(tried)[values.argmin(0), torch.arange(len(tried[0]))], values.amin(0)


def _across_plateau(
    objective: BaseObjective, point: Point, curvature: Tensor, tolerance: float
) -> Point | None:
    """Near zero, a variance's log feels hardly any slope, and steps of the usual size get nowhere.

    The likelihood is there linear in the variance, so the slope that is left tells how far it is to
    the edge, or back to where it is felt. The same holds at the edge of any other range.
    """
    slope, vector = point.gradient, objective.vector
    size, is_flat = slope.abs().clamp(min=1e-300), vector.constrained & (slope.abs() < _AIM)
    # It is 2 for the log of a standard deviation, and 1 for that of a distance to the edge.
    rate = curvature / size
    goes_back = is_flat & (curvature < 0) & (curvature > -1)
    goes_on = is_flat & (rate > 0.9) & (rate < 2.1) & (size > tolerance) & ~vector.has_long_tail
    if not (goes_back | goes_on).any():
        return None
    on = torch.where(goes_on, (10 * size / tolerance).log() / rate, 0.0)
    reach = (_AIM / size).log()
    back = [(reach / own + more).clamp(min=1) for own in (2, 1) for more in (-3, -1, 0, 1, 3)]
    tried = [select(goes_on.any(1), point.x - slope.sign() * on, torch.nan)]
    for k, step in enumerate(back):
        x = torch.where(vector.has_long_tail, point.x / 2 ** (k + 1), point.x - slope.sign() * step)
        tried.append(select(goes_back.any(1), torch.where(goes_back, x, point.x), torch.nan))
    best, value = best_of(objective, tried)
    if not (better := value < point.value - min(tolerance, _LEAST_GAIN)).any():
        return None
    return Point(best := select(better, best, point.x), *objective(best))


def positive_inverse(curvature: Tensor, scale: Tensor, least: Tensor) -> Tensor:
    """The inverse of the curvature, made positive, with the diagonal that `scale` stands for."""
    eye = identity_like(curvature)
    scaled = symmetrise(curvature * scale[..., None] * scale[..., None, :]).nan_to_num(0, 0, 0)
    values, vectors = eigen(scaled.clamp(-1, 1) * (1 - eye) + eye)
    root = scale[..., None] * vectors * values.abs().maximum(least.to(values)).rsqrt()[..., None, :]
    return root @ root.mT


def _survey(
    objective: BaseObjective,
    point: Point,
    active: Tensor,
    eps: float,
    tolerance: float,
    is_first: bool,
) -> tuple[Point, Tensor]:
    """The point from which a round begins, and its metric."""
    vector, free = objective.vector, objective.vector.free()
    if free.sum() > MAX_HESSIAN:
        return point, free / (100 + 100 * point.gradient.norm(dim=1, keepdim=True))

    def curvature_of(own: Point) -> Tensor:
        return rough_curvature(objective, own._replace(x=select(active, own.x, torch.nan)), eps)

    curvature = curvature_of(point)
    if (moved := _across_plateau(objective, point, diagonal(curvature), tolerance)) is not None:
        point, curvature = moved, curvature_of(moved)
    is_moving = ~vector.frozen.repeat(len(active) // vector.sets, 1)
    scale = scale_from(curvature, point.x, vector) * is_moving
    is_far = ((point.gradient * scale).abs() > 1).any(1, keepdim=True) & is_first
    return point, positive_inverse(curvature, scale, torch.where(is_far, _WHEN_FAR, _WHEN_NEAR))


def maximise(
    objective: BaseObjective, x: Tensor, eps: float, limit: int, bar: Any, tolerance: float = 1e-10
) -> tuple[Point, Tensor, int]:
    """Where each row ends, the rise that its next step promises, and the iterations taken.

    `eps` is the relative precision of the values, and `tolerance` a rise not worth a step.
    """
    vector, point, iterations = objective.vector, Point(x, *objective(x)), 0
    active, expected_rise = point.value.isfinite(), torch.zeros_like(point.value)
    tolerance = max(tolerance, eps)
    lowest = vector.lowest.repeat(len(x) // vector.sets, 1)

    def largest_move(here: Tensor) -> Tensor:
        return torch.where(vector.constrained, 2 + vector.has_long_tail * here.abs() / 2, torch.inf)

    def keep_going(current: Point) -> bool:
        nonlocal iterations
        best = current.value.unflatten(0, (-1, vector.sets)).amin(0)
        bar.set_postfix(log_likelihood=f"{-float(best.sum()):.3f}", refresh=False)
        bar.update()
        iterations += 1
        return iterations <= until

    # Each round starts afresh, until one brings nothing.
    for later in reversed(range(_ROUNDS)):
        # One slow series must not use up the iterations that the others' later rounds need.
        until = limit - later * (limit // (_ROUNDS + 1))
        before = point
        point, metric = _survey(objective, point, active, eps, tolerance, not iterations)
        point, promise = minimise(
            objective, point, metric, largest_move, active, eps, tolerance, keep_going
        )
        point = point._replace(x=point.x.maximum(lowest))
        expected_rise = torch.where(active, promise, expected_rise)
        active = active & ((before.value - point.value > GOOD_ENOUGH) | (iterations > until))
        if not active.any() or iterations > limit:
            break
    return point, expected_rise, min(iterations, limit)
