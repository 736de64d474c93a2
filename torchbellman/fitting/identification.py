"""Which states the data pin down, and which series say nothing of a variance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.inference.binding import Bound
from torchbellman.inference.whole_series import has_scalar_signals
from torchbellman.maths.linalg import identity, matmul, select
from torchbellman.maths.timeline import split_in_time
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.densities.formulas import SCORE

# A part of a row below this share of its terms is rounding.
_ROUNDING = 1e-9


class Identification(NamedTuple):
    """How the data pin down the states that have no stationary law, by rank alone.

    Attributes:
        steps: Where y sees a direction that no earlier y has, and so has no prediction.
        rank: How many directions each series pins down.
        unknown: Which of the layer's states are left open, (batch, states).
    """

    steps: Tensor
    rank: Tensor
    unknown: Tensor


def _observed_rows(bound: Bound) -> Tensor:
    """What each observation sees of the state, (batch, time, signals, states)."""
    likelihood, size = bound.problem.likelihood, bound.problem.dynamics.size
    if isinstance(likelihood, GaussianLikelihood | SignalLikelihood):
        seen, rows = ~likelihood.y.isnan(), likelihood.design
        if isinstance(likelihood, SignalLikelihood) and likelihood.normalised:
            rows = likelihood.columns.normalise(torch.zeros_like(likelihood.y), rows)[1]
            rows = rows * (rows.abs() > _ROUNDING * likelihood.design.abs())
        return rows * seen[..., None]
    rows = likelihood.one_by_one()[0].row if has_scalar_signals(bound) else identity(size, bound.y)
    return rows * (~bound.y.isnan()).any(-1)[..., None, None]


@torch.no_grad()
def identify(bound: Bound) -> Identification:
    problem, root, size = bound.problem, bound.start.root, bound.problem.dynamics.size
    steps = torch.zeros(problem.batch, problem.steps, dtype=torch.bool, device=bound.y.device)
    rank = torch.zeros(problem.batch, dtype=torch.long, device=steps.device)
    if root is None or not steps.numel():
        return Identification(
            steps, rank, steps.new_zeros(problem.batch, size - bound.model.extra_states)
        )
    # `whole` is the start carried through time, and `left` the part of it that no y has seen.
    whole = left = root.expand(problem.batch, -1, -1, -1)
    wanted, ones = (root != 0).any(-2).sum((1, 2)), [1] * problem.steps
    matrices, padding = (
        problem.dynamics.linearise(problem.mean.expand(problem.batch, problem.steps, -1)).matrix,
        problem.padding(),
    )
    for t, (matrix, rows) in enumerate(
        zip(split_in_time(matrices, ones), _observed_rows(bound).split(1, 1), strict=True)
    ):
        moved = matmul(matrix, whole), matmul(matrix, left)
        scale = moved[0].abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
        held = steps.new_zeros(1) if padding is None else padding[:, t]
        whole, left = [
            select(~held, new / scale, old) for new, old in zip(moved, (whole, left), strict=True)
        ]
        for row in rows.split(1, -2):
            seen = matmul(row, left)
            norm = seen.norm(dim=-1, keepdim=True)
            new = (
                norm > _ROUNDING * matmul(row.abs(), whole.abs()).norm(dim=-1, keepdim=True)
            ).flatten() & (rank < wanted)
            unit = select(new, seen / norm, 0.0)
            left, rank = left - matmul(matmul(left, unit.mT), unit), rank + new
            steps[:, t] |= new
        if (rank == wanted).all():
            break
    whole, left = [
        bound.states_from(part.movedim(-1, 0))[0].norm(dim=0)[:, 0] for part in (whole, left)
    ]
    return Identification(steps, rank, (left > 1e3 * _ROUNDING * whole) & (rank < wanted)[:, None])


@torch.no_grad()
def all_at_one_end(bound: Bound) -> Tensor:
    """The series whose every value pulls the signal the same way without end, as zero counts do."""
    likelihood = bound.problem.likelihood
    if not isinstance(likelihood, SignalLikelihood) or likelihood.redescending:
        return bound.y.new_zeros(len(bound.y), dtype=torch.bool)
    columns = likelihood.columns
    low, high = [side * columns.terms(columns.guess() + 20 * side, SCORE)[0] for side in (-1, 1)]
    return (low >= 0).flatten(1).all(1) | (high >= 0).flatten(1).all(1)
