"""A component from plain matrices."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.models.call import Call
from torchbellman.models.components.component import Component, Matrices
from torchbellman.models.quantities.constraints import COVARIANCE, FINITE, Stable
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square, as_vector, shape_error
from torchbellman.models.quantities.sources import Value, to_tensor


class Block(Component):
    """x_t = `intercept` + `matrix` x_{t-1} + N(0, `cov`), which adds `design` x_t to the signal.

    Args:
        matrix: A number or vector is a diagonal.
        cov: Likewise. It may be singular.
        design: A vector, or a row for each signal. By default it picks the first state.
        intercept: Zero if left out.
        states: Their names; by default `name`, with numbers if there are several.
        is_stationary: Whether they start from their stationary law, and a learned `matrix` stays
            stationary. By default, whether it starts so.
        name: What its part of the signal is called.
        fixed: By default a `matrix` and `design` of plain numbers are not learned.

    Example:
        >>> smooth = tb.Block([[1, 1], [0, 1]], [0.0, 0.01], states=["height", "speed"])
        >>> (smooth + tb.WhiteNoise()).state_names()
        ['height', 'speed', 'noise']
    """

    def __init__(
        self,
        matrix: Quantity,
        cov: Quantity,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        states: Sequence[str] | None = None,
        is_stationary: bool | None = None,
        name: str = "block",
        fixed: Fixed | None = None,
    ) -> None:
        given = {"matrix": matrix, "cov": cov, "design": design, "intercept": intercept}
        starts = {
            key: value.start if isinstance(value, Value) else to_tensor(key, value)
            for key, value in given.items()
            if isinstance(value, Value) or not isinstance(value, nn.Module | None)
        }
        size = max([start.shape[-1] for start in starts.values() if start.ndim], default=1)
        if states is None and size > 1:
            states = [f"{name}_{k + 1}" for k in range(size)]
        if is_stationary is None:
            first = starts.get("matrix", torch.ones(())).double()
            is_square = first.ndim < 2 or first.shape == (len(first),) * 2
            is_stationary = is_square and bool(Stable().holds(first, first.ndim).all())
        super().__init__(name, states, is_stationary=is_stationary)
        if fixed is None:
            fixed = [key for key in ("matrix", "design") if not isinstance(given[key], nn.Module)]
        self.declare(
            {
                "matrix": (matrix, Stable() if is_stationary else FINITE, 2),
                "cov": (cov, COVARIANCE, 2),
                "design": (design, FINITE, 2),
                "intercept": (intercept, FINITE, 1),
            },
            fixed,
        )

    @property
    def has_intercept(self) -> bool:
        return "intercept" in self.quantities

    @property
    def is_driven(self) -> bool:
        return self.follows_inputs("intercept")

    @property
    def takes_times(self) -> bool:
        return self.follows_inputs("matrix") or self.follows_inputs("cov")

    def links(self, signals: int) -> tuple[np.ndarray, np.ndarray]:
        among, seen = super().links(signals)
        matrix, cov, design = [self.source(key) for key in ("matrix", "cov", "design")]
        if isinstance(matrix, Value) and isinstance(cov, Value):
            among = np.eye(len(among), dtype=bool)
            for own in (matrix, cov):
                among |= own.links() if own.start.shape == among.shape else False
        if isinstance(design, Value) and design.start.shape == seen.shape:
            seen = design.links()
        return among, seen

    def block(self, call: Call) -> Matrices:
        size, intercept = len(self.state_names()), self.resolve("intercept", call)
        matrix, cov = [
            as_square(self.given(key, call), size, f"{self.name}.{key}")
            for key in ("matrix", "cov")
        ]
        if intercept is not None:
            intercept = as_vector(intercept, size, f"{self.name}.intercept", call)
        return Matrices(matrix, cov, intercept)

    def loadings_on_states(self, call: Call) -> Tensor:
        design, size = self.resolve("design", call), len(self.state_names())
        if design is None:
            return super().loadings_on_states(call)
        if design.ndim < 4:
            return as_vector(design, size, f"{self.name}.design", call)[:, :, None]
        if design.shape[3:] != (size,):
            raise shape_error(f"{self.name}.design", f"rows of length {size}", design)
        return design
