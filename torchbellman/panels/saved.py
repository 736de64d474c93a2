"""A forecaster as one file: a zip archive of JSON and Parquet. Nothing in it is run."""

import io
import json
import zipfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import fsspec
import numpy as np
import pandas as pd
import pyarrow.parquet
import torch

from torchbellman.panels.effects import Effects
from torchbellman.panels.filters import Population
from torchbellman.panels.folders import Partitions
from torchbellman.panels.pool import Pool
from torchbellman.panels.sources import as_panel, input_names
from torchbellman.panels.terms import Terms
from torchbellman.tables.plain import from_plain, to_plain
from torchbellman.tables.table import Table
from torchbellman.tables.writing import replacing

# A saved model is points of the cube of `candidates`, and coefficients on the columns of `terms`.
# So a change to either needs a new number too.
FORMAT = 2
_ABOUT, _DATA = "forecaster.json", "data.parquet"
# Members are written uncompressed. If someone has compressed them, they may inflate this much.
_MOST_INFLATED = 50
_BYTES_IN_A_CELL = 32
_NOT_IN_JSON = ("y", "inputs", "lengths", "starts", "adjustments")


class Outdated(NamedTuple):
    """The settings of a pool whose models this release does not have."""

    horizon: int
    periods: list[float]


def write(path: str | Path, data: Table | Partitions, pool: Pool) -> None:
    about: dict[str, Any] = {"format": FORMAT, "pool": pool}
    content = io.BytesIO()
    if isinstance(data, Partitions):
        about |= {"folder": str(data.folder), "options": to_plain(data.options)}
    else:
        rest = {f.name: getattr(data, f.name) for f in fields(data) if f.name not in _NOT_IN_JSON}
        about |= {"table": to_plain(rest), "inputs": input_names(data)}
        about |= {"lengths": data.lengths.tolist(), "starts": data.starts.tolist()}
        is_kept = torch.arange(data.y.shape[1]) < data.lengths[:, None]
        grids = [data.y[..., 0], *[data.inputs[name] for name in input_names(data)]]
        columns = [grid.expand_as(is_kept)[is_kept].double().numpy() for grid in grids]
        names = ["value", *[f"input {k}" for k in range(1, len(grids))]]
        pyarrow.parquet.write_table(pyarrow.table(columns, names), content)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_ABOUT, json.dumps(about))
        archive.writestr(_DATA, content.getvalue())


def _members(path: str | Path) -> list[bytes]:
    with fsspec.open(str(path), "rb") as file:
        content = file.read()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = []
        for member in map(archive.getinfo, (_ABOUT, _DATA)):
            is_usual = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if not is_usual or member.file_size > _MOST_INFLATED * len(content):
                raise ValueError(
                    f"{member.filename} is compressed in an unusual way, or would inflate to over "
                    f"{_MOST_INFLATED} times the file's size"
                )
            with archive.open(member) as opened:
                members.append(opened.read(member.file_size + 1))
        return members


def _check_cells(cells: float, max_cells: int) -> None:
    if cells > max_cells:
        raise ValueError(
            f"its table would hold {cells:,.0f} cells, above the limit of {max_cells:,}; if you "
            "trust the file, raise `max_cells`"
        )


def _rows(content: bytes, max_cells: int) -> pd.DataFrame:
    about = pyarrow.parquet.read_metadata(io.BytesIO(content))
    size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    _check_cells(
        max(about.num_rows, (size + about.num_rows * about.num_columns) / _BYTES_IN_A_CELL),
        max_cells,
    )
    names = [name for name in about.schema.names if name == "series"]
    return pd.read_parquet(io.BytesIO(content), read_dictionary=names)


def _table(about: dict[str, Any], content: bytes, max_cells: int) -> Table:
    lengths, names = torch.tensor(about["lengths"]), about["inputs"]
    _check_cells(len(lengths) * int(lengths.max()) * (1 + len(names)), max_cells)
    is_kept = torch.arange(int(lengths.max())) < lengths[:, None]
    grid = torch.full((*is_kept.shape, 1 + len(names)), torch.nan, dtype=torch.float64)
    grid[is_kept] = torch.tensor(_rows(content, max_cells).to_numpy(float))
    inputs = dict(zip(names, grid[..., 1:].unbind(-1), strict=True))
    rest = from_plain(about["table"])
    return Table(grid[..., :1], inputs, lengths, starts=np.array(about["starts"]), **rest)


def _table_of_format_1(about: dict[str, Any], content: bytes, max_cells: int) -> Table:
    """Every period has its row there, so a calendar that finds gaps is not the one that it had."""
    frame = _rows(content, max_cells)
    codes, names = pd.factorize(frame["series"]) if "series" in frame else (0, None)
    frame = frame.assign(series=codes)
    roles = {"series": "series", "time": "time", "max_cells": max_cells}
    try:
        table = as_panel(frame, **roles)
    except ValueError:
        table = None
    if table is None or table.lengths.sum() != len(frame):
        table = as_panel(frame, **roles, frequency="rows")
    table.columns, table.time_name, table.series_name = about["names"]
    options = about["options"] and about["options"] | {"inputs": []}  # It did not hold them.
    return replace(table, series=None if names is None else list(names), options=options)


def _options_of_format_1(written: dict[str, Any]) -> dict[str, Any]:
    """Its folder's inputs were not read, and an offset of pandas was written as "<MonthBegin>"."""
    is_lost = str(written.get("frequency")).startswith("<")
    return written | {"inputs": ()} | ({"frequency": None} if is_lost else {})


def _pool(plain: list[Any]) -> Pool:
    pool = Pool(*plain)
    populations = {kind: Population(*fields) for kind, fields in pool.populations.items()}
    populations = {k: v._replace(effects=Effects(*v.effects)) for k, v in populations.items()}
    return pool._replace(terms=Terms(*pool.terms), populations=populations)


def read(path: str | Path, max_cells: int) -> tuple[Table | Partitions, Pool | Outdated]:
    pool: Pool | Outdated
    try:
        text, content = _members(path)
        about = json.loads(text)
        if about["format"] not in (1, FORMAT):
            raise ValueError(f"it has format {about['format']!r}; upgrade torchbellman")
        if is_old := about["format"] == 1:
            pool = Outdated(about["pool"][1], [period for period, _ in about["pool"][0]])
        else:
            pool = _pool(about["pool"])
        if "folder" not in about:
            return (_table_of_format_1 if is_old else _table)(about, content, max_cells), pool
        options = (_options_of_format_1 if is_old else from_plain)(about["options"])
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Each of the libraries has its own for a damaged file.
        raise ValueError(f"{path} cannot be read as a saved forecaster ({error})") from None
    return Partitions(about["folder"], **options), pool
