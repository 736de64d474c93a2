"""A family's formulas as machine code, which the kernels call by address.

Each is a C function of (s, y, first shape, address of the further shapes, address of the answers).
What `densities.formulas` does not state is derived here.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from torchbellman.compiler import graph
from torchbellman.compiler.cpu import instructions, machine_code
from torchbellman.compiler.functions import SIMPLER, decay
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import Node
from torchbellman.compiler.tracing import unrolling
from torchbellman.engines.fused import hermite
from torchbellman.engines.fused.tiled import slots
from torchbellman.models.densities.formulas import FISHER, FORMULAS, SCORE, THIRD, VALUE

_PARAMETERS = "double %s, double %y, double %first, ptr %rest, ptr %out"


class _Writer(instructions.Arithmetic):
    """With more than one lane, the signals come first among the answers."""

    def place(self, array: str, entry: int) -> str:
        return self.emit(f"getelementptr double, ptr %{array}, i64 {entry}")

    def load(self, node: Node) -> str:
        name, entry = node.detail
        if name == "s" and self.width > 1:
            return self.emit(f"load {self.real}, ptr %out, align 8")
        value = (
            self.emit(f"load double, ptr {self.place(name, entry)}")
            if name == "rest"
            else f"%{name}"
        )
        return self.splat("double", value)

    def text(self, answers: Sequence[Node]) -> str:
        for k, value in enumerate(self.values(answers), self.width > 1):
            self.lines.append(
                f"store {self.real} {value}, ptr {self.place('out', k * self.width)}, align 8"
            )
        return self.function(_PARAMETERS)


class _SumsWriter(_Writer):
    """Its lanes are Hermite's nodes, and its answers are rows as long. The first two rows take a
    value for each node and the third their sums; the fourth holds further arguments."""

    def load(self, node: Node) -> str:
        name, entry = node.detail
        if name == "rule":
            values = (hermite.GAPS, hermite.WIDTHS)[entry]
            return f"<{', '.join(f'double {instructions.in_full(value)}' for value in values)}>"
        if name == "given":
            return self.splat(
                "double", self.emit(f"load double, ptr {self.place('out', 3 * self.width + entry)}")
            )
        return self.splat("double", "%s") if name == "s" else super().load(node)

    def text(self, answers: Sequence[Node]) -> str:
        for k, value in enumerate(self.values(answers)):
            kind, place = self.real, k * self.width
            if k >= 2:
                kind, place = "double", 2 * self.width + k - 2
                value = self._total(value)
            self.lines.append(f"store {kind} {value}, ptr {self.place('out', place)}, align 8")
        return self.function(_PARAMETERS)

    def _total(self, value: str) -> str:
        for half in (8, 4, 2, 1):
            picks = ", ".join(f"i32 {lane ^ half}" for lane in range(self.width))
            mask = f"{self.vector('i32')} <{picks}>"
            other = self.emit(f"shufflevector {self.real} {value}, {self.real} poison, {mask}")
            value = self.emit(f"fadd {self.real} {value}, {other}")
        return self.emit(f"extractelement {self.real} {value}, i32 0")


def _sums(terms_at: Callable[[Node], list[Node]]) -> list[Node]:
    """The gaps and weights of `kernels.tilting`, and the terms of its sums."""
    move, sd, lean, bend, power, value, score, second = unrolling.loads("given", (8,), 0)
    offset, width = unrolling.loads("rule", (2,), 0) * sd
    gap = move + offset
    terms = terms_at(gap)
    powers = [width * decay(power * terms[VALUE] - value - gap * (lean + gap * bend))]
    for _ in range(4):
        powers.append(powers[-1] * gap)
    left = power * terms[SCORE] - score - second * gap
    return [gap, powers[0], *powers, *[each * left for each in powers[:4]]]


def _answers(name: str, shapes: int, what: int) -> list[Node]:
    formula, sizes = FORMULAS[name], {"s": 1, "y": 1, "first": 1, "rest": shapes}
    s, *data = [unrolling.loads(key, (size,), 0) for key, size in sizes.items()]

    def traced(function: Callable[..., Any], *given: graph.Nodes) -> list[Node]:
        with unrolling.unrolling():
            found = function(*map(unrolling.lifted, given))
            parts = found if isinstance(found, tuple) else [found]
            return [unrolling.nodes_of(part).item() for part in parts]

    if what in (slots.ASK_CONSTANT, slots.ASK_GUESS):
        return traced(formula.constant if what == slots.ASK_CONSTANT else formula.guess, *data)
    if what == slots.ASK_SUMS:
        return _sums(lambda gap: traced(formula.terms, s + gap, *data))
    terms = traced(formula.terms, s, *data)
    if what == slots.ASK_TERMS:
        return [*terms, *gradient(terms[THIRD], [*s]), *gradient(terms[FISHER], [*s])]
    if what == slots.ASK_NODES:
        return [terms[VALUE], terms[SCORE]]
    return gradient(terms[VALUE], [node for part in data for node in part])


@functools.cache
def compiled(name: str, shapes: int, what: int) -> int:
    """The address, for a formula with this many `shapes` after its first."""

    def make() -> int:
        answers = graph.rebuild(_answers(name, shapes, what), builders=SIMPLER)
        answers = graph.rebuild(
            answers, builders=instructions.builders(machine_code.host().has_fma)
        )
        writer = _Writer(slots.BLOCK if what >= slots.ASK_NODES else 1)
        writer = _SumsWriter(len(hermite.GAPS)) if what == slots.ASK_SUMS else writer
        return machine_code.compiled(writer.text(answers), optimised=True)

    return unrolling.apart(make)
