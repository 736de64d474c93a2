"""Counts with extra zeros, a hurdle at zero, or an upper limit."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.maths.linalg import select
from torchbellman.models.call import Call
from torchbellman.models.densities.altered_counts import POISSON
from torchbellman.models.densities.count_laws import (
    CensoredCounts,
    HurdleCounts,
    ZeroInflatedCounts,
)
from torchbellman.models.families.decoders import Decoder
from torchbellman.models.families.discrete import are_counts
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.constraints import POSITIVE, Fraction, Whole
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector
from torchbellman.models.quantities.sources import Input

# No count reaches this limit.
_UNLIMITED = 1e15


class _Altered(Family):
    """Poisson's law, or with a `concentration` the negative binomial, altered by a second shape."""

    support = "whole numbers from 0 up"
    is_count = True
    alteration: ClassVar[tuple[str, Any]]

    @property
    def formula(self) -> str:  # type: ignore[override]
        plain = "poisson" if self.source("concentration") is None else "negative_binomial"
        return f"{self.alteration[0]}_{plain}"

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        given = self.resolve("concentration", call)
        concentration = as_vector(given, signals, "concentration", call)
        rest = super().shape_values(call, signals)
        return [concentration + POISSON if given is None else concentration, *rest]

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return self.alteration[1](self.formula, signal, shapes[0], self._second(shapes[1]))

    def _second(self, shape: Tensor) -> Tensor:
        return shape.logit()

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        return [y, shapes[0], self._second(shapes[1])]

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return are_counts(y)

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return (y + 0.5).log()


class _WithZeros(_Altered):
    shapes = ("zero_probability",)
    is_unbounded = True

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        zero_probability: Quantity = 0.2,
        concentration: Quantity = None,
        exposure: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(
            design,
            intercept,
            decoder,
            fixed,
            exposure,
            zero_probability=(zero_probability, Fraction()),
            concentration=(concentration, POSITIVE),
        )

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        """A zero says little of the signal, unless there is nothing else."""
        return select((y != 0) | ~(y > 0).any(1, keepdim=True), (y + 0.5).log(), torch.nan)


class ZeroInflated(_WithZeros):
    """A zero with `zero_probability`, and otherwise a count of mean exp(s), which may be zero too.

    The count is Poisson's, or negative binomial if `concentration` has a starting value.

    Example:
        >>> tb.ZeroInflated(zero_probability=0.25)(torch.zeros(1)).mean.detach()
        tensor([0.7500])
    """

    alteration = "zero_inflated", ZeroInflatedCounts


class Hurdle(_WithZeros):
    """A zero with `zero_probability`, or else a count of mean exp(s) given that it is not zero.

    So zeros say nothing of the state. The count is as for `ZeroInflated`.
    """

    alteration = "hurdle", HurdleCounts


class Censored(_Altered):
    """The lesser of a count of mean exp(s) and a `limit`, such as demand and the stock at hand.

    The count is as for `ZeroInflated`. If the limit is an `Input` whose future is not given,
    forecasts are of the count without any limit.
    """

    alteration = "censored", CensoredCounts
    shapes = ("limit",)
    support = "whole numbers from 0 to the limit"

    def __init__(
        self,
        design: Quantity = None,
        *,
        limit: Quantity,
        intercept: Quantity = None,
        concentration: Quantity = None,
        exposure: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        shapes = {"limit": (limit, Whole()), "concentration": (concentration, POSITIVE)}
        self._declare_family(design, intercept, decoder, fixed, exposure, **shapes)

    def _second(self, shape: Tensor) -> Tensor:
        return shape

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        """With nothing in stock, nothing is learned."""
        return [torch.where(shapes[1] > 0, y, torch.nan), *shapes]

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return are_counts(y) & ~(y > shapes[1])

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return (self.arrange(y, 0, *shapes)[0] + 0.5).log()

    def curve_at(self, signal: Tensor, *shapes: Tensor) -> Tensor:
        return signal.exp()

    def future_defaults(self) -> dict[str, float]:
        limit = self.source("limit")
        return dict.fromkeys(limit.names, _UNLIMITED) if isinstance(limit, Input) else {}
