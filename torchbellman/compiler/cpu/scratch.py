"""Shares out a thread's scratch memory, so that blocks whose uses do not overlap take turns."""

from collections.abc import Iterable

_CACHE_LINE = 8  # Entries.


class Scratch:
    """Uses and loops are noted by their line in the kernel's text."""

    def __init__(self) -> None:
        self.sizes: list[int] = []
        self.lives: dict[int, tuple[int, int]] = {}

    def reserve(self, entries: int) -> int:
        self.sizes.append(-(-entries // _CACHE_LINE) * _CACHE_LINE)
        return len(self.sizes) - 1

    def name(self, buffer: int) -> str:
        return f"%buffer{buffer}"

    def note_use(self, buffers: Iterable[int], line: int) -> None:
        for buffer in buffers:
            self.lives[buffer] = self.lives.get(buffer, (line,))[0], line

    def note_loop(self, start: int, end: int) -> None:
        """What was made before a loop and is used in it must last through every round."""
        for buffer, (first, last) in self.lives.items():
            if first <= start <= last:
                self.lives[buffer] = first, end

    def offsets(self) -> tuple[dict[int, int], int]:
        """Of each buffer, and the room that they take together, in entries."""
        offsets: dict[int, int] = {}
        living: list[int] = []
        for buffer, (first, _) in self.lives.items():
            living = sorted(
                [k for k in living if self.lives[k][1] >= first], key=offsets.__getitem__
            )
            offset = 0
            for other in living:
                if offset + self.sizes[buffer] <= offsets[other]:
                    break
                offset = offsets[other] + self.sizes[other]
            offsets[buffer] = offset
            living.append(buffer)
        return offsets, max([offset + self.sizes[k] for k, offset in offsets.items()], default=0)
