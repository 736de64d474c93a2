"""Writes a graph's arithmetic in LLVM's language, for vector registers of any width.

No rounding is left to LLVM, so every width and every level of optimisation gives the same bits.
"""

import math
import struct
from collections.abc import Callable, Sequence

from numpy.polynomial import Chebyshev, Polynomial

from torchbellman.compiler import graph
from torchbellman.compiler.functions import horner, polynomial
from torchbellman.compiler.graph import Builders, Node, make, select
from torchbellman.compiler.kernels import Store
from torchbellman.compiler.writer import Body, Names, Writer

_INSTRUCTIONS = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "fmod": "frem",
    "negative": "fneg",
    "less": "fcmp olt",
    "at_most": "fcmp ole",
    "equal": "fcmp oeq",
    "and": "and",
    "or": "or",
}
# LLVM's time grows with the square of a block's length.
_LONGEST_BLOCK = 300
# The logarithm of two in two parts, the first so short that its multiples are exact.
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
# Of 2 (exp(x) - 1 - x) / x^2 within half of that. Chebyshev's economy saves two of Taylor's terms.
_EXP_SERIES = (
    Polynomial([2 / math.factorial(k) for k in range(2, 16)])
    .convert((-0.35, 0.35), Chebyshev)
    .truncate(10)
    .convert(kind=Polynomial)
    .coef.tolist()
)


def _bits(value: float) -> int:
    return struct.unpack("<Q", struct.pack("<d", value))[0]


def in_full(value: float) -> str:
    """A number as LLVM reads it without rounding."""
    return f"0x{_bits(value):016X}"


def _exp(x: Node) -> Node:
    shift = 1.5 * 2**52 + 1022  # Rounds to a whole k, and leaves the exponent of 2^(k - 1).
    capped = select(x > 710, 710.0, x)
    rounded = capped * (1 / math.log(2)) + shift
    rest = capped - (rounded - shift) * _LOG_2[0] - (rounded - shift) * _LOG_2[1]
    even, odd = [horner(rest * rest, _EXP_SERIES[k::2]) for k in (0, 1)]
    value = 2 + (2 * rest + rest * rest * (even + rest * odd))
    return select(x < -707.7, 0.0, value * make("power_of_two", rounded))


def _log(x: Node) -> Node:
    is_tiny = x < 2.0**-1022
    normal = select(is_tiny, x * 2.0**54, x)
    power = make("exponent", normal) - select(is_tiny, 2.0**52 + 1078, 2.0**52 + 1024)
    excess = make("mantissa", normal) - 1
    ratio = excess / (2 + excess)
    series = ratio * ratio * polynomial(ratio * ratio, [2 / k for k in range(3, 23, 2)])
    value = power * _LOG_2[0] + (excess - (ratio * (excess - series) - power * _LOG_2[1]))
    edge = select(x > 0, x, select(graph.equal(x, 0), -math.inf, math.nan))
    return select((x > 0) & (x < math.inf), value, edge)


