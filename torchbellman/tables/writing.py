"""Writing files that are either whole or absent, and in which names stay text."""

import io
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import fsspec
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
from fsspec.implementations.local import LocalFileSystem

_LINES_AT_ONCE = 100_000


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


def _field(cell: object) -> str:
    text = str(_as_text(cell))
    return '"{}"'.format(text.replace('"', '""')) if re.search('[,"\r\n]', text) else text


def _fields(column: pd.Series) -> pyarrow.Array:
    """Numbers get ten digits. Arrow writes them ten times sooner than pandas does."""
    if column.dtype.kind != "f":
        codes, distinct = pd.factorize(column)
        names = distinct.astype(str) if distinct.dtype.kind in "mM" else distinct
        texts = list(map(str if distinct.dtype.kind in "imM" else _field, names))
        return pyarrow.array([*texts, ""], pyarrow.string()).take(codes % (len(texts) + 1))
    values = column.to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        places = 9 - np.floor(np.log10(abs(values)))
        up, down = 10 ** places.clip(min=0), 10 ** (-places).clip(min=0)
        rounded = np.round(values * up / down) * down / up
    rounded = np.where(np.isfinite(rounded), rounded, values)
    return pyarrow.array(rounded, from_pandas=True).cast(pyarrow.string()).fill_null("")


def _write_rows(flat: pd.DataFrame, file: BinaryIO, header: bool) -> None:
    if header:
        file.write(f"{','.join(map(_field, flat.columns))}\n".encode())
    columns = [_fields(column) for _, column in flat.items()]
    lines = pyarrow.compute.binary_join_element_wise(*columns, ",")
    for start in range(0, len(lines), _LINES_AT_ONCE):
        file.write("\n".join([*lines[start : start + _LINES_AT_ONCE].to_pylist(), ""]).encode())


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
