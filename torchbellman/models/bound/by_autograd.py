"""What a likelihood with a user's code in it gets from autograd, given its `value`."""

import torch
from torch import Tensor

from torchbellman.maths.derivatives import gradient_and_value, gradient_hessian_value
from torchbellman.maths.linalg import diagonal, dot, matvec, symmetrise
from torchbellman.models.bound.observation import Point, SmoothLikelihood


class ByAutograd(SmoothLikelihood):
    def expand(self, theta: Tensor, second: bool = True) -> Point:
        if not second:
            score, value = gradient_and_value(self.value, theta)
            return Point(value, score, None)
        score, hessian, value = gradient_hessian_value(self.value, theta)
        return Point(value, score, -symmetrise(hessian))

    def _curvature(self, theta: Tensor) -> Tensor:
        return -symmetrise(gradient_hessian_value(self.value, theta)[1])

    def absolute_curvature(self, theta: Tensor, point: Point) -> Tensor:
        assert point.curvature is not None
        if theta.shape[-1] == 1:
            return point.curvature.abs()
        # Gershgorin's shift: unlike `eigh` it neither synchronises nor has a fragile derivative.
        own = diagonal(point.curvature)
        others = point.curvature.abs().sum(-1) - own.abs()
        return point.curvature + (torch.maximum(own.abs(), others) - own).diag_embed()

    def skew(self, theta: Tensor, spread: Tensor) -> Tensor:
        def trace(point: Tensor) -> Tensor:
            return (spread * self._curvature(point)).sum((-2, -1))

        return -gradient_and_value(trace, theta)[0] / 2

    def rounding(self, theta: Tensor, point: Point) -> Tensor:
        # The value has its normalising terms in it, which cancel terms of about this size.
        curvature = point.curvature
        hidden = dot(theta, point.score if curvature is None else matvec(curvature, theta)).abs()
        return super().rounding(theta, point) + (4 * self.eps * hidden + 1e3 * self.eps).clamp(
            max=1
        )
