"""The log-likelihood by Laplace or EP, for a large batch of small, log-concave models.

It has no line search, no power EP and no special care for a wide start. The few series that need
those are handed back.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.compiler.graph import SERIES, TIME
from torchbellman.compiler.kernels import NEW, Array
from torchbellman.compiler.passes import BACKENDS, Job, Tensors, array_of
from torchbellman.compiler.recursion import Recursion
from torchbellman.engines.fused.engine import BATCH_FROM, TILTED
from torchbellman.engines.fused.lanes.engine import program_for, symmetrised
from torchbellman.engines.fused.lanes.parts import Parts
from torchbellman.engines.fused.lanes.sites import Steps
from torchbellman.engines.fused.lanes.stand_ins import tracing_a_step
from torchbellman.engines.problem import LEAST_DAMPING, SWEEP_TOLERANCE, Path, Problem
from torchbellman.models.bound.built_in_family import SignalLikelihood

# Five kernels are traced, which only this many steps repay, counted over all series.
FROM_STEPS = 20_000
_SWEEPS = 60
# The error of a target that is carried a unit of squared distance.
_CURVED = 0.01
# The squared distances that a target may be carried in the end, and on the way.
_STALE, _FAR = 2e-4, 0.5
# A wider signal needs so many nodes and sweeps that it would hold up the other lanes.
_WIDEST = 6.0
# The last move of the mode. Laplace's gradient uses the variances from before it.
_NEAR_ENOUGH_FOR_EP, _AT_THE_MODE = 0.1, 1e-7


def serves(problem: Problem) -> bool:
    seen = problem.likelihood
    return (
        isinstance(seen, SignalLikelihood)
        and seen.concave
        and not seen.normalised
        and problem.batch >= BATCH_FROM
        and problem.batch * problem.steps >= FROM_STEPS
        and problem.dynamics.size <= TILTED[0]
        and seen.signals <= TILTED[1]
        and BACKENDS["cpu"].obstacle() is None
    )


class _Sweeps:
    def __init__(self, problem: Problem, in_torch: Callable[[Problem, bool], Path]) -> None:
        mean, cov = problem.start()  # So that one set of kernels serves every kind of start.
        self.parts = Parts(replace(problem, mean=mean, cov=cov))
        self.in_torch, self.tapes = in_torch, Tensors()
        self.damping = torch.ones(problem.batch, dtype=torch.float64)
        self.stale_from = 0 * self.damping
        spans = [span for span in (problem.lengths, problem.firsts) if span is not None]
        order = spans[0].argsort(stable=True) if spans else None
        self.job = Job(problem.batch, problem.steps, problem.mean.device, self._reference, order)

    def _reference(self, given: Tensors) -> Tensors:
        again = self.parts.together(symmetrised(given))
        again.likelihood = again.likelihood.without(~given["active"][:, None])
        return {"total": self.in_torch(again, False).log_likelihood}

    def run(self, step: Callable[..., Recursion], active: Tensor, *options: bool) -> Tensors:
        parts, own = self.parts, {"active": active, "damping": self.damping}
        own["stale from"] = self.stale_from
        arrays = parts.arrays | {name: array_of(value, "b") for name, value in own.items()}
        for name, tape in self.tapes.items():
            arrays[name] = Array("bt", tuple(tape.shape[2:-1]), SERIES | TIME, kind="tape")

        def build(given: Tensors) -> list[Recursion]:
            with tracing_a_step():
                return [step(Steps(parts.together(given), given), *options)]

        tensors = parts.tensors | own | self.tapes
        key = *parts.key, step, *options
        found = program_for(key, tensors, arrays, build)(tensors, self.job)
        self.tapes |= {
            name.removeprefix(NEW): found[name] for name in found if name.startswith(NEW)
        }
        return found

    def sweep(self, step: Callable[..., Recursion], active: Tensor, *options: bool) -> Tensors:
        self.run(Steps.forward, active)
        return self.run(step, active, *options)

    @torch.no_grad()
    def find_mode(self, for_ep: bool) -> Tensor:
        """Returns where it was found."""
        tolerance, widest = (_NEAR_ENOUGH_FOR_EP, _WIDEST) if for_ep else (_AT_THE_MODE, math.inf)
        active = torch.ones(self.job.batch, dtype=torch.bool)
        settled = ~active
        self.run(Steps.beginning, active)
        for _ in range(_SWEEPS):
            found = self.sweep(Steps.towards_the_mode, active, for_ep)
            is_near = found["error"] < tolerance
            settled = settled | (active & is_near & (found["widest"] <= widest))
            if not (active := active & ~is_near & found["error"].isfinite()).any():
                break
        return settled

    @torch.no_grad()
    def propagate(self, active: Tensor) -> Tensor:
        """Returns where the sites have settled."""
        settled, was_due = torch.zeros_like(active), active
        for _ in range(_SWEEPS):
            found = self.sweep(Steps.towards_the_moments, active)
            error, distance, agreement = found["error"], found["distance"], found["agreement"]
            factor = torch.where(agreement > 0, agreement / found["difference"], 2.0)
            relaxed = (self.damping * factor).clamp(LEAST_DAMPING, 1)
            self.damping = relaxed.where(active & ~was_due, self.damping)
            is_sure = distance < _STALE
            settled = settled | (active & is_sure & (error < SWEEP_TOLERANCE))
            # A register's lanes pay for each other's quadrature, so they wait for most to want it.
            wanted = ~is_sure & (error < SWEEP_TOLERANCE + _CURVED * distance)
            was_due = (wanted & (2 * wanted[active].sum() >= active.sum())) | (distance > _FAR)
            self.stale_from = torch.where(was_due, _STALE / 2, torch.inf).double()
            if not (active := active & ~settled & error.isfinite()).any():
                break
        return settled


def solve(problem: Problem, propagate: bool, in_torch: Callable[[Problem, bool], Path]) -> Path:
    """Where it has not converged, the log-likelihood means nothing and passes no gradient."""
    sweeps, seen = _Sweeps(problem, in_torch), problem.likelihood
    assert isinstance(seen, SignalLikelihood)
    if propagate:
        near = sweeps.find_mode(for_ep=True)
        settled = sweeps.propagate(near if problem.power is None else near & (problem.power == 1))
        learned = any(v.requires_grad for v in (seen.y, seen.first_shape, seen.second_shape))
        found = sweeps.run(Steps.at_the_fixed_point, settled, learned)
    else:
        settled = sweeps.find_mode(for_ep=False)
        found = sweeps.run(Steps.at_the_mode, settled)
    return Path(found["total"], settled & (found["failure"] < 0))
