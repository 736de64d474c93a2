"""The chance of the zeros that screening left out.

It is their frequency, overall or at the same step of a season, with a long memory or a short one;
or they come in runs, as a Markov chain. Each of those has the weight that its likelihood earns.
Steps at which a holiday or an input has always closed the series have a frequency of their own.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.panels.filters import discounted_sums
from torchbellman.panels.screening import Screened, folded

_MEMORIES = (0.5, 0.8, 0.95, 0.99, 1.0)
# The series' overall frequency counts as this many values at first, and as this share of them all.
_PSEUDO_COUNT, _PSEUDO_SHARE = 0.5, 0.002
# In the chain each kind of step counts as seen this often at first.
_RUN_PSEUDO_COUNT = 0.2
# A flag closes a series if this share of its steps are zeros, which otherwise had this chance.
_CLOSED, _UNLIKELY = 0.95, 1e-3


def _frequencies(cycles: Tensor, memory: float) -> Tensor:
    """Before each cycle, and after the last."""
    seen = ~cycles.isnan()
    idle, count = [discounted_sums(part, memory) for part in (cycles.nan_to_num(), seen.double())]
    pseudo_count = (
        _PSEUDO_COUNT * memory ** pad(seen.cumsum(1), (0, 0, 1, 0)).double() + _PSEUDO_SHARE * count
    )
    return (idle + pseudo_count * cycles.nanmean((1, 2), keepdim=True)) / (
        count + pseudo_count + 1e-300
    )


def _log_likelihood(idle: Tensor, chance: Tensor) -> Tensor:
    return (1 - (idle - chance).abs()).clamp(min=1e-6).log().flatten(1).nansum(1)


def _in_runs(idle: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
    """The chain's log-likelihood, and its chances at the steps `ahead` of the last."""
    before = pad(idle, (1, 0), value=torch.nan)[:, :-1]
    after = []  # The chance of a zero after another value, and after a zero.
    for state in (0, 1):
        zeros, others = [
            discounted_sums(((before == state) & (idle == k)).double(), 1) for k in (1, 0)
        ]
        after.append((zeros + _RUN_PSEUDO_COUNT) / (zeros + others + 2 * _RUN_PSEUDO_COUNT))
    chance = torch.where(before == 1, after[1][:, :-1], after[0][:, :-1])
    begins, lasts = after[0][:, -1:], after[1][:, -1:]
    usual = begins / (begins + 1 - lasts)
    last = idle[:, -1:].where(idle[:, -1:].isfinite(), usual)
    return _log_likelihood(idle, chance), usual + (last - usual) * (lasts - begins) ** (ahead + 1)


def _closures(idle: Tensor, flags: Tensor) -> Tensor:
    """The chance of a zero at each step, past and ahead, at which a flag closes; else zero."""
    past = flags[:, : idle.shape[1]]
    zeros, count = [(past & kind[..., None]).sum(1) for kind in (idle == 1, ~idle.isnan())]
    usual = idle.nanmean(1, keepdim=True)
    closes = (zeros >= _CLOSED * count) & (usual**zeros < _UNLIKELY)
    chance = closes * (zeros + _RUN_PSEUDO_COUNT * usual) / (count + _RUN_PSEUDO_COUNT)
    return (flags * chance[:, None]).amax(-1)


def chances(
    screened: Screened,
    periods: Sequence[int],
    steps: int,
    flags_at: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Tensor:
    """(series, steps), for those that follow each series' end.

    `flags_at` takes rows and steps of the table, as `Regressors.flags` does.
    """
    whole, rows = screened.y.new_zeros(len(screened.y), steps), screened.is_idle.any(1)
    if not rows.any():
        return whole
    idle = screened.is_idle.double().masked_fill(screened.y.isnan() & ~screened.is_idle, torch.nan)[
        rows
    ]
    ahead = (screened.lengths - screened.ends)[rows, None] + torch.arange(steps)
    length = idle.shape[1]
    times = (
        torch.cat([torch.arange(-length, 0).expand_as(idle), ahead], 1) + screened.ends[rows, None]
    )
    flags = None if flags_at is None else flags_at(rows.nonzero()[:, 0], times.clamp(min=0))
    closed = 0.0 * times if flags is None or not flags.numel() else _closures(idle, flags)
    idle = idle.masked_fill(closed[:, :length] > 0, torch.nan)
    models = [_in_runs(idle, ahead)]
    for period in (1, *periods):
        cycles = folded(idle, period)
        for memory in _MEMORIES:
            frequency = _frequencies(cycles, memory)
            models.append(
                (
                    _log_likelihood(cycles, frequency[:, :-1]),
                    frequency[:, -1].gather(1, ahead % period),
                )
            )
    values, forecasts = map(torch.stack, zip(*models, strict=True))
    whole[rows] = (values.softmax(0)[..., None] * forecasts).sum(0).maximum(closed[:, length:])
    return whole
