"""Vector autoregressions, of the columns or of latent factors that they share."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.maths.autoregression import companion
from torchbellman.maths.checks import whole_number
from torchbellman.models.call import Call
from torchbellman.models.components.by_column import ByColumn, Noise
from torchbellman.models.components.component import Component, Matrices
from torchbellman.models.quantities.constraints import Autoregressive, LowerTriangular, Stable
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector, shape_error


def _names(name: str, count: int, order: int) -> list[str]:
    return [
        f"{name}_{k + 1}" + f"_lag{lag}" * (lag > 0) for lag in range(order) for k in range(count)
    ]


def _autoregression(coefficients: Tensor, cov: Tensor, order: int) -> Matrices:
    count = cov.shape[-1]
    if coefficients.shape[2:] != (count, count * order):
        expected = f"{order} matrices of {count} x {count} side by side"
        raise shape_error("coefficients", expected, coefficients)
    return Matrices(companion(coefficients), pad(cov, (0, count * (order - 1)) * 2))


def _label(index: tuple[int, ...], names: Sequence[str]) -> str:
    lag, source = divmod(index[1], len(names))
    return f"coefficients[{names[index[0]]}, {names[source]} at lag {lag + 1}]"


class VAR(ByColumn):
    """A stationary vector autoregression with mean zero, one entry for each column.

    Without other noise, give it `Gaussian(cov=0.0)`, and an intercept for each column's mean.

    Args:
        columns: How many y has.
        order: The number of lags.
        sd: Of the innovations. It and the others are as for `Level`.
        coefficients: The matrices of the lags side by side, (columns, columns * order).

    Example:
        >>> tb.VAR(3, order=2).coefficients.shape
        torch.Size([3, 6])
    """

    def __init__(
        self,
        columns: int,
        order: int = 1,
        sd: Quantity = 0.1,
        *,
        coefficients: Quantity = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "var",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, count := whole_number(columns, "columns", 1), noise)
        self.order, self.is_stationary = whole_number(order, "order", 1), True
        if coefficients is None:
            coefficients = torch.eye(count, count * self.order) / 2
        own = {"coefficients": (coefficients, Autoregressive(), 2)}
        self.declare({**own, **self.noise_quantities(sd, correlation)}, fixed)

    def state_names(self) -> list[str]:
        return _names(self.name, self.columns or 1, self.order)

    def links(self, signals: int) -> tuple[np.ndarray, np.ndarray]:
        return Component.links(self, signals)

    def block(self, call: Call) -> Matrices:
        cov = self.noise_cov(call, call.eye(1))
        return _autoregression(self.given("coefficients", call), cov, self.order)

    def loadings_on_states(self, call: Call) -> Tensor:
        return call.eye(len(self.state_names()))[:, :, : self.columns]

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        if name == "coefficients":
            return _label(index, self.column_names(columns))
        return super().label(name, index, columns)


class Factors(Component):
    """`count` latent factors, which `columns` signals load on.

    Give the family an intercept for each column.

    Args:
        columns: How many y has.
        count: The number of factors.
        loadings: (columns, count), with zeros above the diagonal to fix their rotation.
        persistence: By default each factor is an AR(1) of unit variance, with this coefficient.
        order: If given, they follow a `VAR` of this order instead, whose innovations are
            independent and of unit variance.
        coefficients: Those of that VAR.
        name: What its part of the signal is called.
        fixed: The names of the quantities that are not learned, or `True` for all.
    """

    is_stationary = True
    order: int | None = None

    def __init__(
        self,
        columns: int,
        count: int = 1,
        *,
        loadings: Quantity = None,
        persistence: Quantity = None,
        order: int | None = None,
        coefficients: Quantity = None,
        name: str = "factor",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, is_stationary=True)
        self.count = whole_number(count, "count", 1)
        self.columns = whole_number(columns, "columns", self.count)
        self.order = None if order is None else whole_number(order, "order", 1)
        if (coefficients if order is None else persistence) is not None:
            raise ValueError(
                "order: with it the factors take `coefficients`, and else `persistence`"
            )
        if loadings is None:
            loadings = (0.1 + 0.2 * torch.eye(self.columns, self.count)).tril()
        own = {"loadings": (loadings, LowerTriangular(), 2)}
        if self.order is None:
            persistence = [0.8] * self.count if persistence is None else persistence
            self.declare({**own, "persistence": (persistence, Stable(), 1)}, fixed)
            return
        if coefficients is None:
            coefficients = torch.eye(self.count, self.count * self.order) / 2
        self.declare({**own, "coefficients": (coefficients, Autoregressive(), 2)}, fixed)

    def state_names(self) -> list[str]:
        return _names(self.name, self.count, self.order or 1)

    def block(self, call: Call) -> Matrices:
        if self.order is not None:
            coefficients = self.given("coefficients", call)
            return _autoregression(coefficients, call.eye(self.count), self.order)
        persistence = as_vector(self.given("persistence", call), self.count, "persistence", call)
        return Matrices(persistence.diag_embed(), (1 - persistence**2).diag_embed())

    def loadings_on_states(self, call: Call) -> Tensor:
        loadings = self.given("loadings", call)
        if loadings.shape[2:] != (self.columns, self.count):
            raise shape_error("loadings", f"a {self.columns} x {self.count} matrix", loadings)
        return pad(loadings, (0, len(self.state_names()) - self.count))

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        if name == "coefficients":
            return _label(index, self.state_names()[: self.count])
        return super().label(name, index, columns)
