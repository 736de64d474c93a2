"""Autoregressive moving averages, with seasons and differences."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbellman.maths.checks import whole_number
from torchbellman.models.call import Call
from torchbellman.models.components.component import SD, Component, Matrices
from torchbellman.models.quantities.constraints import FINITE, LagPolynomial
from torchbellman.models.quantities.entries import Entries
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector
from torchbellman.models.quantities.sources import Value, copied_start
from torchbellman.models.transitions.transition import Roles

Lags = int | list[int]
_POLYNOMIALS = {"ar": 1, "ma": -1, "seasonal_ar": 1, "seasonal_ma": -1}


def _arma(ar: Tensor, ma: Tensor, sd: Tensor, size: int, call: Call) -> Matrices:
    """Harvey's form, in which the first state is the process."""

    def column(terms: Tensor, first: int) -> Tensor:
        return pad(terms, (first, size - first - terms.shape[-1]))[..., None]

    eye = call.eye(size)
    shock = sd * (eye[..., :1] + column(ma, 1))
    return Matrices(column(ar, 0) * eye[:, :, :1] + eye.roll(1, -1).triu(1), shock * shock.mT)


class ARMA(Component):
    """A stationary, invertible ARMA process with innovations of standard deviation `sd`.

    `ar` and `ma` are lists of starting coefficients, whose lengths are the orders.

    Example:
        >>> tb.ARMA(ar=[0.5, 0.0], ma=[0.2]).state_names()
        ['arma', 'arma_1']
    """

    is_stationary = True

    def __init__(
        self,
        ar: Sequence[float] | Entries = (0.5,),
        ma: Sequence[float] | Entries = (),
        sd: Quantity = 0.1,
        *,
        name: str = "arma",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, is_stationary=True)
        starts = [() if v is None else v.start if isinstance(v, Value) else v for v in (ar, ma)]
        if not all(hasattr(terms, "__len__") for terms in starts):
            raise ValueError(f"ar and ma: expected lists of coefficients, got {ar!r} and {ma!r}")
        self.size = max(len(starts[0]), len(starts[1]) + 1)
        lags = {
            "ar": (ar if len(starts[0]) else None, LagPolynomial(1), 1),
            "ma": (ma if len(starts[1]) else None, LagPolynomial(-1), 1),
        }
        self.declare({**lags, "sd": (sd, SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        return [self.name] + [f"{self.name}_{index}" for index in range(1, self.size)]

    def block(self, call: Call) -> Matrices:
        ar, ma = [
            self.given(k, call) if k in self.quantities else call.zeros(0) for k in ("ar", "ma")
        ]
        return _arma(ar, ma, self.number("sd", call), self.size, call)


def _chosen(lags: Lags, name: str) -> list[int]:
    if not isinstance(lags, Sequence):
        return list(range(1, whole_number(lags, name, 0) + 1))
    chosen = [whole_number(lag, f"the lags of {name}", 1) for lag in lags]
    if chosen != sorted(set(chosen)):
        raise ValueError(f"{name}: expected lags that increase, got {lags!r}")
    return chosen


def _coefficients(given: Quantity, lags: list[int], name: str) -> Quantity:
    """One for each lag up to the last, with zeros held between the chosen ones."""
    if isinstance(given, nn.Module) or (given is None and not lags):
        return given
    start = torch.zeros(len(lags)) if given is None else copied_start(name, given).reshape(-1)
    if len(start) != len(lags):
        raise ValueError(f"{name}: expected a coefficient for each of the lags {lags}")
    if len(lags) == lags[-1]:
        return start
    whole = start.new_zeros(lags[-1]).index_copy(0, torch.tensor(lags) - 1, start)
    return Entries(whole, fixed=[k for k in range(lags[-1]) if k + 1 not in lags])


class ARIMA(Component):
    """A seasonal ARIMA process. Its differences have a free start.

    For the model of Box and Jenkins, which has no other noise, give it `Gaussian(cov=0.0)`.

    Args:
        order: (p, d, q). In the place of p or q, a list chooses lags.
        seasonal: (P, D, Q, period), likewise.
        sd: Of the innovations.
        drift: The mean of the differences, or without any of the process. Zero if left out.
        ar: Starting coefficients, one for each lag; by default zeros.
        ma: Likewise.
        seasonal_ar: Likewise.
        seasonal_ma: Likewise.
        name: What its part of the signal is called.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> airline = tb.ARIMA((0, 1, 1), (0, 1, 1, 12))
        >>> tb.ARIMA((1, 1, [1, 4]), drift=0.0).ma.shape
        torch.Size([4])
    """

    def __init__(
        self,
        order: Sequence[Lags],
        seasonal: Sequence[Lags] | None = None,
        sd: Quantity = 0.1,
        *,
        drift: Quantity = None,
        ar: Quantity = None,
        ma: Quantity = None,
        seasonal_ar: Quantity = None,
        seasonal_ma: Quantity = None,
        name: str = "arima",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        for label, given, size, form in (
            ("order", order, 3, "(p, d, q)"),
            ("seasonal", (0,) * 4 if seasonal is None else seasonal, 4, "(P, D, Q, period)"),
        ):
            if not isinstance(given, Sequence) or len(given) != size:
                raise ValueError(f"{label}: expected {form}, got {given!r}")
        self.order, self.seasonal = list(order), None if seasonal is None else list(seasonal)
        (p, d, q), (big_p, big_d, big_q, period) = order, seasonal or (0, 0, 0, 2)
        self.period = whole_number(period, "period", 2)
        orders = zip(_POLYNOMIALS, (p, q, big_p, big_q), "pqPQ", strict=True)
        lags = {key: _chosen(own, letter) for key, own, letter in orders}
        self.degrees = {key: max(own, default=0) for key, own in lags.items()}
        polynomial = np.ones(1)
        for step in [1] * whole_number(d, "d", 0) + [self.period] * whole_number(big_d, "D", 0):
            polynomial = np.convolve(polynomial, [1, *[0] * (step - 1), -1])
        # The weights of the free states in the next value. Those of the earlier values sum to one.
        self.summing: list[float] = [1.0, *(-polynomial[2:]).tolist()][: len(polynomial) - 1]
        reach = [
            self.degrees[k] + self.period * self.degrees[f"seasonal_{k}"] for k in ("ar", "ma")
        ]
        self.size = max(reach[0], reach[1] + 1)
        starts = zip(_POLYNOMIALS.items(), (ar, ma, seasonal_ar, seasonal_ma), strict=True)
        polynomials = {
            key: (_coefficients(start, lags[key], key), LagPolynomial(sign), 1)
            for (key, sign), start in starts
        }
        self.declare({**polynomials, "drift": (drift, FINITE, 0), "sd": (sd, SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        """The last value, and earlier ones less that; the differences' states; and any drift."""

        def with_lags(name: str, count: int) -> list[str]:
            return [name + f"_lag{k}" * (k > 0) for k in range(count)]

        return [
            *with_lags(f"{self.name}_last", len(self.summing)),
            *with_lags(f"{self.name}_difference" if self.summing else self.name, self.size),
            *with_lags(f"{self.name}_drift", self.has_intercept),
        ]

    def stationary(self) -> list[bool]:
        return [k >= len(self.summing) for k in range(len(self.state_names()))]

    def roles(self) -> Roles:
        return Roles([0][: len(self.summing)], [], [], [])

    @property
    def has_intercept(self) -> bool:
        return "drift" in self.quantities

    def _product(self, name: str, call: Call) -> Tensor:
        """The coefficients of a polynomial times its seasonal one."""
        own, seasonal = [
            as_vector(self.resolve(key, call), self.degrees[key], f"{self.name}.{key}", call)
            for key in (name, f"seasonal_{name}")
        ]
        sign, reach = -_POLYNOMIALS[name], self.period * seasonal.shape[-1]
        total, whole = pad(own, (0, reach)), pad(sign * own, (1, 0), value=1.0)
        for k in range(seasonal.shape[-1]):
            lag = self.period * (k + 1)
            total = total + seasonal[..., k, None] * pad(whole, (lag - 1, reach - lag))
        return total

    def loadings_on_states(self, call: Call) -> Tensor:
        row = self.summing + [1.0] + [0.0] * (self.size - 1) + [1.0] * self.has_intercept
        return torch.tensor(row, dtype=call.work, device=call.device)[None, None, None]

    def block(self, call: Call) -> Matrices:
        ar, ma = [self._product(name, call) for name in ("ar", "ma")]
        matrix, noise, _ = _arma(ar, ma, self.number("sd", call), self.size, call)
        count, drift = len(self.summing), self.resolve("drift", call)
        edges = (count, int(drift is not None)) * 2
        matrix, noise, size = pad(matrix, edges), pad(noise, edges), len(self.state_names())
        if count:
            eye, later = call.eye(size), pad(call.zeros(count - 1, 1) + 1, (0, 0, 1, size - count))
            earlier = later * (eye[:, :, :1] + (eye.roll(1, -2) * later.mT))
            matrix = matrix + earlier + (eye[..., :1] - later) * self.loadings_on_states(call)
        if drift is None:
            return Matrices(matrix, noise)
        return Matrices(matrix, noise, pad(self.number("drift", call)[..., 0], (size - 1, 0)))

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        step = self.period if name.startswith("seasonal") else 1
        return f"{name}[lag {step * (index[0] + 1)}]" if index else name
