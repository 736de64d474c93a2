"""Running totals, which are forecast by their increases."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

# Values in a random order would be sorted with less than this chance.
_IMPLAUSIBLE = 1e-6
# A series that merely grows rises every time. A total often stands still, or rises for very long.
_STILL, _FEWEST_STILL, _FEWEST_RISES = 0.2, 3, 50
# The share of a count's changes that may be corrections downwards; in a panel of totals, more.
_CORRECTED, _CORRECTED_AMONG_TOTALS = 0.02, 0.1
# A backlog is this many times the other increases within so many steps. A series has few of them.
_BACKLOG, _NEAR, _MOST_BACKLOGS = 3.0, 14, 3


def increases(y: Tensor) -> Tensor:
    """Of (series, time), with NaN at the first step."""
    return pad(y.diff(dim=1), (1, 0), value=math.nan)


def _log_orders(y: Tensor) -> Tensor:
    """The log of the number of distinct orders of each series' values."""
    ordered, steps = y.sort(1).values, torch.arange(y.shape[1])
    repeats = steps + 1 - ((increases(ordered) != 0) * steps).cummax(1).values
    return ((steps + 1) / repeats).log().masked_fill(ordered.isnan(), 0).sum(1)


def are_totals(y: Tensor, is_whole: Tensor, among_totals: bool) -> Tensor:
    changes = increases(y)
    rises, falls, count = [kind.sum(1) for kind in (changes > 0, changes < 0, changes.isfinite())]
    still = ((changes == 0) & (y > 0)).sum(1)
    is_possible = ~(y < 0).any(1) & (count >= _FEWEST_STILL)
    if among_totals:
        return is_possible & (falls <= _CORRECTED_AMONG_TOTALS * count) & (falls <= rises)
    is_rising = falls <= is_whole * (_CORRECTED * count).minimum(rises / 4)
    pauses = still >= (_STILL * (still + rises)).clamp(min=_FEWEST_STILL)
    is_sorted = is_rising & (_log_orders(y) > -math.log(_IMPLAUSIBLE))
    return is_possible & is_sorted & (pauses | (rises >= _FEWEST_RISES))


def are_backlogs(changes: Tensor, least: Tensor) -> Tensor:
    """Single jumps, as when a total catches up. `least` is an increase that is never unusual."""
    sides = max_pool1d(pad(changes.nan_to_num(), (_NEAR, _NEAR))[:, None], _NEAR, 1)[:, 0]
    others = sides[:, : changes.shape[1]].maximum(sides[:, _NEAR + 1 :])
    is_known = (~changes.isnan()).cumsum(1) > _NEAR // 2
    is_jump = is_known & (changes > _BACKLOG * others.maximum(least))
    is_rare = is_jump.sum(1) <= ((changes > 0).sum(1) / 10).clamp(max=_MOST_BACKLOGS)
    return is_jump & is_rare[:, None]
