"""The routines behind the operations on blocks, each written for the sizes at hand.

They take the address of their result as %p0, and those of their arguments as %p1, %p2 and so on.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchbellman.compiler.blocks import VECTOR, Eliminated, Nonzeros, Product, padded
from torchbellman.compiler.cpu import machine_code
from torchbellman.compiler.cpu.loops import ZERO, Index, Routine, doubles, steps_of
from torchbellman.compiler.writer import Names

Steps = tuple[int, int]  # As from `steps_of`.
# A tile of a product has this many rows and registers a row, which leaves four registers of 16.
_TILE_ROWS, _TILE_REGISTERS = 4, 3
# With fewer sums than this at a time, each waits for its last term.
_MOST_SUMS = 8


class Strided(NamedTuple):
    """How the entries of an array lie, and their type."""

    row: int
    column: int
    kind: str = "double"


def clear(code: Routine, entries: int) -> None:
    code.each(0, entries, VECTOR, lambda k: code.put(code.at("%p0", (k, 1)), ZERO))


def copy(
    code: Routine, shape: tuple[int, int], to: Strided, source: Strided, how: str = "exactly"
) -> None:
    """`how` may also be "adding" to what is there, or "padding" the last vector of each row."""

    def converted(value: str, count: int) -> str:
        if source.kind == to.kind:
            return value
        widening = "fpext" if source.kind == "float" else "sitofp"
        narrowing = "fptrunc" if to.kind == "float" else "fptosi"
        operation = widening if to.kind == "double" else narrowing
        kinds = f"<{count} x {source.kind}>", f"<{count} x {to.kind}>"
        return code.emit(f"{operation} {kinds[0]} {value} to {kinds[1]}")

    def move(row: Index, column: Index, count: int) -> None:
        origin = code.at("%p1", (row, source.row), (column, source.column), kind=source.kind)
        target = code.at("%p0", (row, to.row), (column, to.column), kind=to.kind)
        value = converted(code.read(origin, f"<{count} x {source.kind}>"), count)
        kind = f"<{count} x {to.kind}>"
        if how == "adding":
            value = code.emit(f"fadd {kind} {value}, {code.read(target, kind)}")
        if how == "padding" and count < VECTOR:
            picks = [min(k, count) for k in range(VECTOR)]
            value, kind = code.shuffle(value, ZERO, picks, kind), code.real
        code.put(target, value, kind)

    def gather(row: Index, column: Index, count: int) -> None:
        vector = ZERO
        for k in range(count):
            origin = code.at("%p1", (row, source.row), (code.plus(column, k), source.column))
            value = code.read(origin, "double")
            vector = code.emit(f"insertelement {code.real} {vector}, double {value}, i32 {k}")
        code.put(code.at("%p0", (row, to.row), (column, 1)), vector)

    def one_row(row: Index) -> None:
        if source.column == to.column == 1:
            code.along_row(shape[1], partial(move, row), unrolled=4)
        elif how == "padding":
            code.along_row(shape[1], partial(gather, row), unrolled=4)
        else:
            code.each(0, shape[1], 1, lambda column: move(row, column, 1))

    code.each(0, shape[0], 1, one_row)


def _in_strips(
    code: Routine, columns: int, registers: int, body: Callable[[Index, list[int]], None]
) -> None:
    """Go along a padded row in strips of so many registers; `body` gets their widths."""
    widest = max(machine_code.host().width, VECTOR)
    length, strip = padded(columns), registers * widest
    whole = length - length % strip
    code.each(0, whole, strip, lambda column: body(column, [widest] * registers))
    if whole < length:
        full, rest = divmod(length - whole, widest)
        body(whole, [widest] * full + [VECTOR] * (rest // VECTOR))


def _vectors(code: Routine, address: str, widths: list[int]) -> Names:
    """The addresses of consecutive vectors."""
    return [code.at(address, (sum(widths[:k]), 1)) for k in range(len(widths))]


def product_by_rows(code: Routine, sizes: Product, left: Steps) -> None:
    """Each row of the result is a weighted sum of the right factor's rows."""
    stride = padded(sizes.columns)

    def tile(row: Index, height: int, column: Index, widths: list[int]) -> None:
        corner = code.at("%p1", (row, left[0]))

        def add_term(k: Index, sums: Names) -> Names:
            places = _vectors(code, code.at("%p2", (k, stride), (column, 1)), widths)
            rights = [code.read(v, doubles(n)) for v, n in zip(places, widths, strict=True)]
            found: Names = []
            for i in range(height):
                address = code.at(corner, (k, left[1]), (i, left[0]))
                weights = {n: code.read_to_all(address, n) for n in sorted(set(widths))}
                for right, n in zip(rights, widths, strict=True):
                    found.append(code.multiply_add(weights[n], right, sums[len(found)], n))
            return found

        kinds = [doubles(n) for n in widths] * height
        sums = iter(code.fold((0, sizes.inner, 1), kinds, [ZERO] * len(kinds), add_term))
        for i in range(height):
            start = code.at("%p0", (row, stride), (column, 1), (i, stride))
            for address, n in zip(_vectors(code, start, widths), widths, strict=True):
                code.put(address, next(sums), doubles(n))

    def strip(column: Index, widths: list[int]) -> None:
        code.each(0, whole, _TILE_ROWS, lambda row: tile(row, _TILE_ROWS, column, widths))
        if whole < sizes.rows:
            tile(whole, sizes.rows - whole, column, widths)

    whole = sizes.rows - sizes.rows % _TILE_ROWS
    registers = _TILE_REGISTERS if sizes.rows > 2 else _MOST_SUMS // sizes.rows
    _in_strips(code, sizes.columns, registers, strip)


