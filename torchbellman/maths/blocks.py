"""Block-diagonal matrices, as stacks of their blocks."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class Blocks(NamedTuple):
    """Indices dealt into `count` groups, each padded to `width`.

    `places` gives each index's place in that table. `None` means that they fill it in order.
    """

    count: int  # type: ignore[assignment]
    width: int
    places: tuple[int, ...] | None = None

    @classmethod
    def of(cls, groups: np.ndarray, count: int) -> "Blocks":
        """From the group of each index."""
        order, sizes = groups.argsort(kind="stable"), np.bincount(groups, minlength=count)
        width, places = int(sizes.max()), np.empty_like(order)
        ranks = np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups[order]]
        places[order] = groups[order] * width + ranks
        is_in_order = np.array_equal(places, np.arange(count * width))
        return cls(count, width, None if is_in_order else tuple(places.tolist()))

    def split(self, value: Tensor, axis: int = -1, filler: float = 0.0) -> Tensor:
        """The `axis`, counted from the end, as (count, width)."""
        if self.places is not None:
            padded = pad(value, (0, 0) * (-axis - 1) + (0, 1), value=filler)
            value = padded.index_select(axis, _indices(self, value.device)[0])
        return value.unflatten(axis, (self.count, self.width))

    def join(self, value: Tensor, axis: int = -1) -> Tensor:
        """Undoes `split`."""
        value = value.flatten(axis - 1, axis)
        if self.places is None:
            return value
        return value.index_select(axis, _indices(self, value.device)[1])

    def blocks_of(self, matrix: Tensor, columns: "Blocks") -> Tensor:
        """(..., count, width, width of `columns`). Whatever lies outside them is dropped."""
        table = self.split(columns.split(matrix), -3)
        return table.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)

    def dense(self, blocks: Tensor) -> Tensor:
        """The square matrix with these blocks."""
        table = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return self.join(self.join(table), -2)


@functools.lru_cache(64)
def _indices(blocks: Blocks, device: torch.device) -> tuple[Tensor, Tensor]:
    """The index at each place, which is one past the last in the padding; and the reverse."""
    with torch.inference_mode(False):
        places = torch.tensor(blocks.places, device="cpu")
        members = torch.full((blocks.count * blocks.width,), len(places), device="cpu")
        members[places] = torch.arange(len(places), device="cpu")
        return members.to(device), places.to(device)


def groups_of(links: np.ndarray) -> np.ndarray:
    """A number for each index, shared by those that the square matrix `links` connects."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(links, directed=False)[1]
