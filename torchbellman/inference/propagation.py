"""Expectation propagation (Minka, 2001) over the whole series, from the joint mode.

Each signal has a site of its own. A sweep smooths through all the sites, divides each one out of
its signal's marginal to get the cavity, and moves it towards its target: the site that gives the
moments of the cavity times the true density.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.sites import SignalSites, Sites, Smoother, Stepwise, WholePathMethod
from torchbellman.engines.tilting import tilt
from torchbellman.inference.laplace import Tolerance, find_mode
from torchbellman.maths.derivatives import refuse_second_derivative
from torchbellman.maths.linalg import matvec, select
from torchbellman.maths.tracing import is_transformed, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import Signal, SmoothLikelihood

# EP need only start near the mode.
_NEAR_THE_MODE = Tolerance(torch.inf, 0.1)
# It has converged when every site is this near to its target, in its marginal's own units.
_TOLERANCE = 5e-6
# Or this near, if so many sweeps have not halved the distance: the quadrature's error is left.
_STALLED, _PATIENCE = 1e-4, 12
_MOST_SWEEPS, _LEAST_DAMPING = 300, 0.02
# Heavy tails give sites of negative precision, which can leave a neighbour with no cavity. Then
# only a power of each site is taken out and matched (Minka's power EP), halved down to this.
LEAST_POWER = 0.1
# Sites are ratios of sums over the same nodes, so they need less depth than the filter's moments.
_DEPTH = 18.0


class Aim(NamedTuple):
    """Where a sweep leaves each signal. All are (batch, time, signals).

    Attributes:
        centre: With `slope` and `precision`, its site, about the mean of its marginal.
        variance: That of its marginal.
        slope_gap: With `precision_gap`, what the site lacks of its target.
        log_mass: The log of the mean of the density under the cavity.
    """

    centre: Tensor
    slope: Tensor
    precision: Tensor
    variance: Tensor
    slope_gap: Tensor
    precision_gap: Tensor
    log_mass: Tensor

    @classmethod
    def among(cls, outputs: Mapping[str, Tensor]) -> "Aim":
        return cls(*[outputs[name] for name in cls._fields])

    def sites(self, damping: Tensor) -> SignalSites:
        """Moved by this share of their gaps."""
        slope = torch.addcmul(self.slope, damping, self.slope_gap)
        precision = torch.addcmul(self.precision, damping, self.precision_gap)
        return SignalSites(self.centre, slope, precision)

    def where(self, chosen: Tensor, other: "Aim") -> "Aim":
        return Aim(*[select(chosen, *pair) for pair in zip(self, other, strict=True)])


class FixedPoint(NamedTuple):
    """It took so many `sweeps` to get there. `damping` and `power` are (batch, 1, 1)."""

    aim: Aim
    damping: Tensor
    power: Tensor
    converged: Tensor
    sweeps: int


def _signals(likelihood: SmoothLikelihood, theta: Tensor) -> Stepwise:
    return Stepwise({"signal": matvec(likelihood.signal_rows(), theta)})


def _first_aim(signal: Signal, at: Tensor) -> Stepwise:
    _, score, curvature = signal.likelihood.expand(at)
    assert curvature is not None
    return Stepwise(Aim(at, score, curvature[..., 0].abs(), *[torch.zeros_like(at)] * 4)._asdict())


def _cavity(site: SignalSites, variance: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """Its mean and variance, from a marginal whose mean is the site's centre."""
    cavity_variance = variance / (1 - power * site.precision * variance)
    return site.centre - cavity_variance * power * site.slope, cavity_variance


