"""Writing files that are either whole or absent, and in which names stay text."""

import io
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import fsspec
import numpy as np
import pandas as pd
from fsspec.implementations.local import LocalFileSystem

_CELLS_AT_ONCE = 100_000


def is_url(path: object) -> bool:
    return isinstance(path, str) and "://" in path


def within(folder: str | Path, name: str) -> str | Path:
    """A `Path` would turn a URL into a local folder."""
    return f"{str(folder).removesuffix('/')}/{name}" if is_url(folder) else Path(folder) / name


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """A file that takes the place of a path or fsspec URL only once it is complete."""
    if is_url(path):
        system, path = fsspec.url_to_fs(path)
        if not isinstance(system, LocalFileSystem):
            yield (content := io.BytesIO())
            system.makedirs(str(path).rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, content.getvalue())
            return
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _digits(values: np.ndarray) -> np.ndarray:
    """One format for all of them is several times faster than pandas' call for each."""
    text = ("%.10g," * len(values)) % tuple(values.tolist())
    return np.array(text.replace("nan", "").split(",")[:-1], object)


def _write_rows(flat: pd.DataFrame, file: BinaryIO, header: bool) -> None:
    for index, dtype in enumerate(flat.dtypes):
        if pd.api.types.is_string_dtype(dtype):
            codes, names = pd.factorize(flat.iloc[:, index], use_na_sentinel=False)
            flat.isetitem(index, names.map(_as_text)[codes])
    flat, rows = flat.rename(columns=_as_text), max(_CELLS_AT_ONCE // flat.shape[1], 1)
    for start in range(0, max(len(flat), 1), rows):
        block = flat.iloc[start : start + rows].copy()
        for index in [k for k, dtype in enumerate(block.dtypes) if dtype.kind == "f"]:
            text = _digits(block.iloc[:, index].to_numpy(float, na_value=np.nan))
            block.isetitem(index, pd.Series(text, block.index, object))
        block.to_csv(file, header=header and not start, index=False)


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    with replacing(path) as file:
        _write_rows(frame.reset_index(allow_duplicates=True), file, True)


def write_parts(frames: Iterable[pd.DataFrame], path: str | Path) -> None:
    """Their columns, as one Parquet file if the name ends so, and otherwise as CSV."""
    import pyarrow.parquet

    with replacing(path) as file, ExitStack() as stack:
        for number, frame in enumerate(frames):
            if not str(path).endswith((".parquet", ".pq")):
                _write_rows(frame, file, not number)
                continue
            part = pyarrow.Table.from_pandas(frame, preserve_index=False)
            if not number:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, part.schema))
            writer.write_table(part)
