"""Families for durations and other positive numbers."""

from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from torchbellman.models.families.decoders import Decoder
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.constraints import POSITIVE
from torchbellman.models.quantities.named import Fixed, Quantity


class Exponential(Family):
    """Waiting times with the rate exp(s)."""

    formula = "exponential"
    support = "numbers from 0 up"
    has_pole_at_zero = True

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Exponential(signal.exp())

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return ~(y < 0)

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return -(y + 0.05 * y.nanmean(1, keepdim=True)).log()


class _ScaleAndShape(Family):
    shapes = ("concentration",)
    support = "numbers above 0"
    remedy = " (give a zero that was rounded a quarter of the last digit, and mask a true one)"

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        concentration: Quantity = 1.0,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(
            design, intercept, decoder, fixed, concentration=(concentration, POSITIVE)
        )

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return ~(y <= 0)

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return y.log()


class Gamma(_ScaleAndShape):
    """Gamma durations with the scale exp(s) and the shape `concentration`."""

    formula = "gamma"

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Gamma(shapes[0], (-signal).exp())


class Weibull(_ScaleAndShape):
    """Weibull durations with the scale exp(s) and the shape `concentration`."""

    formula = "weibull"

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Weibull(signal.exp(), shapes[0])


class LogNormal(Family):
    """Positive numbers whose logarithm has the mean s and the standard deviation `scale`."""

    formula = "log_normal"
    shapes = ("scale",)
    support, in_support, signal_from = Gamma.support, Gamma.in_support, Gamma.signal_from

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        scale: Quantity = 0.5,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed, scale=(scale, POSITIVE))

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.LogNormal(signal, shapes[0])
