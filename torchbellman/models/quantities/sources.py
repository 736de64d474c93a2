"""Where a quantity comes from: the model holds it as a `Value`, or it is an `Input`."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.maths.devices import working_dtype
from torchbellman.maths.linalg import symmetrise
from torchbellman.maths.torch_internals import Adapting
from torchbellman.models.call import Inputs, absent_input
from torchbellman.models.quantities.constraints import Autoregressive, Constraint, Covariance

# An update from a larger variance than this would cancel too many of the digits of float32.
_SMALL = 100.0


class Input(nn.Module):
    """A quantity that is taken from `inputs[name]` at each call.

    The entry is shaped (batch, time, ...), where batch or time may be 1. Gradients flow to it.
    Entry t of a transition's quantity leads into step t. Several names give a vector, such as
    one number for each column of y.

    Example:
        >>> observation = tb.Poisson(intercept=tb.Input("log_exposure"))
    """

    def __init__(self, name: str | list[str]) -> None:
        super().__init__()
        self.name = name if isinstance(name, str) else list(name)

    @property
    def names(self) -> list[str]:
        return [self.name] if isinstance(self.name, str) else self.name

    def forward(self, inputs: Inputs) -> Tensor:
        for name in self.names:
            if name not in inputs:
                raise absent_input(name, inputs)
        if isinstance(self.name, str):
            return inputs[self.name]
        return torch.stack(torch.broadcast_tensors(*[inputs[name] for name in self.name]), -1)

    def extra_repr(self) -> str:
        return repr(self.name)


class Value(Adapting):
    """A quantity that the model holds: a buffer, or a raw parameter under a constraint.

    After a fit for each series, `raw` has a leading axis of series. If it `can_tie`, a
    `Parameter` that needs no constraint becomes `raw` itself, which the buffer `tie` marks.
    """

    raw: Tensor
    pattern: Tensor | None
    starts_small = False  # For those that were pickled without it.

    def __init__(
        self, name: str, given: Any, constraint: Constraint, learned: bool, can_tie: bool = False
    ) -> None:
        super().__init__()
        self.start = start = to_tensor(name, given)
        self.ndim = start.ndim
        self.constraint = constraint
        if start.numel() == 0 or not constraint.holds(start, start.ndim).all():
            raise ValueError(f"{name}: expected {constraint.expected}, got {start.tolist()}")
        self.starts_small = bool(start.abs().max() <= _SMALL)
        exact = start.to(working_dtype(start.device))
        if isinstance(constraint, Covariance) and start.ndim == 2:
            exact = symmetrise(exact)
        pattern = constraint.pattern(exact) if learned else None
        self.learned = learned and (pattern is None or bool(pattern.any()))
        self.register_buffer("pattern", pattern if self.learned else None)
        is_live = isinstance(given, nn.Parameter) and given.requires_grad
        if can_tie and is_live and self.learned and type(constraint) is Constraint:
            self.raw = given
            self.register_buffer("tie", torch.ones((), dtype=torch.bool, device=given.device))
        elif self.learned:
            warn_if_copied(name, given)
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
    def mapping(self) -> Constraint:
        """The one whose map leads from `raw`."""
        return self.constraint

    def encode(self, value: Tensor) -> Tensor:
        if self.pattern is None:
            return self.constraint.encode(value, self.ndim)
        return self.constraint.encode_within(value, self.ndim, self.pattern)

    def links(self) -> np.ndarray:
        """Where it may be other than zero, now or after learning. No device is asked."""
        is_free = self.learned or self.raw.requires_grad
        return np.ones(self.start.shape, bool) if is_free else (self.start != 0).cpu().numpy()

    @property
    def is_tied(self) -> bool:
        return hasattr(self, "tie")

    def _replace_raw(self, raw: Tensor, requires_grad: bool) -> None:
        if self.is_tied:
            warnings.warn(
                "a quantity that was given as a Parameter now has values of its own, and is no "
                "longer tied to that",
                stacklevel=2,
            )
            del self.tie
        self.raw = nn.Parameter(raw, requires_grad)

    @property
    def per_series(self) -> bool:
        return self.raw.ndim > self.ndim

    def assign(self, value: Tensor) -> None:
        """Move a learned quantity to `value`, which broadcasts against it."""
        with torch.no_grad():
            self.raw.copy_(self.encode(value.expand_as(self.raw)))

    def start_again(self) -> None:
        """Back to the starting value, as one for all series."""
        start = self.start.to(self.raw.device, working_dtype(self.raw.device))
        if isinstance(self.mapping, Autoregressive) and self.pattern is not None:
            self.pattern.fill_(1.0)
        if self.is_tied:
            self.assign(start)
        else:
            self.raw = nn.Parameter(self.encode(start).to(self.raw.dtype).clone())

    def give_each_series(self, count: int) -> None:
        raw = self.raw.detach().expand(count, *self.start.shape).clone()
        self._replace_raw(raw, self.raw.requires_grad)

    def rearrange_series(self, rows: list[int | None]) -> None:
        """Keep the values of these series, in this order. `None` is a new one, at the start."""
        fresh = self.encode(self.start.to(self.raw))
        raw = torch.stack([fresh if row is None else self.raw.detach()[row] for row in rows])
        self._replace_raw(raw, self.raw.requires_grad)

    def _adapt_to(self, state_dict: dict[str, Any], prefix: str) -> None:
        stored = state_dict.get(prefix + "raw")
        was_tied = state_dict.pop(prefix + "tie", None) is not None
        if stored is not None and self.is_tied and not was_tied:  # It may differ from its twin.
            self._replace_raw(self.raw.detach().clone(), self.raw.requires_grad)
        if stored is not None and self.is_tied:
            state_dict[prefix + "tie"] = self.tie
        if stored is None or not self.learned or stored.shape == self.raw.shape:
            return
        if self.start.shape in (stored.shape, stored.shape[1:]):
            self.raw = nn.Parameter(self.raw.new_empty(stored.shape), self.raw.requires_grad)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.raw.shape)}, {'learned' if self.learned else 'fixed'}"


def to_tensor(name: str, given: Any) -> Tensor:
    try:
        value = torch.as_tensor(given.copy() if hasattr(given, "strides") else given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name}: expected a number, list, array, tensor, Input or nn.Module, got {given!r}"
        ) from error
    value = value.detach().clone()
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())


def warn_if_copied(name: str, given: Any) -> None:
    if isinstance(given, Tensor) and given.requires_grad:
        warnings.warn(
            f"{name}: this tensor is copied as a starting value, so it gets no gradient. To train "
            "it, give a module that returns it, or pass it as an Input; to copy it without this "
            "warning, detach it",
            stacklevel=3,
        )


def copied_start(name: str, given: Any) -> Tensor:
    """For a starting value that is reshaped before it becomes a quantity."""
    warn_if_copied(name, given)
    return to_tensor(name, given)
