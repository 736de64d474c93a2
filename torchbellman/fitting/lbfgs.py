"""L-BFGS for a batch of independent problems, each with a line search of its own.

`torch.optim.LBFGS` would couple them through one step length and one curvature estimate.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.linalg import dot, matvec, select

Function = Callable[[Tensor], tuple[Tensor, Tensor]]
_HISTORY = 30
_TRIALS = 25
# A problem that falls by less than this in so many iterations is creeping along a ridge.
_CREEP, _STRETCH = 1e-5, 25


class Point(NamedTuple):
    x: Tensor
    value: Tensor
    gradient: Tensor

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        return Point(
            *[select(chosen, own, theirs) for own, theirs in zip(self, other, strict=True)]
        )


def _direction(
    gradient: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]], metric: Tensor
) -> Tensor:
    shares = []
    for step, change, rate in reversed(history):
        shares.append(rate * dot(step, gradient)[:, None])
        gradient = gradient - shares[-1] * change
    direction = matvec(metric, gradient) if metric.ndim == 3 else metric * gradient
    for (step, change, rate), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - rate * dot(change, direction)[:, None]) * step
    return -direction


def _line_search(
    objective: Function,
    start: Point,
    direction: Tensor,
    longest: Tensor,
    active: Tensor,
    noise: Tensor,
) -> tuple[Point, Tensor]:
    """A point that meets the weak Wolfe conditions, or else descends; and where there is one."""
    slope = dot(start.gradient, direction)
    best, found, done = start, torch.zeros_like(active), ~active
    low, high, length = (
        torch.zeros_like(slope),
        torch.full_like(slope, torch.inf),
        longest.clamp(max=1),
    )
    for _ in range(_TRIALS):
        x = select(done, best.x, start.x + length[:, None] * direction)
        trial = Point(x, *objective(x))
        trial_slope = dot(trial.gradient, direction)
        # Once the fall drowns in rounding, the slope still shows whether the step overshot.
        level = (trial.value <= start.value + noise) & (trial_slope <= -0.8 * slope)
        descends = ((trial.value <= start.value + 1e-4 * length * slope) | level) & ~done
        best, found = trial.where(descends, best), found | descends
        done = done | (descends & ((trial_slope >= 0.9 * slope) | (length >= longest)))
        low, high = torch.where(descends, length, low), torch.where(descends, high, length)
        length = torch.where(
            high.isinf(), torch.minimum(4 * length, longest), low + (high - low) / 3
        )
        if (done := done | (-slope * (high - low) < noise / 100)).all():
            break
    return best, found


def minimise(
    objective: Function,
    start: Point,
    metric: Tensor,
    largest_move: Callable[[Tensor], Tensor],
    active: Tensor,
    eps: float,
    tolerance: float,
    keep_going: Callable[[Point], bool],
) -> tuple[Point, Tensor]:
    """The minima, and the fall that the next step still promises.

    `metric` is a first guess at the inverse Hessian, or at its diagonal. `largest_move` limits a
    step of each coordinate.
    `keep_going` is asked before each iteration.
    """
    point = start
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)
    idle, milestone, count = torch.zeros_like(start.value), start.value, 0
    while True:
        direction = _direction(point.gradient, history, metric)
        promise = -dot(point.gradient, direction)
        active = active & (promise > tolerance) & (idle < 5)
        if not active.any() or not keep_going(point):
            return point, promise
        longest = (largest_move(point.x) / direction.abs()).amin(1)
        noise = 100 * eps * (1 + point.value.abs()) + 100 * tolerance
        new, found = _line_search(objective, point, direction, longest, active, noise)
        step, change = new.x - point.x, new.gradient - point.gradient
        bend = dot(step, change)[:, None]
        history.append((step, change, torch.where(bend > 0, 1 / bend, 0.0)))
        idle = torch.where(point.value - new.value > noise / 100, 0.0, idle + 1)
        point, active, count = new, active & found, count + 1
        if count % _STRETCH == 0:
            active, milestone = active & (milestone - point.value > _CREEP), point.value
