"""The exact diffuse start of a linear Gaussian model, by de Jong's (1991) augmented filter.

The state is a proper part plus A delta, with a flat prior on delta. Any engine filters the proper
part. A follows from its gains, and delta is a least-squares fit to its innovations. Once the data
have pinned delta down, the two parts are merged and the engine goes on alone.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.engines import choice
from torchbellman.engines.problem import (
    FAILED,
    Keep,
    Problem,
    Run,
    Trace,
    evidence_of,
    is_shared,
    join_traces,
    unexpanded,
)
from torchbellman.maths.associative import affine_recursion, delayed
from torchbellman.maths.evidence import after_update
from torchbellman.maths.least_squares import LeastSquares, solve_normal_equations
from torchbellman.maths.linalg import (
    diagonal,
    dot,
    matmul,
    matvec,
    sandwich,
    solve_lower,
)
from torchbellman.maths.tracing import can_read, changed, known_true
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.densities.formulas import LOG_2PI

# Merging costs as many digits as delta's normal equations have lost.
_WELL_CONDITIONED = 1e-5
_ROUNDING = 1e-13
_MANY_SERIES = 500
# Times the rounding of float64, this leaves a log-likelihood nine decimals.
_MOST_CANCELLED = 1e7


class Diffuse(NamedTuple):
    """What is still diffuse in a state. Each leads with (batch or 1, 1).

    Attributes:
        loading: A.
        pending: What joins A at a series' first step: a diffuse start is that of the first state.
        equations: delta's normal equations so far, with the right side as the last column.
        width: The standard deviation that results show where delta is unknown.
    """

    loading: Tensor
    pending: Tensor
    equations: Tensor
    width: Tensor

    @classmethod
    def along(cls, root: Tensor, width: Tensor) -> "Diffuse":
        size = root.shape[-1]
        return cls(torch.zeros_like(root), root, root.new_zeros(1, 1, size, size + 1), width)


class Resumed(NamedTuple):
    """The covariance of the proper part, and the rest."""

    cov: Tensor
    diffuse: Diffuse


class _Columns:
    """A before and after each update, and the whitened innovations `errors` - `rows` delta."""

    def __init__(self, problem: Problem, trace: Trace, start: Diffuse) -> None:
        design, noise, target, _ = evidence_of(problem.likelihood, trace)
        assert design is not None and isinstance(problem.likelihood, GaussianLikelihood)
        errors, cov = (
            (target - matvec(design, trace.predicted_mean))[..., None],
            trace.predicted_cov,
        )
        self.matrix, padding = choice.transitions_of(problem, trace)[0], problem.padding()
        live = torch.ones_like(trace.status[:1], dtype=torch.bool) if padding is None else ~padding
        if is_shared(cov) and known_true(trace.status < FAILED):
            cov, design, noise, self.matrix, live = [
                v[:1] for v in (cov, design, noise, self.matrix, live)
            ]
        root = torch.linalg.cholesky_ex(sandwich(design, cov) + noise).L
        self.white, self.errors = solve_lower(root, design), solve_lower(root, errors)[..., 0]
        seen = (~problem.likelihood.y.isnan()).sum(-1) * (trace.status < FAILED)
        self.constant = -diagonal(root).log().sum(-1) - seen.to(root.dtype) * (LOG_2PI / 2)
        gain = matmul(self.white, cov)
        # From a deviation after one update to that after the next.
        self.transfer = after_update(self.matrix, gain, self.white)

        begun = live.cumsum(1)[..., None, None]
        self.pending = start.pending * (begun == 0)
        added = start.pending * ((begun == 1) & live[..., None, None])
        carried = matmul(self.matrix[:, :1], start.loading)
        added = added + pad(carried, (0, 0, 0, 0, 0, problem.steps - 1))
        self.after = affine_recursion(self.transfer, after_update(added, gain, self.white))
        previous = delayed(torch.zeros_like(self.after[:, :1]), self.after)
        self.before = matmul(self.matrix, previous) + added
        rows = matmul(self.white, self.before)
        # Rounding where terms have cancelled would pass for news of delta, in tiny units.
        with torch.no_grad():
            reach = self.matrix.abs() + (self.matrix != 0)
            earlier = previous + pad(start.loading, (0, 0, 0, 0, 0, problem.steps - 1))
            terms = matmul(self.white.abs(), matmul(reach, earlier.abs()) + added.abs())
        self.rows = rows - (rows * (rows.abs() < _ROUNDING * terms)).detach()


class _Stretch(NamedTuple):
    """A run with delta integrated out. `merged` says that `rest` is no longer needed."""

    run: Run
    rest: Resumed
    merged: bool
    log_det: Tensor


def _normal_equations(start: Diffuse, rows: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Before the first step and after each. Series that share their rows share the matrix."""
    information = pad(matmul(rows.mT, rows).cumsum(1), (0, 0, 0, 0, 1, 0))
    right = pad(matvec(rows.mT, errors).cumsum(1), (0, 0, 1, 0))
    return start.equations[..., :-1] + information, start.equations[..., -1] + right


