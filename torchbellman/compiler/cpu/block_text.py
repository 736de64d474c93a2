"""Writes a graph's blocks: where each lies in a thread's scratch memory, and what fills it.

Operations that work entry by entry wait until something needs their result in memory. Then they
all run in one pass.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torchbellman.compiler import graph
from torchbellman.compiler.blocks import VECTOR, Nonzeros, Product, Region, padded, transposed
from torchbellman.compiler.cpu import routines
from torchbellman.compiler.cpu.instructions import Arithmetic
from torchbellman.compiler.cpu.loops import ZERO, Routine, doubles, room_for, steps_of
from torchbellman.compiler.cpu.maps import Map
from torchbellman.compiler.cpu.routines import Strided
from torchbellman.compiler.cpu.scratch import Scratch
from torchbellman.compiler.graph import BlockOperation, Node, Shape
from torchbellman.compiler.writer import Names, Repeat, Step

# The name of a block that has not been computed yet.
_WAITING = "waiting"
# Where their arguments are at hand, these are quicker to compute again than to store and read.
_CHEAP = ("multiply", "negative", "spread")


class Stored(NamedTuple):
    """A block in memory. Its `address` is that of one of these `buffers`."""

    address: str
    buffers: frozenset[int]
    is_turned: bool = False


def _is_entrywise(node: Node) -> bool:
    if node.op == "result":
        return bool(node.args[0].shape)
    return bool(node.shape and node.args) and not isinstance(node.detail, BlockOperation)


def _depth(node: Node) -> int:
    """In how many loops it must be computed."""
    return max(node.scope.bit_length(), 1)


class BlockWriter(Arithmetic):
    """For one lane, if the graph behind `roots` has any blocks."""

    def __init__(self, width: int, roots: Sequence[Node]) -> None:
        super().__init__(width)
        self.scratch, self.roots = Scratch(), set(roots)
        self.routines: dict[tuple[str, str], str] = {}
        self.users: dict[Node, list[Node]] = {}
        for node in graph.reachable(roots):
            for arg in node.args:
                if arg.shape:
                    self.users.setdefault(arg, []).append(node)

    def allocate(self, shape: Shape) -> Stored:
        buffer = self.scratch.reserve(room_for(shape))
        return Stored(self.scratch.name(buffer), frozenset([buffer]))

    def address(self, block: Stored) -> str:
        self.scratch.note_use(block.buffers, len(self.lines))
        return block.address

    def run(self, write: Callable[[Routine], None], *arguments: Stored | tuple[str, str]) -> None:
        """Call the routine that `write` writes, with blocks or with pairs of a type and a value."""
        typed = [("ptr", self.address(v)) if isinstance(v, Stored) else v for v in arguments]
        write(code := Routine())
        parameters = ", ".join(f"{kind} %p{k}" for k, (kind, _) in enumerate(typed))
        name = self.routines.setdefault((parameters, code.body()), f"routine{len(self.routines)}")
        self.declared |= code.declared
        self.lines.append(f"call void @{name}({', '.join(map(' '.join, typed))})")

    def definitions(self) -> list[str]:
        return [
            self.definition(f"internal void @{name}({parameters})", body)
            for (parameters, body), name in self.routines.items()
        ]

    def stored(self, node: Node, shape: Shape | None = None, may_be_turned: bool = False) -> Stored:
        """Where the block is, once it has been spread to `shape` and computed."""
        node = graph.spread(node, shape or node.shape)
        (block,) = self.values([node])
        found: Any = block
        if found is _WAITING or (found.is_turned and not may_be_turned):
            found = self.names[node] = self.fill(self.allocate(node.shape), node)
        return found

    def _waiting_behind(self, node: Node) -> list[Node]:
        """What can be computed in the same pass as `node`."""

        def is_inside(arg: Node) -> bool:
            is_open = self.names.get(arg, _WAITING) is _WAITING
            return is_open and arg.shape == node.shape and _is_entrywise(arg)

        def below(inner: Node) -> Iterable[Node]:
            return filter(is_inside, inner.args)

        return graph.reachable([node], below=below) if is_inside(node) else []

    def fill(self, target: Stored, node: Node) -> Stored:
        """Compute `node` into `target`, and keep what other nodes will need of the way there."""
        inside = self._waiting_behind(node)
        members = set(inside)
        outside = [arg for inner in inside for arg in inner.args if arg not in members] or [node]
        operands = [arg for arg in dict.fromkeys(outside) if arg.op != "constant"]
        given = [
            self.stored(v, may_be_turned=True) if v.shape else self._typed(v) for v in operands
        ]
        if any(self.names.get(inner, _WAITING) is not _WAITING for inner in inside):
            return self.fill(target, node)  # An operand has needed some of them, too.

        def is_needed_later(inner: Node) -> bool:
            if inner.op == "when" or (inner.op in _CHEAP and members.isdisjoint(inner.args)):
                return False
            return inner in self.roots or not members.issuperset(self.users.get(inner, ()))

        has_branches = any(inner.op == "when" for inner in inside)
        kept = [] if has_branches else list(filter(is_needed_later, inside[:-1]))
        self.names |= {inner: self.allocate(node.shape) for inner in kept}
        turned = {
            operand: isinstance(block, Stored) and block.is_turned
            for operand, block in zip(operands, given, strict=True)
        }

        def write(code: Routine) -> None:
            Map(code, node.shape, [node, *kept], turned).write(len(inside))

        self.run(write, target, *[self.names[inner] for inner in kept], *given)
        return target

    def _typed(self, node: Node) -> tuple[str, str]:
        return self.kind(node), self.values([node])[0]

    def named(self, node: Node) -> Any:
        if node.op == "select" and self._is_choice_of_address(node):
            condition, chosen, other = node.args
            return self._chosen(
                self.values([condition])[0], self.stored(chosen), self.stored(other)
            )
        if not _is_entrywise(node):
            return super().named(node)
        is_for_a_loop = any(_depth(user) > _depth(node) for user in self.users.get(node, ()))
        if is_for_a_loop and node.op != "when":
            return self.fill(self.allocate(node.shape), node)
        return _WAITING

    def _is_choice_of_address(self, node: Node) -> bool:
        return (
            bool(node.shape)
            and not node.args[0].shape
            and all(
                arg.shape == node.shape and isinstance(self.names.get(arg), Stored)
                for arg in node.args[1:]
            )
        )

    def _chosen(self, condition: str, chosen: Stored, other: Stored) -> Stored:
        address = self.emit(f"select i1 {condition}, ptr {chosen.address}, ptr {other.address}")
        return Stored(address, chosen.buffers | other.buffers)

    def operation(self, node: Node, args: Names) -> Any:
        if isinstance(node.detail, BlockOperation):
            return getattr(self, f"_write_{node.op}")(node)
        return super().operation(node, args)

    def _write_transposed(self, node: Node) -> Stored:
        block = self.stored(node.args[0], may_be_turned=True)
        return block if min(node.shape) == 1 else block._replace(is_turned=not block.is_turned)

    def _past_entries(self, block: Stored, shape: Shape, place: tuple[int, int]) -> str:
        distance = sum(k * step for k, step in zip(place, self._steps(block, shape), strict=True))
        return self.emit(f"getelementptr double, ptr {self.address(block)}, i64 {distance}")

    def _steps(self, block: Stored, shape: Shape) -> tuple[int, int]:
        return steps_of(shape[::-1])[::-1] if block.is_turned else steps_of(shape)

    def _write_entry(self, node: Node) -> str:
        source = node.args[0]
        block = self.stored(source, may_be_turned=True)
        address = self._past_entries(block, source.shape, node.detail.place)
        return self.emit(f"load double, ptr {address}")

    def _cleared(self, shape: Shape) -> Stored:
        self.run(partial(routines.clear, entries=room_for(shape)), block := self.allocate(shape))
        return block

    def _write_stacked(self, node: Node) -> Stored:
        vectors: dict[int, str] = {}
        kind, (down, across) = doubles(VECTOR), steps_of(node.shape)
        for (row, column), value in zip(node.detail.places, self.values(node.args), strict=True):
            index, lane = divmod(row * down + column * across, VECTOR)
            vector = vectors.get(index, ZERO)
            vectors[index] = self.emit(f"insertelement {kind} {vector}, double {value}, i32 {lane}")
        is_full = len(node.args) == node.shape[0] * node.shape[1]
        block = self.allocate(node.shape) if is_full else self._cleared(node.shape)
        for index, vector in vectors.items():
            address = self.emit(f"getelementptr {kind}, ptr {self.address(block)}, i64 {index}")
            self.lines.append(f"store {kind} {vector}, ptr {address}, align 8")
        return block

    def copy(self, shape: Shape, block: Stored, array: str, lies: Strided, how: str) -> None:
        """Into the `block` if `how` is "padding", and else out of it, into the `array`."""
        rows, columns = shape
        if columns == 1:
            rows, columns, lies = 1, rows, Strided(0, lies.row, lies.kind)
        sides = [(Strided(padded(columns), 1), block), (lies, ("ptr", array))]
        (to, target), (source, origin) = sides if how == "padding" else sides[::-1]
        write = partial(routines.copy, shape=(rows, columns), to=to, source=source, how=how)
        self.run(write, target, origin)  # type: ignore[arg-type]

    def _copy_region(self, whole: Stored, region: Region, part: Stored, how: str) -> None:
        down, across = self._steps(whole, region.whole)
        lies = Strided(0, down + across) if region.is_diagonal else Strided(down, across)
        corner = self._past_entries(whole, region.whole, region.start)
        self.copy(region.shape, part, corner, lies, how)
        self.address(whole)

    def _write_part(self, node: Node) -> Stored:
        whole, block = self.stored(node.args[0], may_be_turned=True), self.allocate(node.shape)
        self._copy_region(whole, node.detail.region, block, "padding")
        return block

    def _write_placed(self, node: Node) -> Stored:
        region = node.detail.region
        part, whole = self.stored(node.args[0], region.shape), self._cleared(node.shape)
        self._copy_region(whole, region, part, "exactly")
        return whole

    def _write_eliminated(self, node: Node) -> Stored:
        size, columns = node.detail.size, node.detail.columns
        regions = [((0, 0), (size, size)), ((0, padded(size)), (size, columns))]
        parts = [
            self.stored(arg, shape) for arg, (_, shape) in zip(node.args, regions, strict=False)
        ]
        table = self._cleared(node.shape)
        for part, (start, shape) in zip(parts, regions, strict=False):
            self._copy_region(table, Region(node.shape, start, shape), part, "exactly")
        self.run(partial(routines.eliminate, sizes=node.detail), table)
        return table

    def _write_nonzeros(self, node: Node) -> Stored:
        shape = node.detail.rows, node.detail.columns
        matrix, found = self.stored(node.args[0], shape, True), self.allocate(node.shape)
        steps = self._steps(matrix, shape)
        self.run(partial(routines.list_nonzeros, sizes=node.detail, steps=steps), found, matrix)
        return found

    def _dense_product(self, result: Stored, sizes: Product, a: Node, b: Node) -> None:
        rows, inner, columns = sizes.rows, sizes.inner, sizes.columns
        if columns == 1 and rows > 1:  # A column lies as a row does.
            self._dense_product(result, Product(1, inner, rows), transposed(b), transposed(a))
            return
        right = self.stored(b, (inner, columns), may_be_turned=rows <= VECTOR)
        if right.is_turned or columns == 1:
            left = self.stored(a, (rows, inner))
            self.run(partial(routines.product_by_dots, sizes=sizes), result, left, right)
        else:
            left = self.stored(a, (rows, inner), may_be_turned=True)
            steps = self._steps(left, (rows, inner))
            self.run(
                partial(routines.product_by_rows, sizes=sizes, left=steps), result, left, right
            )

    def _write_product(self, node: Node) -> Stored:
        (a, b, *listed), sizes, result = node.args, node.detail, self.allocate(node.shape)
        if not listed:
            self._dense_product(result, sizes, a, b)
            return result
        nonzeros, right = self.stored(listed[0]), self.stored(b, (sizes.inner, sizes.columns))
        end = self._past_entries(nonzeros, listed[0].shape, (0, sizes.rows))
        count, most = self.emit(f"load i64, ptr {end}"), Nonzeros(sizes.rows, sizes.inner).most

        def sparse() -> Names:
            self.run(partial(routines.sparse_product, sizes=sizes), result, nonzeros, right)
            return []

        def dense() -> Names:
            with self.forgetting():
                self._dense_product(result, sizes, a, b)
            return []

        self.either(self.emit(f"icmp sle i64 {count}, {most}"), [], sparse, dense)
        return result

    def kind(self, node: Node) -> str:
        return "ptr" if node.shape else super().kind(node)

    def cycle(
        self, kinds: Names, first: Names, body: Callable[[Names], tuple[Names, str]]
    ) -> Names:
        start = len(self.lines)
        found = super().cycle(kinds, first, body)
        self.scratch.note_loop(start, len(self.lines))
        return found

    def branch(self, condition: str, chosen: Sequence[Node], other: Sequence[Node]) -> list[Any]:
        if not any(node.shape for node in chosen):
            return super().branch(condition, chosen, other)
        buffers = [frozenset[int]() for _ in chosen]

        def side(nodes: Sequence[Node]) -> Names:
            with self.forgetting():
                found = self.values(nodes)
                for k, node in enumerate(nodes):
                    if node.shape:
                        block = self.stored(node)
                        found[k], buffers[k] = self.address(block), buffers[k] | block.buffers
            return found

        kinds = list(map(self.kind, chosen))
        names = self.either(condition, kinds, partial(side, chosen), partial(side, other))
        return [
            Stored(name, used) if used else name for name, used in zip(names, buffers, strict=True)
        ]

    def carrying(
        self, variables: Sequence[Node], first: Sequence[Node], step: Step, repeat: Repeat
    ) -> list[Any]:
        """A block that is carried has two buffers, which take turns."""
        places = [k for k, node in enumerate(variables) if node.shape]
        if not places:
            return super().carrying(variables, first, step, repeat)
        names, spares, buffers = self.values(first), [], {}
        for k in places:
            shape = variables[k].shape
            current = self.fill(self.allocate(shape), graph.spread(first[k], shape))
            spares.append(self.address(spare := self.allocate(shape)))
            names[k], buffers[k] = current.address, current.buffers | spare.buffers

        def with_blocks(addresses: Names) -> list[Any]:
            current = enumerate(addresses[: len(variables)])
            return [Stored(name, buffers[k]) if k in buffers else name for k, name in current]

        def body(addresses: Names) -> Names:
            with self.forgetting():
                following = step(with_blocks(addresses))
                found = self.values(following)
                for k, spare in zip(places, addresses[len(variables) :], strict=True):
                    node = graph.spread(following[k], variables[k].shape)
                    found[k] = self.fill(Stored(spare, buffers[k]), node).address
            freed = [addresses[k] for k in places]
            return [*found[: len(variables)], *freed, *found[len(variables) :]]

        kinds = [*variables, *[variables[k] for k in places]]
        return with_blocks(repeat(kinds, names + spares, body))