def product_by_dots(code: Routine, sizes: Product, left: str = "%p1", right: str = "%p2") -> None:
    """The right factor is given as its transpose, so each entry is a product of two rows."""
    stride = padded(sizes.inner)

    def vector_of_dots(row: Index, column: Index, count: int) -> None:
        def add_terms(k: Index, sums: Names) -> Names:
            weights = code.read(code.at(left, (row, stride), (k, 1)))
            corner = code.at(right, (column, stride), (k, 1))
            others = [code.read(code.at(corner, (j, stride))) for j in range(count)]
            return [code.multiply_add(weights, *pair) for pair in zip(others, sums, strict=True)]

        sums = code.fold((0, stride, VECTOR), [code.real] * count, [ZERO] * count, add_terms)
        a, b, c, d = code.transpose(sums + [ZERO] * (VECTOR - count))
        halves = code.emit(f"fadd {code.real} {a}, {b}"), code.emit(f"fadd {code.real} {c}, {d}")
        total = code.emit(f"fadd {code.real} {halves[0]}, {halves[1]}")
        code.put(code.at("%p0", (row, padded(sizes.columns)), (column, 1)), total)

    def one_row(row: Index) -> None:
        code.along_row(sizes.columns, partial(vector_of_dots, row), unrolled=1)

    code.each(0, sizes.rows, 1, one_row)


def list_nonzeros(code: Routine, sizes: Nonzeros, steps: Steps) -> None:
    """Where each row's entries begin, and where the last end; then their columns and values.

    It stops when they are too many, and the last end then says so.
    """
    entries = code.at("%p0", (1 + sizes.rows, 1))

    def one_entry(row: Index, column: Index, count: Names) -> Names:
        value = code.read(code.at("%p1", (row, steps[0]), (column, steps[1])), "double")
        slot = code.at(entries, (count[0], 2))
        code.put(slot, column, "i64")
        code.put(code.at(slot, (1, 1)), value, "double")
        is_nonzero = code.emit(f"fcmp une double {value}, 0.0")
        return [str(code.plus(count[0], code.emit(f"zext i1 {is_nonzero} to i64")))]

    def one_row(row: Index, count: Names) -> Names:
        def scan() -> Names:
            return code.fold((0, sizes.columns, 1), ["i64"], count, partial(one_entry, row))

        code.put(code.at("%p0", (row, 1)), count[0], "i64")
        has_room = code.emit(f"icmp sle i64 {count[0]}, {sizes.most}")
        return code.either(has_room, ["i64"], scan, lambda: count)

    (count,) = code.fold((0, sizes.rows, 1), ["i64"], ["0"], one_row)
    code.put(code.at("%p0", (sizes.rows, 1)), count, "i64")


