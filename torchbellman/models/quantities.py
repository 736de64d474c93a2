"""One rule for every quantity of a model: it is a value, an `Input` or a module."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.maths.checks import require
from torchbellman.maths.devices import working_dtype
from torchbellman.maths.linalg import symmetrise
from torchbellman.maths.torch_internals import Adapting
from torchbellman.models.call import Call, Inputs, absent_input, reporting_absent_inputs
from torchbellman.models.constraints import Constraint, Covariance

# `Any` stands for NumPy arrays, which `import torchbellman` does not load.
Quantity = float | list[Any] | nn.Module | Any
Fixed = bool | str | list[str] | tuple[str, ...]


class Input(nn.Module):
    """A quantity that is taken from `inputs[name]` at each call.

    The entry is shaped (batch, time, ...), where batch or time may be 1. Gradients flow to it.
    Entry t of a transition's quantity leads into step t.

    Example:
        >>> observation = tb.Poisson(intercept=tb.Input("log_exposure"))
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def forward(self, inputs: Inputs) -> Tensor:
        if self.name not in inputs:
            raise absent_input(self.name, inputs)
        return inputs[self.name]

    def extra_repr(self) -> str:
        return repr(self.name)


class Value(Adapting):
    """A quantity that the model holds: a buffer, or a raw parameter under a constraint.

    After a fit for each series, `raw` has a leading axis of series.
    """

    raw: Tensor
    pattern: Tensor | None

    def __init__(self, name: str, given: Any, constraint: Constraint, learned: bool) -> None:
        super().__init__()
        self.start = start = _to_tensor(name, given)
        self.ndim = start.ndim
        self.constraint = constraint
        if start.numel() == 0 or not constraint.holds(start, start.ndim).all():
            raise ValueError(f"{name}: expected {constraint.expected}, got {start.tolist()}")
        exact = start.to(working_dtype(start.device))
        if isinstance(constraint, Covariance) and start.ndim == 2:
            exact = symmetrise(exact)
        pattern = constraint.pattern(exact) if learned else None
        self.learned = learned and (pattern is None or bool(pattern.any()))
        self.register_buffer("pattern", pattern if self.learned else None)
        if self.learned:
            self.raw = nn.Parameter(constraint.encode(exact, start.ndim).to(start.dtype).clone())
        else:
            self.register_buffer("raw", exact.to(start.dtype).clone())

    def forward(self, dtype: torch.dtype | None = None) -> Tensor:
        """The value on its natural scale, by default in the best precision of its device."""
        return self.decode(self.raw.to(dtype or working_dtype(self.raw.device)))

    def decode(self, raw: Tensor) -> Tensor:
        if not self.learned:
            return raw
        if self.pattern is None:
            return self.constraint.decode(raw, self.ndim)
        return self.constraint.decode_within(raw, self.ndim, self.pattern)

    @property
    def per_series(self) -> bool:
        return self.raw.ndim > self.ndim

    def assign(self, value: Tensor) -> None:
        """Move a learned quantity to `value`, which broadcasts against it."""
        with torch.no_grad():
            self.raw.copy_(self.constraint.encode(value.expand_as(self.raw), self.ndim))

    def give_each_series(self, count: int) -> None:
        raw = self.raw.detach().expand(count, *self.start.shape).clone()
        self.raw = nn.Parameter(raw, self.raw.requires_grad)

    def rearrange_series(self, rows: list[int | None]) -> None:
        """Keep the values of these series, in this order. `None` is a new one, at the start."""
        fresh = self.constraint.encode(self.start.to(self.raw), self.ndim)
        raw = torch.stack([fresh if row is None else self.raw.detach()[row] for row in rows])
        self.raw = nn.Parameter(raw, self.raw.requires_grad)

    def _adapt_to(self, state_dict: dict[str, Any], prefix: str) -> None:
        stored = state_dict.get(prefix + "raw")
        if stored is None or not self.learned or stored.shape == self.raw.shape:
            return
        if self.start.shape in (stored.shape, stored.shape[1:]):
            self.raw = nn.Parameter(self.raw.new_empty(stored.shape), self.raw.requires_grad)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.raw.shape)}, {'learned' if self.learned else 'fixed'}"


def _to_tensor(name: str, given: Any) -> Tensor:
    try:
        value = torch.as_tensor(given.copy() if hasattr(given, "strides") else given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name}: expected a number, list, array, tensor, Input or nn.Module, got {given!r}"
        ) from error
    value = value.detach().clone()
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())


class Quantities(nn.Module):
    """A module made of named quantities, which read as attributes on their natural scale."""

    def __init__(self) -> None:
        super().__init__()
        self.quantities = nn.ModuleDict()
        self.constraints: dict[str, Constraint] = {}
        self.fixed: tuple[str, ...] = ()

    def declare(
        self, given: Mapping[str, tuple[Quantity, Constraint, int]], fixed: Fixed = ()
    ) -> None:
        """Take on quantities, each given with its constraint and its greatest number of axes."""
        self.fixed = _fixed_names(fixed, given)
        for name, (value, constraint, axes) in given.items():
            self.constraints[name] = constraint
            if isinstance(value, nn.Module):
                self.quantities[name] = value
            elif value is not None:
                shape = tuple(_to_tensor(name, value).shape)
                square = name in ("cov", "matrix")
                if len(shape) > axes or (len(shape) == 2 and square and shape[0] != shape[1]):
                    kinds = ("a number", "a number or vector", "a number, vector or matrix")
                    raise ValueError(
                        f"{name}: expected {kinds[axes]}{' (square)' if square else ''}, got "
                        f"shape {shape}; pass what varies by series or time as an Input"
                    )
                self.quantities[name] = Value(name, value, constraint, name not in self.fixed)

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

    def resolve(self, name: str, call: Call) -> Tensor | None:
        """A quantity as (batch or 1, time or 1, ...), or `None` if it was left out."""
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


def _fixed_names(fixed: Fixed, names: Collection[str]) -> tuple[str, ...]:
    if isinstance(fixed, bool):
        return tuple(names) if fixed else ()
    chosen = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    unknown = [name for name in chosen if name not in names]
    if unknown:
        raise ValueError(f"fixed: expected names among {list(names)}, got {unknown}")
    return chosen


def shape_error(name: str, expected: str, value: Tensor) -> ValueError:
    return ValueError(f"{name}: expected {expected}, got entries of shape {tuple(value.shape[2:])}")


def stated_size(*values: Tensor | None) -> int | None:
    """The length of the first resolved quantity that is not a bare number."""
    for value in values:
        if value is not None and value.ndim > 2:
            return value.shape[2]
    return None


def as_vector(value: Tensor | None, size: int, name: str, call: Call) -> Tensor:
    """A number serves every entry; a quantity that was left out is zero."""
    if value is None:
        return call.zeros(size)
    if value.ndim == 2:
        return value[..., None].expand(-1, -1, size)
    if value.shape[2:] != (size,):
        raise shape_error(name, f"a number or a vector of length {size}", value)
    return value


def as_square(value: Tensor, size: int, name: str) -> Tensor:
    """A number or a vector is the diagonal."""
    if value.ndim == 2:
        value = value[..., None].expand(-1, -1, size)
    if value.shape[2:] == (size,):
        return value[..., None] if size == 1 else value.diag_embed()
    if value.shape[2:] != (size, size):
        raise shape_error(
            name, f"a number, {size} diagonal entries or a {size} x {size} matrix", value
        )
    return value
