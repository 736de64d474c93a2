"""The pieces of `engines.mode_search`, repeated by each lane until it has its own mode.

A round evaluates one trial point. If that rises enough, the next trial is a Newton step from it;
if not, it lies nearer to the last point that did.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.functions import is_finite
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import Node, constant, select, when
from torchbellman.compiler.tracing.unrolling import from_pieces, pieces_of
from torchbellman.engines.fused.traced import TracedDensity
from torchbellman.engines.mode_search import Mode, Search
from torchbellman.engines.problem import (
    BACKTRACKS,
    BACKTRACKS_WHEN_FIXED,
    SUFFICIENT_RISE,
    step_length,
)
from torchbellman.engines.solvers import Solver
from torchbellman.maths.evidence import Projection
from torchbellman.models.bound.observation import SmoothLikelihood

# No estimate of what a step leaves is trusted beyond this many squared standard deviations.
_SHORT = 1e-4


class _Progress(NamedTuple):
    """The trial must reach `floor` + `rise`. `last` is the slope of the step that led to it."""

    floor: Any = -math.inf
    rise: Any = 0.0
    last: Any = math.inf
    taken: Any = 0.0
    backtracks: Any = 0.0
    may_guess: Any = False
    converged: Any = False
    broken: Any = False
    goes_on: Any = True


def _nodes(*tensors: Tensor | bool) -> list[Node]:
    return [node for tensor in tensors for node in pieces_of(torch.as_tensor(tensor))]


def _number(node: Node) -> Tensor:
    return from_pieces([node], (1, 1))


def _bend(
    curvature: Node, theta: Node, spread: Node, move: Node, size: Node, tolerance: float
) -> tuple[Node, Node]:
    """For one dimension: the length that two more derivatives give a Newton step, and whether the
    error that it then leaves is within `tolerance`."""
    (slope,) = gradient(curvature, [theta])
    variance = spread * (1 / (1 + curvature * spread))
    third = (-0.5 * slope) * variance * move
    fourth = (gradient(slope, [theta])[0] * (-1 / 6)) * variance * (move * move)
    is_mild = abs(third) + abs(fourth) < 0.2
    length = select(is_mild, 1 + third + (2 * third * third + fourth), 1.0)
    # The next terms are at most the data's share of the precision times the cube of the relative
    # change in their curvature.
    share = variance * curvature
    change = 4 * third * third + 6 * abs(fourth * share)
    is_within = size * change * change * change <= (tolerance * share * share) * (
        tolerance * share * share
    )
    return length, is_mild & is_within & (size <= _SHORT)


def search(
    likelihood: SmoothLikelihood, prior: Projection, solver: Solver, tolerance: float
) -> Mode:
    pieces, shape = Search(likelihood, prior, solver, tolerance), prior.centre.shape
    start = _nodes(prior.centre, torch.zeros_like(prior.centre))
    size = len(start) // 2  # A vector is this many nodes.
    is_fixed = solver.steps is not None
    is_smooth = not isinstance(likelihood, TracedDensity) or (
        likelihood.traced_density.expression.is_smooth_in("state")
    )
    may_hurry = is_smooth and solver.damped and not is_fixed

    def one_round(carried: list[Node]) -> tuple[list[Node], Node]:
        trial, base = carried[: 2 * size], carried[2 * size : 4 * size]
        now = _Progress(*carried[4 * size :])
        theta, pull = from_pieces(trial[:size], shape), from_pieces(trial[size:], shape)
        point = pieces.expand(theta)
        step = pieces.direction(theta, pull, point)
        value, objective, slope, rounding, is_concave, is_small = _nodes(
            point.value,
            pieces.objective(point.value, theta, pull),
            step.slope,
            likelihood.rounding(theta, point),
            step.concave,
            pieces.is_negligible(theta, step, _number(now.last)),
        )
        change, squared, length = _nodes(step.theta, step.pull), abs(slope), constant(1.0)
        if may_hurry and shape[-1] == 1:
            assert point.curvature is not None
            curvature, spread = _nodes(point.curvature, prior.spread)
            length, is_enough = _bend(curvature, trial[0], spread, change[0], squared, tolerance)
            is_small |= is_enough
        elif may_hurry:
            # Convergence is quadratic, so the last two steps tell the size of the next.
            is_quick = squared * squared * squared <= (0.1 * tolerance * now.last) * (
                0.1 * tolerance * now.last
            )
            is_small |= is_quick & (squared <= tolerance) & (now.taken > 0)

        def instead(condition: Node, points: list[Node], progress: _Progress, usual: Any) -> Any:
            return when(condition, [*points, *progress], usual)

        moved = [here + length * part for here, part in zip(trial, change, strict=True)]
        rise, taken = SUFFICIENT_RISE * slope, now.taken + 1
        stepped = _Progress(
            objective - rounding, rise, squared, taken, 0.0, False, is_small, False, ~is_small
        )
        found: Any = [*moved, *trial, *stepped]
        is_broken = ~(is_finite(slope) & is_finite(value))
        is_spent = now.taken >= (solver.steps or solver.max_steps)
        is_stuck = is_broken | (is_small & ~is_concave) | (is_spent & ~is_small)
        found = instead(is_stuck, trial + trial, _Progress(broken=is_broken, goes_on=False), found)
        if pieces.may_guess:
            is_far = now.may_guess & ~_nodes(pieces.is_near(step))[0]
            *guess, is_better = _nodes(*pieces.guess(point.value))
            anew = map(select, [is_better] * len(found), [*guess, *guess, *_Progress()], found)
            found = when(is_far, list(anew), found)
        if solver.damped:
            rises = is_finite(objective) & (objective >= now.floor + now.rise)
            is_left = now.backtracks + 1 < (BACKTRACKS_WHEN_FIXED if is_fixed else BACKTRACKS)
            ratio = select(now.backtracks < 2, step_length(1), step_length(3) / step_length(2))
            nearer = [
                select(is_left, b + ratio * (t - b), b) for t, b in zip(trial, base, strict=True)
            ]
            retried = now._replace(
                rise=ratio * now.rise, backtracks=now.backtracks + 1, goes_on=is_left
            )
            found = instead(~rises & (now.floor > -math.inf), nearer + base, retried, found)
        return found[:-1], found[-1]

    found = graph.repeat([*start, *start, *_Progress(may_guess=True)[:-1]], one_round)
    end = _Progress(*found[4 * size :])
    theta, pull = found[:size], found[size : 2 * size]
    if is_fixed:
        theta = [select(end.broken, math.nan, node) for node in theta]
    return Mode(from_pieces(theta, shape), from_pieces(pull, shape), _number(end.converged))
