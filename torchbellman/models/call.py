"""What the parts of a model need to know about one call of the layer."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchbellman.maths.devices import working_dtype

Array: TypeAlias = Tensor | ArrayLike
# As a user may give them, and as a model gets them.
GivenInputs: TypeAlias = Mapping[str, Array]
Inputs: TypeAlias = Mapping[str, Tensor]
# The input that says by how many steps the local clock is behind, for seasonal patterns.
CLOCK_LAG = "clock_lag"
# That with the time since the step before, if the call has `times`; and that with the seconds in a
# step, which a table on an even grid of dates gives for lengths such as "3h".
GAP, STEP_SECONDS = "times.gap", "times.step"


@dataclass
class Call:
    """What the parts of a model bind to in one call.

    Attributes:
        inputs: Checked already.
        dtype: That of the results.
        rows: Which of the values that were fitted for each series belong to this batch.
        history: In a forecast, the past and future inputs, since a module may have a memory.
        horizon: Indexes the (batch, time) entries of such a module's output that are wanted.
        work: That of the recursions. A wide prior alone would use up the digits of float32.
        resting: The initial mean, (batch or 1, 1, states), at which any density is finite.
        default_design: Gives the transition's design for a number of signals, if it has one.
        weight: The weight on Fisher's information; `None` leaves it to the observation model.
        scores: Whether the update takes steps of scoring, which need no second derivative.
        columns: How many y has, if there is a y.
        basis: Turns the states that are computed with into the model's, if they differ.
        resolved: Keeps the quantities that were resolved, if it is there.
    """

    batch: int
    steps: int
    inputs: dict[str, Tensor]
    dtype: torch.dtype
    device: torch.device
    rows: Tensor | None = None
    history: dict[str, Tensor] | None = None
    horizon: Tensor | None = None
    work: torch.dtype = torch.float64
    # For the observation model, once the transition is bound.
    resting: Tensor | None = None
    default_design: Callable[["Call", int | None], Tensor | None] | None = None
    weight: float | None = None
    columns: int | None = None
    basis: Tensor | None = None
    scores: bool = False
    resolved: dict[tuple[int, str], Tensor | None] | None = None

    @property
    def states(self) -> int:
        assert self.resting is not None
        return self.resting.shape[-1]

    @property
    def has_times(self) -> bool:
        return GAP in self.inputs

    def gaps(self) -> Tensor:
        """The time that each step takes, as (batch or 1, time or 1, 1, 1). Without times, one."""
        return self.inputs[GAP].to(self.work)[..., None, None] if self.has_times else self.eye(1)

    def first_step(self) -> "Call":
        """That step alone, taking one unit of time."""
        inputs = {name: value[:, :1] for name, value in self.inputs.items()}
        if self.has_times:
            inputs[GAP] = torch.ones(1, 1, dtype=self.dtype, device=self.device)
        return replace(self, steps=1, inputs=inputs, resolved=None)

    def eye(self, size: int) -> Tensor:
        return torch.eye(size, dtype=self.work, device=self.device)[None, None]

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(1, 1, *shape, dtype=self.work, device=self.device)

    def check_leading(self, value: Tensor, name: str) -> None:
        if (
            value.ndim < 2
            or (value.shape[0] != 1 and value.shape[0] != self.batch)
            or (value.shape[1] != 1 and value.shape[1] != self.steps)
        ):
            raise ValueError(
                f"{name}: expected shape (batch, time, ...) with batch {self.batch} or 1 and "
                f"time {self.steps} or 1, got {tuple(value.shape)}"
            )

    def for_batch(self, values: Tensor, name: str) -> Tensor:
        """Values that lead with the fitted series, for this call's."""
        if self.rows is not None:
            return values[self.rows]
        if len(values) not in (1, self.batch):
            raise ValueError(
                f"{name} was fitted for each of {len(values)} series, but the batch has "
                f"{self.batch}"
            )
        return values

    @classmethod
    def for_state(cls, state: Tensor, inputs: Inputs | None) -> "Call":
        """The call implied by evaluating one part of a model on its own, at `state`."""
        batch, steps = (1, 1, *state.shape[:-1])[-2:]
        tensors = {name: torch.as_tensor(value) for name, value in (inputs or {}).items()}
        work = working_dtype(state.device)
        return cls(batch, steps, tensors, state.dtype, state.device, work=work, resting=state)


def takes_inputs(function: Callable[..., Any]) -> bool:
    """Whether a user's function has a parameter `inputs`, or needs a second argument."""
    target = function.forward if isinstance(function, nn.Module) else function
    try:
        parameters = list(inspect.signature(target).parameters.values())
    except ValueError:  # Built-in functions such as torch.tanh have no signature.
        return False
    return len(parameters) > 1 and (
        parameters[1].name == "inputs"
        or (
            parameters[1].default is inspect.Parameter.empty
            and parameters[1].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD
        )
    )


def apply_to_state(
    function: Callable[..., Any], with_inputs: bool, state: Tensor, inputs: Inputs
) -> Any:
    if not with_inputs:
        return function(state)
    return reporting_absent_inputs(lambda: function(state, inputs), inputs)


def reporting_absent_inputs(compute: Callable[[], Any], inputs: Inputs) -> Any:
    if torch.compiler.is_compiling():
        return compute()
    try:
        return compute()
    except KeyError as error:
        if error.args and isinstance(error.args[0], str) and error.args[0] not in inputs:
            raise absent_input(error.args[0], inputs) from error
        raise


class AbsentInputError(ValueError):
    """An entry of `inputs` that the model needs was not given."""


def absent_input(name: str, inputs: Inputs) -> ValueError:
    return AbsentInputError(
        f"inputs: expected an entry {name!r} shaped (batch, time, ...), "
        f"but the entries are {sorted(inputs)}"
    )


def own_dtype(function: Callable[..., Any], otherwise: torch.dtype) -> torch.dtype:
    """The dtype in which a user's module or function can be called."""
    if not isinstance(function, nn.Module):
        return otherwise
    for tensor in (*function.parameters(), *function.buffers()):
        if tensor.is_floating_point():
            return tensor.dtype
    return otherwise
