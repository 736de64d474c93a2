"""The filter as a fixed point, parallel in time.

A sweep takes a path of filtered moments, solves all the updates that follow from it as one
batch, and runs the linear filter of their evidence by an associative scan. The Bellman filter
is the fixed point, and sweep k settles at least step k.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbellman.engines import loop
from torchbellman.engines.problem import (
    CONVERGED,
    UNCONVERGED,
    Problem,
    Run,
    Trace,
    evidence_of,
    first_failure,
    join_traces,
)
from torchbellman.engines.step import advance
from torchbellman.maths.associative import delayed, filter_linear
from torchbellman.maths.derivatives import inner_graph
from torchbellman.maths.linalg import diagonal, is_bounded, select
from torchbellman.maths.torch_internals import has_storage
from torchbellman.maths.tracing import can_read, changed
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import Linearised

Path = tuple[Tensor, Tensor]
MAX_SWEEPS = 100
# Sweeps have stalled when this many in a row neither halve the change nor settle a tenth more.
PATIENCE = 12
# A change this small that no longer shrinks is rounding, which a wide prior magnifies.
ROUNDING = 300.0


def _updates(problem: Problem, path: Path) -> tuple[Trace, Linearised]:
    before = delayed(problem.mean, path[0]), delayed(problem.cov, path[1])
    return advance(problem, problem.dynamics, problem.likelihood, before, problem.padding())


def _sweep(problem: Problem, path: Path) -> Path:
    trace, linear = _updates(problem, path)
    evidence = evidence_of(problem.likelihood, trace)
    return filter_linear(linear.matrix, linear.noise, linear.mean, evidence, problem.cov, *path)


def _change(old: Path, new: Path, problem: Problem) -> Tensor:
    """The largest move at each step, in standard deviations; infinite if it is not a number."""
    variances = diagonal(new[1]).abs()
    # The floors serve states that are known exactly, whose variances are rounding alone.
    predicted = diagonal(problem.dynamics.noise).amax(-1, keepdim=True)
    scale = (variances + 1e-4 * predicted + 1e-10 * new[0] ** 2 + 1e-300).rsqrt()
    mean = ((new[0] - old[0]) * scale).abs().amax(-1)
    cov = ((new[1] - old[1]) * scale[..., None] * scale[..., None, :]).abs().amax((-2, -1))
    return torch.maximum(mean, cov).nan_to_num(torch.inf, torch.inf)


def _where_bounded(new: Path, old: Path, limit: float) -> Path:
    bounded = is_bounded(*new, limit)
    return select(bounded, new[0], old[0]), select(bounded, new[1], old[1])


def _first_path(problem: Problem) -> Path:
    mean, cov = problem.mean.detach(), problem.cov.detach()
    shape = (problem.batch, problem.steps)
    return mean.expand(*shape, -1), cov.expand(*shape, -1, -1)


def _tolerance(problem: Problem) -> float:
    if isinstance(problem.likelihood, GaussianLikelihood):
        return problem.tolerance
    return max(problem.tolerance, 100 * problem.likelihood.eps)


@torch.no_grad()
def _settle(problem: Problem) -> tuple[Path, int]:
    """Sweep until the path stops moving or stalls. Returns it, and how many steps settled."""
    path, tolerance = _first_path(problem), _tolerance(problem)
    last = best = torch.inf
    settled = milestone = idle = 0
    for _ in range(MAX_SWEEPS):
        new = _sweep(problem, path)
        change = _change(path, new, problem).amax(0)
        path, largest = _where_bounded(new, path, problem.limit), float(change.max())
        if largest <= tolerance or last / 2 < largest <= min(ROUNDING * tolerance, 1e-4) >= last:
            return path, problem.steps
        settled = int((change > tolerance).int().argmax())
        idle += 1
        if largest < best / 2 or settled > milestone + problem.steps / 10:
            best, milestone, idle = largest, settled, 0
        if idle == PATIENCE:
            break
        last = largest
    return path, settled


class _FixedPoint(torch.autograd.Function):
    """Marks one sweep from the fixed point as the fixed point itself.

    The backward pass solves v = g + (d sweep / d path)' v by iteration on that one graph, so
    its memory does not depend on the number of sweeps.
    """

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, cov: Tensor, path: Path, tolerance: float, count: int
    ) -> Path:
        ctx.save_for_backward(mean, cov)
        ctx.path, ctx.tolerance, ctx.count = path, tolerance, count
        return path[0].detach(), path[1].detach()

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('the scan engine has first derivatives only; use engine="loop"')
        adjoint, last = given, torch.inf
        for _ in range(ctx.count):
            back = torch.autograd.grad(
                ctx.saved_tensors, ctx.path, adjoint, retain_graph=True, materialize_grads=True
            )
            old, adjoint = adjoint, tuple(g + b for g, b in zip(given, back, strict=True))
            # Under `vmap` the cotangents have no values to read, so all the rounds are run.
            if ctx.tolerance and has_storage(adjoint[0]):
                change = max(_relative_change(*pair) for pair in zip(old, adjoint, strict=True))
                if (
                    not change > ctx.tolerance
                    or last / 2 < change <= ROUNDING * ctx.tolerance >= last
                ):
                    break
                last = change
        return *adjoint, None, None, None


def _relative_change(old: Tensor, new: Tensor) -> float:
    size = new.abs().flatten(1).amax(1) + torch.finfo(new.dtype).tiny
    return float(((new - old).abs().flatten(1).amax(1) / size).max())


def _attach(problem: Problem, path: Path, tolerance: float, count: int) -> Path:
    if not torch.is_grad_enabled():
        return path
    leaves = path[0].detach().requires_grad_(), path[1].detach().requires_grad_()
    with inner_graph():
        return _FixedPoint.apply(*_sweep(problem, leaves), leaves, tolerance, count)


def _run_fixed(problem: Problem) -> Trace:
    """A fixed number of sweeps, with the steps that they leave unsettled flagged."""
    path, sweeps = _first_path(problem), problem.solver.sweeps
    # A compiler cannot trace the fixed point's backward pass, so it differentiates the sweeps.
    compiling = torch.compiler.is_compiling()
    with torch.set_grad_enabled(compiling and torch.is_grad_enabled()):
        for _ in range(sweeps):
            old, new = path, _sweep(problem, path)
            path = _where_bounded(new, old, problem.limit)
    moving = _change(old, new, problem).detach() > ROUNDING * _tolerance(problem)
    path = path if compiling else _attach(problem, path, 0.0, sweeps)
    trace = _updates(problem, path)[0]
    unsettled = (moving.cumsum(1) > 0) & (trace.status == CONVERGED)
    return changed(trace, status=torch.where(unsettled, UNCONVERGED, trace.status))


def _run_settled(problem: Problem, path: Path) -> Trace:
    # The adjoint iteration, like the sweeps, is exact after as many rounds as there are steps.
    path = _attach(problem, path, _tolerance(problem), problem.steps)
    return _updates(problem, path)[0]


def run(problem: Problem) -> Run:
    problem = problem.blanked()
    if not can_read():
        trace = _run_fixed(problem)
        return Run(trace, first_failure(trace.status))
    path, settled = _settle(problem)
    if settled == 0:
        return loop.run(problem)
    if settled == problem.steps:
        trace = _run_settled(problem, path)
    else:
        head, tail = problem.cut(settled)
        trace = _run_settled(head, (path[0][:, :settled], path[1][:, :settled]))
        tail = replace(tail, mean=trace.mean[:, -1:], cov=trace.cov[:, -1:])
        trace = join_traces([trace, loop.run(tail).trace])
    return Run(trace, first_failure(trace.status))
