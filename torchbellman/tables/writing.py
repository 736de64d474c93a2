"""Writing files that are either whole or absent, and in which names stay text."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import fsspec
import pandas as pd
from fsspec.implementations.local import LocalFileSystem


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


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    flat = frame.reset_index(allow_duplicates=True)
    for index, dtype in enumerate(flat.dtypes):
        if pd.api.types.is_string_dtype(dtype):
            flat.isetitem(index, flat.iloc[:, index].map(_as_text))
    with replacing(path) as file:
        flat.rename(columns=_as_text).to_csv(file, index=False, float_format="%.10g")
