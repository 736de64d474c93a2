"""Components that all columns share, or of which each column has its own."""

from collections.abc import Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.maths.checks import whole_number
from torchbellman.models.call import Call
from torchbellman.models.components.component import SD, Component
from torchbellman.models.quantities.constraints import Constraint, Correlation
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector, shape_error
from torchbellman.models.quantities.sources import Value, copied_start
from torchbellman.models.transitions.transition import Roles

Noise = Literal["correlated", "independent", "shared"]
Declared = dict[str, tuple[Quantity, Constraint, int]]


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    return product.flatten(-2).flatten(-3, -2)


class ByColumn(Component):
    """A subclass describes one column. With `columns`, their states follow each other."""

    columns: int | None = None
    noise: Noise = "correlated"

    def __init__(self, name: str, columns: int | None, noise: Noise) -> None:
        super().__init__(name)
        if noise not in get_args(Noise):
            raise ValueError(f"noise: expected one of {get_args(Noise)}, got {noise!r}")
        self.columns = None if columns is None else whole_number(columns, "columns", 1)
        self.noise = noise

    def noise_quantities(
        self, sd: Quantity, correlation: Quantity, prefix: str = "", each: int | None = None
    ) -> Declared:
        """To be declared. A column has one standard deviation, or else `each` of them."""
        count, axes = self.columns, int(each is not None)
        is_correlated = self.noise == "correlated" and (count or 1) > 1
        if correlation is not None and not is_correlated:
            raise ValueError(
                f'{prefix}correlation: it needs several `columns` and noise="correlated"'
            )
        if count is None:
            return {f"{prefix}sd": (sd, SD, axes)}
        start = sd.start if isinstance(sd, Value) else None
        if not isinstance(sd, nn.Module):
            start, shape = copied_start(f"{prefix}sd", sd), (count, each or 1)[: axes + 1]
            if start.shape not in ((), shape[1:], shape):
                raise ValueError(
                    f"{prefix}sd: expected a number or the shape {shape}, got {tuple(start.shape)}"
                )
            sd = start if self.noise == "shared" else start.expand(shape)
        found: Declared = {f"{prefix}sd": (sd, SD, axes + 1)}
        if is_correlated and (correlation is not None or start is None or start.any()):
            if not isinstance(correlation, nn.Module):
                own = copied_start(
                    f"{prefix}correlation", 0.0 if correlation is None else correlation
                )
                correlation = own if own.ndim else own + (1 - own) * torch.eye(count)
            found[f"{prefix}correlation"] = correlation, Correlation(), 2
        return found

    def declare(
        self, given: Mapping[str, tuple[Quantity, Constraint, int]], fixed: Fixed = ()
    ) -> None:
        super().declare(given, fixed)
        for name, source in self.quantities.items():
            rows = source.start.shape[:1] if isinstance(source, Value) else (self.columns,)
            if name.endswith("correlation") and rows != (self.columns,):
                raise ValueError(f"{name}: expected a number, or a row for each of the `columns`")

    def own_names(self, name: str) -> list[str]:
        return [name]

    def own_roles(self) -> Roles:
        return Roles([], [], [], [])

    def own_loadings(self, call: Call) -> Tensor:
        return call.eye(len(self.own_names("")))[:, :, :1]

    def state_names(self) -> list[str]:
        if self.columns is None:
            return self.own_names(self.name)
        return [own for k in range(self.columns) for own in self.own_names(f"{self.name}_{k + 1}")]

    def roles(self) -> Roles:
        size, columns = len(self.own_names("")), range(self.columns or 1)
        return Roles(*[[k * size + i for k in columns for i in own] for own in self.own_roles()])

    def links(self, signals: int) -> tuple[np.ndarray, np.ndarray]:
        among, seen = super().links(signals)
        is_correlated = any(name.endswith("correlation") for name in self.quantities)
        if self.columns != signals or self.noise == "shared" or is_correlated:
            return among, seen
        seen = np.eye(signals, dtype=bool).repeat(len(among) // signals, 1)
        return seen.repeat(len(among) // signals, 0), seen

    def repeated(self, matrix: Tensor, call: Call) -> Tensor:
        return matrix if self.columns is None else kronecker(call.eye(self.columns), matrix)

    def loadings_on_states(self, call: Call) -> Tensor:
        own = self.own_loadings(call)
        if self.columns is None:
            return own
        if own.shape[2] not in (1, self.columns):
            raise shape_error(self.name, f"regressors for {self.columns} columns", own)
        return (call.eye(self.columns)[..., None] * own[..., None, :]).flatten(-2)

    def across_columns(self, call: Call, prefix: str = "") -> Tensor:
        """The correlations of the noise."""
        eye = call.eye(self.columns or 1)
        if self.noise == "shared":
            return torch.ones_like(eye)
        given = self.resolve(f"{prefix}correlation", call)
        if given is not None and given.shape[2:] != eye.shape[2:]:
            raise shape_error(f"{prefix}correlation", f"{self.columns} rows and columns", given)
        return eye if given is None else given

    def noise_cov(self, call: Call, within: Tensor, prefix: str = "") -> Tensor:
        """`within` is the covariance in one column, if the standard deviation were one."""
        if self.columns is None:
            return self.number(f"{prefix}sd", call) ** 2 * within
        name = f"{prefix}sd"
        sd = as_vector(self.given(name, call), self.columns, f"{self.name}.{name}", call)
        return kronecker(
            self.across_columns(call, prefix) * sd[..., None] * sd[..., None, :], within
        )

    def column_names(self, columns: Sequence[str]) -> Sequence[str]:
        count = self.columns or 1
        return columns if len(columns) == count else [str(k + 1) for k in range(count)]

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        if self.columns is None or not index:
            return super().label(name, index, columns)
        if name.endswith("correlation") and index[0] <= index[1]:
            return None
        names = self.column_names(columns)
        return f"{name}[{', '.join(names[k] for k in sorted(index))}]"
