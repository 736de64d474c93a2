"""The joint mode of all states, and Laplace's approximation around it.

A Newton step on the whole path is a linear smoother, whose sites are the log density's quadratics
at the current path. As in a single update, the path is the prior mean plus the prior covariance
times a pull, so the prior covariance is never inverted.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.problem import BACKTRACKS, SUFFICIENT_RISE, step_length
from torchbellman.engines.sites import Sites, Smoother, Stepwise, WholePathMethod
from torchbellman.maths.derivatives import refuse_third_derivative
from torchbellman.maths.linalg import dot, matvec, select
from torchbellman.maths.tracing import is_transformed, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import Point, SmoothLikelihood

_MOST_STEPS, _MOST_ROBUST_STEPS = 300, 60


class Tolerance(NamedTuple):
    """The search ends with a Newton step that is this short, and leaves about the square of that:
    in posterior standard deviations over the whole path, and in any one entry of theta."""

    in_all: float
    in_each: float


_EXACT = Tolerance(1e-4, 1e-4)


def _sites_in(outputs: Mapping[str, Tensor]) -> Sites:
    return Sites(*[outputs[name] for name in Sites._fields])


def _as_sites(theta: Tensor, point: Point) -> dict[str, Tensor]:
    assert point.curvature is not None
    return Sites(theta, point.score, point.curvature)._asdict()


def _around_the_guess(likelihood: SignalLikelihood) -> Stepwise:
    return Stepwise(_as_sites(*likelihood.around_the_guess()))


def sites_from_the_data(smoother: Smoother, active: Tensor) -> Sites:
    """For a likelihood that `has_guess`."""
    return _sites_in(smoother.each_step(_around_the_guess, active))


def _robust_step(likelihood: SignalLikelihood, move: Tensor, **sites: Tensor) -> Stepwise:
    theta = sites["centre"] + move
    size = dot(move, matvec(sites["curvature"], move))
    return Stepwise(_as_sites(theta, likelihood.robustly(theta)), largest={"size": size})


def _robust_sites(smoother: Smoother, sites: Sites, active: Tensor) -> Sites:
    """Those of a log-concave fit, whose one mode no outlier can capture."""
    for taken in range(_MOST_ROBUST_STEPS):
        move = smoother.marginals(sites, active).move
        outputs = smoother.each_step(_robust_step, active, move=move, **sites._asdict())
        sites = _sites_in(outputs)
        active = active & ((outputs["size"] > 0.01) | (taken == 0))
        if known_true(~active):
            break
    return sites


def _reflected(likelihood: SmoothLikelihood, **sites: Tensor) -> Stepwise:
    theta = sites["centre"]
    return Stepwise({"curvature": likelihood.absolute_curvature(theta, likelihood.expand(theta))})


def _newton_step(
    likelihood: SmoothLikelihood, move: Tensor, pull: Tensor, length: Tensor, **sites: Tensor
) -> Stepwise:
    """The sites and the pull after this `length` of the step, and what a line search needs."""
    residual = sites["score"] - pull
    change = residual - matvec(sites["curvature"], move)
    theta = sites["centre"] + length * move
    point = likelihood.expand(theta)
    sums = {
        "value": point.value,
        "rounding": likelihood.rounding(theta, point),
        "slope": dot(residual, move),
        "penalty": dot(pull + length * change / 2, length * move),
    }
    each = _as_sites(theta, point) | {"pull": pull + length * change}
    return Stepwise(each, sums, {"move": move.abs()})


def _line_search(
    smoother: Smoother, active: Tensor, to_beat: Tensor, **given: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """What `_newton_step` gives for the first length that rises enough, and where one does."""
    length = torch.ones_like(to_beat)
    for backtrack in range(1, BACKTRACKS + 1):
        trial = smoother.each_step(_newton_step, active, length=length[:, None, None], **given)
        rise = trial["value"] - trial["penalty"] - to_beat
        rises = rise >= SUFFICIENT_RISE * length * trial["slope"] - trial["rounding"]
        rises = rises & trial["value"].isfinite()
        is_over = rises | ~(active & trial["slope"].isfinite())
        if known_true(is_over):
            break
        length = torch.where(is_over, length, step_length(backtrack))
    return trial, rises


@torch.no_grad()
def find_mode(
    smoother: Smoother, sites: Sites, active: Tensor, tolerance: Tolerance = _EXACT
) -> tuple[Sites, Tensor]:
    """Damped Newton steps from any first `sites`. It gives those at the mode, and where found."""
    likelihood, converged = smoother.likelihood, torch.zeros_like(active)
    if likelihood.redescending:
        sites = _robust_sites(smoother, sites, active)
    # The first sites belong to no path, so the first step has no value to beat.
    pull, value = torch.zeros_like(sites.score), torch.full_like(sites.score[:, 0, 0], -torch.inf)
    last_slope = -value
    for taken in range(_MOST_STEPS):
        move, _, is_newton = smoother.marginals(sites, active)
        if not likelihood.concave and not known_true(is_newton | ~active):
            trial = smoother.each_step(_reflected, active & ~is_newton, **sites._asdict())
            sites = sites._replace(curvature=trial["curvature"])
            move = smoother.marginals(sites, active).move
        trial, rises = _line_search(
            smoother, active, value, move=move, pull=pull, **sites._asdict()
        )
        sites, pull, value = _sites_in(trial), trial["pull"], trial["value"]
        slope = trial["slope"].abs()
        is_short = is_newton & (slope <= tolerance.in_all**2) & (trial["move"] <= tolerance.in_each)
        is_rounding = (slope <= max(1e-7, 1e3 * likelihood.eps) ** 2) | (
            (slope < max(1e-6, 1e6 * likelihood.eps)) & (slope >= last_slope)
        )
        if taken:
            converged, last_slope = converged | (active & rises & (is_short | is_rounding)), slope
        active = active & rises & ~converged
        if known_true(~active):
            break
    return Sites(*[select(converged, part, 0.0).detach() for part in sites]), converged


def _expanded(likelihood: SmoothLikelihood, theta: Tensor) -> Stepwise:
    point = likelihood.expand(theta)
    return Stepwise(_as_sites(theta, point), {"value": point.value + likelihood.constant()})


def _force(likelihood: SmoothLikelihood, theta: Tensor, cov: Tensor) -> Stepwise:
    return Stepwise({"force": likelihood.skew(theta, cov)})


class Laplace(WholePathMethod):
    title = "the search for the joint mode"

    def __init__(self, smoother: Smoother, first: Sites, active: Tensor, power: Tensor | None):
        self.mode, self.converged = find_mode(smoother, first, active)

    def _mode_with_two_derivatives(self, smoother: Smoother) -> Tensor:
        """Each Newton step from the mode makes one more derivative exact."""
        theta = self.mode.centre
        for _ in range(2):
            sites = _sites_in(smoother.each_step(_expanded, self.converged, theta=theta))
            stepped = theta + smoother.marginals(sites, self.converged).move
            theta = theta.detach() + (stepped - stepped.detach())
        return refuse_third_derivative(theta)

    @torch.no_grad()
    def _force(self, smoother: Smoother) -> Tensor:
        """The slope of the log determinant in theta. That term is all that changes, to first
        order, as the mode moves with the parameters."""
        cov = smoother.marginals(self.mode, self.converged, with_cov=True).cov
        assert cov is not None
        return smoother.each_step(_force, self.converged, theta=self.mode.centre, cov=cov)["force"]

    def answer(self, smoother: Smoother, with_moments: bool) -> tuple[Tensor, Sites]:
        theta, force = self.mode.centre, None
        if torch.is_grad_enabled() or is_transformed():
            if smoother.has_all_derivatives:
                theta = self._mode_with_two_derivatives(smoother)
            else:
                force = self._force(smoother)
        expanded = smoother.each_step(_expanded, self.converged, theta=theta)
        sites = _sites_in(expanded)
        return expanded["value"] + smoother.log_mass(sites, self.converged, force), sites
