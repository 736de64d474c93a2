"""The likelihood of a family whose signal is a network's output."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbellman.maths.derivatives import linearised, value_and_jacobian
from torchbellman.maths.linalg import gram, matvec
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.by_autograd import ByAutograd
from torchbellman.models.bound.observation import NotScalarError, Quadratic, Signal
from torchbellman.models.densities.formulas import FISHER, SCORE, SECOND, VALUE


@dataclass
class Decoding:
    """Some of the signals, but for their intercept.

    Attributes:
        function: Of the state and `inputs`, called in `dtype`. `None` is the state itself.
        scale: Multiplies that entry by entry, if given; and then `matrix` does.
        needs_time: Whether `function` needs states with a time axis, as `inputs` have.
    """

    function: Callable[[Tensor, dict[str, Tensor]], Tensor] | None
    inputs: dict[str, Tensor]
    dtype: torch.dtype
    scale: Tensor | None = None
    matrix: Tensor | None = None
    needs_time: bool = True
    is_timeless: bool = False

    def __call__(self, state: Tensor) -> Tensor:
        signal = state
        if self.function is not None:
            needs_time = self.is_timeless and self.needs_time
            signal = state.unsqueeze(-2) if needs_time else state
            if state.dtype == self.dtype:
                signal = self.function(signal, self.inputs)
            else:
                signal = self.function(signal.to(self.dtype), self.inputs).to(state.dtype)
            signal = signal.squeeze(-2) if needs_time else signal
        signal = signal if self.scale is None else signal * self.scale
        return signal if self.matrix is None else matvec(self.matrix, signal)


@dataclass
class DecodedLikelihood(ByAutograd):
    """`family` at the signals that the `decodings` give, side by side. Its design is empty.

    The information is J' W J, from their Jacobian J and the family's own information W, so it
    needs no second derivative of a network. Where nothing is observed, they see `resting`.
    """

    decodings: list[Decoding]
    family: SignalLikelihood
    resting: Tensor
    is_fishers: bool = False

    def __post_init__(self) -> None:
        self.signals, self.offset = self.family.signals, self.family.offset
        self.columns = self.family.columns  # Built now, since `torch.func` would keep its own.
        self.eps = max(torch.finfo(own.dtype).eps for own in self.decodings)

    def _state(self, theta: Tensor) -> Tensor:
        if self.columns.is_whole:
            return theta
        return torch.where(self.columns.observed.any(-1, keepdim=True), theta, self.resting)

    def _decoded(self, state: Tensor) -> Tensor:
        parts = [decoding(state) for decoding in self.decodings]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def value(self, theta: Tensor) -> Tensor:
        signal = self._decoded(self._state(theta)) + self.family.intercept
        return self.family.value_of_signal(signal)

    def constant(self) -> Tensor:
        return self.family.constant()

    def _in_signals(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The value, the Jacobian, and each signal's score, Fisher's and chosen information."""
        family, is_few = self.family, self.signals < theta.shape[-1]
        # Backwards it takes a pass for each signal, and forwards one for each state.
        signal, rows, _ = (value_and_jacobian if is_few else linearised)(
            lambda state: (self._decoded(state), family.intercept), self._state(theta)
        )
        signal = signal + family.intercept
        if family.normalised:
            signal, rows = self.columns.normalise(signal, rows)
        wanted = (VALUE, SCORE, FISHER) if self.is_fishers else (VALUE, SCORE, FISHER, SECOND)
        value, score, fisher, *bend = self.columns.terms(signal, *wanted)
        return value.sum(-1), rows, score, fisher, family.mixed(fisher, *bend) if bend else fisher

    def quadratic(self, theta: Tensor) -> Quadratic:
        value, rows, score, fisher, chosen = self._in_signals(theta)
        if self.signals < theta.shape[-1]:
            steering = fisher.diag_embed()
            information = steering if self.is_fishers else chosen.diag_embed()
            return Quadratic(value, rows, score, steering, information)
        steering = gram(rows, fisher)
        information = steering if self.is_fishers else gram(rows, chosen)
        return Quadratic(value, None, matvec(rows.mT, score), steering, information)

    def fisher(self, theta: Tensor) -> Tensor:
        _, rows, _, fisher, _ = self._in_signals(theta)
        return gram(rows, fisher)

    def information(self, theta: Tensor) -> Tensor:
        _, rows, _, _, chosen = self._in_signals(theta)
        return gram(rows, chosen)

    def one_by_one(self) -> list[Signal]:
        raise NotScalarError(
            'estimate="moments" and method="ep" need signals that are linear in the state, which '
            'those of a decoder are not; use "mode" or "laplace"'
        )

    def without(self, dropped: Tensor) -> "DecodedLikelihood":
        return replace(self, family=self.family.without(dropped))
