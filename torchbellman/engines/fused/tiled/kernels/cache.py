"""Numba's cache on disk, with checksums: a damaged file is compiled anew, and never run."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching

_log = logging.getLogger("torchbellman")
_CHECKSUM = hashlib.sha256().digest_size


class _CheckedFiles(caching.IndexDataCacheFile):
    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # Unpickling can raise anything.
            return {}

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == checksum else None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(content).digest() + content)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except OSError as error:
            _say_unusable(error)


def _say_unusable(error: Exception) -> None:
    _log.warning("torchbellman: the kernel cache cannot be used (%s)", error)


def attach(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a cache to what will compile `function`, if there is anywhere to write one."""
    try:
        compiled._cache = _Cache(function)
    except (RuntimeError, OSError) as error:
        _say_unusable(error)