def _next_aim(
    signal: Signal, move: Tensor, marginal: Tensor, damping: Tensor, power: Tensor, **last: Tensor
) -> Stepwise:
    """From how far the signal's mean has moved, and its `marginal` variance."""
    old = Aim(**last)
    centre, slope, precision = old.sites(damping)
    site = SignalSites(centre + move, slope - precision * move, precision)
    has_cavity = (power * precision * marginal < 1) & (precision.abs() * marginal > -1e-9)
    has_cavity = has_cavity & site.centre.isfinite()
    variance = torch.where(has_cavity, marginal.clamp(min=0), 0.0)

    tilted = tilt(signal, *_cavity(site, variance, power), None, power, _DEPTH)
    target_slope = tilted.slope + tilted.precision * (tilted.centre - site.centre)
    gaps = target_slope / power - site.slope, tilted.precision / power - precision
    new = Aim(*site, variance, *gaps, tilted.log_mass)

    # The errors before and after, in the marginal's own units.
    sd, variance = variance.detach().sqrt(), variance.detach()
    before = old.slope_gap * sd, old.precision_gap * variance
    after = new.slope_gap * sd, new.precision_gap * variance
    changes = before[0] - after[0], before[1] - after[1]
    sums = {
        "faults": ~(has_cavity & (after[0] + after[1] + new.log_mass).isfinite()),
        "agreement": before[0] * changes[0] + before[1] * changes[1],
        "difference": changes[0] ** 2 + changes[1] ** 2,
    }
    # Sites that agree with their targets may still be on their way.
    drift = torch.where(signal.observed & (sd > 1e-9 * centre.abs()), move.abs() / sd, 0.0)
    error = after[0].abs().maximum(after[1].abs()).maximum(drift / (1000 * damping))
    return Stepwise(new._asdict(), sums, {"error": error})


def _joined(likelihood: SmoothLikelihood, theta: Tensor, **signals: Tensor) -> Stepwise:
    sites, value = SignalSites(**signals).joined(likelihood.signal_rows(), theta)
    each = {"score": sites.score, "curvature": sites.curvature}
    return Stepwise(each, {"value": value + likelihood.constant()})


def _correction(signal: Signal, damping: Tensor, power: Tensor, **last: Tensor) -> Stepwise:
    """In the likelihood, each site's own mass under its cavity gives way to the density's."""
    aim = Aim(**last)
    mean, variance = _cavity(SignalSites(*aim[:3]), aim.variance, power)
    centre, slope, precision = aim.sites(damping)
    slope, precision, gap = power * slope, power * precision, mean - centre
    share = 1 / (1 + precision * variance)
    exponent = share * (slope * (2 * gap + variance * slope) - precision * gap * gap)
    return Stepwise(sums={"value": (aim.log_mass - (exponent + share.log()) / 2) / power})


def _correction_with_gradient(signal: Signal, power: Tensor, **last: Tensor) -> Stepwise:
    """The same, with the density's mass computed again, for its gradient."""
    site = SignalSites(last["centre"], last["slope"], last["precision"])
    log_mass = tilt(signal, *_cavity(site, last["variance"], power), None, power, _DEPTH).log_mass
    return _correction(signal, power=power, **(last | {"log_mass": log_mass}))


