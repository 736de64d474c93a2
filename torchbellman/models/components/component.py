"""The base of all components."""

import inspect
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbellman.maths.checks import is_covariance, require
from torchbellman.maths.linalg import symmetrise
from torchbellman.models.call import STEP_SECONDS, Call, reporting_absent_inputs
from torchbellman.models.quantities.constraints import Deviation
from torchbellman.models.quantities.durations import Written, as_text, seconds_in
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.shapes import as_vector
from torchbellman.models.transitions.transition import Roles

if TYPE_CHECKING:
    from torchbellman.models.components.structural import Structural

SD = Deviation()


class Matrices(NamedTuple):
    """A component's T and R Q R', each (batch or 1, time or 1, size, size), and any intercept."""

    matrix: Tensor
    noise: Tensor
    intercept: Tensor | None = None


class Component(Quantities):
    """A named block of states. Components add up to a `Structural` transition.

    A subclass writes `forward()` or `forward(inputs)`, which returns three tensors: the block's
    transition matrix, the covariance of its noise, and its design, which is a vector or has a row
    for each signal. Any of them may lead with (batch, time). `inputs` may be any stretch of time.
    In a call with `times`, `inputs["times.gap"]` is the time since the step before.

    Args:
        name: What its part of the signal is called.
        states: The names of its states; by default one, called `name`.
        is_stationary: Whether they start from their stationary law. If not, they are free.

    Example:
        >>> class Memory(tb.Component):
        ...     def __init__(self):
        ...         super().__init__("memory", is_stationary=True)
        ...         self.log_time = torch.nn.Parameter(torch.zeros(1, 1))
        ...
        ...     def forward(self):
        ...         kept = torch.exp(-1 / self.log_time.exp())
        ...         return kept, 1 - kept**2, torch.ones(1)
        >>> (tb.Level() + Memory()).state_names()
        ['level', 'memory']
    """

    # For those that were pickled without them.
    states: list[str] | None = None
    is_stationary = False
    # The lengths of time that were written with a unit, and so are held in seconds.
    written: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self, name: str, states: Sequence[str] | None = None, *, is_stationary: bool = False
    ) -> None:
        super().__init__()
        if not name or "." in name:
            raise ValueError(f"name: expected a name without dots, got {name!r}")
        if states is not None and (isinstance(states, str) or not states):
            raise ValueError(f"states: expected a list of names, got {states!r}")
        self.name, self.is_stationary = name, is_stationary
        self.states = None if states is None else list(states)

    def state_names(self) -> list[str]:
        return self.states or [self.name]

    @property
    def _has_forward(self) -> bool:
        return type(self).forward is not Quantities.forward

    def _from_forward(self, call: Call) -> list[Tensor]:
        inputs, size = call.inputs, len(self.state_names())
        given = [inputs][: len(inspect.signature(self.forward).parameters)]
        found = reporting_absent_inputs(lambda: self(*given), inputs)
        if not (isinstance(found, tuple) and [isinstance(v, Tensor) for v in found] == [True] * 3):
            raise ValueError(
                f"{self.name}: expected forward to return a matrix, a cov and a design"
            )
        parts = []
        for label, value in zip(("matrix", "cov", "design"), found, strict=True):
            value = value.unsqueeze(-2) if label == "design" and value.ndim in (1, 3) else value
            value = value[None, None] if value.ndim == 2 else value
            rows = value.shape[2:3] if label == "design" else (size,)
            if value.shape[2:] != (*rows, size):
                raise ValueError(
                    f"{self.name}: expected its {label} to be for {size} states, with or without "
                    f"(batch, time) before it, got the shape {tuple(value.shape)}"
                )
            call.check_leading(value, f"{self.name}'s {label}")
            parts.append(value.to(call.work))
        is_valid = is_covariance(parts[1], torch.finfo(found[1].dtype).eps)
        require(is_valid, parts[1], f"{self.name}'s cov", "a positive semi-definite covariance")
        return parts

    def block(self, call: Call) -> Matrices:
        matrix, cov, _ = self._from_forward(call)
        return Matrices(matrix, symmetrise(cov))

    @property
    def takes_times(self) -> bool:
        """Whether its block can follow the gaps between `times`."""
        return self._has_forward and bool(inspect.signature(self.forward).parameters)

    def steady_block(self, call: Call) -> Matrices:
        """As `Transition.steady_step`, for a call of one step."""
        return self.block(call)

    def loadings_on_states(self, call: Call) -> Tensor:
        """(batch or 1, time or 1, signals or 1, size). Without a `forward`, the first state."""
        if self._has_forward:
            return self._from_forward(call)[2]
        return call.eye(len(self.state_names()))[:, :, :1]

    def links(self, signals: int) -> tuple[np.ndarray, np.ndarray]:
        """Which states may act on each other, and which of them each signal may see."""
        size = len(self.state_names())
        return np.ones((size, size), bool), np.ones((signals, size), bool)

    def stationary(self) -> list[bool]:
        """Which states start from their stationary law; the others are free."""
        return [self.is_stationary] * len(self.state_names())

    @property
    def has_intercept(self) -> bool:
        return False

    @property
    def is_driven(self) -> bool:
        """Whether inputs give its states an intercept, which they then remember."""
        return False

    def roles(self) -> Roles:
        """Counted from this component's first state."""
        return Roles([], [], [], [])

    def vague_root(self, call: Call) -> Tensor:
        """As `Transition.vague_root`."""
        return call.eye(len(self.state_names()))

    def wide_root(self, call: Call) -> Tensor:
        return call.eye(len(self.state_names()))

    def number(self, name: str, call: Call) -> Tensor:
        """A scalar quantity, as (batch or 1, time or 1, 1, 1)."""
        return as_vector(self.given(name, call), 1, f"{self.name}.{name}", call)[..., None]

    def as_number(self, name: str, length: Any) -> Any:
        """A length of time that is being declared. If it has a unit, that is noted."""
        if not isinstance(length, Written):
            return length
        self.written = {**self.written, name: as_text(length)}
        return seconds_in(length, name)

    def length_of(self, name: str, call: Call, value: Tensor | None = None) -> Tensor:
        """Such a length, as a `number` in the units of the call's gaps."""
        value = self.number(name, call) if value is None else value
        if name not in self.written or call.has_times:
            return value
        if STEP_SECONDS not in call.inputs:
            raise ValueError(
                f"{self.name}.{name}: {self.written[name]!r} needs `times`, or a table of dates; "
                "for plain steps, give it as a number"
            )
        return value / call.inputs[STEP_SECONDS].to(call.work)[..., None, None]

    def __add__(self, other: "Component | Structural") -> "Structural":
        from torchbellman.models.components.structural import Structural

        return Structural([self]) + other
