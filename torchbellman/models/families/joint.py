"""Several families side by side."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.decoded import Decoding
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

    @property
    def has_decoder(self) -> bool:
        return not self.is_overridden and any(family.has_decoder for family in self.parts())

    def _split(self, y: Tensor, widths: list[int]) -> tuple[Tensor, ...]:
        if sum(widths) != y.shape[-1]:
            raise ValueError(
                f"y: expected {sum(widths)} columns, {widths} for the families, got {y.shape[-1]}"
            )
        return y.split(widths, -1)

    def closed_form(self, y: Tensor, call: Call) -> SignalLikelihood:
        families, call = self.parts(), replace(call, columns=None)
        maps = [family.signal_map(call) for family in families]
        widths = [
            f.columns_for(design.shape[2]) for f, (design, _) in zip(families, maps, strict=True)
        ]
        pieces = zip(families, self._split(y, widths), maps, strict=True)
        return _side_by_side([family.signal_form(own, call, *to) for family, own, to in pieces])

    def decoded_form(self, y: Tensor, call: Call) -> tuple[list[Decoding], SignalLikelihood]:
        pieces = zip(self.parts(), self._split(y, self.widths(call)), strict=True)
        forms = [family.decoded_form(own, replace(call, columns=None)) for family, own in pieces]
        decodings = [decoding for own, _ in forms for decoding in own]
        return decodings, _side_by_side([likelihood for _, likelihood in forms])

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


def _side_by_side(parts: list[SignalLikelihood]) -> SignalLikelihood:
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
