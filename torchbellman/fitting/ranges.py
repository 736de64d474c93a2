"""A prior's support as a constraint: the search goes through a smooth map onto it.

As a wall of minus infinity, it would stop the whole search once one entry reached it.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints
from torch.distributions.transforms import AffineTransform, ComposeTransform, ExpTransform

from torchbellman.maths.linalg import select
from torchbellman.models.quantities.sources import Value


@dataclass
class Range:
    """The `free` entries of a quantity lie between `lower` and `upper`, and `middle` well inside.

    `value` is the quantity, or `None` for a parameter of a user's own module.
    """

    value: Value | None
    free: Tensor
    lower: Tensor
    upper: Tensor
    middle: Tensor
    is_symmetric: bool

    def _map(self) -> Transform:
        has_lower, has_upper = [bool(end.isfinite().all()) for end in (self.lower, self.upper)]
        if has_lower and has_upper:
            return biject_to(constraints.interval(self.lower, self.upper))
        return biject_to(
            constraints.greater_than(self.lower) if has_lower else constraints.less_than(self.upper)
        )

    def _whole(self, natural: Tensor) -> Tensor:
        """With the entries that are not learned."""
        if self.value is None:
            return natural
        natural = torch.where(self.free, natural, self.value.start.to(natural))
        return natural.tril() + natural.tril(-1).mT if self.is_symmetric else natural

    def encode(self, natural: Tensor) -> Tensor:
        """NaN where the quantity's own constraint does not hold."""
        value = self.value
        if value is None:
            return natural
        leading = natural.shape[: natural.ndim - value.ndim]
        holds = value.constraint.holds(natural.detach(), value.ndim).reshape(*leading, -1).all(-1)
        raw = value.encode(select(holds, natural, value.start.to(natural)))
        return select(holds, raw, math.nan)

    def natural(self, x: Tensor) -> Tensor:
        """The quantity at the point `x` of a search."""
        return self._whole(self._map()(x))

    def raw(self, x: Tensor) -> Tensor:
        return self.encode(self.natural(x))

    def point(self, natural: Tensor) -> Tensor:
        """The inverse of `natural`. Entries that lie outside start from the middle."""
        is_inside = (self.lower < natural) & (natural < self.upper)
        return self._map().inv(torch.where(is_inside, natural, self.middle))

    def margin(self) -> Tensor:
        """What keeps a value clear of an edge, even in float32."""
        return 1e-5 * (self.middle - self.lower).minimum(self.upper - self.middle)

    def clamped(self, natural: Tensor) -> Tensor:
        inside = natural.clamp(self.lower + self.margin(), self.upper - self.margin())
        return self._whole(inside)


class ByMemory(Range):
    """A damping for one unit of time, exp(-1 / memory), which is searched by the memory's log.

    In that a change of the unit is a shift. Its logit would grow as the memory's inverse.
    """

    def _map(self) -> Transform:
        negative = AffineTransform(0.0, -1.0)
        return ComposeTransform([negative, ExpTransform(), negative, ExpTransform()])

    @classmethod
    def of(cls, value: Value) -> "ByMemory":
        zero = torch.zeros(value.start.shape, dtype=torch.float64, device=value.raw.device)
        return cls(value, zero == 0, zero, zero + 1, zero + 0.5, False)


def range_of(
    value: Value | None, free: Tensor, law: Distribution, draws: Tensor, is_symmetric: bool
) -> Range | None:
    """`None` if the support of `law` has no bounds that the quantity's own constraint lacks."""
    support: Any = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    own = (-math.inf, math.inf) if value is None else value.constraint.bounds(free.shape)
    lower, upper = [
        torch.as_tensor(getattr(support, name, end)).to(draws).expand(free.shape)
        for name, end in zip(("lower_bound", "upper_bound"), own, strict=True)
    ]
    if ((lower <= own[0]) & (upper >= own[1])).all():
        return None
    lower, upper = lower.clamp(min=own[0]), upper.clamp(max=own[1])
    middle = draws.median(0).values
    middle = torch.where((lower < middle) & (middle < upper), middle, (lower + upper) / 2)
    return Range(value, free, lower, upper, middle, is_symmetric)
