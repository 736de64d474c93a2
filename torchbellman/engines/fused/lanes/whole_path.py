"""The log-likelihood by Laplace or EP, for a large batch of small, log-concave models.

It has no line search, no power EP and no special care for a wide start. The few series that need
those are handed back.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import torch

from torchbellman.compiler.graph import SERIES, TIME
from torchbellman.compiler.kernels import NEW, Array
from torchbellman.compiler.passes import BACKENDS, Job, Tensors, array_of
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.engines.fused.engine import BATCH_FROM, TILTED
from torchbellman.engines.fused.lanes.engine import program_for
from torchbellman.engines.fused.lanes.parts import Parts, symmetrised
from torchbellman.engines.fused.lanes.sites import Steps
from torchbellman.engines.fused.lanes.stand_ins import tracing_a_step
from torchbellman.engines.fused.tiled import loading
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
    seen, series = problem.likelihood, problem.batch / loading.copies.get()
    return (
        isinstance(seen, SignalLikelihood)
        and seen.concave
        and not seen.normalised
        and series >= BATCH_FROM
        and series * problem.steps >= FROM_STEPS
        and problem.dynamics.size <= TILTED[0]
        and seen.signals <= TILTED[1]
        and BACKENDS["cpu"].obstacle() is None
    )


class _Sweeps:
    """Each series' `active`, `damping` and `stale_from` are arrays that the kernels read in place.

    On so few numbers NumPy's arithmetic costs less than torch's.
    """

    def __init__(self, problem: Problem, in_torch: Callable[[Problem, bool], Path]) -> None:
        mean, cov = problem.start()  # So that one set of kernels serves every kind of start.
        self.parts, self.in_torch = Parts(replace(problem, mean=mean, cov=cov)), in_torch
        self.active, self.damping = np.ones(problem.batch, bool), np.ones(problem.batch)
        self.stale_from = np.zeros(problem.batch)
        own = {"active": self.active, "damping": self.damping, "stale from": self.stale_from}
        self.tensors = self.parts.tensors | {k: torch.from_numpy(v) for k, v in own.items()}
        self.arrays = self.parts.arrays | {k: array_of(self.tensors[k], "b") for k in own}
        self.programs: dict[Hashable, Program] = {}
        spans = [span for span in (problem.lengths, problem.firsts) if span is not None]
        order = spans[0].argsort(stable=True) if spans else None
        self.job = Job(problem.batch, problem.steps, problem.mean.device, self._reference, order)

    def _reference(self, given: Tensors) -> Tensors:
        again = self.parts.together(symmetrised(given))
        again.likelihood = again.likelihood.without(~given["active"][:, None])
        return {"total": self.in_torch(again, False).log_likelihood}

    def run(self, step: Callable[..., Recursion], *options: bool) -> Tensors:
        def build(given: Tensors) -> list[Recursion]:
            with tracing_a_step():
                return [step(Steps(self.parts.together(given), given), *options)]

        if (key := (step, *options, len(self.arrays))) not in self.programs:
            whole = *self.parts.key, key
            self.programs[key] = program_for(whole, self.tensors, dict(self.arrays), build)
        found = self.programs[key](self.tensors, self.job)
        for name, tape in found.items():
            if name.startswith(NEW) and (name := name.removeprefix(NEW)) not in self.tensors:
                self.tensors[name] = tape
                self.arrays[name] = Array("bt", tuple(tape.shape[2:-1]), SERIES | TIME, kind="tape")
        return found

    def _sweep(self, step: Callable[..., Recursion], *options: bool) -> dict[str, np.ndarray]:
        self.run(Steps.forward)
        found = self.run(step, *options).items()
        return {name: value.numpy() for name, value in found if not name.startswith(NEW)}

    @torch.no_grad()
    def find_mode(self, for_ep: bool) -> None:
        """The series in which it was found stay active."""
        tolerance, widest = (_NEAR_ENOUGH_FOR_EP, _WIDEST) if for_ep else (_AT_THE_MODE, math.inf)
        active, settled = self.active, ~self.active
        self.run(Steps.beginning)
        for _ in range(_SWEEPS):
            found = self._sweep(Steps.towards_the_mode, for_ep)
            is_near = found["error"] < tolerance
            settled |= active & is_near & (found["widest"] <= widest)
            active &= ~is_near & np.isfinite(found["error"])
            if not active.any():
                break
        active[:] = settled

    @torch.no_grad()
    @np.errstate(all="ignore")
    def propagate(self) -> None:
        """The series whose sites have settled stay active."""
        active, settled, was_due = self.active, np.zeros_like(self.active), self.active.copy()
        for _ in range(_SWEEPS):
            found = self._sweep(Steps.towards_the_moments)
            error, distance, agreement = found["error"], found["distance"], found["agreement"]
            factor = np.where(agreement > 0, agreement / found["difference"], 2.0)
            relaxed = (self.damping * factor).clip(LEAST_DAMPING, 1)
            np.copyto(self.damping, relaxed, where=active & ~was_due)
            is_sure = distance < _STALE
            settled |= active & is_sure & (error < SWEEP_TOLERANCE)
            # A register's lanes pay for each other's quadrature, so they wait for most to want it.
            wanted = ~is_sure & (error < SWEEP_TOLERANCE + _CURVED * distance)
            was_due = (wanted & (2 * wanted[active].sum() >= active.sum())) | (distance > _FAR)
            self.stale_from[:] = np.where(was_due, _STALE / 2, math.inf)
            active &= ~settled & np.isfinite(error)
            if not active.any():
                break
        active[:] = settled


def solve(problem: Problem, propagate: bool, in_torch: Callable[[Problem, bool], Path]) -> Path:
    """Where it has not converged, the log-likelihood means nothing and passes no gradient."""
    sweeps, seen = _Sweeps(problem, in_torch), problem.likelihood
    assert isinstance(seen, SignalLikelihood)
    sweeps.find_mode(for_ep=propagate)
    if propagate:
        sweeps.active &= True if problem.power is None else (problem.power == 1).numpy()
        sweeps.propagate()
        learned = any(v.requires_grad for v in (seen.y, seen.first_shape, seen.second_shape))
        found = sweeps.run(Steps.at_the_fixed_point, learned)
    else:
        found = sweeps.run(Steps.at_the_mode)
    return Path(found["total"], sweeps.tensors["active"] & (found["failure"] < 0))