def sparse_product(code: Routine, sizes: Product) -> None:
    """Like `product_by_rows`, with the left factor as a list of nonzeros."""
    entries, stride = code.at("%p1", (1 + sizes.rows, 1)), steps_of((sizes.inner, sizes.columns))[0]

    def weighted_sum(row: Index, column: Index, widths: list[int]) -> Names:
        def add_term(k: Index, sums: Names) -> Names:
            slot = code.at(entries, (k, 2))
            start = code.at("%p2", (code.read(slot, "i64"), stride), (column, 1))
            weights = {n: code.read_to_all(code.at(slot, (1, 1)), n) for n in sorted(set(widths))}
            triples = zip(_vectors(code, start, widths), widths, sums, strict=True)
            return [
                code.multiply_add(weights[n], code.read(address, doubles(n)), total, n)
                for address, n, total in triples
            ]

        first, last = [code.read(code.at("%p1", (row, 1), (k, 1)), "i64") for k in (0, 1)]
        kinds = [doubles(n) for n in widths]
        return code.fold((first, last, 1), kinds, [ZERO] * len(kinds), add_term)

    def strip(row: Index, column: Index, widths: list[int]) -> None:
        places = _vectors(code, code.at("%p0", (row, stride), (column, 1)), widths)
        for address, total, n in zip(
            places, weighted_sum(row, column, widths), widths, strict=True
        ):
            code.put(address, total, doubles(n))

    def vector_of_rows(row: Index, count: int) -> None:
        vector = ZERO
        for k in range(count):
            (total,) = weighted_sum(code.plus(row, k), 0, [1])
            value = code.emit(f"extractelement {doubles(1)} {total}, i32 0")
            vector = code.emit(f"insertelement {code.real} {vector}, double {value}, i32 {k}")
        code.put(code.at("%p0", (row, 1)), vector)

    def one_row(row: Index) -> None:
        _in_strips(code, sizes.columns, 13, partial(strip, row))

    if sizes.columns == 1:
        code.along_row(sizes.rows, vector_of_rows, unrolled=1)
    else:
        code.each(0, sizes.rows, 1, one_row)


