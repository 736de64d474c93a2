"""Which kernels serve a problem, or why none do."""

import torch
from torch import Tensor

from torchbellman.compiler.graph import UntraceableError
from torchbellman.compiler.passes import BACKENDS
from torchbellman.engines import loop
from torchbellman.engines.fused import (
    checking,
    filtering,
    signal_by_signal,
    signals,
    sizes,
    traced,
)
from torchbellman.engines.problem import Keep, Problem, Run
from torchbellman.engines.solvers import Newton, Solver
from torchbellman.maths.torch_internals import constant_when_compiled
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.decoded import DecodedLikelihood
from torchbellman.models.bound.observation import Kind
from torchbellman.models.bound.transition import LinearDynamics


@constant_when_compiled
def _compiler_obstacle() -> str | None:
    return BACKENDS["cpu"].obstacle()


def _solver_obstacle(family: Kind, solver: Solver) -> str | None:
    if family != "gaussian" and not (isinstance(solver, Newton) and solver.gradient == "implicit"):
        return "it needs Newton steps with implicit gradients"
    return None


def obstacle_in_graph(
    device: torch.device, linear: bool, family: Kind, solver: Solver
) -> str | None:
    """Why the kernels cannot be an operator in a graph of `torch.compile`, if they cannot."""
    if device.type != "cpu" or not linear or family == "custom":
        return "inside a compiled graph it needs the CPU, a linear transition and a built-in family"
    return _solver_obstacle(family, solver) or _compiler_obstacle()


def _size_obstacle(problem: Problem) -> str | None:
    device = problem.mean.device.type
    if not sizes.has_blocks(problem) and sizes.exceeds(problem, sizes.LARGEST[device]):
        return "it unrolls at most {} states and {} signals there".format(*sizes.LARGEST[device])
    is_linear = isinstance(problem.dynamics, LinearDynamics)
    if not is_linear and sizes.exceeds(problem, sizes.LARGEST[device]):
        return "with a nonlinear transition it takes at most {} states and {} signals".format(
            *sizes.LARGEST[device]
        )
    try:
        cause = signals.is_too_large(problem)
    except UntraceableError as error:
        return str(error)
    if cause is None or signals.serves(problem):
        return None
    if is_linear and sizes.has_blocks(problem):
        return f"{cause}; and {signals.obstacle(problem)}"
    return cause


def obstacle(problem: Problem) -> str | None:
    """Why no kernels can serve it, if none can."""
    family, solver = problem.likelihood.kind, problem.solver
    if isinstance(problem.likelihood, DecodedLikelihood):
        return "it takes no decoder"
    if torch.compiler.is_compiling():
        linear = isinstance(problem.dynamics, LinearDynamics)
        return obstacle_in_graph(problem.mean.device, linear, family, solver)
    if cause := _solver_obstacle(family, solver):
        return cause
    if (device := problem.mean.device.type) not in BACKENDS:
        return f"it has no kernels for {device}"
    if cause := _size_obstacle(problem) or BACKENDS[device].obstacle():
        return cause
    return checking.faults.get(checking.model_of(problem)) if checking.faults else None


def may_have_met_a_kink(problem: Problem, failure: Tensor) -> bool:
    """The kernels' search cannot end on one, as the other engines' can; and their Jacobian is NaN
    if a branch that is not taken has no slope."""
    return can_read() and traced.has_kinks(problem) and not known_true(failure < 0)


def run(problem: Problem, keep: Keep) -> Run:
    if signal_by_signal.serves(problem):
        # A step fails as a whole, so it cannot be skipped once some of its signals are in.
        return signal_by_signal.run(problem, keep) or loop.run(problem)
    return filtering.run(problem, keep)
