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
_HISTORY = 40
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


class _LineSearch(NamedTuple):
    """For a point along `direction` that meets the weak Wolfe conditions, or else descends.

    The `length` to try next lies between `low`, which descends, and `high`, which does not.
    """

    direction: Tensor
    slope: Tensor
    longest: Tensor
    length: Tensor
    low: Tensor
    high: Tensor
    trials: Tensor

    @classmethod
    def along(cls, direction: Tensor, gradient: Tensor, largest_move: Tensor) -> "_LineSearch":
        slope, longest = dot(gradient, direction), (largest_move / direction.abs()).amin(1)
        zeros = torch.zeros_like(slope)
        return cls(direction, slope, longest, longest.clamp(max=1), zeros, zeros + torch.inf, zeros)

    def after(
        self, start: Point, trial: Point, noise: Tensor
    ) -> tuple["_LineSearch", Tensor, Tensor]:
        """What is left of the search, whether this `trial` descends, and whether it is over."""
        slope, length, trial_slope = self.slope, self.length, dot(trial.gradient, self.direction)
        # Once the fall drowns in rounding, the slope still shows whether the step overshot.
        level = (trial.value <= start.value + noise) & (trial_slope <= -0.8 * slope)
        descends = (trial.value <= start.value + 1e-4 * length * slope) | level
        is_over = descends & ((trial_slope >= 0.9 * slope) | (length >= self.longest))
        low, high = length.where(descends, self.low), self.high.where(descends, length)
        length = torch.where(high.isinf(), self.longest.minimum(4 * length), low + (high - low) / 3)
        is_over |= (-slope * (high - low) < noise / 100) | (self.trials + 1 >= _TRIALS)
        left = self._replace(length=length, low=low, high=high, trials=self.trials + 1)
        return left, descends, is_over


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
    step of each coordinate. `keep_going` is asked whenever the foremost problem has taken a step.
    No problem waits for another's line search: each call of the objective serves them all.
    """
    if not start.x.shape[1]:
        return start, torch.zeros_like(start.value)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)

    def search_from(point: Point) -> _LineSearch:
        direction = _direction(point.gradient, history, metric)
        return _LineSearch.along(direction, point.gradient, largest_move(point.x))

    point, best, search, milestone = start, start, search_from(start), start.value
    idle, steps, foremost = torch.zeros_like(start.value), torch.zeros_like(start.value), 0
    while (active := active & (-search.slope > tolerance) & (idle < 5)).any():
        if steps.max() >= foremost:
            foremost += 1
            if not keep_going(point):
                break
        x = select(active, point.x + search.length[:, None] * search.direction, point.x)
        trial = Point(x, *objective(x))
        noise = 100 * eps * (1 + point.value.abs()) + 100 * tolerance
        search, descends, is_over = search.after(point, trial, noise)
        best, is_over = trial.where(descends & active, best), is_over & active
        if not is_over.any():
            continue
        new = best.where(is_over, point)
        step, change = new.x - point.x, new.gradient - point.gradient
        bend = dot(step, change)[:, None]
        history.append((step, change, torch.where(bend > 0, 1 / bend, 0.0)))
        idle = torch.where(point.value - new.value > noise / 100, 0.0, idle + is_over)
        active, point, steps = active & ~(is_over & (search.low == 0)), new, steps + is_over
        fresh = zip(search_from(point), search, strict=True)
        search = _LineSearch._make(select(is_over, own, other) for own, other in fresh)
        is_due = is_over & (steps % _STRETCH == 0)
        active = active & ~(is_due & (milestone - point.value <= _CREEP))
        milestone = point.value.where(is_due, milestone)
    return point, -search.slope
