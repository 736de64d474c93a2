"""Loops over the rows and vectors of blocks, in LLVM's language.

A block lies row by row. Each row is padded with zeros to whole vectors, and there is room for a
whole number of vectors of rows, too. A single column lies as a single row does.
"""

from collections.abc import Callable, Sequence

from torchbellman.compiler.blocks import VECTOR, padded
from torchbellman.compiler.cpu.instructions import Arithmetic
from torchbellman.compiler.graph import Shape
from torchbellman.compiler.writer import Names

Index = int | str  # A number that is known now, or the name of one.
ZERO = "zeroinitializer"


def steps_of(shape: Shape) -> tuple[int, int]:
    """How many entries lie between one row and the next, and between columns."""
    return (1, 0) if shape[1] == 1 else (padded(shape[1]), 1)


def room_for(shape: Shape) -> int:
    """In entries."""
    return padded(max(shape)) if min(shape) == 1 else padded(shape[0]) * padded(shape[1])


def doubles(count: int) -> str:
    return f"<{count} x double>"


class Routine(Arithmetic):
    """A function of its own, which a kernel calls."""

    def __init__(self) -> None:
        super().__init__(VECTOR)

    def plus(self, a: Index, b: Index) -> Index:
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        return a if b == 0 else b if a == 0 else self.emit(f"add i64 {a}, {b}")

    def times(self, a: Index, factor: int) -> Index:
        if isinstance(a, int) or factor == 0:
            return a * factor if isinstance(a, int) else 0
        return a if factor == 1 else self.emit(f"mul i64 {a}, {factor}")

    def at(self, address: str, *terms: tuple[Index, int], kind: str = "double") -> str:
        """The address that lies further on by each term's index times its step."""
        for index, step in terms:
            if (distance := self.times(index, step)) != 0:
                address = self.emit(f"getelementptr {kind}, ptr {address}, i64 {distance}")
        return address

    def read(self, address: str, kind: str | None = None) -> str:
        return self.emit(f"load {kind or self.real}, ptr {address}, align 1")

    def put(self, address: str, value: Index, kind: str | None = None) -> None:
        self.lines.append(f"store {kind or self.real} {value}, ptr {address}, align 1")

    def shuffle(self, a: str, b: str, picks: Sequence[int], kind: str | None = None) -> str:
        mask = f"<{len(picks)} x i32> <{', '.join(f'i32 {pick}' for pick in picks)}>"
        return self.emit(f"shufflevector {kind or self.real} {a}, {kind or self.real} {b}, {mask}")

    def read_to_all(self, address: str, width: int = VECTOR) -> str:
        """One number, in every place of a vector."""
        return self.shuffle(self.read(address, doubles(1)), "poison", [0] * width, doubles(1))

    def multiply_add(self, a: str, b: str, total: str, width: int = VECTOR) -> str:
        kind = doubles(width)
        return self.call(kind, f"llvm.fmuladd.v{width}f64", (kind, a), (kind, b), (kind, total))

    def masked(self, vector: str, count: int) -> str:
        """With zeros after its first `count` entries."""
        picks = [k if k < count else VECTOR + k for k in range(VECTOR)]
        return vector if count >= VECTOR else self.shuffle(vector, ZERO, picks)

    def transpose(self, rows: Names) -> Names:
        """Of four vectors."""
        pairs = [
            self.shuffle(rows[k], rows[k + 1], [first, first + 4, first + 2, first + 6])
            for k in (0, 2)
            for first in (0, 1)
        ]
        return [
            self.shuffle(pairs[k], pairs[k + 2], [half, half + 1, half + 4, half + 5])
            for half in (0, 2)
            for k in (0, 1)
        ]

    def fold(
        self,
        span: tuple[Index, Index, int],
        kinds: Names,
        first: Names,
        body: Callable[[Index, Names], Names],
    ) -> Names:
        """Carry values through `for index in range(*span)`."""
        start, stop, step = span
        is_known = isinstance(start, int) and isinstance(stop, int)
        if is_known and len(indices := range(int(start), int(stop), step)) < 2:
            return body(start, first) if indices else first

        def one_round(names: Names) -> tuple[Names, str]:
            following = body(names[0], names[1:])
            index = self.emit(f"add i64 {names[0]}, {step}")
            return [index, *following], self.emit(f"icmp slt i64 {index}, {stop}")

        def rounds() -> Names:
            return self.cycle(["i64", *kinds], [str(start), *first], one_round)[1:]

        if is_known:
            return rounds()
        return self.either(self.emit(f"icmp slt i64 {start}, {stop}"), kinds, rounds, lambda: first)

    def each(self, start: Index, stop: Index, step: int, body: Callable[[Index], object]) -> None:
        def carrying_nothing(index: Index, _: Names) -> Names:
            body(index)
            return []

        self.fold((start, stop, step), [], [], carrying_nothing)

    def along_row(self, columns: int, body: Callable[[Index, int], object], unrolled: int) -> None:
        """`body` takes a vector's first column and its number of real entries."""
        whole = columns - columns % VECTOR
        if whole <= unrolled * VECTOR:
            for column in range(0, whole, VECTOR):
                body(column, VECTOR)
        else:
            self.each(0, whole, VECTOR, lambda column: body(column, VECTOR))
        if whole < columns:
            body(whole, columns - whole)
