"""Regimes that are none: empty ones, those that fit a single value, and twins."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.parameters import Vector
from torchbellman.inference.switching.binding import SwitchingBound
from torchbellman.inference.switching.filtering import Filtered
from torchbellman.tables.table import Table

# A regime is empty if it is expected in fewer steps than this.
_EMPTY = 0.5
# It has collapsed if its density is this many times that of a law as wide as the data's changes.
_SPIKE = 1e5
# Two regimes are twins if no step's log density differs by more than this.
_ALIKE = 0.02


class Health(NamedTuple):
    """Flags for each set of parameters and each regime.

    Attributes:
        is_twin: Whether an earlier regime is like it.
        is_false: Whether it has collapsed by growing narrow, which raises a likelihood at will. One
            that takes a lone outlier or jump has not.
    """

    is_empty: Tensor
    has_collapsed: Tensor
    is_twin: Tensor
    is_false: Tensor


def _log_width(y: Tensor, sets: int) -> Tensor:
    """Of the usual change in all of y's columns, as (sets, 1)."""
    change = y.diff(dim=1).abs().reshape(sets, -1, y.shape[2]).nanmean(1)
    return torch.where(change > 0, change, 1.0).log().sum(1, keepdim=True)


def _count_own(vector: Vector, regime: int) -> int:
    return int((vector.free() & vector.where(lambda entry: entry.regimes == (regime,))).sum())


def examine(bound: SwitchingBound, run: Filtered, vector: Vector) -> Health:
    sets, regimes = vector.sets, len(bound.regimes)
    is_counted = bound.tally.is_counted.reshape(sets, -1, 1)
    filtered, predicted = [
        run(name).reshape(sets, -1, regimes)
        for name in ("probabilities", "predicted_probabilities")
    ]
    log_odds = (filtered.clamp(min=1e-300) / predicted.clamp(min=1e-300)).log() * is_counted
    steps = (filtered * is_counted).sum(1)
    log_densities = run("step_log_likelihood").reshape(sets, -1, 1) + log_odds
    usual = (filtered * is_counted * log_densities).sum(1) / steps
    narrowness = usual + _log_width(bound.y, sets)
    if (bound.y.nan_to_num() % 1 == 0).all():  # The chance of a count has a bound.
        narrowness = narrowness * (usual > 0)
    is_spike = narrowness > math.log(_SPIKE)
    is_thin = steps < steps.new_tensor([_count_own(vector, k) for k in range(regimes)]) + _EMPTY
    gaps = (log_odds[..., None] - log_odds[..., None, :]).abs().amax(1)
    is_empty = steps < _EMPTY
    is_twin = (gaps < _ALIKE).tril(-1).any(-1) & ~is_empty
    has_collapsed = (is_spike | is_thin) & ~is_empty
    return Health(is_empty, has_collapsed, is_twin, has_collapsed & (narrowness > 0))


def warn_of(health: Health, table: Table) -> None:
    texts = (
        "is empty: no step is likely to be in it, so its estimates mean nothing. Use fewer regimes",
        "has collapsed on a single value, or on no more than it has parameters, so its estimates "
        "say little. Use fewer regimes, share their noise, or give it a prior",
        "cannot be told from an earlier one. Use fewer regimes, or give each a learned quantity "
        "of its own, such as `intercept=0.0`",
    )
    for flags, text in zip(health[:3], texts, strict=True):
        for regime in flags.any(0).nonzero()[:, 0].tolist():
            series = flags[:, regime].nonzero()[:, 0].tolist()
            which = f" of {table.name_series(series)}" if len(flags) > 1 else ""
            warnings.warn(f"regime {regime}{which} {text}", RuntimeWarning, stacklevel=5)