def _fused(combine: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    """The younger product of a sum is the one more likely to be waited for."""

    def build(a: Node, b: Node) -> Node:
        node = combine(a, b)
        if node.op not in ("add", "subtract"):
            return node
        (a, b), sign = node.args, 1 if node.op == "add" else -1
        if b.op == "multiply":
            return make("fma", graph.multiply(sign, b.args[0]), b.args[1], a)
        return make("fma", *a.args, graph.multiply(sign, b)) if a.op == "multiply" else node

    return build


def builders(has_fma: bool) -> Builders:
    """They leave only what a processor has instructions for."""
    sums = {"add": _fused(graph.add), "subtract": _fused(graph.subtract)} if has_fma else {}

    def in_sums(function: Callable[[Node], Node]) -> Callable[[Node], Node]:
        return lambda x: graph.rebuild([function(x)], {x: x} | {v: v for v in x.args}, sums)[0]

    return {**sums, "exp": in_sums(_exp), "log": in_sums(_log)}


class Arithmetic(Writer):
    """All but the way to the arrays."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width, self.block, self.block_start = width, "entry", 0
        self.real, self.flag, self.whole = map(self.vector, ("double", "i1", "i64"))
        self.declared: set[str] = set()

    def vector(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    def literal(self, kind: str, value: object) -> str:
        return str(value) if self.width == 1 else f"splat ({kind} {value})"

    def kind(self, node: Node) -> str:
        return self.flag if node.is_flag else self.real

    def emit(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, result: str, name: str, *args: tuple[str, str]) -> str:
        self.declared.add(f"declare {result} @{name}({', '.join(kind for kind, _ in args)})")
        instruction = f"call {result} @{name}({', '.join(map(' '.join, args))})"
        if result != "void":
            return self.emit(instruction)
        self.lines.append(instruction)
        return ""

    def splat(self, kind: str, value: str) -> str:
        if self.width == 1:
            return value
        wide, picks = self.vector(kind), self.vector("i32")
        one = self.emit(f"insertelement {wide} poison, {kind} {value}, i32 0")
        return self.emit(f"shufflevector {wide} {one}, {wide} poison, {picks} zeroinitializer")

    def operation(self, node: Node, args: Names) -> str:
        op, real, whole = node.op, self.real, self.whole
        if len(self.lines) > self.block_start + _LONGEST_BLOCK:
            self.enter(self.fresh())
        if op in _INSTRUCTIONS:
            return self.emit(f"{_INSTRUCTIONS[op]} {self.kind(node.args[0])} {', '.join(args)}")
        if op == "constant":
            if node.is_flag:
                return self.literal("i1", str(node.detail).lower())
            return self.literal("double", in_full(node.detail))
        if op == "select":
            return self.choose(args[0], node, *args[1:])
        if op == "spread":
            return args[0]
        if op == "rounded":
            if not node.detail:
                return args[0]
            narrow = self.emit(f"fptrunc {real} {args[0]} to {self.vector('float')}")
            return self.emit(f"fpext {self.vector('float')} {narrow} to {real}")
        if op == "not":
            return self.emit(f"xor {self.flag} {args[0]}, {self.literal('i1', 'true')}")
        if op in ("load", "time"):
            return self.load(node)
        if op in ("power_of_two", "exponent", "mantissa"):
            bits = self._on_bits(op, self.emit(f"bitcast {real} {args[0]} to {whole}"))
            return self.emit(f"bitcast {whole} {bits} to {real}")
        name, suffix = "fabs" if op == "absolute" else op, f"v{self.width}" * (self.width > 1)
        return self.call(real, f"llvm.{name}.{suffix}f64", *[(real, arg) for arg in args])

    def _on_bits(self, op: str, bits: str) -> str:
        """A mantissa lies around one, and its exponent comes with 2^52 + 1024 added."""

        def then(instruction: str, value: str, operand: int) -> str:
            return self.emit(f"{instruction} {self.whole} {value}, {self.literal('i64', operand)}")

        if op == "power_of_two":
            return then("shl", bits, 52)
        shifted = then("add", bits, (1024 << 52) - _bits(0.5**0.5))
        if op == "exponent":
            return then("or", then("lshr", shifted, 52), _bits(2.0**52))
        return then("add", then("and", shifted, 2**52 - 1), _bits(0.5**0.5))

    def load(self, node: Node) -> str:
        raise NotImplementedError

    def store_all(self, stores: Sequence[Store], values: Names) -> None:
        raise NotImplementedError

    def over_time(self, backwards: bool, kinds: Sequence[Node], first: Names, step: Body) -> Names:
        raise NotImplementedError

    def choose(self, condition: str, node: Node, chosen: str, other: str) -> str:
        kind = self.kind(node)
        return self.emit(f"select {self.flag} {condition}, {kind} {chosen}, {kind} {other}")

    def _in_any(self, lanes: str) -> str:
        if self.width == 1:
            return lanes
        return self.call("i1", f"llvm.vector.reduce.or.v{self.width}i1", (self.flag, lanes))

    def enter(self, label: str, jump: str | None = None) -> None:
        self.lines += [jump or f"br label %{label}", f"{label}:"]
        self.block, self.block_start = label, len(self.lines)

    def cycle(
        self, kinds: Names, first: Names, body: Callable[[Names], tuple[Names, str]]
    ) -> Names:
        """A loop that runs at least once. `body` gives the next values, and whether to go on."""
        before, head, done = self.block, self.fresh(), self.fresh()
        self.enter(head)
        start, names = len(self.lines), [self.emit("") for _ in first]
        following, again = body(names)
        for k, (kind, a, b) in enumerate(zip(kinds, first, following, strict=True)):
            self.lines[start + k] += f"phi {kind} [{a}, %{before}], [{b}, %{self.block}]"
        self.enter(done, f"br i1 {again}, label %{head}, label %{done}")
        return following

    def either(
        self, condition: str, kinds: Names, chosen: Callable[[], Names], other: Callable[[], Names]
    ) -> Names:
        """A branch on one flag, with what each side gives."""
        first, second, after = self.fresh(), self.fresh(), self.fresh()
        self.enter(first, f"br i1 {condition}, label %{first}, label %{second}")
        if_so, first_end = chosen(), self.block
        self.enter(second, f"br label %{after}")
        if_not, second_end = other(), self.block
        self.enter(after)
        return [
            self.emit(f"phi {kind} [{a}, %{first_end}], [{b}, %{second_end}]")
            for kind, a, b in zip(kinds, if_so, if_not, strict=True)
        ]

    def only_if(self, condition: str, body: Callable[[], object]) -> None:
        inside, after = self.fresh(), self.fresh()
        self.enter(inside, f"br i1 {condition}, label %{inside}, label %{after}")
        body()
        self.enter(after)

    def loop(self, kinds: Sequence[Node], first: Names, body: Body) -> Names:
        outer = self.active

        def masked(names: Names) -> tuple[Names, str]:
            *carried, active = names
            self.active = active
            *following, again = body(carried)
            if self.width > 1:
                triples = zip(kinds, following, carried, strict=True)
                following = [self.choose(active, *triple) for triple in triples]
                again = self.emit(f"and {self.flag} {active}, {again}")
            return [*following, again], self._in_any(again)

        everywhere = outer or self.literal("i1", "true")
        found = self.cycle([*map(self.kind, kinds), self.flag], [*first, everywhere], masked)
        self.active = outer
        return found[:-1]

    def masked_branch(
        self, condition: str, kinds: Sequence[Node], other: Names, chosen: Callable[[], Names]
    ) -> Names:
        outer, inside, after = self.active, self.fresh(), self.fresh()
        if outer is not None and self.width > 1:
            condition = self.emit(f"and {self.flag} {outer}, {condition}")
        jump, before = (
            f"br i1 {self._in_any(condition)}, label %{inside}, label %{after}",
            self.block,
        )
        self.enter(inside, jump)
        self.active = condition
        found = chosen()
        if self.width > 1:
            found = [self.choose(condition, *v) for v in zip(kinds, found, other, strict=True)]
        self.active, end = outer, self.block
        self.enter(after)
        return [
            self.emit(f"phi {self.kind(node)} [{a}, %{end}], [{b}, %{before}]")
            for node, a, b in zip(kinds, found, other, strict=True)
        ]

    def body(self) -> str:
        return "\n".join(["entry:", *self.lines, "ret void"])

    def definition(self, signature: str, body: str) -> str:
        # With no frame pointer LLVM cannot align the stack, and spills straddle cache lines.
        attributes = 'nounwind "frame-pointer"="all"'
        attributes += ' "min-legal-vector-width"="512" "prefer-vector-width"="512"'
        return f"define {signature} {attributes} {{\n{body}\n}}"

    def function(self, parameters: str) -> str:
        kernel = self.definition(f"void @kernel({parameters})", self.body())
        return "\n".join([*sorted(self.declared), kernel])
