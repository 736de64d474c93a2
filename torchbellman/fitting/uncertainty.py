"""Standard errors from the curvature of the log-likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.base_objective import BaseObjective
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.parameters import Vector
from torchbellman.maths.linalg import diagonal, dot, eigen, matvec, symmetrise
from torchbellman.models.quantities.chances import Chances

# A constrained parameter is on its boundary when the likelihood no longer feels its raw value.
_FLAT = 2e-3
# An eigenvalue of the scaled Hessian below this is a direction that the data do not identify.
_SINGULAR = 1e-6
# A chance this near to 0 or 1 is on its boundary.
_CERTAIN = 1e-7


class Uncertainty(NamedTuple):
    """For each natural value; `expected_rise` is what a Newton step would still give."""

    standard_error: Tensor
    on_boundary: Tensor
    expected_rise: Tensor


def hessian(
    objective: BaseObjective, point: Point, steps: Tensor, free: Tensor, central: bool
) -> Tensor:
    """Differences of the exact gradient. Each costs one pass, for all series at once."""
    rows = torch.zeros(*point.x.shape, point.x.shape[1], dtype=point.x.dtype, device=point.x.device)
    shifts = list(steps.diag_embed()[:, free].unbind(1))
    ahead = [point.x + shift for shift in shifts]
    if not shifts:
        return rows
    if central:
        after, before = objective.gradients(ahead + [point.x - shift for shift in shifts]).chunk(2)
    else:
        after, before = objective.gradients(ahead), point.gradient
    rows[:, free] = (after - before).movedim(0, 1) / ((1 + central) * steps[:, free, None])
    return rows


def usual_change(x: Tensor, vector: Vector) -> Tensor:
    """One that should matter, before any curvature is known."""
    bounded = 1 + vector.has_long_tail * x.abs() / 4
    return torch.where(vector.constrained, bounded, x.abs().clamp(min=1e-2))


def rough_curvature(objective: BaseObjective, point: Point, eps: float) -> Tensor:
    if (rough := objective.roughly()) is not objective:
        objective, point = rough, Point(point.x, *rough(point.x))
    steps = max(1e-5, eps ** (1 / 3)) * usual_change(point.x, objective.vector)
    return hessian(objective, point, steps, objective.vector.free(), False)


def scale_from(curvature: Tensor, x: Tensor, vector: Vector) -> Tensor:
    """About one conditional standard error of each raw parameter."""
    bend = diagonal(curvature).abs()
    scale = torch.where(bend > 0, bend.rsqrt(), usual_change(x, vector))
    return torch.where(vector.constrained, scale.minimum(1 + x.abs() / 4), scale) * vector.free()


def typical_scale(objective: BaseObjective, point: Point, eps: float) -> Tensor:
    return scale_from(rough_curvature(objective, point, eps), point.x, objective.vector)


def curvature_at(objective: BaseObjective, point: Point, eps: float) -> Tensor:
    steps = max(3e-3, 10 * eps**0.25) * typical_scale(objective, point, eps)
    # Within a standard error, the likelihood of so many data is as good as quadratic.
    is_central = objective.roughly() is objective
    return symmetrise(hessian(objective, point, steps, objective.vector.free(), is_central))


def assess(objective: BaseObjective, point: Point, eps: float) -> Uncertainty:
    vector, free = objective.vector, objective.vector.free()
    curvature = curvature_at(objective, point, eps)
    boundary = vector.constrained & free & (diagonal(curvature).abs() * (1 + point.x**2) < _FLAT)
    boundary = boundary & ~vector.frozen
    inside = free & ~boundary
    unit = torch.where(inside & (diagonal(curvature) != 0), diagonal(curvature).abs().rsqrt(), 0.0)
    scaled = curvature * unit[..., None] * unit[..., None, :] + (~inside).to(unit).diag_embed()
    values, vectors = eigen(scaled.nan_to_num())
    identified = values > _SINGULAR
    slopes = matvec(vectors.mT, unit * point.gradient)
    expected_rise = dot(slopes, slopes / values.abs().clamp(min=1e-4))
    # The delta method, along the eigenvectors.
    jacobian = vector.natural_jacobian(point.x)
    loadings = (jacobian * unit[:, None]) @ vectors
    error = (loadings**2 * torch.where(identified, 1 / values, 0.0)[:, None]).sum(-1).sqrt()
    vague = (loadings**2 * ~identified[:, None]).sum(-1) > 1e-4 * (loadings**2).sum(-1)
    unfelt = ((jacobian != 0) & ((inside & (unit == 0)) | vector.held)[:, None]).any(-1)
    if vector.sizes:
        boundary = boundary | _mirrored(vector, boundary) | _certain_chances(vector, point.x)
    return Uncertainty(
        torch.where(boundary | vague | unfelt, torch.nan, error), boundary, expected_rise
    )


def _mirrored(vector: Vector, flags: Tensor) -> Tensor:
    """The flags of a covariance's lower triangle, in its upper one."""
    pieces = zip(vector.entries, vector.split(flags), strict=True)
    square = [piece.mT if entry.is_symmetric else piece for entry, piece in pieces]
    return vector.join(square).bool()


def _certain_chances(vector: Vector, x: Tensor) -> Tensor:
    """Those that have reached 0 or 1. One in each row has no raw value that could show it."""
    flags = []
    for entry, piece in zip(vector.entries, vector.split(x), strict=True):
        flags.append(torch.zeros_like(piece, dtype=torch.bool))
        if entry.value is not None and isinstance(entry.value.constraint, Chances):
            chances, start = entry.natural(piece), entry.value.start.to(piece)
            flags[-1] = (chances * (1 - chances) < _CERTAIN) & (start * (1 - start) > 0)
    return vector.join(flags).bool()
