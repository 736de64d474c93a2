"""`auto_fit`, and what it returns."""

import io
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fsspec
import pandas as pd
import torch

from torchbellman.inference.sampling import MAX_VALUES, check_count, check_size
from torchbellman.models.call import Array
from torchbellman.panels import pool as pooling
from torchbellman.panels.account import account_of, warn_of_doubts
from torchbellman.panels.filters import Population
from torchbellman.panels.mixture import Mixture, MixtureForecast, mean_of, quantiles_of
from torchbellman.panels.pool import Pool
from torchbellman.panels.processes import Team, alone
from torchbellman.panels.sources import Partitions, as_panel, clock_for_more, with_rows
from torchbellman.results import Forecast
from torchbellman.tables.reading import Source
from torchbellman.tables.table import Table
from torchbellman.tables.writing import replacing, write_parts

if TYPE_CHECKING:
    from lightning import Fabric

QUANTILES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
# A saved model is points of the cube of `candidates`, so a change to that needs a new number too.
FORMAT = 1
_WAYS_TO_READ = ("dayfirst", "date_format", "decimal", "timezone")


class Forecaster:
    """The models that `auto_fit` has learned on a panel, with the panel's data."""

    def __init__(self, data: Table | Partitions, pool: Pool, team: Team) -> None:
        self._data, self._pool, self.horizon, self._team = data, pool, pool.horizon, team

    def summary(self) -> str:
        """What was chosen, and why."""
        data = self._data
        if isinstance(data, Table):
            return account_of(data, self._pool, len(data.y))
        return account_of(data.sample(), self._pool, len(data.names))

    def __str__(self) -> str:
        return self.summary()

    def _of_each_part(self, steps: int, finish: Any) -> Iterator[Any]:
        check_count(steps, "steps")
        data, pool = self._data, self._pool

        def forecast(table: Table, share: Any) -> Any:
            warn_of_doubts(table, found := pool.screen(table))
            own = pooling.with_kinds_of(table, found, pool, share)
            return finish(table, own, pooling.mixtures(table, found, own, steps, share))

        if isinstance(data, Table):
            return iter([forecast(data, self._team)])
        return self._team.in_turn(lambda names: forecast(data.read(names), alone), data.parts())

    def forecast(
        self, steps: int | None = None, *, draws: int = 1000, seed: int | None = 0
    ) -> Forecast:
        """The law of the steps after each series' last; by default `horizon` of them.

        Its quantiles are computed, and its `paths` are drawn only if they are asked for.
        """
        check_count(draws, "draws")
        steps, data = self.horizon if steps is None else steps, self._data
        parts = list(self._of_each_part(steps, lambda _, pool, found: (pool, found)))
        whole = Mixture(*map(torch.cat, zip(*[found for _, found in parts], strict=True)))

        def draw() -> torch.Tensor:
            check_size(MAX_VALUES, "none", draws=draws, series=len(whole.centre), steps=steps)
            tables = [data] if isinstance(data, Table) else map(data.read, data.parts())
            pairs = zip(tables, parts, strict=True)
            return torch.cat(
                [pooling.paths(table, own, found, draws, seed) for table, (own, found) in pairs], 1
            )

        return MixtureForecast(whole, draw)

    def _frames(self, steps: int | None, quantiles: Sequence[float]) -> Iterator[pd.DataFrame]:
        if not quantiles or not all(0 < level < 1 for level in quantiles):
            raise ValueError(f"quantiles: expected numbers between 0 and 1, got {quantiles}")

        def frame(table: Table, _: Pool, found: Mixture) -> pd.DataFrame:
            values = torch.cat([mean_of(found), quantiles_of(found, quantiles)], -1).unbind(-1)
            names = ["mean", *[f"q{100 * level:g}" for level in quantiles]]
            return table.frame(dict(zip(names, values, strict=True)), ahead=True).reset_index()

        return self._of_each_part(self.horizon if steps is None else steps, frame)

    def to_frame(
        self, steps: int | None = None, quantiles: Sequence[float] = QUANTILES
    ) -> pd.DataFrame:
        """A row for each series and step ahead, with the mean and quantiles such as `q10`."""
        return pd.concat(self._frames(steps, quantiles), ignore_index=True)

    def write(
        self, path: str | Path, steps: int | None = None, quantiles: Sequence[float] = QUANTILES
    ) -> None:
        """That frame as a CSV or Parquet file, a part at a time. Only the first process writes."""
        frames = self._frames(steps, quantiles)
        if self._team.rank:
            for _ in frames:
                continue
        else:
            write_parts(frames, path)

    def update(self, rows: Source | Array, **options: Any) -> "Forecaster":
        """Take in new rows, in place and without a refit. Options are those of `read_table`.

        A row for a known time replaces its value, and a new series borrows from the panel.
        Plain arrays, (series, steps, 1), follow each series' last step.
        """
        table = self._data
        if not isinstance(table, Table):
            raise ValueError("rows: put them in the panel's folder, and load the forecaster again")
        if isinstance(rows, str | os.PathLike | pd.DataFrame | pd.Series) and table.is_named:
            own = {key: table.options.get(key) for key in ("series", *_WAYS_TO_READ)}
            own |= {"values": table.columns} if own["series"] or table.series is None else {}
            own |= (
                {"time": table.time_name} if table.time_name in getattr(rows, "columns", ()) else {}
            )
            new = as_panel(rows, **own | options | {"frequency": clock_for_more(table)})
            if new.series is None and table.series is not None and not own["series"]:
                new.series = new.columns
        else:
            new = as_panel(rows, **options)
            if len(new.y) != len(table.y) or (new.names and new.names != table.names):
                raise ValueError(
                    f"rows: without times, expected the {len(table.y)} series in order"
                )
            new = replace(
                new,
                series=table.series,
                starts=table.starts + table.lengths.numpy(),
                clock=table.clock,
            )
        whole = with_rows(table, new)
        pool = pooling.with_kinds_of(whole, self._pool.screen(whole), self._pool, self._team)
        self._data, self._pool = whole, pool
        return self

    def save(self, path: str | Path) -> None:
        """One file, of JSON and Parquet. Of a folder of partitions it holds the path alone."""
        data, pool, content = self._data, self._pool, io.BytesIO()
        about: dict[str, Any] = {"format": FORMAT, "pool": pool}
        if isinstance(data, Partitions):
            about |= {
                "folder": str(data.folder),
                "options": data.options,
                "first": str(data.whole.times()[0]),
            }
        else:
            frame = data.frame({"": data.y[..., 0]}).reset_index(allow_duplicates=True)
            frame.set_axis(["series", "time", "value"][-frame.shape[1] :], axis=1).to_parquet(
                content
            )
            about |= {
                "pool": pool._replace(phase=pool.phase + int(data.starts.min())),
                "options": data.options,
            }
            about["names"] = data.columns, data.time_name, data.series_name
        if not self._team.rank:
            with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                archive.writestr("forecaster.json", json.dumps(about, default=str))
                archive.writestr("data.parquet", content.getvalue())

    @classmethod
    def load(
        cls, path: str | Path, *, fabric: "Fabric | None" = None, progress: bool = True
    ) -> "Forecaster":
        """From what `save` wrote. Nothing in the file is run."""
        try:
            with fsspec.open(str(path), "rb") as file, zipfile.ZipFile(file) as archive:
                about, content = (
                    json.loads(archive.read("forecaster.json")),
                    archive.read("data.parquet"),
                )
            if about["format"] != FORMAT:
                raise ValueError(f"it has format {about['format']!r}; upgrade torchbellman")
            seasons, horizon, memory, populations, phase = about["pool"]
            populations = {kind: Population(*own) for kind, own in populations.items()}
            pool = Pool([tuple(own) for own in seasons], horizon, memory, populations, phase)
        except (KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} cannot be read as a saved forecaster ({error})") from None
        if "folder" in about:
            data: Table | Partitions = Partitions(about["folder"], **about["options"])
            assert isinstance(data, Partitions)
            pool = pool._replace(
                phase=phase - data.whole.periods()[0].number_of(about["first"], "first")
            )
        else:
            data = _stored_table(pd.read_parquet(io.BytesIO(content)), about)
        return cls(data, pool, Team(fabric, progress))


