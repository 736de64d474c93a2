"""Runs a bound problem and shapes the filter's and the smoother's results."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.loading import choosing_again
from torchbellman.engines import choice
from torchbellman.engines.failure import report
from torchbellman.engines.problem import CONVERGED, Keep, Trace
from torchbellman.inference import diffuse
from torchbellman.inference.binding import Bound, Model
from torchbellman.inference.sampled import Sampling, with_sampled_likelihood
from torchbellman.maths.linalg import select
from torchbellman.maths.tracing import can_read, changed, is_transformed, known_true
from torchbellman.models.bound.observation import SmoothLikelihood
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.sources import Input, Value
from torchbellman.results import FilterResult, FilterState, diffuse_state

if TYPE_CHECKING:
    from torchbellman.inference.switching.binding import SwitchingModel


def detach_failed(value: Tensor, failure: Tensor) -> Tensor:
    """`value` with no gradient through the series that failed."""
    healthy = failure < 0
    if not value.requires_grad or known_true(healthy):
        return value
    return select(healthy, value, value.detach())


class Filtered(NamedTuple):
    trace: Trace
    failure: Tensor
    engine: str
    rest: diffuse.Resumed | None = None

    def detach_failed(self, value: Tensor) -> Tensor:
        return detach_failed(value, self.failure)

    def last_state(self, bound: Bound) -> FilterState:
        mean, cov = self.trace.mean, self.trace.cov
        if not bound.problem.steps:
            mean, cov = bound.problem.start()[0], bound.start.cov()
        # Copies, so that a stored state does not keep the whole run alive.
        parts = [mean, cov, *(() if self.rest is None else (self.rest.cov, *self.rest.diffuse))]
        kept = [
            self.detach_failed(v[:, -1].expand(bound.problem.batch, *v.shape[2:])).clone()
            for v in parts
        ]
        if kept[0].dtype == torch.float32:
            kept = [part.double() for part in kept]
        return FilterState(*kept) if self.rest is None else diffuse_state(*kept)


def report_failures(model: "Model | SwitchingModel", failure: Tensor) -> None:
    """Parameters that are not finite would fail every series, so they are named instead."""
    if can_read() and not known_true(failure < 0):
        for part in model.modules():
            for name, parameter in part.named_parameters(type(part).__name__):
                if not known_true(parameter.isfinite()):
                    raise ValueError(f"{name}: expected finite parameters; has training diverged?")
    report(failure, model.on_failure)


@choosing_again
def run_filter(
    bound: Bound, keep: Keep, quiet: bool = False, sampling: Sampling | None = None
) -> Filtered:
    """The likelihood is Laplace's approximation at each step, unless there is a `sampling`."""
    problem, seen = bound.problem, bound.problem.likelihood
    engine = choice.choose(bound.model.engine, problem)
    start, rest = bound.start.diffuse, None
    if sampling is not None and isinstance(seen, SmoothLikelihood) and bound.y.numel():
        run = choice.run(engine, replace(problem, wants_likelihood=False), Keep.EVIDENCE)
        trace, failure = with_sampled_likelihood(seen, run, sampling)
    elif start is None or bound.y.numel() == 0:
        rest = None if start is None else diffuse.Resumed(problem.cov, start)
        trace, failure = choice.run(engine, problem, keep)
    else:
        (trace, failure), rest = diffuse.run(engine, problem, start, keep)
    count = 1 if bound.blocks is None else bound.blocks.count
    if count > 1:  # A series fails with the first of its blocks, which all then pass no gradient.
        steps = torch.where(failure < 0, problem.steps, failure).unflatten(0, (-1, count))
        first = steps.amin(1, keepdim=True).expand_as(steps).flatten()
        failure = torch.where(first < problem.steps, first, -1)
    if not quiet:
        report_failures(bound.model, failure if count == 1 else failure[::count])
    offset = seen.offset
    if offset is not None:
        offset = (
            offset
            if trace.log_likelihood.shape[1] == problem.steps
            else offset.sum(1, keepdim=True)
        )
        trace = changed(trace, log_likelihood=trace.log_likelihood + offset)
    return Filtered(trace, failure, engine, rest)


def _cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Covariances that the series share stay shared."""
    if value.dtype != dtype and can_read() and value.stride(0) == 0 and not value.requires_grad:
        return value[:1].to(dtype).expand_as(value)
    return value.to(dtype)


def filter_result(bound: Bound, run: Filtered) -> FilterResult:
    trace = run.trace
    steps = run.detach_failed(trace.log_likelihood)
    mean, cov, predicted_mean, predicted_cov = [
        _cast(run.detach_failed(moment), bound.dtype)
        for moment in (trace.mean, trace.cov, trace.predicted_mean, trace.predicted_cov)
    ]
    return FilterResult(
        mean=mean,
        cov=cov,
        predicted_mean=predicted_mean,
        predicted_cov=predicted_cov,
        step_log_likelihood=steps.to(bound.dtype),
        converged=trace.status == CONVERGED,
        log_likelihood=steps.sum(1).to(bound.dtype),
        state=run.last_state(bound),
        observed=(bound.y == bound.y).sum((1, 2)),
        failed=run.failure >= 0,
        engine=run.engine,
    )


@choosing_again
def smooth(bound: Bound, run: Filtered) -> list[Tensor]:
    """Means, covariances and lag-one covariances, from a run that kept its evidence."""
    engine = choice.choose(bound.model.engine, bound.problem)
    if bound.start.diffuse is None or bound.y.numel() == 0:
        moments = choice.smooth(engine, bound.problem, run.trace)
    else:
        moments = diffuse.smooth(engine, bound.problem, bound.start.diffuse)
    return [run.detach_failed(moment) for moment in moments]


def is_memoryless(model: "Model | SwitchingModel") -> bool:
    """Whether any stretch of time can be bound alone: a user's module might look back."""
    holders = [m for part in model.modules() for m in part.modules() if isinstance(m, Quantities)]
    sources = [source for holder in holders for source in holder.quantities.values()]
    return not is_transformed() and all(isinstance(source, (Value, Input)) for source in sources)
