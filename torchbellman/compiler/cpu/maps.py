"""A routine that computes any number of operations entry by entry, in one pass over memory."""

from collections.abc import Mapping, Sequence
from functools import partial

from torchbellman.compiler.blocks import VECTOR, padded
from torchbellman.compiler.cpu.loops import ZERO, Index, Routine
from torchbellman.compiler.graph import Node, Shape

# With fewer operations than this, a short row is unrolled.
_LIGHT = 12


class Map:
    """From the `operands` to the `results`, which are blocks of this `shape`.

    Their addresses are the routine's parameters, with those of the results first; a single number
    is passed as it is. An operand that is `True` lies in memory as its transpose.
    """

    def __init__(
        self, code: Routine, shape: Shape, results: Sequence[Node], operands: Mapping[Node, bool]
    ) -> None:
        self.code, self.results, self.operands = code, results, operands
        self.is_vector = min(shape) == 1
        self.rows, self.columns = (1, max(shape)) if self.is_vector else shape
        self.parameters = {v: f"%p{k}" for k, v in enumerate(operands, len(results))}
        self.height = VECTOR if any(operands.values()) else 1

    def _as_node(self, node: Node, stored: str) -> str:
        """Flags are kept as zeros and ones."""
        code = self.code
        return code.emit(f"fcmp one {code.real} {stored}, {ZERO}") if node.is_flag else stored

    def _is_column(self, node: Node) -> bool:
        return node.shape[1:] == (1,) and not self.is_vector

    def _tile(self, node: Node, row: Index, column: Index) -> list[str]:
        """An operand's vectors for `height` rows."""
        code, address = self.code, self.parameters[node]
        if min(node.shape) == 1:
            return [code.read(code.at(address, (column, 1)))] * self.height
        is_turned = self.operands[node]
        stride = padded(self.rows if is_turned else self.columns)
        down, across = (column, row) if is_turned else (row, column)
        corner = code.at(address, (down, stride), (across, 1))
        vectors = [code.read(code.at(corner, (k, stride))) for k in range(self.height)]
        return code.transpose(vectors) if is_turned else vectors

    def _compute(self, known: list[dict[Node, str]], row: Index, column: Index, count: int) -> None:
        code, stride = self.code, padded(self.columns)
        tiles = {v: self._tile(v, row, column) for v in self.operands if v not in known[0]}
        for k, names in enumerate(known):
            code.names = names | {v: self._as_node(v, tile[k]) for v, tile in tiles.items()}
            for place, (node, value) in enumerate(
                zip(self.results, code.values(self.results), strict=True)
            ):
                if node.is_flag:
                    value = code.emit(f"uitofp {code.flag} {value} to {code.real}")
                address = code.at(f"%p{place}", (row, stride), (column, 1), (k, stride))
                code.put(address, code.masked(value, count))

    def write(self, operations: int) -> None:
        code = self.code
        numbers = {
            node: code.splat("i1" if node.is_flag else "double", name)
            for node, name in self.parameters.items()
            if not node.shape
        }

        def of_row(row: Index) -> dict[Node, str]:
            return numbers | {
                node: self._as_node(node, code.read_to_all(code.at(address, (row, 1))))
                for node, address in self.parameters.items()
                if self._is_column(node)
            }

        def rows_from(row: Index) -> None:
            known = [of_row(code.plus(row, k)) for k in range(self.height)]
            unrolled = 4 if operations * self.height < _LIGHT else 1
            code.along_row(self.columns, partial(self._compute, known, row), unrolled)

        code.each(0, self.rows, self.height, rows_from)