def _stored_table(frame: pd.DataFrame, about: dict[str, Any]) -> Table:
    """Every period has its row there, so a calendar that finds gaps is not the one that it had."""
    is_long = "series" in frame
    codes, names = pd.factorize(frame["series"]) if is_long else (0, None)
    frame, roles = frame.assign(series=codes), {"series": "series", "time": "time"}
    try:
        table = as_panel(frame, **roles)
    except ValueError:
        table = None
    if table is None or table.lengths.sum() != len(frame):
        table = as_panel(frame, **roles, frequency="rows")
    table.columns, table.time_name, table.series_name = about["names"]
    return replace(table, series=None if names is None else list(names), options=about["options"])


def auto_fit(
    table: Table | Source | Array,
    *,
    horizon: int,
    season: float | Sequence[float] | None = None,
    fabric: "Fabric | None" = None,
    progress: bool = True,
    **options: Any,
) -> Forecaster:
    """Choose and fit models for all the series of a panel, which borrow from each other.

    Args:
        table: A `Table`, a frame, a file, or y as for the layer; or a folder of Parquet files,
            which is read in parts. The columns of a wide table are its series.
        horizon: The steps that will be forecast, over which the intervals are calibrated.
        season: The steps in a season, or in two; 1 for none. By default from the calendar.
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
    if isinstance(table, str | os.PathLike) and Path(table).is_dir():
        folder = Partitions(table, **options)
        return Forecaster(folder, pooling.learn(folder.sample(), horizon, season, team), team)
    whole = as_panel(table, **options)
    return Forecaster(whole, pooling.learn(whole, horizon, season, team), team)
