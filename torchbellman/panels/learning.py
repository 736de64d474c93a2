"""Learns from a sample of series how a panel's models are distributed.

The distribution is a mixture over candidates, whose weights are estimated by maximum likelihood
(Kiefer and Wolfowitz, 1956). New candidates are then tried near those that have weight.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbellman.panels.candidates import COORDINATES, candidate_at
from torchbellman.panels.effects import Effects
from torchbellman.panels.filters import Block, Population, outcome_of
from torchbellman.panels.series import Kind, Series, size_of

# Applies a function to each item, maybe in several processes.
Sharing = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
# The candidates of each round. Counts take longer to filter.
_ROUNDS = {"counts": (48, 24, 16), "positive": (128, 64, 48), "real": (128, 64, 48)}
# With fewer series the later rounds would fit their noise.
_FEWEST_TO_REFINE = 20
# The even distribution over the first round counts as this many series.
_PSEUDO_SERIES = 4.0
# At most so many candidates are kept.
_MOST_KEPT = 80
# Large series move unlike small ones, so bands of this many by size have weights of their own. The
# common weights count as this many series there.
_BAND, _MOST_BANDS, _BAND_PSEUDO_SERIES = 100, 4, 10.0
# A panel's growth must have lasted for so many horizons.
_LASTED = 2
# A likelihood is trusted to this power. Gaussian ones make too much of a few outliers.
TRUST = {"counts": 1.0, "positive": 0.3, "real": 0.3}


def _growth(series: Series, lag: int, horizon: int) -> float:
    """That which has lasted: the least of that in all the data and in each of the last horizons.

    It is measured over a season of `lag` steps. No growth counts as a few more series.
    """
    y = series.y
    changes = (y[:, lag:] / y[:, : max(y.shape[1] - lag, 0)]).log() / lag
    window = (series.spans[:, None] - 1 - lag - torch.arange(changes.shape[1])) // horizon
    parts = [changes, *[changes.masked_fill(window != k, torch.nan) for k in range(_LASTED)]]
    each = torch.stack([part.nanmean(1) for part in parts])
    medians = each.nanmedian(1).values.nan_to_num()
    count = int(each[0].isfinite().sum())
    lasting = float(medians.min().clamp(min=0) + medians.max().clamp(max=0))
    return lasting * count / (count + _BAND_PSEUDO_SERIES) if count > 2 else 0.0


def first_population(
    kind: Kind, series: Series, effects: Effects, lag: int, horizon: int
) -> Population:
    """What is common to the series besides their models. One pseudo-series keeps it vague."""
    y, count = series.y, len(series.y)
    if kind == "counts":
        early = y[:, :12]
        seen = (~early.isnan()).sum(1)
        mean = (early.nansum() + 0.5) / seen.sum()
        excess = (early.nanmean(1) ** 2 - early.nanmean(1) / seen).mean() / mean**2
        variance = (count * excess.clamp(min=1.05).log() + 2) / (count + 1)
        centre = mean.log() - variance / 2 * count / (count + 1)
        return Population(float(centre), float(variance.sqrt()), 0.0, effects)
    size, changes = size_of(y), y.diff(dim=1)
    log_changes, seen = (changes.square().nanmean(1).sqrt() / size).log(), (~changes.isnan()).sum(1)
    is_known = log_changes.isfinite()
    if not is_known.any():  # Constant series are expected to stay so, and single values are not.
        return Population(-9.0 if seen.any() else -1.5, 0.5, 0.0, effects)
    log_changes, logs, count = log_changes[is_known], size[is_known].log(), int(is_known.sum())
    gaps = logs - logs.mean()
    slope = (gaps @ log_changes / (gaps @ gaps + 20)).clamp(-1, 0)
    left = log_changes - slope * logs
    spread = (((left - left.median()).square().sum() + 2) / (count + 1)).sqrt().clamp(min=0.25)
    growth = _growth(series, lag, horizon) if kind == "positive" else 0.0
    return Population(float(left.median()), float(spread), float(slope), effects, growth)


def _weights(likelihoods: Tensor, pseudo_counts: Tensor) -> Tensor:
    """By EM. `likelihoods` is (series, candidates)."""
    relative = likelihoods.nan_to_num(neginf=-1e300).softmax(1)
    weights = torch.full_like(pseudo_counts, 1 / len(pseudo_counts))
    for _ in range(100):
        weights = weights * (relative.T @ (1 / (relative @ weights))) + pseudo_counts
        weights = weights / weights.sum()
    return weights


def spread_over(weights: Tensor, count: int) -> Tensor:
    """The places of `count` even marks along the summed weights of the last axis."""
    totals = weights.cumsum(-1)
    marks = (torch.arange(count) + 0.5).double() / count * totals[..., -1:]
    return torch.searchsorted(totals, marks)


def learn(blocks: list[Block], share: Sharing) -> Population:
    """The `blocks` are of one kind, and have its population as far as it is known."""
    kind, population, periods = blocks[0].kind, blocks[0].population, blocks[0].periods

    def likelihoods_at(point: list[float]) -> Tensor:
        candidate = candidate_at(point, kind, periods)
        return TRUST[kind] * torch.cat(
            [outcome_of(candidate, block).log_likelihood for block in blocks]
        )

    (first, *later), generator = _ROUNDS[kind], torch.Generator().manual_seed(0)
    if sum(len(block.series.y) for block in blocks) < _FEWEST_TO_REFINE:
        first, later = first + sum(later), []
    points = torch.quasirandom.SobolEngine(COORDINATES, scramble=True, seed=0).draw(
        first, dtype=torch.float64
    )
    likelihoods = torch.stack(share(likelihoods_at, points.tolist()), 1)
    pseudo_counts = torch.full((first,), _PSEUDO_SERIES / first, dtype=torch.float64)
    sizes = torch.cat([size_of(block.series.y) for block in blocks])
    # For counts the level has a prior of its own, with which bands would count it twice.
    count = 1 if kind == "counts" else min(len(sizes) // _BAND, _MOST_BANDS)
    edges = (
        sizes.quantile(torch.arange(1, count).double() / count).unique() if count > 1 else sizes[:0]
    )
    bands = torch.bucketize(sizes, edges)

    def weights_by_band() -> Tensor:
        common = _weights(likelihoods, pseudo_counts)
        by_band = [
            _weights(likelihoods[bands == k], _BAND_PSEUDO_SERIES * common)
            for k in range(len(edges) + 1)
        ]
        return torch.stack(by_band if len(edges) else [common])

    for count in later:
        parents = points[spread_over(weights_by_band().mean(0), count)]
        moves = torch.randn(parents.shape, generator=generator, dtype=torch.float64) / 4
        is_moved = torch.rand(parents.shape, generator=generator, dtype=torch.float64) < 0.5
        new = 1 - (1 - (parents + moves * is_moved).abs()).abs()
        points, pseudo_counts = (
            torch.cat([points, new]),
            torch.cat([pseudo_counts, pseudo_counts.new_zeros(count)]),
        )
        likelihoods = torch.cat(
            [likelihoods, torch.stack(share(likelihoods_at, new.tolist()), 1)], 1
        )
    weights = weights_by_band()
    # The kept ones stand for the whole distribution, each with the share of the marks that hit it.
    shares = weights.mean(0)
    kept, hits = spread_over(shares, _MOST_KEPT).unique(return_counts=True)
    weights = weights[:, kept] * hits / shares[kept]
    weights = weights / weights.sum(1, keepdim=True)
    return population._replace(
        points=points[kept].tolist(), weights=weights.tolist(), edges=edges.tolist()
    )
