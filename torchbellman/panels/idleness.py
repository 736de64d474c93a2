"""The chance of the zeros that screening left out.

It is their frequency, overall or at the same step of a season, with a long memory or a short one.
Each of those has the weight that it earned at forecasting as far ahead in the past.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.panels.filters import remembered
from torchbellman.panels.screening import Screened, folded

_MEMORIES = (0.5, 0.8, 0.95, 0.99, 1.0)
# The series' overall frequency counts as this many values at first, and as this share of them all.
_IMAGINED, _DOUBT = 0.5, 0.002


def _frequencies(cycles: Tensor, memory: float) -> Tensor:
    """Before each cycle, and after the last."""
    seen = ~cycles.isnan()
    idle, count = [remembered(part, memory) for part in (cycles.nan_to_num(), seen.double())]
    imagined = _IMAGINED * memory ** pad(seen.cumsum(1), (0, 0, 1, 0)).double() + _DOUBT * count
    return (idle + imagined * cycles.nanmean((1, 2), keepdim=True)) / (count + imagined + 1e-300)


def _log_likelihood(cycles: Tensor, frequencies: Tensor, back: int) -> Tensor:
    chance = frequencies[:, (torch.arange(cycles.shape[1]) - back).clamp(min=0)]
    return (1 - (cycles - chance).abs()).clamp(min=1e-6).log().nansum((1, 2))


def chances(found: Screened, periods: Sequence[int], steps: int) -> Tensor:
    """(series, steps), for those that follow each series' end."""
    whole, rows = found.y.new_zeros(len(found.y), steps), found.is_idle.any(1)
    if not rows.any():
        return whole
    idle = found.is_idle.double().masked_fill(found.y.isnan() & ~found.is_idle, torch.nan)[rows]
    ahead = (found.lengths - found.ends)[rows, None] + torch.arange(steps)
    # Leads within a factor of two share their weights.
    leads, places = (2 ** (ahead + 1).log2().floor()).long().unique(return_inverse=True)
    values, forecasts = [], []
    for period in (1, *periods):
        cycles = folded(idle, period)
        for memory in _MEMORIES:
            own = _frequencies(cycles, memory)
            each = [_log_likelihood(cycles, own, (lead - 1) // period) for lead in leads.tolist()]
            values.append(torch.stack(each, 1).gather(1, places))
            forecasts.append(own[:, -1].gather(1, ahead % period))
    whole[rows] = (torch.stack(values).softmax(0) * torch.stack(forecasts)).sum(0)
    return whole
