"""Expectation propagation (Minka, 2001) over the whole series, from the joint mode.

Each signal's evidence is a site. A sweep smooths through all the sites, divides each one out of
its signal's marginal to get the cavity, and moves it towards the evidence that matches the
moments of the cavity times the true density.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.problem import (
    LEAST_DAMPING,
    LEAST_POWER,
    PATIENCE,
    STALLED_TOLERANCE,
    SWEEP_TOLERANCE,
    SWEEPS,
    Path,
)
from torchbellman.engines.tilting import Tilted, tilt
from torchbellman.inference.laplace import Linear, PathProblem
from torchbellman.maths.derivatives import refuse_second_derivative
from torchbellman.maths.evidence import project
from torchbellman.maths.linalg import gram, matmul, matvec, select
from torchbellman.maths.tracing import is_transformed, known_true
from torchbellman.models.bound.observation import Point


class Sites(NamedTuple):
    """As in `Tilted`, each (batch, time, signals)."""

    centre: Tensor
    slope: Tensor
    precision: Tensor

    def towards(self, target: "Sites", share: Tensor) -> "Sites":
        """Both have the same centre."""
        pairs = zip(self[1:], target[1:], strict=True)
        return Sites(self.centre, *[own + share[:, None, None] * (to - own) for own, to in pairs])


class Sweep(NamedTuple):
    """The sites and their targets about the marginal means, and `errors` in marginal units."""

    sites: Sites
    targets: Sites
    errors: Tensor
    largest_move: Tensor
    proper: Tensor
    correction: Tensor


class _Propagation:
    def __init__(self, path: PathProblem, mode: Tensor, power: Tensor) -> None:
        self.path, self.mode, self.signals = path, mode, path.likelihood.one_by_one()
        self.rows = torch.cat([signal.row for signal in self.signals], -2)
        self.observed = torch.cat([signal.observed for signal in self.signals], -1)
        self.power = power[:, None, None]

    def first_sites(self) -> Sites:
        centre = matvec(self.rows, self.mode)
        pairs = zip(self.signals, centre.split(1, -1), strict=True)
        _, scores, curvatures = zip(*[own.likelihood.expand(s) for own, s in pairs], strict=True)
        return Sites(centre, torch.cat(scores, -1), torch.cat(curvatures, -1)[..., 0, :].abs())

    def filter(self, sites: Sites) -> Linear:
        gap = matvec(self.rows, self.mode) - sites.centre
        value = (gap * (sites.slope - sites.precision * gap / 2)).sum(-1)
        score = matvec(self.rows.mT, sites.slope - sites.precision * gap)
        point = Point(value, score, gram(self.rows, sites.precision))
        return self.path.filter_quadratic(self.mode, point)

    def marginals(self, smoothed: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        theta, spread, _ = project(smoothed[0], smoothed[1], self.path.likelihood.loading)
        return matvec(self.rows, theta), (matmul(self.rows, spread) * self.rows).sum(-1)

    def sweep(self, sites: Sites, mean: Tensor, variance: Tensor) -> Sweep:
        move, precision = mean - sites.centre, sites.precision
        slope, power = sites.slope - precision * move, self.power
        ratio = 1 - power * precision * variance
        sound = (ratio > 0) & (precision.abs() * variance > -1e-9) & mean.isfinite()
        ratio, variance = torch.where(sound, ratio, 1.0), variance.clamp(min=0) * sound
        cavity = variance / ratio
        centres, spreads = (mean - cavity * power * slope).split(1, -1), cavity.split(1, -1)
        laws = zip(self.signals, centres, spreads, strict=True)
        each = [tilt(signal, centre, spread, None, power) for signal, centre, spread in laws]
        tilted = Tilted(*[torch.cat(parts, -1) for parts in zip(*each, strict=True)])
        aim = tilted.slope + tilted.precision * (tilted.centre - mean)
        targets = Sites(mean, aim / power, tilted.precision / power)
        # The site's own mass under the cavity gives way to the density's.
        own = move * (slope + precision * move / 2) - power * cavity * slope**2 / 2
        with torch.no_grad():
            sd = variance.sqrt()
            errors = [(targets.slope - slope) * sd, (targets.precision - precision) * variance]
            moves = torch.where(self.observed & (sd > 1e-9 * mean.abs()), move.abs() / sd, 0.0)
        return Sweep(
            Sites(mean, slope, precision),
            targets,
            torch.cat(errors, -1).flatten(1),
            moves.amax((1, 2)),
            sound.flatten(1).all(1),
            ((tilted.log_mass - ratio.log() / 2) / power - own).sum((1, 2)),
        )

    @torch.no_grad()
    def settle(self, active: Tensor) -> tuple[Sites, Tensor, Tensor, int]:
        """The fixed point, where it was reached, the last damping, and the number of sweeps."""
        sites, good = self.first_sites(), None
        damping, converged = torch.ones_like(self.mode[:, 0, 0]), torch.zeros_like(active)
        tolerance = max(SWEEP_TOLERANCE, 1e3 * self.path.likelihood.eps)
        least, idle, count = damping * torch.inf, torch.zeros_like(damping), 0
        while count < SWEEPS and not known_true(~active):
            smoothed, count = self.path.smooth(self.filter(sites)), count + 1
            new = self.sweep(sites, *self.marginals(smoothed))
            proper = new.proper & new.correction.isfinite()
            if good is None:
                active, good = active & proper, new
            else:  # Aitken's relaxation; after an improper sweep, half the step before it.
                change = good.errors - new.errors
                agreement, difference = (good.errors * change).sum(1), change.square().sum(1)
                factor = torch.where(agreement > 0, agreement / difference, 2.0)
                relaxed = torch.where(
                    proper, (damping * factor).clamp(LEAST_DAMPING, 1), damping / 2
                )
                damping, good = (
                    torch.where(active, relaxed, damping),
                    _where(proper & active, new, good),
                )
            sites = _where(active, good.sites.towards(good.targets, damping), sites)
            error = good.errors.abs().amax(1).maximum(good.largest_move / damping / 1000)
            halved = error < least / 2
            least, idle = torch.where(halved, error, least), torch.where(halved, 0.0, idle + 1)
            near = (error < tolerance) | (
                (idle >= PATIENCE) & (error < tolerance * STALLED_TOLERANCE / SWEEP_TOLERANCE)
            )
            converged = converged | (active & proper & near)
            active = active & ~converged & (damping > LEAST_DAMPING / 100) & (idle <= 4 * PATIENCE)
        return Sites(*[part.detach() for part in sites]), converged, damping.detach(), count


def _where(chosen: Tensor, new: Any, old: Any) -> Any:
    if isinstance(new, Tensor):
        return select(chosen, new, old)
    return type(new)(*[_where(chosen, *pair) for pair in zip(new, old, strict=True)])


def propagate(
    path: PathProblem, mode: Tensor, found: Tensor, power: Tensor | None, moments: bool
) -> Path:
    """EP's answer, for the series whose `mode` was `found`."""
    power = torch.ones_like(mode[:, 0, 0]) if power is None else power.to(mode)
    sites, converged, damping, sweeps = _Propagation(path, mode, power).settle(found)
    while not known_true(~(again := found & ~converged & (power / 2 >= LEAST_POWER))):
        power = torch.where(again, power / 2, power)
        *retried, count = _Propagation(path, mode, power).settle(again)
        sites, converged, damping = [
            _where(again, *pair) for pair in zip(retried, (sites, converged, damping), strict=True)
        ]
        sweeps = max(sweeps, count)
    if not known_true(converged):
        path.likelihood = path.likelihood.without(~converged[:, None])
        sites = Sites(*[select(converged, part, 0.0) for part in sites])
    problem = _Propagation(path, select(converged, mode, 0.0), power)
    fit = problem.filter(sites)
    smoothed = path.smooth(fit)
    # The likelihood is stationary in the sites and cavities, so its gradient can hold them still.
    correction = problem.sweep(sites, *[v.detach() for v in problem.marginals(smoothed)]).correction
    message = 'method="ep" has first derivatives only; "laplace" has second ones'
    value = refuse_second_derivative(path.log_likelihood(fit) + correction, message)
    if not moments:
        return Path(value, converged, power=power)
    if is_transformed() or (torch.is_grad_enabled() and value.requires_grad):
        # The moments are not. Their derivatives settle over sweeps just as the sites did.
        for _ in range(sweeps + 2):
            sweep = problem.sweep(sites, *problem.marginals(smoothed))
            sites = sweep.sites.towards(sweep.targets, damping)
            smoothed = path.smooth(problem.filter(sites))
    return Path(value, converged, *smoothed)._replace(power=power)
