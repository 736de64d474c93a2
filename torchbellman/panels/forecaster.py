"""`auto_fit`, and what it returns."""

import copy
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from torchbellman.fitting.account import adjustments_frame
from torchbellman.inference.sampling import MAX_VALUES, check_count, check_size
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.components import Holidays
from torchbellman.panels import pool as pooling
from torchbellman.panels import rules, saved
from torchbellman.panels.account import account_of
from torchbellman.panels.chosen import chosen_for
from torchbellman.panels.folders import Partitions
from torchbellman.panels.future import inputs_ahead
from torchbellman.panels.learning import Sharing
from torchbellman.panels.mixture import Mixture, MixtureForecast, mean_of, quantiles_of
from torchbellman.panels.pool import Panel, Pool
from torchbellman.panels.processes import Team, alone
from torchbellman.panels.sources import as_panel, with_rows
from torchbellman.reports.report import Report
from torchbellman.results import Forecast
from torchbellman.tables.future import Future
from torchbellman.tables.reading import MAX_CELLS, Names, Source, listed
from torchbellman.tables.table import Table
from torchbellman.tables.writing import write_parts

if TYPE_CHECKING:
    from lightning import Fabric

QUANTILES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


class Forecaster:
    """The models that `auto_fit` has learned on a panel, with the panel's data.

    `future` holds the inputs of the steps to forecast: a frame, file or `Table` with the panel's
    columns of series and time, or a mapping from names to (series, steps). A series for which some
    are missing gets their recent means, wider intervals and a warning.
    """

    def __init__(self, data: Table | Partitions, pool: Pool, team: Team) -> None:
        self._data, self._pool, self.horizon, self._team = data, pool, pool.horizon, team
        self._steps_and_future: tuple[int, Future] | None = None

    def _panel(self, table: Table, ahead: tuple[int, Future] | None, share: Sharing) -> Panel:
        future = None if ahead is None else inputs_ahead(table, ahead[1], ahead[0])
        panel = Panel(table, self._pool, future)
        panel.learn(share)
        return panel

    def _of_each_part(self, finish: Callable[[Panel, Sharing], Any]) -> Iterator[Any]:
        data, ahead = self._data, self._steps_and_future
        if isinstance(data, Table):
            return iter([finish(self._panel(data, ahead, self._team), self._team)])
        return self._team.in_turn(
            lambda names: finish(self._panel(data.read(names), ahead, alone), alone), data.parts()
        )

    def summary(self) -> str:
        """What was chosen and why, and the `adjustments`."""
        data = self._data
        table = data if isinstance(data, Table) else data.sample()
        total = len(data.y if isinstance(data, Table) else data.names)
        return account_of(self._panel(table, self._steps_and_future, alone), total)

    def __str__(self) -> str:
        return self.summary()

    @property
    def adjustments(self) -> pd.DataFrame:
        """All that was done unasked, in the fit and in the last forecast, as in `Fit`."""
        parts = self._of_each_part(
            lambda panel, _: adjustments_frame(panel.table, rules.adjustments_of(panel))
        )
        rows = pd.concat(parts, ignore_index=True)
        return rows[~rows.astype(str).duplicated()].reset_index(drop=True)

    def _forecasts(
        self, steps: int | None, future: Future, finish: Callable[[Table, Mixture], Any]
    ) -> Iterator[Any]:
        check_count(steps := self.horizon if steps is None else steps, "steps")
        if isinstance(future, Mapping) and not isinstance(self._data, Table):
            raise ValueError("future: for a folder, expected a frame or a file")

        def of_part(panel: Panel, share: Sharing) -> Any:
            rules.warn_of_doubts(panel)
            return finish(panel.table, panel.mixtures(share))

        before, self._steps_and_future = self._steps_and_future, (steps, future)
        try:
            yield from self._of_each_part(of_part)
        except ValueError:
            self._steps_and_future = before
            raise

    def forecast(
        self,
        steps: int | None = None,
        *,
        draws: int = 1000,
        seed: int | None = 0,
        future: Future = None,
    ) -> Forecast:
        """The law of the steps after each series' last; by default `horizon` of them.

        Its quantiles are computed, and its `paths` are drawn only if they are asked for.
        """
        check_count(draws, "draws")
        parts = self._forecasts(steps, future, lambda _, forecast: forecast)
        whole, as_now = Mixture(*map(torch.cat, zip(*parts, strict=True))), copy.copy(self)
        as_now._team = Team(None, self._team.progress)

        def draw() -> torch.Tensor:
            series, steps, _ = whole.centre.shape
            check_size(MAX_VALUES, "none", draws=draws, series=series, steps=steps)
            return torch.cat(
                list(as_now._of_each_part(lambda panel, _: panel.paths(draws, seed))), 1
            )

        return MixtureForecast(whole, draw)

    def _frames(
        self, steps: int | None, quantiles: Sequence[float], future: Future
    ) -> Iterator[pd.DataFrame]:
        if not quantiles or not all(0 < level < 1 for level in quantiles):
            raise ValueError(f"quantiles: expected numbers between 0 and 1, got {quantiles}")

        def frame(table: Table, forecast: Mixture) -> pd.DataFrame:
            values = torch.cat([mean_of(forecast), quantiles_of(forecast, quantiles)], -1).unbind(
                -1
            )
            names = ["mean", *[f"q{100 * level:g}" for level in quantiles]]
            return table.frame(dict(zip(names, values, strict=True)), ahead=True).reset_index()

        return self._forecasts(steps, future, frame)

    def to_frame(
        self,
        steps: int | None = None,
        quantiles: Sequence[float] = QUANTILES,
        *,
        future: Future = None,
    ) -> pd.DataFrame:
        """A row for each series and step ahead, with the mean and quantiles such as `q10`."""
        return pd.concat(self._frames(steps, quantiles, future), ignore_index=True)

    def write(
        self,
        path: str | Path,
        steps: int | None = None,
        quantiles: Sequence[float] = QUANTILES,
        *,
        future: Future = None,
    ) -> None:
        """That frame as a CSV or Parquet file, a part at a time. Only the first process writes."""
        frames = self._frames(steps, quantiles, future)
        if self._team.rank:
            for _ in frames:
                continue
        else:
            write_parts(frames, path)

    def _chosen(self, series: Hashable) -> tuple[BellmanFilterLayer, Table]:
        data = self._data
        names = (data.series or [None]) if isinstance(data, Table) else data.names
        rows = [k for k, name in enumerate(names) if series is None or str(name) == str(series)]
        if len(rows) != 1:
            raise ValueError(f"series: expected a name such as {names[0]!r}, got {series!r}")
        table = (
            data.take(torch.tensor(rows))
            if isinstance(data, Table)
            else data.read([names[rows[0]]])
        )
        return chosen_for(self._panel(table, None, alone))

    def layer(self, series: Hashable = None) -> BellmanFilterLayer:
        """The model that has most weight in the series of this name, in the series' own units."""
        return self._chosen(series)[0]

    def report(self, series: Hashable = None) -> Report:
        """The `Report` of that layer, on what the model saw: a running total's are increases."""
        return Report(*self._chosen(series))

    def update(self, rows: Source | Array, **options: Any) -> "Forecaster":
        """Take in new rows, in place and without a refit. Options are those of `read_table`.

        A row for a known time replaces its value, and a new series borrows from the panel.
        Plain arrays, (series, steps, 1), follow each series' last step.
        """
        if not isinstance(self._data, Table):
            raise ValueError("rows: put them in the panel's folder, and load the forecaster again")
        panel = self._panel(with_rows(self._data, rows, options), None, self._team)
        self._data, self._pool, self._steps_and_future = panel.table, panel.pool, None
        return self

    def save(self, path: str | Path) -> None:
        """One file, of JSON and Parquet. Of a folder of partitions it holds the path alone."""
        if not self._team.rank:
            saved.write(path, self._data, self._pool)

    @classmethod
    def load(
        cls,
        path: str | Path,
        *,
        fabric: "Fabric | None" = None,
        progress: bool = True,
        max_cells: int = MAX_CELLS,
    ) -> "Forecaster":
        """From what `save` wrote. Nothing in it is run, and `max_cells` limits its table."""
        (data, pool), team = saved.read(path, max_cells), Team(fabric, progress)
        if isinstance(pool, saved.Outdated):
            warnings.warn(
                f"{path} holds the models of an earlier release, so they are fitted again to its "
                "data, and forecasts may differ; save it again to spare that time",
                stacklevel=2,
            )
            table = data if isinstance(data, Table) else data.sample()
            pool = pooling.learn(table, pool.horizon, team, pool.periods)
        return cls(data, pool, team)


