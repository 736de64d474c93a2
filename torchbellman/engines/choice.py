"""Which engine runs a problem, and the smoother that goes with it."""

import torch
from torch import Tensor

from torchbellman.engines import loop, scan, unguarded
from torchbellman.engines.fused import engine as fused
from torchbellman.engines.fused import operators, smoothing
from torchbellman.engines.problem import DIVERGED, Keep, Problem, Run, Trace, evidence_of
from torchbellman.maths.associative import (
    delayed,
    products_in_order,
    products_in_parallel,
    smooth_linear,
)
from torchbellman.maths.linalg import select
from torchbellman.maths.tracing import is_transformed, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.decoded import DecodedLikelihood
from torchbellman.models.bound.transition import LinearDynamics

ENGINES = ("auto", "loop", "fused", "scan")

# Measured by `benchmarks/engines.py`. `scan` repeats the arithmetic in every sweep, so on a CPU
# it wins only while the overhead of a step of `loop` outweighs that step's arithmetic.
SCAN_FROM_STEPS = 16
SCAN_UP_TO_CPU_WORK = 2048
# With a network as the transition, that arithmetic is large already at this many series.
LOOP_FOR_NETWORKS_FROM = 16


def choose(requested: str, problem: Problem) -> str:
    if is_transformed():
        return "loop"
    if requested not in ("auto", "fused"):
        return requested
    obstacle = fused.obstacle(problem) if problem.steps and problem.batch else None
    if requested == "fused" and obstacle is not None:
        raise ValueError(f'engine: "fused" cannot serve this model, since {obstacle}')
    if obstacle is None:
        return "fused"
    # Steps that stop short of the mode jump as the prediction moves, so sweeps would not settle.
    if problem.steps < SCAN_FROM_STEPS or isinstance(problem.likelihood, DecodedLikelihood):
        return "loop"
    if not problem.mean.is_cpu or torch.compiler.is_compiling():
        return "scan"
    if problem.batch >= LOOP_FOR_NETWORKS_FROM and unguarded.serves(problem):
        return "loop"
    work = problem.batch * problem.dynamics.size**2
    return "scan" if work <= min(SCAN_FROM_STEPS * problem.steps, SCAN_UP_TO_CPU_WORK) else "loop"


def run(engine: str, problem: Problem, keep: Keep) -> Run:
    if problem.steps == 0 or problem.batch == 0:
        return _nothing(problem)
    if problem.estimate == "moments" and isinstance(problem.likelihood, SignalLikelihood):
        problem.likelihood.require_scalar_signals()
    if engine == "fused" and torch.compiler.is_compiling():
        return operators.run(problem, keep)
    if engine == "fused":
        found = fused.run(problem, keep)
        if not fused.may_have_met_a_kink(problem, found.failure):
            return found
    return (scan.run if engine == "scan" else loop.run)(problem)


def _nothing(problem: Problem) -> Run:
    mean, cov = [part.expand(-1, problem.steps, *part.shape[2:]) for part in problem.start()]
    # A function of the model, so that a backward pass finds a graph.
    value = problem.dynamics.linearise(mean).cov_from(cov).sum((-2, -1))
    failure = torch.full((problem.batch,), -1, device=mean.device)
    return Run(Trace(mean, cov, mean, cov, value, torch.zeros_like(value), mean, cov), failure)


def transitions_of(problem: Problem, trace: Trace) -> tuple[Tensor, Tensor]:
    """The matrices and noise under which a linear filter would have made this run."""
    held, padding, previous = trace.status == DIVERGED, problem.padding(), problem.mean
    if not isinstance(problem.dynamics, LinearDynamics):
        previous = select(~held, delayed(problem.mean, trace.mean), 0.0)
    linear = problem.dynamics.linearise(previous)
    held = held if padding is None else held | padding
    if not known_true(~held):
        linear = linear.holding(held, previous)
    return linear.matrix, linear.noise


def smooth(engine: str, problem: Problem, trace: Trace) -> tuple[Tensor, Tensor, Tensor]:
    """Smoothed means, covariances and lag-one covariances from a run that kept its evidence."""
    if problem.steps == 0 or problem.batch == 0:
        return trace.mean, trace.cov, trace.cov
    matrix, noise = transitions_of(problem, trace)
    if engine == "fused" and not torch.compiler.is_compiling():
        return smoothing.smooth(problem, matrix, noise, trace)
    moments = (trace.predicted_mean, trace.predicted_cov), (trace.mean, trace.cov)
    products = products_in_order if engine == "loop" else products_in_parallel
    evidence = evidence_of(problem.likelihood, trace)
    return smooth_linear(matrix, noise, evidence, *moments, problem.cov, products)
