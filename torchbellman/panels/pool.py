"""What is learned on a panel, and how it is applied to any of its tables."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbellman.inference.sampling import Drawing
from torchbellman.panels import idleness, learning, mixture, seasons
from torchbellman.panels.candidates import Season
from torchbellman.panels.filters import Block, Population, in_blocks
from torchbellman.panels.learning import Sharing
from torchbellman.panels.mixture import Mixture
from torchbellman.panels.scores import covered
from torchbellman.panels.screening import Screened, screen
from torchbellman.panels.series import Kind, Series, by_kind, cut, lots
from torchbellman.tables.table import Table

# The populations are learned on about this many values of each kind.
SAMPLE = {"counts": 50_000, "positive": 100_000, "real": 100_000}
# Gaussian series with gaps cannot share their covariances, and so count as this many.
_WITH_GAPS = 4
_WINDOWS, _WIDTHS = 4, (0.7, 0.85, 1.0, 1.2, 1.5)


class Pool(NamedTuple):
    """`memory` is the most steps of a series that are looked at.

    The shared patterns are functions of a period's number plus `phase`.
    """

    seasons: list[Season]
    horizon: int
    memory: int
    populations: dict[Kind, Population]
    phase: int = 0

    @property
    def periods(self) -> list[int]:
        return [round(period) for period, _ in self.seasons]

    def screen(self, table: Table) -> Screened:
        return screen(table, self.memory, self.periods)


def regressors_of(table: Table, pool: Pool, steps: int) -> Tensor:
    """A row for each of the table's periods, and for the `steps` after them."""
    return seasons.shared_regressors(table.periods(steps)[0], pool.phase, pool.seasons)


def _places(table: Table, series: Series, steps: int) -> Tensor:
    """Of each step from the series' first on, among the table's periods and those ahead."""
    firsts = torch.from_numpy(table.starts - table.starts.min())[series.rows] + series.firsts
    return firsts[:, None] + torch.arange(steps).minimum(
        series.lengths[:, None] + (steps - int(series.lengths.max())) - 1
    )


def _blocks(table: Table, pool: Pool, kind: Kind, series: Series, steps: int) -> Iterator[Block]:
    population = pool.populations[kind]
    regressors = regressors_of(table, pool, steps)
    pattern = regressors @ regressors.new_tensor(population.pattern)
    for own in in_blocks(kind, series, pool.seasons):
        places = _places(table, own, int(own.lengths.max()) + steps)
        yield Block(kind, own, pattern[places], population, pool.seasons)


def _sample(table: Table, kind: Kind, series: Series) -> Series:
    drawn = lots([str((table.series or [""])[row]) for row in series.rows.tolist()])
    order = torch.tensor(sorted(range(len(drawn)), key=drawn.__getitem__))
    spans = (series.spans * torch.where(series.has_gaps & (kind != "counts"), _WITH_GAPS, 1))[order]
    return series.take(order[spans.cumsum(0) - spans < SAMPLE[kind]])


def _width(blocks: list[Block], horizon: int, share: Sharing) -> float:
    """That under which intervals would have covered in the last few windows, shrunk towards one."""
    tasks = [
        (block, back, rows)
        for back in range(horizon, _WINDOWS * horizon + 1, horizon)
        for block in blocks
        if (rows := block.series.spans - back >= (2 * block.series.spans // 3).clamp(min=8)).any()
    ]

    def coverage(task: tuple[Block, int, Tensor]) -> Tensor:
        block, back, rows = task
        whole = block.series.take(rows)
        y = whole.y.gather(1, (whole.spans - back)[:, None] + torch.arange(horizon))
        found = mixture.mixture_of(
            block._replace(series=whole.earlier(back), pattern=block.pattern[rows]), horizon
        )
        shares = []
        for width in _WIDTHS:
            less, at_most, _ = mixture.chances_of(
                found._replace(scale=width * found.scale), y[..., None]
            )
            shares.append(
                covered(less, at_most, 0.85)[..., 0].masked_fill(y.isnan(), torch.nan).nanmean(1)
            )
        return torch.stack(shares, 1)

    found = torch.cat([torch.zeros(0, len(_WIDTHS)), *share(coverage, tasks)])
    if not (count := int(found[:, 0].isfinite().sum())):
        return 1.0
    # Series move together, so few windows say little however many series they have.
    windows = len({back for _, back, _ in tasks})
    best = np.interp(0.85, found.nanmean(0).cummax(0).values, np.log(_WIDTHS))
    return float(np.exp(best * count / (count + 20) * windows / (windows + 1)))


def with_kinds_of(table: Table, found: Screened, pool: Pool, share: Sharing) -> Pool:
    """With a population for each kind of series in the table that had none."""
    pool = pool._replace(populations=dict(pool.populations))
    for kind, series in by_kind(cut(found)).items():
        if kind not in pool.populations:
            regressors = regressors_of(table, pool, 0)
            places = _places(table, series, int(series.lengths.max()))[:, : series.y.shape[1]]
            pattern = seasons.shared_pattern(kind, series, places, regressors, pool.seasons)
            first = learning.first_population(kind, series)
            pool.populations[kind] = first._replace(pattern=pattern.tolist())
            blocks = list(_blocks(table, pool, kind, _sample(table, kind, series), 0))
            pool.populations[kind] = learned = learning.learn(blocks, share)
            if kind != "counts":
                blocks = [block._replace(population=learned) for block in blocks]
                pool.populations[kind] = learned._replace(width=_width(blocks, pool.horizon, share))
    return pool


def learn(
    table: Table, horizon: int, season: float | Sequence[float] | None, share: Sharing
) -> Pool:
    found = seasons.seasons_of(table, season)
    memory = int(max(500, 10 * horizon, *[4 * period for period, _ in found]))
    pool = Pool(found, horizon, memory, {})
    return with_kinds_of(table, pool.screen(table), pool, share)


def blocks_of(table: Table, found: Screened, pool: Pool, steps: int) -> list[Block]:
    kinds = by_kind(cut(found)).items()
    return [block for kind, series in kinds for block in _blocks(table, pool, kind, series, steps)]


def mixtures(table: Table, found: Screened, pool: Pool, steps: int, share: Sharing) -> Mixture:
    """NaN for a series without data."""
    blocks = blocks_of(table, found, pool, steps)
    whole = mixture.joined(
        share(lambda block: mixture.mixture_of(block, steps), blocks),
        [b.series.rows for b in blocks],
        len(table.y),
        steps,
    )
    idle = idleness.chances(found, pool.periods, steps)
    return whole._replace(idle=idle[..., None])


def paths(table: Table, pool: Pool, whole: Mixture, draws: int, seed: int | None) -> Tensor:
    steps = whole.centre.shape[1]
    found = torch.full((draws, len(table.y), steps, 1), torch.nan, dtype=torch.float64)
    with Drawing(seed):
        for block in blocks_of(table, pool.screen(table), pool, steps):
            rows = block.series.rows
            found[:, rows, :, 0] = mixture.paths_of(block, whole.take(rows), draws)
    return found