def auto_fit(
    table: Table | Source | Array,
    *,
    horizon: int,
    season: float | Sequence[float] | None = None,
    inputs: Names | GivenInputs = (),
    holidays: str | Holidays | None = None,
    screen: bool = True,
    fabric: "Fabric | None" = None,
    progress: bool = True,
    **options: Any,
) -> Forecaster:
    """Choose and fit models for all the series of a panel, which borrow from each other.

    Args:
        table: A `Table`, a frame, a file, or y as for the layer; or a folder of Parquet files,
            which is read in parts. The columns of a wide table are its series.
        horizon: The steps that will be forecast, for which the models are chosen.
        season: The steps in a season, or in two; 1 for none. By default from the calendar.
        inputs: The columns that are regressors, such as prices. Those of a `Table` are its own,
            and beside a plain y they are a mapping from names to (series, time).
        holidays: A country's code such as `"DE"`, or `"DE-BY"` with a state's. A `Holidays` can
            say how many days before and after count, which is otherwise one.
        screen: Whether launches, idle zeros and outliers are set aside, and running totals found.
        fabric: A launched `lightning.Fabric`, whose processes share the work. Each must make the
            same calls.
        progress: In a terminal or notebook, show a bar once the work has taken two seconds.
        **options: Those of `read_table`.

    Example:
        >>> sales = torch.poisson(torch.full((3, 30, 1), 2.0))
        >>> tb.auto_fit(sales, horizon=4).forecast().quantile(0.9).shape
        torch.Size([3, 4, 1])
    """
    check_count(horizon, "horizon")
    team = Team(fabric, progress)
    if given := inputs if isinstance(inputs, Mapping | None) else listed(inputs):
        options["inputs"] = given
    is_folder = isinstance(table, str | os.PathLike) and Path(table).is_dir()
    data = Partitions(str(table), **options) if is_folder else as_panel(table, **options)
    sample = data if isinstance(data, Table) else data.sample()
    if not (isinstance(table, Table) or options.keys() & {"values", "inputs"}):
        rules.warn_of_unused(sample)
    return Forecaster(data, pooling.learn(sample, horizon, team, season, holidays, screen), team)