class _Elimination:
    """In place, on the table [A B] at %p0. It takes a vector's worth of columns at a time, so
    that the rest of the table is read once for them all."""

    def __init__(self, code: Routine, sizes: Eliminated) -> None:
        self.code, self.sizes, self.stride = code, sizes, padded(sizes.shape[1])

    def at(self, row: Index, column: Index) -> str:
        return self.code.at("%p0", (row, self.stride), (column, 1))

    def bring_up_pivot(self, k: Index, panel: Index) -> None:
        code = self.code

        def larger(row: Index, best: Names) -> Names:
            value = code.read(self.at(row, k), "double")
            size = code.call("double", "llvm.fabs.f64", ("double", value))
            wins = code.emit(f"fcmp ogt double {size}, {best[1]}")
            return [
                code.emit(f"select i1 {wins}, i64 {row}, i64 {best[0]}"),
                code.emit(f"select i1 {wins}, double {size}, double {best[1]}"),
            ]

        def swap(column: Index) -> None:
            places = self.at(k, column), self.at(pivot, column)
            for address, vector in zip(places, [code.read(v) for v in places[::-1]], strict=True):
                code.put(address, vector)

        span = k, self.sizes.size, 1
        pivot, _ = code.fold(span, ["i64", "double"], [str(k), "-1.0"], larger)
        is_lower = code.emit(f"icmp ne i64 {pivot}, {k}")
        code.only_if(is_lower, lambda: code.each(panel, self.stride, VECTOR, swap))

    def clear_below(self, k: Index, panel: Index, lane: int) -> None:
        """Within the panel. The multiples that were subtracted take the place of the zeros."""
        code, real = self.code, self.code.real
        pivots = code.read(self.at(k, panel))
        divisor = code.shuffle(pivots, "poison", [lane] * VECTOR)
        scale = code.emit(f"fdiv {real} {code.literal('double', '1.0')}, {divisor}")
        opposite = code.emit(f"fneg {real} {pivots}")

        def one_row(row: Index) -> None:
            vector = code.read(address := self.at(row, panel))
            multiple = code.shuffle(vector, "poison", [lane] * VECTOR)
            multiple = code.emit(f"fmul {real} {multiple}, {scale}")
            reduced = code.multiply_add(multiple, opposite, vector)
            vector = code.shuffle(vector, reduced, [j + VECTOR * (j > lane) for j in range(VECTOR)])
            picks = [j + VECTOR * (j == lane) for j in range(VECTOR)]
            code.put(address, code.shuffle(vector, multiple, picks))

        code.each(code.plus(k, 1), self.sizes.size, 1, one_row)

    def subtract_multiples(self, row: Index, panel: Index, count: int) -> None:
        """Of the panel's first `count` rows, from what lies to the right of the panel."""
        code, multiples = self.code, self.at(row, panel)
        weights = [code.read_to_all(code.at(multiples, (j, 1))) for j in range(count)]
        weights = [code.emit(f"fneg {code.real} {weight}") for weight in weights]

        def one_vector(column: Index) -> None:
            total, corner = code.read(address := self.at(row, column)), self.at(panel, column)
            for j, weight in enumerate(weights):
                above = code.read(code.at(corner, (j, self.stride)))
                total = code.multiply_add(weight, above, total)
            code.put(address, total)

        code.each(code.plus(panel, VECTOR), self.stride, VECTOR, one_vector)
        picks = [j + VECTOR * (j < count) for j in range(VECTOR)]
        code.put(multiples, code.shuffle(code.read(multiples), ZERO, picks))

    def panel(self, start: Index, count: int) -> None:
        code = self.code
        for lane in range(count):
            k = code.plus(start, lane)
            if self.sizes.pivoting:
                self.bring_up_pivot(k, start)
            self.clear_below(k, start, lane)
            if lane:
                self.subtract_multiples(k, start, lane)
        below = code.plus(start, VECTOR)
        code.each(below, self.sizes.size, 1, lambda row: self.subtract_multiples(row, start, count))

    def substitute(self, column: Index, widths: list[int]) -> None:
        """Backwards, for one strip of B."""
        code, size, kinds = self.code, self.sizes.size, [doubles(n) for n in widths]
        column = code.plus(column, padded(size))

        def add_term(row: Index, k: Index, sums: Names) -> Names:
            weights = {n: code.read_to_all(self.at(row, k), n) for n in sorted(set(widths))}
            triples = zip(_vectors(code, self.at(k, column), widths), widths, sums, strict=True)
            return [
                code.multiply_add(weights[n], code.read(address, doubles(n)), total, n)
                for address, n, total in triples
            ]

        def one_row(count: Index) -> None:
            row = code.plus(code.times(count, -1), size - 1)
            span, zeros = (code.plus(row, 1), size, 1), [ZERO] * len(kinds)
            sums = code.fold(span, kinds, zeros, partial(add_term, row))
            pivot = code.read(self.at(row, row), doubles(1))
            scale = code.emit(f"fdiv {doubles(1)} <double 1.0>, {pivot}")
            places = _vectors(code, self.at(row, column), widths)
            for address, total, n in zip(places, sums, widths, strict=True):
                left = code.emit(f"fsub {doubles(n)} {code.read(address, doubles(n))}, {total}")
                factor = code.shuffle(scale, "poison", [0] * n, doubles(1))
                code.put(address, code.emit(f"fmul {doubles(n)} {left}, {factor}"), doubles(n))

        code.each(0, size, 1, one_row)


def eliminate(code: Routine, sizes: Eliminated) -> None:
    elimination = _Elimination(code, sizes)
    code.along_row(sizes.size, elimination.panel, unrolled=1)
    _in_strips(code, sizes.columns, _MOST_SUMS, elimination.substitute)
