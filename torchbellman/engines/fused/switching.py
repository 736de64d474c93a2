"""Runs the filter of a model with regimes as a kernel, traced from `switching.mixing`."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.compiler.passes import Job, Tensors
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines.fused import checking, engine, signal_by_signal, sizes, steps, traced
from torchbellman.engines.fused.parts import Inputs, Parts, by_span
from torchbellman.engines.fused.programs import OF_REGIME, program_for
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.problem import FAILED, Keep, Problem, Trace
from torchbellman.engines.switching import mixing
from torchbellman.engines.switching.mixing import Given, Mixture, Moments
from torchbellman.engines.switching.problem import (
    Outputs,
    SwitchingProblem,
    by_name,
    mixture_in,
    outputs_of,
    run_in_torch,
    standing_still,
)
from torchbellman.maths.linalg import symmetrise

# A kernel holds a copy of the Bellman step for each update, and compiles for as long.
MOST_UPDATES = 128
# The names that one part of the problem has for its inputs, and those that the kernel has.
Renaming = dict[str, str]


class _Inputs(Inputs):
    """A tensor that regimes share is one input, so that the kernel shares the work on it too."""

    def __init__(self, problem: SwitchingProblem) -> None:
        first = problem.first
        super().__init__(first.batch, first.steps, first.mean.device, torch.float64)
        self.problem, self.parts = problem, [Parts(own) for own in problem.regimes]
        self.by_regime = [self._add_regime(k, parts) for k, parts in enumerate(self.parts)]
        start = by_name(problem.start, "start")
        self.of_start = {name: self._add_once(name, value, "bt") for name, value in start.items()}
        for name, value in problem.given._asdict().items():
            self.add(name, value)
        self.key += [parts.step_key() for parts in self.parts]
        self.key += [tuple(names.items()) for names in (*self.by_regime, self.of_start)]

    def _add_once(self, name: str, tensor: Tensor, axes: str) -> str:
        for known, other in self.tensors.items():
            is_namesake = known.partition(OF_REGIME)[0] == name.partition(OF_REGIME)[0]
            is_same = other is tensor or (is_namesake and _are_equal_constants(other, tensor))
            if is_same and self.arrays[known].axes == axes:
                return known
        self.add(name, tensor, axes)
        return name

    def _add_regime(self, regime: int, parts: Parts) -> Renaming:
        suffix = f"{OF_REGIME}{regime}" if regime else ""
        return {
            name: self._add_once(name + suffix, tensor, parts.arrays[name].axes)
            for name, tensor in parts.tensors.items()
        }

    def together(
        self, given: Tensors, make: Callable[[Parts, Tensors], Problem]
    ) -> SwitchingProblem:
        """The problem with these tensors in the place of its own. `make` gives a regime's."""

        def own(names: Renaming) -> Tensors:
            return {name: given[known] for name, known in names.items()}

        return replace(
            self.problem,
            regimes=list(map(make, self.parts, map(own, self.by_regime))),
            start=mixture_in(own(self.of_start), "start"),
            given=Given(*[given[name] for name in Given._fields]),
        )


def _are_equal_constants(a: Tensor, b: Tensor) -> bool:
    """Only small ones are compared, and only where that waits for no device."""
    is_cheap = a.is_cpu and a.shape[:2] == (1, 1) and a.shape == b.shape and a.dtype == b.dtype
    return is_cheap and not (a.requires_grad or b.requires_grad) and torch.equal(a, b)


def recursion(
    problem: SwitchingProblem, as_signals: list[bool], keep: Keep, ends: Outputs
) -> Recursion:
    """`ends` are further outputs for each series."""

    def advance(regime: int, moments: Moments) -> Trace:
        return steps.advance(problem.regimes[regime], moments, as_signals[regime])[0]

    with tracing_a_step():
        step, start = Step(steps.live_steps(problem.first)), problem.start
        moments = [steps.carrying(step, mean, cov) for mean, cov in start.moments]
        carried = Mixture(step.carry(start.log_chances), moments)
        found = mixing.step(problem.histories, advance, carried, problem.given)
        following = by_name(found.filtered, "last")
        for name, value in by_name(carried, "last").items():
            step.becomes(value, following[name])
            if keep > Keep.LIKELIHOOD:
                step.end(name, value)
        for name, value in ends.items():
            step.end(name, value)
        step.total("total", found.log_likelihood)
        step.fails_where(found.status >= FAILED)
        if keep > Keep.LIKELIHOOD:
            idle = outputs_of(standing_still(carried, found), problem.histories, keep)
            for name, value in outputs_of(found, problem.histories, keep).items():
                step.each(name, value, idle[name], torch.int64 if name == "status" else None)
        return step.recursion


def in_blocks(problem: SwitchingProblem) -> bool:
    """Even for a batch, since so many updates would take long to compile unrolled."""
    return any(sizes.in_blocks(own, is_batch=False) for own in problem.regimes)


def _model_of(problem: SwitchingProblem) -> tuple[object, ...]:
    return problem.histories, *map(checking.model_of, problem.regimes)


def obstacle(problem: SwitchingProblem) -> str | None:
    """Why no kernel can serve it, if none can."""
    for own in problem.regimes:
        if cause := engine.obstacle(own):
            return cause
        if signal_by_signal.serves(own, is_batch=False):
            return 'with regimes, estimate="moments" takes at most two signals'
    first, updates = problem.first, problem.histories.updates
    if updates > MOST_UPDATES:
        return f"a step has {updates} updates, and it takes at most {MOST_UPDATES}"
    on_a_gpu = sizes.LARGEST["cuda"][0] ** 2
    if not sizes.has_blocks(first) and updates * first.dynamics.size**2 > on_a_gpu:
        return f"there a step's updates times the square of the states are at most {on_a_gpu}"
    return checking.faults.get(_model_of(problem)) if checking.faults else None


def run(problem: SwitchingProblem, keep: Keep) -> Outputs:
    """Those of `run_in_torch`; under `Keep.LIKELIHOOD`, only the total and the failure."""
    inputs, first = _Inputs(problem), problem.first
    as_signals = [parts.as_signals for parts in inputs.parts]

    def build(given: Tensors) -> list[Recursion]:
        return [recursion(inputs.together(given, Parts.together), as_signals, keep, {})]

    def reference(given: Tensors) -> Tensors:
        own = inputs.together(given, Parts.for_the_loop)
        moments = [(mean, symmetrise(cov)) for mean, cov in own.start.moments]
        return run_in_torch(replace(own, start=Mixture(own.start.log_chances, moments)))

    def check(*arguments: object) -> None:
        regimes = problem.regimes
        tolerance = max(
            checking.tolerance_for(torch.float64, own.tolerance, own.estimate) for own in regimes
        )
        has_kinks = any(map(traced.has_kinks, regimes))
        how = tolerance, has_kinks, first.tolerance, -mixing.IMPOSSIBLE / 2
        checking.Check(_model_of(problem), reference, *how)(*arguments)  # type: ignore[arg-type]

    key = "regimes", problem.histories, keep, *inputs.key
    program = program_for(
        key, inputs.tensors, inputs.arrays, build, any(as_signals) or in_blocks(problem)
    )
    job = Job(first.batch, first.steps, inputs.device, reference, by_span(first), check=check)
    return program(inputs.tensors, job)
