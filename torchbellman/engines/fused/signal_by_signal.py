"""Matching moments with many signals: each gets a step of its own, in which the state is still.

That update takes the signals one after the other, so its kernel would otherwise hold a copy of the
quadrature for each.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchbellman.engines.fused import filtering, sizes
from torchbellman.engines.problem import Keep, Problem, Run, Trace
from torchbellman.maths.evidence import project_mean
from torchbellman.maths.linalg import dot, gram, matvec
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.transition import LinearDynamics, Linearised

# The most signals whose quadrature is unrolled: always, and for a batch that fills the lanes.
_MOST_UNROLLED = 2, 4


@dataclass
class _Pausing(LinearDynamics):
    """The state stays as it is in the steps that are `paused`."""

    paused: Tensor = field(kw_only=True)

    def linearise(self, state: Tensor) -> Linearised:
        return super().linearise(state).holding(self.paused[..., 0], state)


def serves(problem: Problem, is_batch: bool | None = None) -> bool:
    seen, is_linear = problem.likelihood, isinstance(problem.dynamics, LinearDynamics)
    if not (problem.estimate == "moments" and isinstance(seen, SignalLikelihood) and is_linear):
        return False
    if is_batch is None:
        is_batch = sizes.fills_the_lanes(problem.batch, problem.steps)
    return seen.signals > _MOST_UNROLLED[is_batch] and sizes.has_blocks(problem)


def _in_turn(seen: SignalLikelihood, steps: int) -> SignalLikelihood:
    """It has one column for each formula, of which a step observes one."""
    names = [name for name, width in seen.blocks for _ in range(width)]
    formulas = list(dict.fromkeys(names))

    def in_time(value: Tensor) -> Tensor:
        turns = value.expand(-1, steps, *value.shape[2:]).flatten(1, 2)[:, :, None]
        return turns.expand(-1, -1, len(formulas), *value.shape[3:])

    is_its_turn = torch.tensor([[name == formula for formula in formulas] for name in names])
    y = torch.where(is_its_turn.repeat(steps, 1), in_time(seen.y), torch.nan)
    shapes = map(in_time, (seen.first_shape, seen.second_shape, seen.weight))
    blocks = tuple((formula, 1) for formula in formulas)
    return SignalLikelihood(blocks, in_time(seen.design), in_time(seen.intercept), y, *shapes)


def _evidence(seen: SignalLikelihood, turns: Trace, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The pull and the information of each whole step, from those of its signals."""
    count, rows = seen.signals, seen.signal_rows()
    pull, information, means = [
        part.unflatten(1, (-1, count)) for part in (turns.pull, turns.information, turns.mean)
    ]
    signals = dot(seen.design, means)
    if pull.shape[-1] == mean.shape[-1] < len({name for name, _ in seen.blocks}):
        # Each turn's evidence is in the state already.
        targets = pull + matvec(information, means - mean[:, :, None])
        return targets.sum(2), information.sum(2)
    slopes, precisions = pull.sum(-1), information.sum((-2, -1))
    gaps = signals - matvec(rows, project_mean(mean, seen.loading))
    return matvec(rows.mT, slopes + precisions * gaps), gram(rows, precisions)


def run(problem: Problem, keep: Keep) -> Run | None:
    """`None` if a step failed."""
    dynamics, seen = problem.dynamics, problem.likelihood
    assert isinstance(dynamics, LinearDynamics) and isinstance(seen, SignalLikelihood)
    count, steps = seen.signals, problem.steps * seen.signals
    parts = dynamics.matrix, dynamics.intercept, dynamics.noise
    repeated = [v if v.shape[1] == 1 else v.repeat_interleave(count, 1) for v in parts]
    paused = (torch.arange(steps) % count > 0)[None, :, None]
    longer = replace(
        problem,
        dynamics=_Pausing(repeated[0], repeated[1], repeated[2], paused=paused),
        likelihood=_in_turn(seen, problem.steps),
        steps=steps,
        firsts=None if problem.firsts is None else problem.firsts * count,
        lengths=None if problem.lengths is None else problem.lengths * count,
    )
    turns, failure = filtering.run(longer, keep)
    if not known_true(failure < 0):
        return None
    if keep == Keep.LIKELIHOOD:
        return Run(turns, failure)
    mean, cov, status = [v[:, count - 1 :: count] for v in (turns.mean, turns.cov, turns.status)]
    predicted = turns.predicted_mean[:, ::count], turns.predicted_cov[:, ::count]
    value = turns.log_likelihood.unflatten(1, (-1, count)).sum(2)
    evidence = _evidence(seen, turns, mean) if keep == Keep.EVIDENCE else (mean, cov)
    # Copies, which let go of the turns in between.
    moments = [moment.contiguous() for moment in (mean, cov, *predicted)]
    return Run(Trace(*moments[:4], value, status, *evidence), failure)  # type: ignore[call-arg]
