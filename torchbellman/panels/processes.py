"""Shares work out among the processes of Lightning's DDP, and shows its progress."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from torch import distributed
from tqdm.auto import tqdm

if TYPE_CHECKING:
    from lightning import Fabric


def alone(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


class Team:
    """Every process calls it alike, and gets all the results in their order."""

    def __init__(self, fabric: "Fabric | None", progress: bool) -> None:
        self.rank, self.size = (0, 1) if fabric is None else (fabric.global_rank, fabric.world_size)
        if self.size > 1 and not distributed.is_initialized():
            raise ValueError("fabric: expected one that has been launched, by `fabric.launch()`")
        self.progress = progress and not self.rank

    def in_turn(
        self, function: Callable[[Any], Any], items: Sequence[Any], at_once: int = 1
    ) -> Iterator[Any]:
        """Each process holds the results of `at_once` items of each at a time."""
        with tqdm(
            total=len(items), delay=2, leave=False, disable=None if self.progress else True
        ) as bar:
            for first in range(0, len(items), at_once * self.size):
                some, results = items[first : first + at_once * self.size], []
                for item in some[self.rank :: self.size]:
                    results.append(self._attempt(function, item))
                    bar.update(self.size)
                every: list[Any] = [results] * self.size
                if self.size > 1:
                    distributed.all_gather_object(every, results)
                for place in range(len(some)):
                    result = every[place % self.size][place // self.size]
                    if isinstance(result, ValueError):
                        raise result
                    yield result

    def _attempt(self, function: Callable[[Any], Any], item: Any) -> Any:
        """A mistake in one process's data is raised in all, or the others would wait for ever."""
        try:
            return function(item)
        except ValueError as error:
            if self.size == 1:
                raise
            return ValueError(str(error))

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(self.in_turn(function, items, max(len(items), 1)))
