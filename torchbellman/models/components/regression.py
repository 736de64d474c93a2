"""The effects of regressors."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbellman.models.call import Call, absent_input
from torchbellman.models.components.by_column import ByColumn, Noise, kronecker
from torchbellman.models.components.component import Matrices
from torchbellman.models.quantities.constraints import FINITE
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector, concatenate, shape_error
from torchbellman.models.quantities.sources import Value, copied_start, to_tensor
from torchbellman.models.transitions.transition import Roles


class Regression(ByColumn):
    """Coefficients on the entries of `inputs` named by `regressors`.

    Each entry is (batch, time), or (batch, time, signals) to differ by column. The other arguments
    are as for `Level`.

    Args:
        regressors: Their names.
        sd: Above zero, a number or one for each regressor, the coefficients drift as random walks.
        coefficients: By default they are states, which each series has its own of and the
            likelihood integrates out. With a starting value here, they are parameters instead.
    """

    regressor_size: Tensor
    takes_times, time_powers = True, (("sd", -0.5),)

    def __init__(
        self,
        regressors: str | Sequence[str],
        sd: Quantity = 0.0,
        *,
        coefficients: Quantity = None,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "regression",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.regressors = [regressors] if isinstance(regressors, str) else list(regressors)
        if not (count := len(self.regressors)):
            raise ValueError("regressors: expected at least one name")
        given = self.noise_quantities(sd, correlation, each=count)
        if coefficients is not None:
            shape = (count,) if self.columns is None else (self.columns, count)
            if isinstance(sd, nn.Module) or to_tensor("sd", sd).any():
                raise ValueError(
                    "coefficients: those that drift are states; leave out one of the two"
                )
            if not isinstance(coefficients, nn.Module):
                start = copied_start("coefficients", coefficients)
                if start.shape not in ((), (count,), shape):
                    raise ValueError(f"coefficients: expected a number or the shape {shape}")
                coefficients = start.expand(shape)
            given["coefficients"], self.is_stationary = (coefficients, FINITE, len(shape)), True
        self.declare(given, fixed)
        # Set by `fit`, so that the prior is equally wide whatever the regressors' units.
        self.register_buffer("regressor_size", torch.ones(count, dtype=torch.float32))

    def wide_root(self, call: Call) -> Tensor:
        own = call.eye(len(self.regressors)) / self.regressor_size.to(call.work)
        return self.repeated(own, call)

    def roles(self) -> Roles:
        sd, shape = self.source("sd"), (self.columns or 1, len(self.regressors))
        still = sd.start == 0 if isinstance(sd, Value) else torch.tensor(False)
        flags = [] if self.is_stationary else still.expand(shape).flatten().tolist()
        return Roles([], [], *[[i for i, v in enumerate(flags) if v == kind] for kind in (1, 0)])

    def state_names(self) -> list[str]:
        if self.columns is None:
            return self.regressors
        return [f"{name}_{k + 1}" for k in range(self.columns) for name in self.regressors]

    @property
    def has_intercept(self) -> bool:
        return self.is_stationary

    def _for_each_state(self, name: str, call: Call) -> Tensor:
        value, count = self.given(name, call), len(self.regressors)
        if value.shape[2:] == (self.columns, count):
            return value.flatten(2)
        own = as_vector(value, count, f"{self.name}.{name}", call)
        return own if self.columns is None else own.repeat(1, 1, self.columns)

    def block(self, call: Call) -> Matrices:
        eye = call.eye(len(self.state_names()))
        if self.is_stationary:  # A parameter is a state that is known.
            return Matrices(0 * eye, 0 * eye, self._for_each_state("coefficients", call))
        sd = self._for_each_state("sd", call)
        if self.columns is None:
            return Matrices(eye, call.gaps() * (sd**2).diag_embed())
        correlation = kronecker(self.across_columns(call), call.eye(len(self.regressors)))
        return Matrices(eye, call.gaps() * (correlation * sd[..., None] * sd[..., None, :]))

    def own_loadings(self, call: Call) -> Tensor:
        columns = []
        for name in self.regressors:
            if name not in call.inputs:
                raise absent_input(name, call.inputs)
            value = call.inputs[name].to(call.work)
            if value.ndim > 3:
                raise shape_error(f"inputs[{name!r}]", "a number, or one for each signal", value)
            columns.append(value[..., None, None] if value.ndim == 2 else value[..., None])
        signals = max(column.shape[2] for column in columns)
        return concatenate(
            [c.expand(-1, -1, signals, -1) if c.shape[2] == 1 else c for c in columns], 3
        )

    def labels(self, columns: Sequence[str]) -> list[str]:
        """Of the coefficients, given the names of y's `columns`."""
        suffixes = [f"[{own}]" for own in self.column_names(columns)] if self.columns else [""]
        return [name + suffix for suffix in suffixes for name in self.regressors]

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        if name == "correlation" or not index or (name == "sd" and self.columns is None):
            return super().label(name, index, columns)
        own = self.regressors[index[0]] if len(index) == 1 else None
        own = own or self.labels(columns)[index[0] * len(self.regressors) + index[1]]
        return own if name == "coefficients" else f"sd of {own}"
