"""The rules that may change a user's data or model unasked, and the account that they give."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

# The names by which a layer's `adjust` switches them.
RULES = (
    "zeros",
    "shares",
    "outliers",
    "driven_start",
    "holidays",
    "intercept",
    "noiseless",
    "exact_fit",
    "ep_power",
    "uncertainty",
    "medians",
    "time_scale",
    "regime_starts",
    "regime_order",
    "false_regimes",
)


class Adjustment(NamedTuple):
    """`where` flags series, or (series, time); without it, the whole model is meant."""

    what: str
    why: str
    switch: str
    where: Tensor | None = None

    @classmethod
    def by_rule(cls, rule: str, what: str, why: str, where: Tensor | None = None) -> "Adjustment":
        assert rule in RULES
        return cls(what, why, f'adjust={{"{rule}": False}}', where)

    def at(self, *index: Tensor | slice) -> "Adjustment":
        """For some of the series, or of the steps too."""
        where = self.where
        return self if where is None else self._replace(where=where[index[: where.ndim]])


def declined_by(adjust: object) -> tuple[str, ...]:
    """The rules that a layer's `adjust` switches off."""
    if isinstance(adjust, bool):
        return () if adjust else RULES
    if not isinstance(adjust, Mapping) or not all(
        name in RULES and isinstance(value, bool) for name, value in adjust.items()
    ):
        raise ValueError(
            f"adjust: expected True, False, or those for some of {', '.join(RULES)}; got {adjust!r}"
        )
    return tuple([name for name in RULES if not adjust.get(name, True)])
