"""One rule for every quantity of a model: it is a value, an `Input` or a module."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.maths.checks import require
from torchbellman.maths.linalg import symmetrise
from torchbellman.models.call import Call, reporting_absent_inputs
from torchbellman.models.quantities.constraints import Constraint, Covariance
from torchbellman.models.quantities.entries import Entries
from torchbellman.models.quantities.shapes import shape_error
from torchbellman.models.quantities.sources import Input, Value, to_tensor

Quantity: TypeAlias = float | Sequence[Any] | nn.Module | Tensor | np.ndarray | None
Fixed = bool | str | list[str] | tuple[str, ...]


class Quantities(nn.Module):
    """A module made of named quantities, which read as attributes on their natural scale."""

    # In continuous time, the power of the unit of time that is in each quantity which has one.
    time_powers: tuple[tuple[str, float], ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self.quantities = nn.ModuleDict()
        self.constraints: dict[str, Constraint] = {}
        self.fixed: tuple[str, ...] = ()

    def declare(
        self, given: Mapping[str, tuple[Quantity, Constraint, int]], fixed: Fixed = ()
    ) -> None:
        """Take on quantities, each given with its constraint and its greatest number of axes."""
        self.fixed = fixed_names(fixed, given)
        for name, (value, constraint, axes) in given.items():
            self.constraints[name] = constraint
            if isinstance(value, Entries):
                _check_axes(name, value.start, axes)
                value.adopt(name, constraint, name not in self.fixed)
            if isinstance(value, nn.Module):
                self.quantities[name] = value
            elif value is not None:
                _check_axes(name, to_tensor(name, value), axes)
                self.quantities[name] = Value(name, value, constraint, name not in self.fixed, True)

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        """What a summary calls an entry of a quantity; `None` leaves it out."""
        return f"{name}{list(index) if index else ''}"

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("constraints", ()):
            return super().__getattr__(name)
        source = self.source(name)
        if not isinstance(source, Value):
            return source
        return self.present(name, source(), source.ndim).to(source.raw.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("constraints", ()):
            raise AttributeError(f"{name} is read-only; build the module again with the new value")
        super().__setattr__(name, value)

    def present(self, name: str, value: Tensor, ndim: int) -> Tensor:
        """The form in which a held value reads: covariances and transitions are matrices."""
        if name in ("cov", "matrix") and ndim < 2:
            return (value[..., None] if ndim == 0 else value).diag_embed()
        return value

    def source(self, name: str) -> nn.Module | None:
        return self.quantities[name] if name in self.quantities else None  # noqa: SIM401

    def follows_inputs(self, name: str) -> bool:
        source = self.source(name)
        return source is not None and not isinstance(source, Value)

    def resolve(self, name: str, call: Call) -> Tensor | None:
        """A quantity as (batch or 1, time or 1, ...), or `None` if it was left out."""
        if call.resolved is None:
            return self._resolve(name, call)
        if (id(self), name) not in call.resolved:
            call.resolved[id(self), name] = self._resolve(name, call)
        return call.resolved[id(self), name]

    def _resolve(self, name: str, call: Call) -> Tensor | None:
        source = self.source(name)
        if source is None:
            return None
        if isinstance(source, Value):
            if source.raw.device != call.device:
                raise ValueError(
                    f"{name} is on {source.raw.device} but the data are on {call.device}"
                )
            if not source.per_series:
                return source(call.work)[None, None]
            return call.for_batch(source(call.work), name)[:, None]
        label = f"{name} (inputs[{source.name!r}])" if isinstance(source, Input) else name
        inputs = call.inputs if isinstance(source, Input) or call.history is None else call.history
        value = reporting_absent_inputs(lambda: source(inputs), inputs)
        if not isinstance(value, Tensor):
            raise ValueError(f"{label}: expected its module to return a tensor, got {type(value)}")
        if inputs is call.history and call.horizon is not None and value.shape[1] > 1:
            series = torch.arange(call.batch, device=call.device)[:, None] % len(value)
            value = value[series, call.horizon]
        call.check_leading(value, label)
        if value.dtype not in (torch.float32, torch.float64):
            value = value.to(call.dtype)
        constraint, ndim = self.constraints[name], value.ndim - 2
        is_matrix = isinstance(constraint, Covariance) and ndim >= 2
        if is_matrix and (ndim > 2 or value.shape[-1] != value.shape[-2]):
            raise shape_error(
                label, "(batch, time, n, n), (batch, time, n) or (batch, time)", value
            )
        require(constraint.holds(value, ndim), value, label, constraint.expected)
        return symmetrise(value.to(call.work)) if is_matrix else value.to(call.work)

    def given(self, name: str, call: Call) -> Tensor:
        """A quantity that cannot be left out."""
        value = self.resolve(name, call)
        if value is None:
            raise ValueError(f"{name}: expected a value, an Input or a module, got None")
        return value


def _check_axes(name: str, value: Tensor, axes: int) -> None:
    shape, square = tuple(value.shape), name in ("cov", "matrix")
    if len(shape) > axes or (len(shape) == 2 and square and shape[0] != shape[1]):
        kinds = ("a number", "a number or vector", "a number, vector or matrix")
        raise ValueError(
            f"{name}: expected {kinds[axes]}{' (square)' if square else ''}, got "
            f"shape {shape}; pass what varies by series or time as an Input"
        )


def fixed_names(fixed: Fixed, names: Collection[str]) -> tuple[str, ...]:
    if isinstance(fixed, bool):
        return tuple(names) if fixed else ()
    chosen = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    unknown = [name for name in chosen if name not in names]
    if unknown:
        raise ValueError(f"fixed: expected names among {list(names)}, got {unknown}")
    return chosen