def _least_squares(
    rows: Tensor, errors: Tensor, information: Tensor, right: Tensor, delta: LeastSquares
) -> Tensor:
    """The least sum of squares after each step, less what it was before them all."""
    solution, information, right = delta.solution[:, 1:], information[:, 1:], right[:, 1:]
    # As each step's own error and the cost of its revision to the earlier ones, nothing cancels.
    left = errors - matvec(rows, solution)
    revision = matvec(delta.root[:, :-1].mT, delta.solution.diff(dim=1))
    summed = (dot(left, left) + dot(revision, revision)).cumsum(1)
    # The direct form may be all rounding, but does not inherit the errors of weak early estimates.
    squares = dot(errors, errors).cumsum(1)
    direct = squares + dot(solution, matvec(information, solution) - 2 * right)
    terms = squares + dot(solution.abs(), matvec(information.abs(), solution.abs()))
    return torch.where((direct - summed).abs() > 1e-14 * terms, direct, summed)


def _filter(engine: str, problem: Problem, start: Diffuse, keep: Keep) -> _Stretch:
    trace, failure = choice.run(engine, problem, Keep.MOMENTS)
    columns, last = (
        _Columns(problem, trace, start),
        slice(-1 if keep == Keep.LIKELIHOOD else 0, None),
    )
    rows, errors, constant = columns.rows, columns.errors, columns.constant
    if keep == Keep.LIKELIHOOD:
        rows, errors = rows.flatten(1, 2)[:, None], errors.flatten(1)[:, None]
        constant = constant.sum(1, keepdim=True)
    # Entry 0 is what was known before this stretch.
    information, right = _normal_equations(start, rows, errors)
    delta = solve_normal_equations(information, right)
    squares = pad(_least_squares(rows, errors, information, right, delta), (1, 0))
    value = constant - (squares + delta.log_det).diff(dim=1) / 2

    def merge(mean: Tensor, cov: Tensor, loading: Tensor, at: slice) -> tuple[Tensor, Tensor]:
        known, unknown = (
            matmul(loading, delta.cov_root[:, at]),
            matmul(loading, delta.unknown[:, at]),
        )
        unknown = start.width * (unknown + columns.pending[:, last])
        cov = unexpanded(cov) + matmul(known, known.mT) + matmul(unknown, unknown.mT)
        return mean + matvec(loading, delta.solution[:, at]), cov.expand(problem.batch, -1, -1, -1)

    filtered = merge(
        trace.mean[:, last], trace.cov[:, last], columns.after[:, last], slice(1, None)
    )
    predicted = filtered
    if keep > Keep.LIKELIHOOD:
        predicted = merge(trace.predicted_mean, trace.predicted_cov, columns.before, slice(-1))
    # The filtered mean has taken the estimate in, so the equations are now for what is left.
    loading, pending, information = (
        columns.after[:, -1:],
        columns.pending[:, -1:],
        information[:, -1:],
    )
    right = (right[:, -1:] - matvec(information, delta.solution[:, -1:]))[..., None]
    equations = torch.cat([information.expand(right.shape[0], -1, -1, -1), right], -1)
    rest = Diffuse(loading, pending, equations, start.width)
    unused = (loading == 0).all(-2) & (diagonal(information) == 0)
    merged = known_true((delta.pivots[:, -1:] > _WELL_CONDITIONED) | unused) and known_true(
        pending == 0
    )
    nothing = value[..., None][..., :0]
    whole = Trace(*filtered, *predicted, value, trace.status[:, last], nothing, nothing)
    return _Stretch(
        Run(whole, failure), Resumed(trace.cov[:, -1:], rest), merged, delta.log_det[:, -1]
    )


