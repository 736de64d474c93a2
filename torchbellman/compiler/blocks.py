"""The operations that mix the entries of blocks, each with its derivative.

The set is closed: a product, a transpose, a symmetric part, the way to a block's parts and back,
and an elimination. A sum is a product with ones. All else is done entry by entry, in `graph.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchbellman.compiler import graph
from torchbellman.compiler.functions import log, sqrt
from torchbellman.compiler.graph import (
    TIME,
    BlockOperation,
    Builders,
    Node,
    Shape,
    constant,
    detached,
    is_constant,
    make,
    select,
    spread,
)

Place = tuple[int, int]
Shares = Sequence[tuple[Node, Shape]]
# A block's rows are kept in whole vectors of this many entries.
VECTOR = 4
# A factor that is at least this wide and does not change with time is searched for zeros.
_SPARSE_FROM = 9


def padded(count: int) -> int:
    return -(-count // VECTOR) * VECTOR


def _unspread(a: Node) -> Node:
    return a.args[0] if a.op == "spread" else a


@dataclass(frozen=True)
class Transposed(BlockOperation):
    def of(self, *args: Node) -> Node:
        a = _unspread(args[0])
        if not a.shape or a.op == "symmetrised" or _diagonal_in(a) is not None:
            return a
        if a.is_flag:
            return graph.flag(self.of(graph.number(a)))
        if a.op == "negative":
            return -self.of(a.args[0])
        if a.op == "transposed":
            return a.args[0]
        return make("transposed", a, detail=self, shape=a.shape[::-1])

    def shares(self, node: Node, cotangent: Node) -> Shares:
        return [(transposed(cotangent), node.shape[::-1])]


transposed = Transposed().of


@dataclass(frozen=True)
class Symmetrised(BlockOperation):
    """(A + A') / 2."""

    def of(self, *args: Node) -> Node:
        a = _unspread(args[0])
        if transposed(a) is a:
            return a
        a = a.args[0] if a.op == "transposed" else a
        return make("symmetrised", a, detail=self, shape=(max(a.shape),) * 2)

    def shares(self, node: Node, cotangent: Node) -> Shares:
        return [(symmetrised(cotangent), node.shape)]


symmetrised = Symmetrised().of


@dataclass(frozen=True)
class Entry(BlockOperation):
    """`gradients.pull_back` gathers the cotangents of these."""

    place: Place

    def of(self, *args: Node) -> Node:
        a = _unspread(args[0])
        if not a.shape:
            return a
        if a.is_flag:
            return graph.flag(self.of(graph.number(a)))
        row, column = [min(k, size - 1) for k, size in zip(self.place, a.shape, strict=True)]
        if a.op == "transposed":
            return entry(a.args[0], column, row)
        if a.op == "stacked":
            return dict(zip(a.detail.places, a.args, strict=True)).get((row, column), constant(0.0))
        return make("entry", a, detail=Entry((row, column)), shape=())


def entry(a: Node, row: int, column: int) -> Node:
    return Entry((row, column)).of(a)


@dataclass(frozen=True)
class Stacked(BlockOperation):
    """A block with single numbers in these `places`, and zeros in the others."""

    shape: Shape
    places: tuple[Place, ...]

    def of(self, *args: Node) -> Node:
        return stacked(dict(zip(self.places, args, strict=True)), self.shape)

    def shares(self, node: Node, cotangent: Node) -> Shares:
        return [(entry(cotangent, *place), ()) for place in self.places]


def stacked(entries: Mapping[Place, Node], shape: Shape) -> Node:
    filled = {place: entries[place] for place in sorted(entries)}
    filled = {place: node for place, node in filled.items() if not is_constant(node, 0)}
    distinct, (rows, columns) = set(filled.values()), shape
    if not filled or (len(distinct) == 1 and len(filled) == rows * columns):
        return distinct.pop() if filled else constant(0.0)
    if len(distinct) == 1 and rows == columns and list(filled) == [(k, k) for k in range(rows)]:
        return diagonal_matrix(distinct.pop(), rows)
    return make("stacked", *filled.values(), detail=Stacked(shape, tuple(filled)), shape=shape)


@dataclass(frozen=True)
class Region:
    """A rectangle of a block of the shape `whole`; or its diagonal, as a row."""

    whole: Shape
    start: Place
    shape: Shape
    is_diagonal: bool = False

    @classmethod
    def diagonal(cls, size: int) -> "Region":
        return cls((size, size), (0, 0), (1, size), is_diagonal=True)


@dataclass(frozen=True)
class Part(BlockOperation):
    region: Region

    def of(self, *args: Node) -> Node:
        a, region = _unspread(args[0]), self.region
        if not a.shape or region.shape == region.whole:
            return a
        if a.is_flag:
            return graph.flag(self.of(graph.number(a)))
        if a.op == "placed" and a.detail.region == region:
            return a.args[0]
        return make("part", spread(a, region.whole), detail=self, shape=region.shape)

    def shares(self, node: Node, cotangent: Node) -> Shares:
        return [(Placed(self.region).of(cotangent), self.region.whole)]


@dataclass(frozen=True)
class Placed(BlockOperation):
    """A block that is zero outside this region."""

    region: Region

    def of(self, *args: Node) -> Node:
        a = _unspread(args[0])
        return a if is_constant(a, 0) else make("placed", a, detail=self, shape=self.region.whole)

    def shares(self, node: Node, cotangent: Node) -> Shares:
        return [(Part(self.region).of(cotangent), self.region.shape)]


def diagonal_matrix(row: Node, size: int) -> Node:
    return Placed(Region.diagonal(size)).of(row)


def _diagonal_in(a: Node) -> Node | None:
    """As a row, if the block is known to have nothing else."""
    if a.op == "detach":
        found = _diagonal_in(a.args[0])
        return None if found is None else detached(found)
    return a.args[0] if a.op == "placed" and a.detail.region.is_diagonal else None


def scaled(a: Node, factor: Node) -> Node:
    """Their product entry by entry, which keeps a diagonal block diagonal."""
    for matrix, vector in ((a, factor), (factor, a)):
        diagonal = _diagonal_in(matrix)
        if diagonal is not None and min(vector.shape, default=1) == 1:
            row = transposed(vector) if vector.shape[1:] == (1,) else vector
            return diagonal_matrix(diagonal * row, matrix.shape[0])
    return a * factor


@dataclass(frozen=True)
class Product(BlockOperation):
    """Of a block with these `rows` and `inner` columns, and one with these `columns`."""

    rows: int
    inner: int
    columns: int

    def of(self, *args: Node) -> Node:
        a, b = map(_unspread, args[:2])
        if self.inner == 1 or is_constant(a, 0) or is_constant(b, 0):
            return a * b
        if a.op == "negative":
            return -self.of(a.args[0], b)
        if b.op == "negative":
            return -self.of(a, b.args[0])
        if (diagonal := _diagonal_in(a)) is not None:
            return scaled(b, transposed(diagonal))
        if (diagonal := _diagonal_in(b)) is not None:
            return a * diagonal
        if a.op == "select" and not a.args[0].shape and is_constant(a.args[2], 0):
            return select(a.args[0], self.of(a.args[1], b), 0.0)  # As for a missing observation.
        if b.op == "select" and not b.args[0].shape and is_constant(b.args[2], 0):
            return select(b.args[0], self.of(a, b.args[1]), 0.0)
        found = make("product", a, b, *args[2:], detail=self, shape=(self.rows, self.columns))
        return entry(found, 0, 0) if found.shape == (1, 1) else found

    def shares(self, node: Node, cotangent: Node) -> Shares:
        (a, b), rows, inner, columns = node.args, self.rows, self.inner, self.columns
        return [
            (Product(rows, columns, inner).of(cotangent, transposed(b)), (rows, inner)),
            (Product(inner, rows, columns).of(transposed(a), cotangent), (inner, columns)),
        ]


def _summed_along_rows(a: Node, rows: int, columns: int) -> Node:
    if a.shape[1:] in ((), (1,)):
        return a * columns
    if a.op == "negative":
        return -_summed_along_rows(a.args[0], rows, columns)
    if a.op == "multiply":  # A product need not be written out before it is summed.
        for factor, other in (a.args, a.args[::-1]):
            if factor.shape[1:] in ((), (1,)):
                return factor * _summed_along_rows(other, rows, columns)
        for factor, other in (a.args, a.args[::-1]):
            if factor.shape[0] == 1:
                return Product(a.shape[0], columns, 1).of(other, transposed(factor))
    return Product(a.shape[0], columns, 1).of(a, constant(1.0))


def _turned(a: Node) -> Node:
    """The transpose, in a form in which a sum can still see its factors."""
    if a.op == "negative":
        return -_turned(a.args[0])
    if a.op == "multiply" and min(min(arg.shape, default=1) for arg in a.args) == 1:
        return transposed(a.args[0]) * transposed(a.args[1])
    return transposed(a)


def summed(a: Node, shape: Shape, wanted: Shape) -> Node:
    """`a` stands for a block of this `shape`. It is summed where `wanted` has a length of one."""
    if not shape:
        return a
    (rows, columns), (wanted_rows, wanted_columns) = shape, wanted or (1, 1)
    a = _unspread(a)
    if wanted_columns < columns:
        a = _summed_along_rows(a, rows, columns)
    if wanted_rows < rows:
        a = transposed(_summed_along_rows(_turned(a), wanted_columns, rows))
    return a


@dataclass(frozen=True)
class Eliminated(BlockOperation):
    """Gauss's elimination of a square A beside a B with these `columns`, both detached.

    The result has the upper triangular factor of A, and from a whole vector on, A^-1 B.
    """

    size: int
    columns: int
    pivoting: bool = True

    @property
    def shape(self) -> Shape:
        return self.size, padded(self.size) + self.columns

    def of(self, *args: Node) -> Node:
        return make("eliminated", *args, detail=self, shape=self.shape)

    def pivots(self, found: Node) -> Node:
        return Part(Region(self.shape, (0, 0), (1, self.size), is_diagonal=True)).of(found)

    def solution(self, found: Node) -> Node:
        return Part(Region(self.shape, (0, padded(self.size)), (self.size, self.columns))).of(found)


def inverse_and_log_det(matrix: Node, size: int) -> tuple[Node, Node]:
    """Both with first derivatives only: these come from terms in a change that is zero."""
    elimination, times = Eliminated(size, size), Product(size, size, size).of
    found = elimination.of(detached(matrix), diagonal_matrix(constant(1.0), size))
    inverse, change = elimination.solution(found), matrix - detached(matrix)
    log_det = summed(log(abs(elimination.pivots(found))), (1, size), ())
    log_det += summed(transposed(inverse) * change, (size, size), ())
    return inverse - times(times(inverse, change), inverse), log_det


def solve(matrix: Node, right: Node, size: int, columns: int) -> Node:
    """Likewise. The inverse is computed only if the derivative is."""
    elimination, times = Eliminated(size, columns), Product(size, size, columns).of
    solution = elimination.solution(elimination.of(detached(matrix), detached(right)))
    change = (right - detached(right)) - times(matrix - detached(matrix), solution)
    return solution + times(detached(inverse_and_log_det(matrix, size)[0]), change)


def cholesky(matrix: Node, size: int) -> tuple[Node, Node]:
    """The lower factor, which has no derivative; and whether there is one."""
    elimination = Eliminated(size, 0, pivoting=False)
    found = elimination.of(detached(matrix))
    upper = Part(Region(elimination.shape, (0, 0), (size, size))).of(found)
    pivots = elimination.pivots(found)
    faults = summed(graph.number(~(pivots > 0)), (1, size), ())
    return transposed(upper) * (1 / sqrt(pivots)), graph.equal(faults, 0)


@dataclass(frozen=True)
class Nonzeros(BlockOperation):
    """A list of the entries that are not zero, for a block in which those are few."""

    rows: int
    columns: int

    @property
    def most(self) -> int:
        return self.rows * self.columns // 4

    def of(self, *args: Node) -> Node:
        # Where each row ends, then a column and a value for each entry.
        length = 1 + self.rows + 2 * (self.most + self.columns)
        return make("nonzeros", *args, detail=self, shape=(1, length))


def _lowered_product(a: Node, b: Node, sizes: Product) -> Node:
    """A factor that may be sparse goes to the left, and the other has its rows in one piece."""
    rows, inner, columns = sizes.rows, sizes.inner, sizes.columns

    def may_be_sparse(factor: Node) -> bool:
        return inner >= _SPARSE_FROM and factor.scope < TIME and bool(factor.shape)

    is_narrow = columns < min(rows, VECTOR + 1)
    if may_be_sparse(a) and rows * columns > 1 and not (is_narrow and columns > 1):
        return sizes.of(a, b, Nonzeros(rows, inner).of(a))
    if may_be_sparse(b) and rows * columns > 1 and not may_be_sparse(a):
        left, turned = transposed(b), Product(columns, inner, rows)
        return transposed(turned.of(left, transposed(a), Nonzeros(columns, inner).of(left)))
    if is_narrow:
        return transposed(Product(columns, inner, rows).of(transposed(b), transposed(a)))
    return sizes.of(a, b)


# Builders that leave what a processor has routines for.
LOWERING: Builders = {
    "product": _lowered_product,
    "symmetrised": lambda a, _: 0.5 * (a + transposed(a)),
}
