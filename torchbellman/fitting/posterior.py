"""Draws of the parameters given the data, which carry their uncertainty into forecasts.

A variance is often estimated at zero, where the likelihood's curvature says nothing of its log.
So quantities without a prior get a weak one, under which the mode lies inside. Points from the
Gaussian at that mode are then weighed by the true density, and drawn again.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbellman.fitting.maximisation import best_of, maximise
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.priors import Priors
from torchbellman.fitting.uncertainty import curvature_at
from torchbellman.maths.linalg import diagonal, dot, eigen, matvec
from torchbellman.models.quantities.constraints import Covariance, Deviation

DRAWS, _PROPOSALS = 32, 64
# That of the gamma prior. Below one it favours the small variances that states mostly have.
_SHAPE = 0.5
# The proposals' spread over the Gaussian's, since the true tails are longer.
_WIDER = 1.2
# An eigenvalue of the scaled curvature below this is a direction that is left as it is.
_UNKNOWN = 1e-4


def _weak_prior(
    objective: Objective, priors: Priors, estimate: Tensor, typical: Tensor
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """And where it applies. A standard deviation is gamma, and any other raw entry Student's t."""
    vector = objective.vector
    is_sd, is_open = torch.zeros_like(vector.constrained), vector.free() & ~priors.covers(vector)
    for entry, sd, own in zip(
        vector.entries, vector.split(is_sd), vector.split(is_open), strict=True
    ):
        constraint = entry.value and entry.value.constraint
        sd.fill_(isinstance(constraint, Deviation))
        if isinstance(constraint, Covariance) and sd.ndim == 2:  # The rest have the units of y.
            own &= torch.eye(len(sd), dtype=torch.bool, device=sd.device)
    is_open, largest = (
        is_open & vector.constrained & ~vector.frozen,
        (estimate + math.log(3)).maximum(typical - math.log(3)),
    )

    def log_density(x: Tensor) -> Tensor:
        relative = torch.where(is_sd, x - largest, 0.0)
        terms = _SHAPE * relative - relative.exp(), -1.5 * ((x - typical) / 2).square().log1p()
        weak = torch.where(is_open, torch.where(is_sd, *terms), 0.0).sum(-1)
        return weak + priors.at(vector, x, on_raw_scale=True)

    return log_density, is_open


def _normal_points(count: int, like: Tensor) -> Tensor:
    """Evenly spread, and in opposite pairs; the first is zero."""
    engine = torch.quasirandom.SobolEngine(like.shape[-1], scramble=True, seed=0)
    half = torch.special.ndtri(engine.draw(count // 2, dtype=torch.float64).clamp(1e-4, 1 - 1e-4))
    return torch.cat([0 * half[:1], half[1:], -half]).to(like)[:, None]


def draw_parameters(
    objective: Objective,
    priors: Priors | None,
    estimate: Tensor,
    typical: Tensor,
    eps: float,
    bar: Any,
) -> Tensor:
    """As raw points (draws, sets, count). `typical` are large starting values from the data.

    Without `priors`, the objective has its own on the raw scale.
    """
    vector, free = objective.vector, objective.vector.free()
    log_prior, is_open = objective.log_prior, torch.zeros_like(free)
    if priors is not None:
        log_prior, is_open = _weak_prior(objective, priors, estimate, typical)
    with objective.under(log_prior):
        inside = torch.where(is_open, estimate.clamp(typical - 2.5, typical + 2.5), estimate)
        start = best_of(objective, [estimate, inside])[0]
        point = maximise(objective, start, max(eps, 1e-6), 100, bar)[0]
        curvature = curvature_at(objective, point, eps)
        sizes = diagonal(curvature)
        unit = torch.where(free & ~vector.frozen & (sizes > 0), sizes.rsqrt(), 0.0)
        values, vectors = eigen((curvature * unit[..., None] * unit[..., None, :]).nan_to_num())
        normal = (
            _WIDER * matvec(vectors.mT, _normal_points(_PROPOSALS, point.x)) * (values > _UNKNOWN)
        )
        proposals = point.x + unit * matvec(vectors, normal * values.clamp(min=_UNKNOWN).rsqrt())
        log_weights = dot(normal, normal) / (2 * _WIDER**2) - objective.values(list(proposals))
    weights = log_weights.nan_to_num(-1e300).softmax(0)
    # Ionides' (2008) truncation keeps a single point from taking all.
    weights = weights.clamp(max=_PROPOSALS**-0.5)
    totals, shares = weights.cumsum(0).T.contiguous(), (weights / weights.sum(0))[..., None]
    marks = (torch.arange(DRAWS, device=totals.device) + 0.5) / DRAWS * totals[:, -1:]
    drawn = proposals.take_along_dim(torch.searchsorted(totals, marks).T[..., None], 0)
    # So few draws would miss the mean and the spread by their own noise.
    mean = (shares * proposals).sum(0)
    stretch = ((shares * (proposals - mean) ** 2).sum(0) / drawn.var(0, correction=0)).sqrt()
    moved = mean + (drawn - drawn.mean(0)) * stretch.nan_to_num(1.0).clamp(max=1.5)
    # Entries that are learned without a map could be moved out of their set.
    is_mapped = all(
        e.value is None or e.value.mapping is e.value.constraint for e in vector.entries
    )
    drawn = moved if is_mapped else drawn
    return torch.where(point.value.isfinite()[:, None], drawn, estimate)
