"""What the built-in families share: a signal that is linear in the state."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.maths.checks import require
from torchbellman.maths.linalg import diagonal, matmul, matvec, sandwich
from torchbellman.maths.quadrature import gauss_hermite
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.decoded import DecodedLikelihood, Decoding
from torchbellman.models.bound.observation import Kind, Likelihood
from torchbellman.models.call import Call, Inputs
from torchbellman.models.densities.distributions import unchecked
from torchbellman.models.densities.formulas import FORMULAS
from torchbellman.models.families.decoders import ByRows, Decoder
from torchbellman.models.families.observation import Law, Observation
from torchbellman.models.quantities.constraints import FINITE, POSITIVE, Constraint
from torchbellman.models.quantities.named import Fixed, Quantity, fixed_names
from torchbellman.models.quantities.shapes import as_square, as_vector, shape_error, stated_size


class Readings(NamedTuple):
    """The signals as the data suggest them, with NaN in gaps; and which are in the units of y."""

    signal: Tensor
    design: Tensor
    intercept: Tensor
    located: Tensor


class BuiltIn(Observation):
    """An observation model with closed forms, from which its `forward` is derived."""

    closed_kind: ClassVar[Kind] = "built-in"

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        """The distribution of y given `state`."""
        call = Call.for_state(state, inputs)
        return self.closed_law(call, state.dtype, state.ndim < 3)(state)

    @property
    def is_overridden(self) -> bool:
        """A subclass with its own `forward` no longer has the density of the closed forms."""
        return type(self).forward is not BuiltIn.forward

    @property
    def likelihood_kind(self) -> Kind:
        return "custom" if self.is_overridden or self.has_decoder else self.closed_kind

    def law(self, call: Call) -> Law:
        if self.is_overridden:
            return super().law(call)
        law = self.closed_law(call, call.work, False)
        return lambda state: unchecked(lambda: law(state))

    def bind(self, y: Tensor, call: Call) -> Likelihood:
        if self.is_overridden:
            return super().bind(y, call)
        if not self.has_decoder:
            return self.closed_form(y, call)
        assert call.resting is not None
        decodings, family = self.decoded_form(y, call)
        is_fishers = call.weight == 1 or (call.weight is None and family.concave)
        return DecodedLikelihood(decodings, family, call.resting.detach(), is_fishers)

    def closed_law(self, call: Call, dtype: torch.dtype, squeeze: bool) -> Law:
        raise NotImplementedError

    def closed_form(self, y: Tensor, call: Call) -> Likelihood:
        raise NotImplementedError

    def decoded_form(self, y: Tensor, call: Call) -> tuple[list[Decoding], SignalLikelihood]:
        """The functions that give the signals, and the likelihood of those."""
        raise NotImplementedError

    def readings(self, y: Tensor, call: Call) -> Readings:
        raise NotImplementedError


class Family(BuiltIn):
    """Columns of y that depend on the signal `intercept + design @ state`.

    With a `decoder`, the signal is `intercept + decoder(state)`.
    """

    formula: str
    shapes: ClassVar[tuple[str, ...]] = ()
    support: ClassVar[str] = "finite numbers"
    remedy: ClassVar[str] = ""
    columns_per_signal: ClassVar[int] = 1
    curve: ClassVar[str] = "mean"
    # Whether each signal gives one count; and whether any count is possible.
    is_count: ClassVar[bool] = False
    is_unbounded: ClassVar[bool] = False
    # A subclass may have a `decoder` of its own, for its own `forward`.
    _decodes = False

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed)

    def _declare_family(
        self,
        design: Quantity,
        intercept: Quantity,
        decoder: Decoder | None,
        fixed: Fixed,
        exposure: Quantity = None,
        **shapes: tuple[Quantity, Constraint],
    ) -> None:
        if decoder is not None:
            if design is not None or not callable(decoder):
                raise ValueError(
                    "decoder: expected a module or function of the state, in the place of `design`"
                )
            self.decoder, self._decodes = decoder, True
        given = {"design": (design, FINITE, 2), "intercept": (intercept, FINITE, 1)}
        for name, (value, constraint) in shapes.items():
            given[name] = (value, constraint, 2 if name == "cov" else 1)
        if exposure is not None:
            given["exposure"] = exposure, POSITIVE, 1
        names = fixed_names(fixed, given)
        known = [key for key in ("trials", "limit", "exposure") if key in given.keys() - names]
        self.declare(given, (*names, *known))

    @property
    def has_decoder(self) -> bool:
        return self._decodes and not self.is_overridden

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        raise NotImplementedError

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor | None:
        """Where y is possible or missing; `None` if any finite number is."""
        return None

    def safe_weight(self, *shapes: Tensor) -> Tensor | float:
        """The default weight on Fisher's information."""
        return 1.0

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        """A rough, noisy reading of the signal from each series' own data, to start from."""
        raise NotImplementedError

    def readings(self, y: Tensor, call: Call) -> Readings:
        design, intercept = self.signal_map(call)
        signal = self.signal_from(y, *self.shape_values(call, design.shape[2]))
        signal = torch.where(signal.isinf(), torch.nan, signal).expand(-1, -1, design.shape[2])
        located = torch.full_like(intercept[:1, :1], self.is_located, dtype=torch.bool)
        return Readings(signal, design, intercept, located)

    def columns_for(self, signals: int) -> int:
        return signals * self.columns_per_signal

    def signals_for(self, columns: int) -> int | None:
        return max(columns // self.columns_per_signal, 1)

    def _design(self, call: Call) -> Tensor:
        states, columns = call.states, call.columns
        if self._decodes:
            return call.zeros(ByRows(self.decoder).width(call), 0)
        design = self.resolve("design", call)
        if design is None and call.default_design is not None:
            signals = columns and self.signals_for(columns)
            signals = signals or stated_size(self.resolve("intercept", call))
            design = call.default_design(call, signals)
        if design is None:
            design = call.eye(states)
        elif design.ndim == 2:
            design = as_square(design, states, "design")
        elif design.ndim == 3:
            design = design[:, :, None]
        if design.ndim != 4 or design.shape[3] != states:
            raise shape_error("design", f"rows of length {states}, the number of states", design)
        return design if call.basis is None else matmul(design, call.basis)

    def signal_map(self, call: Call) -> tuple[Tensor, Tensor]:
        """The design and intercept, checked against the state and the columns of any y.

        With a decoder, the design's rows are empty.
        """
        design, columns, name = self._design(call), call.columns, type(self).__name__
        signals = design.shape[2]
        if columns is not None and columns != self.columns_for(signals):
            cause = f"the design of {name} has {signals} row(s)"
            cause = f"the decoder of {name} gives {signals} signal(s)" if self._decodes else cause
            raise ValueError(
                f"y: expected shape (batch, time, {self.columns_for(signals)}), since {cause}, "
                f"but its last axis is {columns}; a 2-D y is read as (time, columns)"
            )
        intercept = as_vector(self.resolve("intercept", call), signals, "intercept", call)
        if (exposure := self.resolve("exposure", call)) is not None:
            intercept = intercept + as_vector(exposure, signals, "exposure", call).log()
        return design, intercept

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        return [as_vector(self.given(name, call), signals, name, call) for name in self.shapes]

    def closed_law(self, call: Call, dtype: torch.dtype, squeeze: bool) -> Law:
        design, intercept = self.signal_map(call)
        values = [design, intercept, *self.shape_values(call, design.shape[2])]
        design, intercept, *shapes = [(v[0, 0] if squeeze else v).to(dtype) for v in values]
        if not self._decodes:
            return lambda state: self.distribution(intercept + matvec(design, state), *shapes)
        decoding = ByRows(self.decoder).bind(call)
        return lambda state: self.distribution(intercept + decoding(state), *shapes)

    @property
    def has_gaussian_signals(self) -> bool:
        """Whether each column sees one signal, which is Gaussian if the state is."""
        return not (self.is_overridden or self._decodes or FORMULAS[self.formula].normalised)

    def expected_y(self, call: Call, mean: Tensor, cov: Tensor) -> Tensor | None:
        if not self.has_gaussian_signals:
            return None
        centre, sd = self.signal_moments(call, mean, cov)
        nodes, weights = [part[:, None, None, None] for part in gauss_hermite(96, mean)]
        signal = centre + nodes * sd
        shapes = self.shape_values(call, centre.shape[-1])
        return (weights * unchecked(lambda: self.distribution(signal, *shapes)).mean).sum(0)

    def curve_at(self, signal: Tensor, *shapes: Tensor) -> Tensor:
        """What a plot shows of the law of y, which `curve` names. It is monotone in the signal."""
        return unchecked(lambda: self.distribution(signal, *shapes)).mean

    def curves(self, call: Call, mean: Tensor, cov: Tensor, z: float) -> list[Tensor] | None:
        """The curve at the signal's mean, then its least and greatest within `z` deviations."""
        if not self.has_gaussian_signals:
            return None
        centre, sd = self.signal_moments(call, mean, cov)
        shapes = self.shape_values(call, centre.shape[-1])
        middle, below, above = [
            self.curve_at(centre + side * z * sd, *shapes) for side in (0, -1, 1)
        ]
        return [middle, torch.minimum(below, above), torch.maximum(below, above)]

    def signal_moments(self, call: Call, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        design, intercept = self.signal_map(call)
        return intercept + matvec(design, mean), diagonal(sandwich(design, cov)).clamp(
            min=1e-300
        ).sqrt()

    def closed_form(self, y: Tensor, call: Call) -> Likelihood:
        return self.signal_form(y, call, *self.signal_map(call))

    def decoded_form(self, y: Tensor, call: Call) -> tuple[list[Decoding], SignalLikelihood]:
        family = self.signal_form(y, call, *self.signal_map(call))
        if self._decodes:
            return [ByRows(self.decoder).bind(call)], family
        linear = Decoding(None, {}, call.work, matrix=family.design)
        return [linear], replace(family, design=call.zeros(family.signals, 0))

    def signal_form(
        self, y: Tensor, call: Call, design: Tensor, intercept: Tensor
    ) -> SignalLikelihood:
        signals = design.shape[2]
        shapes = self.shape_values(call, signals)
        valid = self.in_support(y, *shapes)
        if valid is not None:
            require(valid, y, "y", f"{self.support} for {type(self).__name__}, or NaN{self.remedy}")
        zeros = call.zeros(signals)
        weight = zeros + (self.safe_weight(*shapes) if call.weight is None else call.weight)
        y, *slots = self.arrange(y, signals, *shapes)
        first_shape, second_shape = [*slots, zeros, zeros][:2]
        return SignalLikelihood(
            ((self.formula, signals),), design, intercept, y, first_shape, second_shape, weight
        )

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        """The formula's y and shapes, with an entry for each signal."""
        return [y, *shapes]
