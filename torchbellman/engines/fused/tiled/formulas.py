"""A family's formulas as machine code, which the kernels call by address.

Each is a C function of (s, y, first shape, address of the further shapes, address of the answers).
What `densities.formulas` does not state is derived here.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from torchbellman.compiler import graph
from torchbellman.compiler.cpu import instructions, machine_code
from torchbellman.compiler.functions import SIMPLER
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import Node
from torchbellman.compiler.tracing import unrolling
from torchbellman.engines.fused.tiled import slots
from torchbellman.models.densities.formulas import FISHER, FORMULAS, SCORE, THIRD, VALUE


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
        return self.function("double %s, double %y, double %first, ptr %rest, ptr %out")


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
        width = slots.BLOCK if what >= slots.ASK_NODES else 1
        return machine_code.compiled(_Writer(width).text(answers), optimised=True)

    return unrolling.apart(make)
