"""Which kernels serve a problem, or why none do."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbellman.compiler.graph import UntraceableError
from torchbellman.compiler.passes import BACKENDS
from torchbellman.engines.fused import checking, traced
from torchbellman.engines.fused.lanes import engine as lanes
from torchbellman.engines.fused.tiled import custom, first_use, loading, smoothing
from torchbellman.engines.problem import Keep, Problem, Run, Trace
from torchbellman.engines.solvers import Newton, Solver
from torchbellman.maths.timeline import mapped
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.decoded import DecodedLikelihood
from torchbellman.models.bound.observation import Kind
from torchbellman.models.bound.transition import LinearDynamics

Workload = Literal["short", "long", "batch"]
# The most states and signals that are unrolled. `docs/speed.md` has the figures behind both.
LARGEST = {"cpu": (8, 32), "cuda": (6, 8)}
# Beyond these, compiling takes so long that the tiled kernels serve all but a batch of this size.
SMALL, BATCH_FROM, WORK_FROM = (6, 8), 8, 4_000
# The most states and signals whose quadrature is unrolled, if the tiled kernels can serve too.
TILTED = (6, 4)
# The most operations in a user's function, times the derivatives that are taken of it.
MOST_TRACED = 6_000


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
    return _solver_obstacle(family, solver) or loading.obstacle()


def _sizes(problem: Problem) -> tuple[int, int]:
    seen: Any = problem.likelihood
    return problem.dynamics.size, 1 if isinstance(seen, DensityLikelihood) else seen.y.shape[-1]


def _exceeds(sizes: tuple[int, int], limits: tuple[int, int]) -> bool:
    return sizes[0] > limits[0] or sizes[1] > limits[1]


def _lanes_obstacle(problem: Problem) -> str | None:
    device = problem.mean.device.type
    if device not in BACKENDS:
        return f"it has no kernels for {device}"
    if _exceeds(_sizes(problem), LARGEST[device]):
        return "it unrolls at most {} states and {} signals there".format(*LARGEST[device])
    try:
        size = sum(expression.cost for expression in traced.expressions_of(problem))
    except UntraceableError as error:
        return str(error)
    if size * (problem.dynamics.size + 1) > MOST_TRACED:
        return f"its functions are too large to unroll, with {size} operations"
    return BACKENDS[device].obstacle()


def _tiled_obstacle(problem: Problem) -> str | None:
    if not problem.mean.is_cpu or not isinstance(problem.dynamics, LinearDynamics):
        return ""
    is_custom = isinstance(problem.likelihood, DensityLikelihood)
    return (is_custom and custom.obstacle(problem)) or loading.obstacle()


def workload_of(batch: int, steps: int) -> Workload:
    series = batch / loading.copies.get()
    if series * steps < WORK_FROM:
        return "short"
    return "batch" if series >= BATCH_FROM else "long"


def in_lanes(problem: Problem, workload: Workload | None = None) -> bool:
    """Of a problem that some kernels serve."""
    if torch.compiler.is_compiling() or _lanes_obstacle(problem) is not None:
        return False
    workload, seen = workload or workload_of(problem.batch, problem.steps), problem.likelihood
    is_dear = workload != "batch" and _exceeds(_sizes(problem), SMALL)
    if not isinstance(seen, DensityLikelihood):
        # The tiled kernels fill their registers from one series' matrices, or from its nodes of
        # quadrature, which wins where those are many.
        if problem.estimate == "moments" and isinstance(seen, SignalLikelihood):
            is_dear |= _exceeds(_sizes(problem), TILTED) or workload == "short"
            is_dear |= workload == "long" and not seen.concave
        is_dear |= workload == "long" and problem.dynamics.size >= SMALL[0]
    return not is_dear or _tiled_obstacle(problem) is not None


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
    first = _lanes_obstacle(problem)
    second = first and _tiled_obstacle(problem)
    if second is None:
        return checking.faults.get(checking.model_of(problem)) if checking.faults else None
    return "; and ".join(dict.fromkeys(filter(None, (first, second))))


def may_have_met_a_kink(problem: Problem, failure: Tensor) -> bool:
    """The kernels' search cannot end on one, as the other engines' can; and their Jacobian is NaN
    if a branch that is not taken has no slope."""
    return can_read() and traced.has_kinks(problem) and not known_true(failure < 0)


def run(problem: Problem, keep: Keep) -> Run:
    seen = problem.likelihood
    if problem.estimate == "moments" and isinstance(seen, SignalLikelihood) and seen.normalised:
        seen.one_by_one()  # Refuses by name, as on the other engines.
    if in_lanes(problem):
        return lanes.run(problem, keep)
    if problem.mean.dtype == torch.float32:  # The tiled kernels read float64 alone.
        trace, failure = run(mapped(problem, Tensor.double), keep)
        parts: Any = [v.float() if v is not None and v.is_floating_point() else v for v in trace]
        return Run(Trace(*parts), failure)
    return first_use.run(problem, keep)


def smooth(
    problem: Problem, matrix: Tensor, noise: Tensor, trace: Trace
) -> tuple[Tensor, Tensor, Tensor]:
    return (lanes.smooth if in_lanes(problem) else smoothing.smooth)(problem, matrix, noise, trace)
