"""A network in the place of a family's design."""

import math
from collections.abc import Callable
from typing import TypeAlias

from torch import Tensor, nn

from torchbellman.models.bound.decoded import Decoding
from torchbellman.models.bound.trial import tried
from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs

Decoder: TypeAlias = nn.Module | Callable[..., Tensor]


class ByRows:
    """Calls a decoder as networks are usually called: on (rows, states), with inputs (rows, ...).

    What it gives for a row may have any shape, such as an image's, and is read flat.
    """

    def __init__(self, decoder: Decoder) -> None:
        self.decoder, self.takes_inputs = decoder, takes_inputs(decoder)

    def __call__(self, state: Tensor, inputs: Inputs) -> Tensor:
        leading = state.shape[:-1]
        rows = state if len(leading) == 1 else state.reshape(-1, state.shape[-1])
        if self.takes_inputs:
            whole = (1, 1, *leading)[-max(len(leading), 2) :]
            inputs = {
                name: value.expand(*whole, *value.shape[2:]).flatten(0, len(whole) - 1)
                for name, value in inputs.items()
            }
        signal = apply_to_state(self.decoder, self.takes_inputs, rows, inputs)
        shape = getattr(signal, "shape", ())
        if not shape or shape[0] != rows.shape[0]:
            raise ValueError(
                f"decoder: expected it to give a tensor with a row for each of {len(rows)} "
                f"state(s), got {tuple(shape) or type(signal).__name__}"
            )
        if len(leading) == 1 and len(shape) == 2:
            return signal
        return signal.reshape(*leading, math.prod(shape[1:]))

    def bind(self, call: Call) -> Decoding:
        inputs, dtype = (
            call.inputs if self.takes_inputs else {},
            own_dtype(self.decoder, call.dtype),
        )
        return Decoding(self, inputs, dtype, needs_time=self.takes_inputs)

    def width(self, call: Call) -> int:
        """The number of signals."""
        first = {
            name: value[:1, :1]
            if value.shape[:2].numel()
            else value.new_zeros(1, 1, *value.shape[2:])
            for name, value in call.inputs.items()
        }
        # Two rows, since batch norm has an error of its own for one.
        state = call.zeros(call.states).to(own_dtype(self.decoder, call.dtype)).expand(2, -1, -1)
        return tried("decoder", lambda rows: self(rows, first), state).shape[-1]
