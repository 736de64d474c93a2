"""What is learned on a panel, and how it is applied to any of its tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.inference.sampling import Drawing
from torchbellman.panels import (
    effects,
    idleness,
    learning,
    mixture,
    prediction,
    screening,
    seasons,
    terms,
    widths,
)
from torchbellman.panels.candidates import candidate_at
from torchbellman.panels.effects import Regressors
from torchbellman.panels.filters import Block, Population, in_blocks
from torchbellman.panels.learning import Sharing
from torchbellman.panels.mixture import Mixture
from torchbellman.panels.series import Kind, Series, by_kind, cut, shuffling_keys
from torchbellman.panels.sources import input_names
from torchbellman.panels.terms import Terms
from torchbellman.tables.table import Table

# The populations are learned on about this many values of each kind.
SAMPLE = {"counts": 50_000, "positive": 100_000, "real": 100_000}
# Gaussian series with gaps cannot share their covariances, and so count as this many.
_WITH_GAPS = 4
# So many paths make up the forecast of a running total.
_DRAWS = 512


class Pool(NamedTuple):
    """`memory` is the most steps of a series that are looked at.

    `screens` is whether values may be set aside, and `of_totals` whether most series are totals.
    """

    terms: Terms
    horizon: int
    memory: int
    populations: dict[Kind, Population]
    screens: bool = True
    of_totals: bool = False


class Panel:
    """A table as a pool takes it. `future` is (series, steps to forecast, inputs)."""

    def __init__(self, table: Table, pool: Pool, future: Tensor | None = None) -> None:
        names, (count, length) = input_names(table), table.y.shape[:2]
        self.table, self.pool = table, pool._replace(populations=dict(pool.populations))
        self.steps = 0 if future is None else future.shape[1]
        inputs = torch.full((count, length + self.steps, len(names)), torch.nan).double()
        for place, name in enumerate(names):
            inputs[:, :length, place] = table.inputs[name]
        if future is not None:
            ahead = table.lengths[:, None] + torch.arange(self.steps)
            inputs[torch.arange(count)[:, None], ahead] = future
        groups = terms.groups_of(table.periods(self.steps)[0], pool.terms)
        starts = torch.from_numpy(table.starts - table.starts.min())
        self.regressors = Regressors(groups, starts, inputs)
        self.screened = screening.screen(
            table,
            pool.memory,
            terms.recurrences(pool.terms, groups),
            self.regressors.are_unusual(length),
            pool.screens,
            pool.of_totals,
        )
        self.kinds = by_kind(cut(self.screened))

    def block(self, kind: Kind, series: Series, steps: int) -> Block:
        population = self.pool.populations[kind]
        scales = {"counts": [True], "positive": [True, False], "real": [False]}[kind]
        if population.points:
            scales = list({candidate_at(point, kind, ()).is_log for point in population.points})
        by_scale = {
            is_log: effects.effect_on(
                kind, series, self.regressors, population.effects, is_log, steps
            )
            for is_log in scales
        }
        return Block(kind, series, by_scale, population, self.pool.terms.periods, self.pool.horizon)

    def _parts(self) -> list[tuple[Kind, Series]]:
        periods = self.pool.terms.periods
        return [
            (k, part) for k, whole in self.kinds.items() for part in in_blocks(k, whole, periods)
        ]

    def _shuffled(self, series: Series) -> Series:
        drawn = shuffling_keys(
            [str((self.table.series or [""])[row]) for row in series.rows.tolist()]
        )
        return series.take(torch.tensor(sorted(range(len(drawn)), key=drawn.__getitem__)))

    def learn(self, share: Sharing) -> Pool:
        """Adds a population for each kind of series in the table that had none."""
        populations, lag = self.pool.populations, round(max(self.pool.terms.periods, default=1))
        for kind in [kind for kind in self.kinds if kind not in populations]:
            series = self._shuffled(self.kinds[kind])
            learned = effects.learn(kind, series, self.regressors, lag)
            populations[kind] = learning.first_population(
                kind, series, learned, lag, self.pool.horizon
            )
            costs = series.spans * torch.where(series.has_gaps & (kind != "counts"), _WITH_GAPS, 1)
            sample = series.take(costs.cumsum(0) - costs < SAMPLE[kind])
            parts = list(in_blocks(kind, sample, self.pool.terms.periods))
            populations[kind] = learning.learn([self.block(kind, part, 0) for part in parts], share)
            scales = widths.learn(kind, parts, self.block, self.pool.horizon, share)
            populations[kind] = populations[kind]._replace(widths=scales)
        return self.pool

    def _of_steps(self, kind: Kind, series: Series, idle: Tensor) -> tuple[Block, Mixture]:
        """For a running total, it is that of the increases."""
        block = self.block(kind, series, self.steps)
        return block, prediction.mixture_of(block)._replace(idle=idle[series.rows, :, None])

    def _paths(self, block: Block, forecast: Mixture, draws: int) -> Tensor:
        """For a running total, of what it has gained since its last value."""
        paths, rows = prediction.paths_of(block, forecast, draws), block.series.rows
        unseen = (self.screened.lengths - self.screened.ends)[rows, None]
        gains = paths.cumsum(-1) + unseen * paths[..., :1]
        return torch.where(self.screened.is_total[rows, None], gains, paths)

    def _idle(self) -> Tensor:
        periods = [round(period) for period in self.pool.terms.periods]
        return idleness.chances(self.screened, periods, self.steps, self.regressors.flags)

    def mixtures(self, share: Sharing) -> Mixture:
        """NaN for a series without data."""
        idle, parts, screened = self._idle(), self._parts(), self.screened

        def of_part(part: tuple[Kind, Series]) -> Mixture:
            block, forecast = self._of_steps(*part, idle)
            for rows in screened.is_total[block.series.rows].nonzero()[:, 0].split(64):
                if len(rows):
                    with Drawing(0):
                        gains = self._paths(block.take(rows), forecast.take(rows), _DRAWS)
                    base = screened.base[block.series.rows[rows]]
                    forecast.put(rows, mixture.of_totals(forecast.take(rows), gains, base))
            return forecast

        whole = mixture.unknown(len(self.table.y), self.steps)
        for (_, series), forecast in zip(parts, share(of_part, parts), strict=True):
            whole.put(series.rows, forecast)
        return whole

    def paths(self, draws: int, seed: int | None) -> Tensor:
        paths = torch.full((draws, len(self.table.y), self.steps), torch.nan, dtype=torch.float64)
        idle = self._idle()
        with Drawing(seed):
            for kind, series in self._parts():
                paths[:, series.rows] = self._paths(*self._of_steps(kind, series, idle), draws)
        return (paths + self.screened.base[:, None])[..., None]


def learn(
    table: Table,
    horizon: int,
    share: Sharing,
    season: float | Sequence[float] | None = None,
    holidays: Any = None,
    screen: bool = True,
) -> Pool:
    if not isinstance(screen, bool):
        raise ValueError(f"screen: expected True or False, got {screen!r}")
    periods = seasons.seasons_of(table, season)
    year = (seasons.calendar_cycles(table) or [0])[-1]
    memory = max(500, 10 * horizon, *[(4 if period == year else 10) * period for period in periods])
    pool = Pool(Terms(periods, terms.holidays_from(holidays)), horizon, int(memory), {}, screen)
    panel = Panel(table, pool)
    moving = int((panel.screened.y.nan_to_num() != 0).any(1).sum())
    if int(panel.screened.is_total.sum()) > max(moving / 2, 2):
        # Among so many running totals, a series needs less evidence to be taken for one.
        panel = Panel(table, pool._replace(of_totals=True))
    return panel.learn(share)
