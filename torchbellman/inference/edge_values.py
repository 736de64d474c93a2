"""Values at an edge of their family's range, which its density cannot bear.

For returns and waiting times, the density of an exact zero has no bound. A few do no harm, but
many, or a long run, leave the likelihood rising for ever with the state's noise. For shares, an
exact zero or one has no density at all.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.arguments import Arguments, blanked
from torchbellman.inference.binding import Model, bind
from torchbellman.inference.switching.binding import SwitchingModel
from torchbellman.models.families.bounded import Beta
from torchbellman.models.families.joint import Joint
from torchbellman.models.families.observation import Observation

# From this share and number on, scattered zeros bias a fit.
_MANY, _SEVERAL = 0.05, 5
# A run is a halt if the series' share of zeros gives one so long a chance below this.
_UNLIKELY = 1e-3
# Rounded values begin at one tick. Others come ten times nearer to zero in a tenth of the places.
_TICKS = 4.0


def _halts(is_zero: np.ndarray) -> np.ndarray:
    runs = np.cumsum(~is_zero)
    share = is_zero.sum() / (len(is_zero) + 1)
    least = max(_SEVERAL, math.log(_UNLIKELY / len(is_zero)) / math.log(share))
    return is_zero & (np.bincount(runs, is_zero)[runs] >= least)


def _read_zeros(values: np.ndarray) -> np.ndarray:
    """NaN for the zeros that say nothing. One that rounding explains gets the root mean square of
    what rounds to it."""
    if (values == 0).sum() < _SEVERAL or not values.any():
        return values
    values = np.where(_halts(values == 0), np.nan, values)
    zeros, sizes = np.flatnonzero(values == 0), np.sort(abs(values[abs(values) > 0]))
    if len(zeros) >= max(_SEVERAL, _MANY * (len(zeros) + len(sizes))):
        nearest = sizes[: min(len(zeros), (len(sizes) + 1) // 2)]
        is_rounded = nearest[-1] <= _TICKS * nearest[len(nearest) // 10]
        values[zeros] = np.median(nearest) / math.sqrt(12) if is_rounded else np.nan
    return values


def _read_shares(values: np.ndarray) -> np.ndarray:
    """An end stands for the half tick that rounds to it, and gets the middle of that."""
    gaps = np.diff(np.unique(np.r_[0, values, 1]))
    tick = min(np.quantile(gaps, 0.25, method="lower"), 0.1)
    inside = [min(tick, gaps[0]) / 4, 1 - min(tick, gaps[-1]) / 4]
    return np.select([values == 0, values == 1], inside, values)


def _rule_for(model: Model, family: Observation) -> Callable[[np.ndarray], np.ndarray] | None:
    if family.has_pole_at_zero and model.allows("zeros"):
        return _read_zeros
    return _read_shares if isinstance(family, Beta) and model.allows("shares") else None


def _families(model: Model) -> Sequence[Observation]:
    whole = model.observation
    return whole.parts() if isinstance(whole, Joint) else [whole]


def apply_to(model: Model | SwitchingModel) -> bool:
    """Whether any of these rules does."""
    if isinstance(model, SwitchingModel):
        return any(map(apply_to, model.regimes))
    return any(_rule_for(model, family) for family in _families(model))


def with_readable_edges(
    model: Model | SwitchingModel, data: Arguments
) -> tuple[Arguments, list[Adjustment]]:
    """`data` have all their axes. Each series and column is read by itself."""
    if not apply_to(model):
        return data, []
    if isinstance(model, SwitchingModel):
        return with_readable_edges(next(filter(apply_to, model.regimes)), data)
    whole, rules = model.observation, [_rule_for(model, family) for family in _families(model)]
    given = blanked(data.y.detach(), data.mask, data.lengths).cpu().double()
    widths = [given.shape[2]]
    if isinstance(whole, Joint):
        widths = whole.widths(bind(model, data._replace(y=data.y * math.nan)).call)
    rules = [rule for rule, width in zip(rules, widths, strict=True) for _ in range(width)]
    is_share = torch.tensor([rule is _read_shares for rule in rules])
    values = given.numpy().copy()
    for series, column in ((given == 0) | (is_share & (given == 1))).any(1).nonzero().tolist():
        if (rule := rules[column]) is not None:
            seen = series, ~np.isnan(values[series, :, column]), column
            values[seen] = rule(values[seen])
    read = torch.from_numpy(values)
    if not (changed := (read != given) & ~given.isnan()).any():
        return data, []
    dtype = data.y.dtype if data.y.is_floating_point() else torch.get_default_dtype()
    y = torch.where(changed.to(data.y.device), read.to(data.y.device, dtype), data.y)
    return data._replace(y=y), _account(changed, read.isnan(), is_share)


def _account(changed: Tensor, is_gap: Tensor, is_share: Tensor) -> list[Adjustment]:
    too_many = "too many values are exactly zero"
    kinds = [
        ("zeros", "zeros are taken as gaps, as when nothing is traded", too_many, is_gap),
        ("zeros", "zeros are taken as small values rounded off", too_many, ~is_gap & ~is_share),
        (
            "shares",
            "shares of 0 or 1 are taken as rounded, and moved inside by a quarter of a tick",
            "Beta has no density there",
            is_share,
        ),
    ]
    return [
        Adjustment.by_rule(rule, what, why, where.any(-1))
        for rule, what, why, flags in kinds
        if (where := changed & flags).any()
    ]


def warn_of(
    adjustments: list[Adjustment], name_series: Callable[[list[int]], str] | None = None
) -> None:
    """For adjustments of single values."""
    for what, why, switch, where in adjustments:
        assert where is not None
        series = where.any(1).nonzero()[:, 0].tolist()
        place = "" if name_series is None else f" in {name_series(series)}"
        warnings.warn(
            f"at {int(where.sum()):,} steps{place}, {what}: {why}. The layer's switch is {switch}",
            RuntimeWarning,
            stacklevel=4,
        )
