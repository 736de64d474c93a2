"""Writes a kernel in LLVM's language: the loops over series and time, and the way to its arrays.

The kernel takes one table of integers: `HEADER`, then each array's address and its strides over
series and time in bytes. Any number of threads may call it; each takes shares until none is left.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchbellman.compiler.cpu.block_text import BlockWriter
from torchbellman.compiler.cpu.routines import Strided
from torchbellman.compiler.graph import SERIES, TIME, Node
from torchbellman.compiler.kernels import GRADIENT, Array, Kernel, Store
from torchbellman.compiler.recursion import COMMON
from torchbellman.compiler.writer import Body, Names

HEADER = ("taken", "shares", "batch", "steps", "common steps", "order", "scratch")
TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "i64",
    torch.int32: "i32",
    torch.bool: "i8",
}
# Registers hold this many numbers that all lanes share. Any more are set aside in memory.
_MOST_SHARED = 20
_NO_NUMBERS = ("constant", "loop", "when")


class _KernelWriter(BlockWriter):
    def __init__(self, kernel: Kernel, width: int) -> None:
        super().__init__(width, kernel.roots())
        self.arrays = kernel.inputs | kernel.outputs
        self.fields = [self._field(k) for k in range(len(HEADER) + 3 * len(self.arrays))]
        # For each array, the address of the current entries, and each lane's distance from it.
        self.rows: dict[str, str] = {}
        self.offsets: dict[str, str] = {}
        self.aside: dict[Node, str] = {}
        self.time = self.is_real = ""

    def _field(self, index: int) -> str:
        return self.emit(f"load i64, ptr {self._past('%table', str(8 * index))}")

    def _past(self, address: str, distance: str) -> str:
        return self.emit(f"getelementptr i8, ptr {address}, i64 {distance}")

    def _series(self, group: str) -> str:
        """Lanes past the end repeat the last series."""
        if self.width == 1:
            return group
        whole, (_, _, batch, _, _, order, _) = self.whole, self.fields[: len(HEADER)]
        start = self.splat("i64", self.emit(f"mul i64 {group}, {self.width}"))
        lanes = ", ".join(f"i64 {lane}" for lane in range(self.width))
        places = self.emit(f"add {whole} {start}, <{lanes}>")
        last = self.splat("i64", self.emit(f"sub i64 {batch}, 1"))
        self.is_real = self.emit(f"icmp sle {whole} {places}, {last}")
        places = self.emit(f"select {self.flag} {self.is_real}, {whole} {places}, {whole} {last}")
        table = self.emit(f"inttoptr i64 {order} to ptr")
        addresses = self.emit(f"getelementptr i64, ptr {table}, {whole} {places}")
        is_sorted = self.splat("i1", self.emit(f"icmp ne i64 {order}, 0"))
        return self._gather("i64", addresses, is_sorted, places)

    def _suffix(self, kind: str) -> str:
        short = {"double": "f64", "float": "f32"}.get(kind, kind)
        return f"v{self.width}{short}.v{self.width}p0"

    def _gather(self, kind: str, addresses: str, mask: str, other: str) -> str:
        args = (self.vector("ptr"), addresses), ("i32", "1"), (self.flag, mask)
        wide = self.vector(kind)
        return self.call(wide, f"llvm.masked.gather.{self._suffix(kind)}", *args, (wide, other))

    def _locate(self, share: str, group: str) -> None:
        series = self._series(group)
        for k, (name, array) in enumerate(self.arrays.items()):
            address, stride, _ = self.fields[len(HEADER) + 3 * k :][:3]
            row = self.emit(f"inttoptr i64 {address} to ptr")
            if array.kind == "plain" and array.scope & SERIES and self.width > 1:
                strides = self.splat("i64", stride)
                self.offsets[name] = self.emit(f"mul {self.whole} {series}, {strides}")
            elif array.kind != "plain" or array.scope & SERIES:
                index = share if array.kind == "summed" else group
                row = self._past(row, self.emit(f"mul i64 {index}, {stride}"))
            self.rows[name] = row

    def _entry(self, name: str, entry: int) -> tuple[Array, str, str]:
        array = self.arrays[name]
        size = array.dtype.itemsize * (self.width if array.kind == "tape" else 1)
        address = self._past(self.rows[name], str(entry * size))
        if name in self.offsets:
            address = self.emit(
                f"getelementptr i8, ptr {address}, {self.whole} {self.offsets[name]}"
            )
        return array, TYPES[array.dtype], address

    def load(self, node: Node) -> Any:
        if node.op == "time":
            return self.splat("double", self.emit(f"sitofp i64 {self.time} to double"))
        array, kind, address = self._entry(*node.detail)
        if node.shape:
            block = self.allocate(node.shape)
            self.copy(node.shape, block, address, Strided(node.shape[1], 1, kind), "padding")
            return block
        if array.kind == "tape":
            return self.emit(f"load {self.real}, ptr {address}, align 8")
        if node.detail[0] in self.offsets:
            value = self._gather(kind, address, self.literal("i1", "true"), "zeroinitializer")
        else:
            value = self.splat(kind, self.emit(f"load {kind}, ptr {address}, align 1"))
        if kind == "double":
            return value
        widen = "fpext" if kind == "float" else "sitofp"
        return self.emit(f"{widen} {self.vector(kind)} {value} to {self.real}")

    def store_all(self, stores: Sequence[Store], values: Names) -> None:
        sums: dict[str, dict[int, str]] = {}
        for (name, entry, node), value in zip(stores, values, strict=True):
            if node.shape:
                self._store_block(name, entry, node)
                continue
            value = (
                self.emit(f"uitofp {self.flag} {value} to {self.real}") if node.is_flag else value
            )
            if self.arrays[name].kind == "summed":
                sums.setdefault(name, {})[entry] = value
            else:
                self._store(name, entry, value)
        for name, terms in sums.items():
            size = math.prod(self.arrays[name].shape)
            for start in sorted({entry - entry % self.width for entry in terms}):
                self._add(
                    name, start, [terms.get(k) for k in range(start, min(start + self.width, size))]
                )

    def _store_block(self, name: str, entry: int, node: Node) -> None:
        array, kind, address = self._entry(name, entry)
        how = "adding" if array.kind == "summed" else "exactly"
        self.copy(node.shape, self.stored(node), address, Strided(node.shape[1], 1, kind), how)

    def _store(self, name: str, entry: int, value: str) -> None:
        _, kind, address = self._entry(name, entry)
        wide = self.vector(kind)
        if kind != "double":
            value = self.emit(
                f"{'fptrunc' if kind == 'float' else 'fptosi'} {self.real} {value} to {wide}"
            )
        if name in self.offsets:
            args = (wide, value), (self.vector("ptr"), address), ("i32", "1")
            everywhere = self.flag, self.literal("i1", "true")
            self.call("void", f"llvm.masked.scatter.{self._suffix(kind)}", *args, everywhere)
        else:
            self.lines.append(f"store {wide} {value}, ptr {address}, align 1")

    def _shuffle(self, a: str, b: str, picks: range) -> str:
        mask = f"<{len(picks)} x i32> <{', '.join(f'i32 {pick}' for pick in picks)}>"
        return self.emit(f"shufflevector {self.real} {a}, {self.real} {b}, {mask}")

    def _add(self, name: str, start: int, terms: list[str | None]) -> None:
        """Add each term's sum over the lanes to its entry. Pairing them off takes few shuffles."""
        real, width, zero = self.real, self.width, "zeroinitializer"
        total, kind = terms[0], real
        if width > 1:
            rows = [
                self.emit(f"select {self.flag} {self.is_real}, {real} {v}, {real} {zero}")
                if v
                else zero
                for v in terms
            ]
            rows += [zero] * (width - len(rows))
            while len(rows) > 1:
                pairs, rows = zip(rows[::2], rows[1::2], strict=True), []
                for pair in pairs:
                    even, odd = [self._shuffle(*pair, range(k, 2 * width, 2)) for k in (0, 1)]
                    rows.append(self.emit(f"fadd {real} {even}, {odd}"))
            total, kind = (
                self._shuffle(rows[0], zero, range(len(terms))),
                f"<{len(terms)} x double>",
            )
        address = self._entry(name, start)[2]
        before = self.emit(f"load {kind}, ptr {address}, align 8")
        self.lines.append(
            f"store {kind} {self.emit(f'fadd {kind} {before}, {total}')}, ptr {address}, align 8"
        )

    def _set_aside(self) -> None:
        """What all lanes share would crowd the cache as vectors, so each use reads one number."""
        shared = [
            v for v in self.names if not v.scope and not v.is_flag and v.op not in _NO_NUMBERS
        ]
        if self.width > 1 and len(shared) > _MOST_SHARED:
            self.lines[0] += f"\n%shared = alloca double, i64 {len(shared)}"
            for place, node in enumerate(shared):
                self.aside[node] = str(8 * place)
                value = self.emit(f"extractelement {self.real} {self.names[node]}, i32 0")
                self.lines.append(
                    f"store double {value}, ptr {self._past('%shared', str(8 * place))}"
                )

    def operation(self, node: Node, args: Names) -> str:
        for k, arg in enumerate(node.args if self.aside else ()):
            if arg in self.aside:
                address = self._past("%shared", self.aside[arg])
                args[k] = self.splat("double", self.emit(f"load volatile double, ptr {address}"))
        return super().operation(node, args)

    def _common_time(self) -> str:
        """A common part that has settled stops early, and its last step serves all later ones."""
        last = self.emit(f"sub i64 {self.fields[HEADER.index('common steps')]}, 1")
        return self.call("i64", "llvm.smin.i64", ("i64", self.time), ("i64", last))

    def over_time(self, backwards: bool, kinds: Sequence[Node], first: Names, step: Body) -> Names:
        self._set_aside()
        steps, rows = self.fields[HEADER.index("steps")], dict(self.rows)

        def body(names: Names) -> tuple[Names, str]:
            count = self.emit(f"add i64 {names[0]}, 1")
            self.time = self.emit(f"sub i64 {steps}, {count}") if backwards else names[0]
            for k, (name, array) in enumerate(self.arrays.items()):
                if array.scope & TIME:
                    time = self._common_time() if name in (COMMON, GRADIENT + COMMON) else self.time
                    distance = self.emit(f"mul i64 {time}, {self.fields[len(HEADER) + 3 * k + 2]}")
                    self.rows[name] = self._past(rows[name], distance)
            return [count, *step(names[1:])], self.emit(f"icmp slt i64 {count}, {steps}")

        return self.cycle(["i64", *map(self.kind, kinds)], ["0", *first], body)[1:]

    def text(self, kernel: Kernel) -> tuple[str, int]:
        _, shares, batch = self.fields[:3]
        self.enter("take")
        share = self.emit("atomicrmw add ptr %table, i64 1 monotonic")
        is_left = self.emit(f"icmp slt i64 {share}, {shares}")
        self.enter("work", f"br i1 {is_left}, label %work, label %done")
        where_buffers_go = len(self.lines) - 1

        def group(names: Names) -> tuple[Names, str]:
            self._locate(share, names[0])
            self.write(kernel)
            following = self.emit(f"add i64 {names[0]}, {shares}")
            start = self.emit(f"mul i64 {following}, {self.width}")
            return [following], self.emit(f"icmp slt i64 {start}, {batch}")

        self.cycle(["i64"], [share], group)
        self.enter("done", "br label %take")
        written, self.lines = self.lines, []
        scratch_bytes = self._name_buffers(share)
        written[where_buffers_go + 1 : where_buffers_go + 1] = self.lines
        self.lines = written
        return "\n".join([self.function("ptr %table"), *self.definitions()]), scratch_bytes

    def _name_buffers(self, share: str) -> int:
        """Each share has scratch memory of its own, of the size that is returned."""
        offsets, entries = self.scratch.offsets()
        if offsets:
            scratch = self.emit(f"inttoptr i64 {self.fields[HEADER.index('scratch')]} to ptr")
            start = self._past(scratch, self.emit(f"mul i64 {share}, {8 * entries}"))
            for buffer, offset in offsets.items():
                name = self.scratch.name(buffer)
                self.lines.append(f"{name} = getelementptr double, ptr {start}, i64 {offset}")
        return 8 * entries


def text_of(kernel: Kernel, width: int) -> tuple[str, int]:
    """Also the bytes of scratch memory that each share needs.

    There must be at least one step, and no more shares than groups of lanes.
    """
    return _KernelWriter(kernel, width).text(kernel)
