"""Writing files that are either whole or absent, and in which names stay text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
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


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    flat = frame.reset_index(allow_duplicates=True)
    for index, dtype in enumerate(flat.dtypes):
        if pd.api.types.is_string_dtype(dtype):
            flat.isetitem(index, flat.iloc[:, index].map(_as_text))
    with replacing(path) as file:
        flat.rename(columns=_as_text).to_csv(file, index=False, float_format="%.10g")
