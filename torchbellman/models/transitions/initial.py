"""Where the state starts."""

from torch import Tensor

from torchbellman.models.call import Call
from torchbellman.models.quantities.constraints import COVARIANCE, FINITE, Covariance, Deviation
from torchbellman.models.quantities.named import Fixed, Quantities, Quantity
from torchbellman.models.quantities.sources import Value
from torchbellman.models.transitions.transition import Transition


class InitialState(Quantities):
    """The moments x_{0|0} and P_{0|0}. The first observation comes after one prediction.

    Args:
        mean: A number or vector. An `Input` has a time axis of one.
        cov: A covariance, which may be singular. A number or vector is a diagonal.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> initial = tb.InitialState(mean=[0.0, 0.0], cov=1e4, fixed=True)
    """

    def __init__(self, mean: Quantity, cov: Quantity, *, fixed: Fixed = ()) -> None:
        super().__init__()
        self.declare({"mean": (mean, FINITE, 1), "cov": (cov, COVARIANCE, 2)}, fixed)

    def bind(self, call: Call) -> tuple[Tensor, Tensor]:
        moments = self.given("mean", call), self.given("cov", call)
        for name, value in zip(("mean", "cov"), moments, strict=True):
            if value.shape[1] != 1:
                raise ValueError(
                    f"initial {name}: expected shape (batch, 1, ...), got {tuple(value.shape)}"
                )
        return moments


def wide_variance(transition: Transition, signal_variance: float | None) -> float:
    """The variance of a wide prior: 10^6, scaled if the signal is in the units of y.

    The scale comes from the starting variances, so it is the same for any data and does not
    move in training. It stays within 10^10 of them, beyond which float64 loses the small ones.
    """
    if signal_variance is None:
        return 1e6
    variances = [signal_variance]
    for value in transition.modules():
        if isinstance(value, Value) and isinstance(value.constraint, Deviation):
            power = 1 if isinstance(value.constraint, Covariance) else 2
            variances.append(float(value.start.abs().max()) ** power)
    largest = max(variances) or 1.0
    return min(1e6 * max(largest, 1.0), 1e10 * largest)
