"""Autoregressive moving averages."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from torchbellman.models.call import Call
from torchbellman.models.components.structural import SD, Block, Component
from torchbellman.models.quantities.constraints import LagPolynomial
from torchbellman.models.quantities.named import Fixed, Quantity


class ARMA(Component):
    """A stationary, invertible ARMA process with innovations of standard deviation `sd`.

    `ar` and `ma` are lists of starting coefficients, whose lengths are the orders.

    Example:
        >>> tb.ARMA(ar=[0.5, 0.0], ma=[0.2]).state_names()
        ['arma', 'arma_1']
    """

    def __init__(
        self,
        ar: Sequence[float] = (0.5,),
        ma: Sequence[float] = (),
        sd: Quantity = 0.1,
        *,
        name: str = "arma",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        ar, ma = [() if terms is None else terms for terms in (ar, ma)]
        if not all(hasattr(terms, "__len__") for terms in (ar, ma)):
            raise ValueError(f"ar and ma: expected lists of coefficients, got {ar!r} and {ma!r}")
        self.size = max(len(ar), len(ma) + 1)
        lags = {
            "ar": (ar if len(ar) else None, LagPolynomial(1), 1),
            "ma": (ma if len(ma) else None, LagPolynomial(-1), 1),
        }
        self.declare({**lags, "sd": (sd, SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        return [self.name] + [f"{self.name}_{index}" for index in range(1, self.size)]

    def stationary(self) -> list[bool]:
        return [True] * self.size

    def _column(self, name: str, first: int, call: Call) -> Tensor:
        terms = self.resolve(name, call)
        terms = call.zeros(0) if terms is None else terms
        return pad(terms, (first, self.size - first - terms.shape[-1]))[..., None]

    def block(self, call: Call) -> Block:
        eye = call.eye(self.size)
        matrix = self._column("ar", 0, call) * eye[:, :, :1] + eye.roll(1, -1).triu(1)
        shock = self.number("sd", call) * (eye[..., :1] + self._column("ma", 1, call))
        return Block(matrix, shock * shock.mT)