class _Sweeps:
    """`theta` is a path near the mode, about which the sites of a step are joined."""

    def __init__(self, smoother: Smoother, theta: Tensor) -> None:
        self.smoother, self.theta = smoother, theta

    def sweep(self, aim: Aim, damping: Tensor, power: Tensor, active: Tensor) -> dict[str, Tensor]:
        move, variance = self.smoother.signal_marginals(aim.sites(damping), self.theta, active)
        given = {"move": move, "marginal": variance, "damping": damping, "power": power}
        return self.smoother.each_signal(_next_aim, active, **given, **aim._asdict())

    def _settle(self, power: Tensor, active: Tensor) -> FixedPoint:
        smoother, converged = self.smoother, torch.zeros_like(active)
        signals = smoother.each_step(_signals, active, theta=self.theta)["signal"]
        aim = Aim.among(smoother.each_signal(_first_aim, active, at=signals))
        tolerance = max(_TOLERANCE, 1e3 * smoother.likelihood.eps)
        damping, count = torch.ones_like(power[:, 0, 0]), 0
        least_error, idle = damping * torch.inf, torch.zeros_like(damping)
        while count < _MOST_SWEEPS and not known_true(~active):
            swept, count = self.sweep(aim, damping[:, None, None], power, active), count + 1
            is_proper, new, error = swept["faults"] == 0, Aim.among(swept), swept["error"]
            # Aitken's relaxation.
            agreement = swept["agreement"]
            factor = torch.where(agreement > 0, agreement / swept["difference"], 2.0)
            relaxed = (damping * factor).clamp(_LEAST_DAMPING, 1)
            if not known_true(is_proper):
                # The step that led here is taken again, at half its length.
                new, error = new.where(is_proper, aim), torch.where(is_proper, error, torch.inf)
                relaxed = torch.where(is_proper, relaxed, damping / 2 if count > 1 else 0.0)
            aim, damping = new, torch.where(active, relaxed, damping)

            has_halved = error < least_error / 2
            least_error = torch.where(has_halved, error, least_error)
            idle = torch.where(has_halved, 0.0, idle + 1)
            is_near = error < tolerance
            if count >= _PATIENCE:
                is_near |= (idle >= _PATIENCE) & (error < tolerance * _STALLED / _TOLERANCE)
            converged = converged | (active & is_near)
            active = active & ~is_near & (damping > _LEAST_DAMPING / 100) & (idle <= 4 * _PATIENCE)
        return FixedPoint(aim, damping[:, None, None], power, converged, count)

    @torch.no_grad()
    def fixed_point(self, power: Tensor, active: Tensor) -> FixedPoint:
        """At the first `power` that leads to one, going down by halves."""
        point = self._settle(power[:, None, None], active)
        while not known_true(~(again := active & ~point.converged & (power / 2 >= LEAST_POWER))):
            power = torch.where(again, power / 2, power)
            retried = self._settle(power[:, None, None], again)
            point = FixedPoint(
                retried.aim.where(again, point.aim),
                select(again, retried.damping, point.damping),
                retried.power,
                point.converged | retried.converged,
                max(point.sweeps, retried.sweeps),
            )
        aim = Aim(*[part.detach() for part in point.aim])
        if not known_true(point.converged):
            aim = Aim(*[select(point.converged, part, 0.0) for part in aim])
        return point._replace(aim=aim, damping=point.damping.detach())


def _has_gradient(likelihood: SmoothLikelihood) -> bool:
    """Whether the density may have one, besides that through its signal."""
    if is_transformed() or not isinstance(likelihood, SignalLikelihood):
        return True
    data = likelihood.intercept, likelihood.y, likelihood.first_shape, likelihood.second_shape
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in data)


class Propagation(WholePathMethod):
    title, needs_signals = "expectation propagation", True

    def __init__(self, smoother: Smoother, first: Sites, active: Tensor, power: Tensor | None):
        mode, active = find_mode(smoother, first, active, _NEAR_THE_MODE)
        self.theta = mode.centre
        power = torch.ones_like(self.theta[:, 0, 0]) if power is None else power.to(self.theta)
        self.point = _Sweeps(smoother, self.theta).fixed_point(power, active)
        self.converged, self.power = self.point.converged, self.point.power[:, 0, 0]

    def _joined(self, smoother: Smoother, aim: Aim) -> tuple[Sites, Tensor]:
        """The sites of each step as one; and for each series, what that leaves out of their log."""
        given = aim.sites(self.point.damping)._asdict() | {"theta": self.theta}
        outputs = smoother.each_step(_joined, self.converged, **given)
        return Sites(self.theta, outputs["score"], outputs["curvature"]), outputs["value"]

    def answer(self, smoother: Smoother, with_moments: bool) -> tuple[Tensor, Sites]:
        aim, damping, power, converged, sweeps = self.point
        # The likelihood is stationary in the sites and cavities, so its gradient holds them still.
        sites, value = self._joined(smoother, aim)
        correction = (
            _correction_with_gradient if _has_gradient(smoother.likelihood) else _correction
        )
        given = aim._asdict() | {"damping": damping, "power": power}
        value = value + smoother.each_signal(correction, converged, **given)["value"]
        value = value + smoother.log_mass(sites, converged)
        is_differentiated = is_transformed() or value.requires_grad
        if with_moments and smoother.has_all_derivatives and is_differentiated:
            # The moments are not. Their derivatives settle over sweeps just as the sites did.
            for _ in range(sweeps + 2):
                aim = Aim.among(_Sweeps(smoother, self.theta).sweep(aim, damping, power, converged))
            sites = self._joined(smoother, aim)[0]
        message = 'method="ep" has first derivatives only; "laplace" has second ones'
        return refuse_second_derivative(value, message), sites
