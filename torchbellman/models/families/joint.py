"""Several families side by side."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.call import Call
from torchbellman.models.densities.distributions import SideBySide
from torchbellman.models.families.family import BuiltIn, Family, Readings
from torchbellman.models.families.observation import Law, Observation
from torchbellman.models.quantities.shapes import concatenate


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
        return [part for part in self.families if isinstance(part, Family)]

    def closed_law(self, call: Call, dtype: torch.dtype, squeeze: bool) -> Law:
        call = replace(call, columns=None)
        laws = [family.closed_law(call, dtype, squeeze) for family in self.parts()]
        return lambda state: SideBySide([law(state) for law in laws], state.shape[:-1])

    def widths(self, call: Call) -> list[int]:
        """How many columns each family takes."""
        call = replace(call, columns=None)
        return [family.columns_for(family.signal_map(call)[0].shape[2]) for family in self.parts()]

    def closed_form(self, y: Tensor, call: Call) -> SignalLikelihood:
        families, call = self.parts(), replace(call, columns=None)
        maps = [family.signal_map(call) for family in families]
        widths = [
            f.columns_for(design.shape[2]) for f, (design, _) in zip(families, maps, strict=True)
        ]
        if sum(widths) != y.shape[-1]:
            raise ValueError(
                f"y: expected {sum(widths)} columns, {widths} for the families, got {y.shape[-1]}"
            )
        parts = [
            family.signal_form(columns, call, *signal_map)
            for family, columns, signal_map in zip(families, y.split(widths, -1), maps, strict=True)
        ]

        def joined(field: str) -> Tensor:
            return concatenate([getattr(part, field) for part in parts], 2)

        offsets = [part.offset for part in parts if part.offset is not None]
        return SignalLikelihood(
            tuple(block for part in parts for block in part.blocks),
            joined("design"),
            joined("intercept"),
            joined("y"),
            joined("first_shape"),
            joined("second_shape"),
            joined("weight"),
            offset=torch.stack(offsets).sum(0) if offsets else None,
        )

    def readings(self, y: Tensor, call: Call) -> Readings:
        pieces = zip(self.parts(), y.split(self.widths(call), -1), strict=True)
        parts = [family.readings(own, replace(call, columns=None)) for family, own in pieces]
        return Readings(*[concatenate(list(field), 2) for field in zip(*parts, strict=True)])

    def future_defaults(self) -> dict[str, float]:
        return {k: v for family in self.parts() for k, v in family.future_defaults().items()}

    @property
    def is_located(self) -> bool:
        return any(family.is_located for family in self.parts())

    def signal_variance(self) -> float | None:
        variances = [family.signal_variance() for family in self.parts()]
        return max((variance for variance in variances if variance is not None), default=None)
