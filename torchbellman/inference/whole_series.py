"""A series' likelihood and smoothed states by any method, on the engine that serves it."""

from dataclasses import replace
from typing import Literal, get_args

import torch
from torch import Tensor

from torchbellman.compiler.loading import choosing_again
from torchbellman.engines.failure import complain
from torchbellman.engines.problem import Keep, Path
from torchbellman.inference import filtering, whole_path
from torchbellman.inference.backcasting import backcast
from torchbellman.inference.binding import Bound
from torchbellman.maths.linalg import select
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.observation import (
    GaussianLikelihood,
    NotScalarError,
    SmoothLikelihood,
)
from torchbellman.models.bound.transition import LinearDynamics

Method = Literal["bellman", "laplace", "ep"]
METHODS = get_args(Method)


def is_one_pass(bound: Bound, method: str) -> bool:
    """The filter is the answer by any method if y is Gaussian."""
    is_gaussian = isinstance(bound.problem.likelihood, GaussianLikelihood)
    return method == "bellman" or is_gaussian or bound.y.numel() == 0


def has_scalar_signals(bound: Bound) -> bool:
    """Whether moments and EP can serve."""
    try:
        likelihood = bound.problem.likelihood
        return isinstance(likelihood, SmoothLikelihood) and bool(likelihood.one_by_one())
    except NotScalarError:
        return False


def methods_for(bound: Bound) -> list[str]:
    """Those that can serve and differ, from the cheapest to the most exact."""
    is_linear = isinstance(bound.problem.dynamics, LinearDynamics)
    if is_one_pass(bound, "ep") or not is_linear or bound.model.observation.has_decoder:
        return ["bellman"]
    return list(METHODS if has_scalar_signals(bound) else METHODS[:2])


def _by_filter(bound: Bound, moments: bool) -> tuple[Path, filtering.Filtered]:
    keep = Keep.EVIDENCE if moments else Keep.LIKELIHOOD
    run = filtering.run_filter(bound, keep, quiet=True, sampling=bound.model.sampling)
    value = run.detach_failed(run.trace.log_likelihood.sum(1))
    return Path(value, run.failure < 0, *(filtering.smooth(bound, run) if moments else ())), run


@choosing_again
def _by_whole_path(bound: Bound, method: str, moments: bool) -> Path:
    model, problem = bound.model, replace(bound.problem, estimate="mode")
    if not isinstance(problem.dynamics, LinearDynamics):
        raise ValueError(
            "transition: the joint mode, EP and what builds on them need a linear transition"
        )
    return whole_path.solve(method, problem, bound.start, model.engine, moments)


def attempt(bound: Bound, method: str, moments: bool = False) -> Path:
    """In working precision and the bound's own states. It keeps quiet where it fails."""
    if is_one_pass(bound, method):
        path = _by_filter(bound, moments)[0]
    else:
        path = _by_whole_path(bound, method, moments)
    if path.power is not None and not bound.model.allows("ep_power"):
        path = path._replace(converged=path.converged & (path.power == 1))
    return path._replace(log_likelihood=path.log_likelihood + bound.start.log_volume)


def solve(bound: Bound, method: str, moments: bool = False, fill: bool = True) -> Path:
    """`attempt`, with failures reported, and leading gaps filled unless `fill` is false.

    Where a whole-path method fails, the filter's figures stand in, flagged and without gradient.
    """
    path = attempt(bound, method, moments)
    if not known_true(path.converged):
        with torch.no_grad():
            stand_in, run = _by_filter(bound, moments)
        filtering.report_failures(bound.model, run.failure)
        if not is_one_pass(bound, method):
            lost = torch.func.debug_unwrap(~path.converged).flatten().nonzero()[:5, 0].tolist()
            what = whole_path.METHODS[method].title
            complain(f"{what} did not converge in series {lost}", bound.model.on_failure)
            moments_found = [
                select(path.converged, moment, other)
                for moment, other in zip(path.moments(), stand_in.moments(), strict=True)
            ]
            value = select(path.converged, path.log_likelihood, stand_in.log_likelihood)
            path = Path(value, path.converged, *moments_found)
    if path.mean is None or path.cov is None or path.lag_cov is None or not fill:
        return path
    return Path(*path[:2], *backcast(bound, path.mean, path.cov, path.lag_cov))


def last_moments(bound: Bound, method: str) -> tuple[Tensor, Tensor]:
    """Of the state at each series' last step, with a time axis of one."""
    if is_one_pass(bound, method):
        keep = Keep.MOMENTS if torch.is_grad_enabled() else Keep.LIKELIHOOD
        mean, cov = filtering.run_filter(bound, keep).last_state(bound)
        return mean[:, None], cov[:, None]
    path = solve(bound, method, moments=True, fill=False)
    assert path.mean is not None and path.cov is not None
    return path.mean[:, -1:], path.cov[:, -1:]