def run(engine: str, problem: Problem, start: Diffuse, keep: Keep) -> tuple[Run, Resumed | None]:
    """The filter, and what is still diffuse after it. `problem.cov` is that of the proper part."""
    # The fewest steps that can pin delta down, or for few series enough to make that likely.
    size = (start.loading.shape[-1] + 1) * (1 if can_read() and problem.batch > _MANY_SERIES else 2)
    while can_read() and 2 * size < problem.steps:
        head, tail = problem.cut(size)
        (first, failure), _, merged, _ = _filter(engine, head, start, keep)
        if merged:
            tail = replace(tail, mean=first.mean[:, -1:], cov=unexpanded(first.cov[:, -1:]))
            trace, later = choice.run(engine, tail, min(keep, Keep.MOMENTS))
            failure = torch.where((failure < 0) & (later >= 0), later + size, failure)
            nothing = trace.log_likelihood[..., None][..., :0]  # No evidence is kept.
            trace = changed(trace, pull=nothing, information=nothing)
            return Run(join_traces([first, trace]), failure), None
        size *= 4
    whole, rest, merged, _ = _filter(engine, problem, start, keep)
    return whole, None if merged else rest


def profile_log_likelihood(engine: str, problem: Problem, start: Diffuse) -> Tensor:
    """The likelihood at the best delta, which covers all the observations."""
    stretch = _filter(engine, problem, start, Keep.LIKELIHOOD)
    return stretch.run.trace.log_likelihood[:, 0] + stretch.log_det / 2


def sums(engine: str, problem: Problem, start: Diffuse) -> dict[str, Tensor]:
    """The differentiable outputs of the kernels' `diffuse_filtering`."""
    columns = _Columns(problem, choice.run(engine, problem, Keep.MOMENTS).trace, start)
    rows, errors = columns.rows.flatten(1, 2), columns.errors.flatten(1)
    return {
        "total": columns.constant.sum(1) - dot(errors, errors) / 2,
        "right": matvec(rows.mT, errors),
        "information": matmul(rows.mT, rows),
    }


def likelihood_from(
    total: Tensor, right: Tensor, information: Tensor, terms: Tensor
) -> Tensor | None:
    """From those outputs; `None` where they would cost digits that `run` keeps."""
    root, fault = torch.linalg.cholesky_ex(information)
    white, pivots = solve_lower(root, right[..., None])[..., 0], diagonal(root) ** 2
    explained = dot(white, white)
    with torch.no_grad():
        sizes = diagonal(information)
        lost = (sizes / pivots).amax(-1)
        is_sound = (lost < 1 / _WELL_CONDITIONED) & (lost * explained < _MOST_CANCELLED)
        is_sound &= (fault == 0) & (sizes > _ROUNDING * terms).all(-1)
    return total + (explained - pivots.log().sum(-1)) / 2 if known_true(is_sound) else None


def smooth(engine: str, problem: Problem, start: Diffuse) -> tuple[Tensor, Tensor, Tensor]:
    trace = choice.run(engine, problem, Keep.EVIDENCE).trace
    mean, cov, lag = choice.smooth(engine, problem, trace)
    columns = _Columns(problem, trace, start)
    rows, errors = columns.rows.flatten(1, 2)[:, None], columns.errors.flatten(1)[:, None]
    information, right = _normal_equations(start, rows, errors)
    delta = solve_normal_equations(information[:, 1:], right[:, 1:])
    # Durbin and Koopman's r for each column of A; entry t is what steps from t on say of t - 1.
    back, through_errors = columns.transfer.mT, matmul(columns.white, columns.matrix).mT
    scores = affine_recursion(back.flip(1), -matmul(through_errors, columns.rows).flip(1)).flip(1)
    loading = columns.after + matmul(trace.cov, pad(scores[:, 1:], (0, 0, 0, 0, 0, 1)))
    earlier = delayed(start.loading + matmul(problem.cov, scores[:, :1]), loading)
    root = torch.cat(torch.broadcast_tensors(delta.cov_root, start.width * delta.unknown), -1)
    now, then = matmul(loading, root), matmul(earlier, root)
    return (
        mean + matvec(loading, delta.solution),
        cov + matmul(now, now.mT),
        lag + matmul(now, then.mT),
    )
