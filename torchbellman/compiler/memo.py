"""Keeps what took long to make, without growing for ever."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")
_MOST = 512


class Memo(Generic[Value]):
    def __init__(self) -> None:
        self.kept: dict[Hashable, Value] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        found = self.kept.get(key)
        if found is None:
            found = self.kept.setdefault(key, make())
            if len(self.kept) > _MOST:
                self.kept.pop(list(self.kept)[0], None)  # noqa: RUF015 (other threads may add)
        return found
