"""Writes a kernel in Triton's language. A program is one warp, with a series in each thread.

The kernel takes the numbers of series and steps, then each array and its strides over series and
time in entries, then `LANES`.
"""

import math
from collections.abc import Callable, Sequence

import torch

from torchbellman.compiler.graph import SERIES, TIME, Node
from torchbellman.compiler.kernels import Kernel, Store
from torchbellman.compiler.writer import Body, Names, Writer

_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "fmod": "{} % {}",
    "negative": "-{}",
    "absolute": "tl.abs({})",
    "less": "{} < {}",
    "at_most": "{} <= {}",
    "equal": "{} == {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "~{}",
    "select": "tl.where({}, {}, {})",
    **{name: f"tl.{name}({{}})" for name in ("exp", "log", "sqrt", "floor", "sin", "cos")},
}


class _TritonWriter(Writer):
    def __init__(self, kernel: Kernel, dtype: torch.dtype) -> None:
        super().__init__()
        self.real = "tl.float32" if dtype == torch.float32 else "tl.float64"
        self.largest = torch.finfo(dtype).max
        self.arrays, self.depth = kernel.inputs | kernel.outputs, 1
        self.inputs = kernel.inputs
        self.fetched: dict[str, Names] = {}
        self.numbers = {name: k for k, name in enumerate(self.arrays)}

    def say(self, line: str) -> None:
        self.lines.append("    " * self.depth + line)

    def emit(self, expression: str) -> str:
        self.say(f"{(name := self.fresh())} = {expression}")
        return name

    def assign(self, names: Names, values: Names) -> None:
        if names:
            self.say(f"{', '.join(names)} = {', '.join(values)}")

    def _row(self, name: str) -> str:
        return f"{'row' if self.arrays[name].scope & TIME else 'start'}{self.numbers[name]}"

    def _block(self, name: str) -> tuple[int, str, str]:
        """All entries of every lane, padded to a power of two: that, their addresses and a mask.

        Triton's time grows with each load or store of a block, times the square of the kernel.
        """
        array, count = self.arrays[name], math.prod(self.arrays[name].shape)
        size = max(1 << (count - 1).bit_length(), 2)
        entry = self.emit(f"tl.arange(0, {size})[None, :]")
        address = f"{self._row(name)}[:, None] + {entry}{' * LANES' * (array.kind == 'tape')}"
        return size, address, f"{entry} < {count}"

    def _fetch(self, by_step: bool) -> None:
        """What differs between lanes is loaded whole, and taken apart."""

        def taken_apart(block: str, size: int) -> Names:
            if size == 1:
                return [block]
            even, odd = self.fresh(), self.fresh()
            pairs = block if size == 2 else f"tl.reshape({block}, [LANES, {size // 2}, 2])"
            self.say(f"{even}, {odd} = tl.split({pairs})")
            halves = zip(taken_apart(even, size // 2), taken_apart(odd, size // 2), strict=True)
            return [name for pair in halves for name in pair]

        for name, array in self.inputs.items():
            if array.scope == SERIES | TIME * by_step:
                size, address, mask = self._block(name)
                block = self.emit(f"tl.load({address}, {mask}).to({self.real})")
                self.fetched[name] = taken_apart(block, size)

    def _put_together(self, entries: Names) -> str:
        if len(entries) == 1:
            return entries[0]
        pairs = f"tl.join({self._put_together(entries[::2])}, {self._put_together(entries[1::2])})"
        return self.emit(f"tl.reshape({pairs}, [LANES, {len(entries)}])")

    def operation(self, node: Node, args: Names) -> str:
        if node.op in _FORMS:
            return self.emit(_FORMS[node.op].format(*args))
        if node.op == "rounded":
            return self.emit(
                f"{args[0]}.to(tl.float32).to({self.real})" if node.detail else args[0]
            )
        if node.op == "load":
            name, entry = node.detail
            if name in self.fetched:
                return self.fetched[name][entry]
            value = f"tl.load({self._row(name)} + {entry}).to({self.real})"
        elif node.op == "time":
            value = f"time.to({self.real})"
        elif node.is_flag:
            return self.emit("lane >= 0" if node.detail else "lane < 0")
        else:  # A bare number would be rounded to float32.
            number = max(-self.largest, min(node.detail, self.largest))
            value = repr(number) if math.isfinite(node.detail) else f'float("{node.detail}")'
        return self.emit(f"tl.full([LANES], {value}, {self.real})")

    def store_all(self, stores: Sequence[Store], values: Names) -> None:
        blocks: dict[str, dict[int, str]] = {}
        for (name, entry, node), value in zip(stores, values, strict=True):
            value = self.emit(f"{value}.to({self.real})") if node.is_flag else value
            if self.arrays[name].kind == "summed":  # Each program comes to its own copy once.
                total = f"tl.sum(tl.where(is_real, {value}, 0.0), 0)"
                self.say(f"tl.store({self._row(name)} + {entry}, {total})")
            else:
                blocks.setdefault(name, {})[entry] = value
        for name, placed in blocks.items():
            (size, address, mask), zero = (
                self._block(name),
                self.emit(f"tl.zeros([LANES], {self.real})"),
            )
            block = self._put_together([placed.get(entry, zero) for entry in range(size)])
            mask = mask if self.arrays[name].kind == "tape" else f"({mask}) & is_real[:, None]"
            self.say(f"tl.store({address}, {block}, {mask})")

    def loop(self, kinds: Sequence[Node], first: Names, body: Body) -> Names:
        outer, names = self.active, [self.emit(value) for value in first]
        self.active = active = self.emit(outer or "lane >= 0")
        self.say(f"while tl.max({active}.to(tl.int32), 0) > 0:")
        self.depth += 1
        *following, again = body(names)
        kept = [
            f"tl.where({active}, {new}, {old})" for new, old in zip(following, names, strict=True)
        ]
        self.assign([*names, active], [*kept, f"{active} & {again}"])
        self.depth, self.active = self.depth - 1, outer
        return names

    def masked_branch(
        self, condition: str, kinds: Sequence[Node], other: Names, chosen: Callable[[], Names]
    ) -> Names:
        outer, names = self.active, [self.emit(value) for value in other]
        self.active = active = self.emit(f"{outer} & {condition}") if outer else condition
        self.say(f"if tl.max({active}.to(tl.int32), 0) > 0:")
        self.depth += 1
        pairs = zip(chosen(), names, strict=True)
        self.assign(names, [f"tl.where({active}, {new}, {old})" for new, old in pairs])
        self.depth, self.active = self.depth - 1, outer
        return names

    def over_time(self, backwards: bool, kinds: Sequence[Node], first: Names, step: Body) -> Names:
        names = [self.emit(value) for value in first]
        self.say("count = 0 * group")
        self.say("while count < steps:")
        self.depth += 1
        self.say(f"time = {'steps - 1 - count' if backwards else 'count'}")
        for k, array in enumerate(self.arrays.values()):
            if array.scope & TIME:
                self.say(f"row{k} = start{k} + time * along{k}")
        self._fetch(by_step=True)
        self.assign([*names, "count"], [*step(names), "count + 1"])
        self.depth -= 1
        return names

    def text(self, kernel: Kernel) -> str:
        self.say("group, lane = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)")
        self.say("is_real = group * LANES + lane < batch")
        self.say("series = tl.minimum(group * LANES + lane, batch - 1)")
        for k, array in enumerate(self.arrays.values()):
            plain = f"series * across{k}" if array.scope & SERIES else "0"
            starts = {
                "plain": plain,
                "summed": f"group * across{k}",
                "tape": f"group * across{k} + lane",
            }
            self.say(f"start{k} = array{k} + ({starts[array.kind]})")
        self._fetch(by_step=False)
        self.write(kernel)
        arrays = "".join(f"array{k}, across{k}, along{k}, " for k in range(len(self.arrays)))
        return "\n".join(
            [f"def kernel(batch, steps, {arrays}LANES: tl.constexpr):", *self.lines, ""]
        )


def text_of(kernel: Kernel, dtype: torch.dtype = torch.float64) -> str:
    """`dtype` is that of its arithmetic."""
    return _TritonWriter(kernel, dtype).text(kernel)
