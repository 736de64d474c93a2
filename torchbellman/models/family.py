"""What the built-in families share: a signal that is linear in the state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchbellman.maths.checks import require
from torchbellman.maths.linalg import diagonal, matmul, matvec, sandwich
from torchbellman.maths.quadrature import gauss_hermite
from torchbellman.models.call import Call, Inputs
from torchbellman.models.constraints import FINITE, Constraint
from torchbellman.models.distributions import SideBySide, unchecked
from torchbellman.models.formulas import FORMULAS
from torchbellman.models.likelihood import Likelihood
from torchbellman.models.observation import Law, Observation, Setting
from torchbellman.models.quantities import (
    Fixed,
    Quantity,
    as_square,
    as_vector,
    shape_error,
)
from torchbellman.models.signal_likelihood import SignalLikelihood


class Readings(NamedTuple):
    """The signals as the data suggest them, with NaN in gaps; and which are in the units of y."""

    signal: Tensor
    design: Tensor
    intercept: Tensor
    located: Tensor


class BuiltIn(Observation):
    """An observation model with closed forms, from which its `forward` is derived."""

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        """The distribution of y given `state`."""
        setting = Setting(Call.for_state(state, inputs), state)
        return self.closed_law(setting, state.dtype, state.ndim < 3)(state)

    @property
    def is_overridden(self) -> bool:
        """A subclass with its own `forward` no longer has the density of the closed forms."""
        return type(self).forward is not BuiltIn.forward

    def law(self, setting: Setting) -> Law:
        if self.is_overridden:
            return super().law(setting)
        law = self.closed_law(setting, setting.call.work, False)
        return lambda state: unchecked(lambda: law(state))

    def bind(self, y: Tensor, setting: Setting) -> Likelihood:
        return super().bind(y, setting) if self.is_overridden else self.closed_form(y, setting)

    def closed_law(self, setting: Setting, dtype: torch.dtype, squeeze: bool) -> Law:
        raise NotImplementedError

    def closed_form(self, y: Tensor, setting: Setting) -> Likelihood:
        raise NotImplementedError

    def readings(self, y: Tensor, setting: Setting) -> Readings:
        raise NotImplementedError


class Family(BuiltIn):
    """Columns of y that depend on the signal `intercept + design @ state`."""

    formula: ClassVar[str]
    shapes: ClassVar[tuple[str, ...]] = ()
    support: ClassVar[str] = "finite numbers"
    columns_per_signal: ClassVar[int] = 1
    curve: ClassVar[str] = "mean"

    def __init__(
        self, design: Quantity = None, *, intercept: Quantity = None, fixed: Fixed = ()
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, fixed)

    def _declare_family(
        self,
        design: Quantity,
        intercept: Quantity,
        fixed: Fixed,
        **shapes: tuple[Quantity, Constraint],
    ) -> None:
        given = {"design": (design, FINITE, 2), "intercept": (intercept, FINITE, 1)}
        for name, (value, constraint) in shapes.items():
            given[name] = (value, constraint, 2 if name == "cov" else 1)
        self.declare(given, fixed)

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

    def readings(self, y: Tensor, setting: Setting) -> Readings:
        design, intercept = self.signal_map(setting)
        signal = self.signal_from(y, *self.shape_values(setting.call, design.shape[2]))
        signal = torch.where(signal.isinf(), torch.nan, signal).expand(-1, -1, design.shape[2])
        located = torch.full_like(intercept[:1, :1], self.is_located, dtype=torch.bool)
        return Readings(signal, design, intercept, located)

    def columns_for(self, signals: int) -> int:
        return signals * self.columns_per_signal

    def signals_for(self, columns: int) -> int | None:
        return max(columns // self.columns_per_signal, 1)

    def signal_map(self, setting: Setting) -> tuple[Tensor, Tensor]:
        """The design and intercept, checked against the state and the columns of any y."""
        call, states, columns = setting.call, setting.states, setting.columns
        design = self.resolve("design", call)
        if design is None:
            design = setting.default_design(call, columns and self.signals_for(columns))
        if design is None:
            design = call.eye(states)
        elif design.ndim == 2:
            design = as_square(design, states, "design")
        elif design.ndim == 3:
            design = design[:, :, None]
        if design.ndim != 4 or design.shape[3] != states:
            raise shape_error("design", f"rows of length {states}, the number of states", design)
        signals = design.shape[2]
        if columns is not None and columns != self.columns_for(signals):
            raise ValueError(
                f"y: expected shape (batch, time, {self.columns_for(signals)}), since the design "
                f"of {type(self).__name__} has {signals} row(s), but its last axis is {columns}; "
                "a 2-D y is read as (time, columns)"
            )
        design = design if setting.basis is None else matmul(design, setting.basis)
        return design, as_vector(self.resolve("intercept", call), signals, "intercept", call)

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        return [as_vector(self.given(name, call), signals, name, call) for name in self.shapes]

    def closed_law(self, setting: Setting, dtype: torch.dtype, squeeze: bool) -> Law:
        design, intercept = self.signal_map(setting)
        values = [design, intercept, *self.shape_values(setting.call, design.shape[2])]
        design, intercept, *shapes = [(v[0, 0] if squeeze else v).to(dtype) for v in values]
        return lambda state: self.distribution(intercept + matvec(design, state), *shapes)

    def expected_y(self, setting: Setting, mean: Tensor, cov: Tensor) -> Tensor | None:
        if self.is_overridden or FORMULAS[self.formula].normalised:
            return None
        centre, sd = self._signal_moments(setting, mean, cov)
        nodes, weights = [part[:, None, None, None] for part in gauss_hermite(96, mean)]
        signal = centre + nodes * sd
        shapes = self.shape_values(setting.call, centre.shape[-1])
        return (weights * unchecked(lambda: self.distribution(signal, *shapes)).mean).sum(0)

    def curve_at(self, signal: Tensor, *shapes: Tensor) -> Tensor:
        """What a plot shows of the law of y, which `curve` names. It is monotone in the signal."""
        return unchecked(lambda: self.distribution(signal, *shapes)).mean

    def curves(self, setting: Setting, mean: Tensor, cov: Tensor, z: float) -> list[Tensor] | None:
        """The curve at the signal's mean, then its least and greatest within `z` deviations."""
        if self.is_overridden or FORMULAS[self.formula].normalised:
            return None
        centre, sd = self._signal_moments(setting, mean, cov)
        shapes = self.shape_values(setting.call, centre.shape[-1])
        middle, below, above = [
            self.curve_at(centre + side * z * sd, *shapes) for side in (0, -1, 1)
        ]
        return [middle, torch.minimum(below, above), torch.maximum(below, above)]

    def _signal_moments(self, setting: Setting, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        design, intercept = self.signal_map(setting)
        return intercept + matvec(design, mean), diagonal(sandwich(design, cov)).clamp(
            min=1e-300
        ).sqrt()

    def closed_form(self, y: Tensor, setting: Setting) -> Likelihood:
        return self.signal_form(y, setting, *self.signal_map(setting))

    def signal_form(
        self, y: Tensor, setting: Setting, design: Tensor, intercept: Tensor
    ) -> SignalLikelihood:
        call, signals = setting.call, design.shape[2]
        shapes = self.shape_values(call, signals)
        valid = self.in_support(y, *shapes)
        if valid is not None:
            require(valid, y, "y", f"{self.support} for {type(self).__name__}, or NaN")
        zeros = call.zeros(signals)
        weight = zeros + (self.safe_weight(*shapes) if setting.weight is None else setting.weight)
        y, *slots = self.arrange(y, signals, *shapes)
        a, b = [*slots, zeros, zeros][:2]
        return SignalLikelihood(((self.formula, signals),), design, intercept, y, a, b, weight)

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        """The formula's y, a and b, with an entry for each signal."""
        return [y, *shapes]


class Joint(BuiltIn):
    """Columns of different families that share one state.

    Each family takes the next columns of y, as many as its design gives it.

    Example:
        >>> observation = tb.Joint([tb.Poisson([1.0, 0.0]), tb.Gaussian([1.0, 1.0], cov=0.5)])
    """

    def __init__(self, families: Sequence[Observation]) -> None:
        super().__init__()
        if not families or not all(isinstance(f, Family) and not f.is_overridden for f in families):
            raise ValueError(
                "families: expected built-in families; a custom density can cover all the "
                "columns in one CustomObservation"
            )
        self.families = nn.ModuleList(families)

    def parts(self) -> list[Family]:
        return list(self.families)  # type: ignore[arg-type]

    def closed_law(self, setting: Setting, dtype: torch.dtype, squeeze: bool) -> Law:
        setting = replace(setting, columns=None)
        laws = [family.closed_law(setting, dtype, squeeze) for family in self.parts()]
        return lambda state: SideBySide([law(state) for law in laws], state.shape[:-1])

    def widths(self, setting: Setting) -> list[int]:
        """How many columns each family takes."""
        setting = replace(setting, columns=None)
        return [
            family.columns_for(family.signal_map(setting)[0].shape[2]) for family in self.parts()
        ]

    def closed_form(self, y: Tensor, setting: Setting) -> SignalLikelihood:
        families, setting = self.parts(), replace(setting, columns=None)
        maps = [family.signal_map(setting) for family in families]
        widths = [
            f.columns_for(design.shape[2]) for f, (design, _) in zip(families, maps, strict=True)
        ]
        if sum(widths) != y.shape[-1]:
            raise ValueError(
                f"y: expected {sum(widths)} columns, {widths} for the families, got {y.shape[-1]}"
            )
        parts = [
            family.signal_form(columns, setting, *signal_map)
            for family, columns, signal_map in zip(families, y.split(widths, -1), maps, strict=True)
        ]
        fields = ("design", "intercept", "y", "a", "b", "weight")
        offsets = [part.offset for part in parts if part.offset is not None]
        return SignalLikelihood(
            tuple(block for part in parts for block in part.blocks),
            *[concatenate([getattr(part, field) for part in parts], 2) for field in fields],  # type: ignore[misc]
            offset=torch.stack(offsets).sum(0) if offsets else None,
        )

    def readings(self, y: Tensor, setting: Setting) -> Readings:
        pieces = zip(self.parts(), y.split(self.widths(setting), -1), strict=True)
        parts = [family.readings(own, replace(setting, columns=None)) for family, own in pieces]
        return Readings(*[concatenate(list(field), 2) for field in zip(*parts, strict=True)])

    @property
    def is_located(self) -> bool:
        return any(family.is_located for family in self.parts())

    def signal_variance(self) -> float | None:
        variances = [family.signal_variance() for family in self.parts()]
        return max((variance for variance in variances if variance is not None), default=None)


def concatenate(values: list[Tensor], axis: int) -> Tensor:
    """Join resolved quantities along `axis`, broadcasting their batch and time."""
    leading = torch.broadcast_shapes(*[value.shape[:2] for value in values])
    return torch.cat([value.expand(*leading, *value.shape[2:]) for value in values], axis)
