"""A custom density whose columns each see one linear signal, in the form of a built-in family.

Its trace shows where the state's linear part ends. What comes before is the design and the
intercept, and what comes after is a formula, whose shapes are whatever else it reads.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import SERIES, TIME, Node, UntraceableError, as_array, constant
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.signs import sign_of
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.expression import Batched, Expression, pattern_of
from torchbellman.engines.fused import sizes, traced
from torchbellman.engines.problem import Problem, Trace
from torchbellman.maths.linalg import matvec, sandwich
from torchbellman.maths.tracing import changed, known_true
from torchbellman.models.bound.built_in_family import Blocks, SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.models.densities.calculus import Formula
from torchbellman.models.densities.formulas import FORMULAS

_NOT_SIGNALS = "its density is not one of a linear signal for each column"
_FISHER = "information "
# Marks the twin of a formula that is known to be log-concave if none of its data are negative.
_IF_POSITIVE = "_concave"
_MOST_OPERATIONS = 3_000
_MOST_SHAPES = 16
# The most operations in a user's function, times the derivatives that are taken of it.
_MOST_TRACED = 6_000


class _Form(NamedTuple):
    blocks: Blocks
    design: Batched
    intercept: Batched
    shapes: Batched


_forms: Memo[_Form | str] = Memo()


def _entries(name: str, count: int) -> list[Node]:
    return list(unrolling.loads(name, (count,), SERIES | TIME))


def _signal_of(term: Node, moving: set[Node], linear: set[Node]) -> Node:
    """The last linear function of the state that all of `term`'s dependence passes through."""
    nodes = graph.reachable(
        [term], below=lambda v: v.args if v in moving and v not in linear else ()
    )
    found = {node for node in nodes if node in linear}
    while len(found) > 1:
        last = max(found, key=lambda node: node.order)
        if not last.args:
            raise UntraceableError(_NOT_SIGNALS)
        found = (found - {last}) | linear.intersection(last.args)
    return found.pop() if found else graph.load("nothing", 0, 0)


def _linear_in(state: list[Node], y: list[Node], terms: list[Node]) -> tuple[set[Node], set[Node]]:
    """What depends on the state; and of that, what is linear in it and free of y."""
    moving, observed, linear = (
        graph.depending_on(state, terms),
        graph.depending_on(y, terms),
        set(state),
    )
    for node in graph.reachable(terms):
        varied = [k for k, arg in enumerate(node.args) if arg in moving]
        if varied and node not in observed and all(node.args[k] in linear for k in varied):
            scales = len(varied) == 1 and (
                node.op == "multiply" or (node.op, *varied) == ("divide", 0)
            )
            if scales or node.op in ("add", "subtract", "negative", "select"):
                linear.add(node)
    return moving, linear


def _without_constant(term: Node, moving: set[Node]) -> tuple[Node, Node]:
    """The constant would only add to the rounding that a line search must allow for."""
    if term not in moving:
        return constant(0.0), term
    if term.op not in ("add", "subtract"):
        return term, constant(0.0)
    join = graph.add if term.op == "add" else graph.subtract
    (a, b), (c, d) = [_without_constant(arg, moving) for arg in term.args]
    return join(a, c), join(b, d)


def _register(value: Node, fisher: Node, count: int) -> str:
    """Of the loads "s", "y" and `count` in "rest"."""
    roots = [value, fisher]
    if Expression([as_array(roots)], {}).cost > _MOST_OPERATIONS:
        raise UntraceableError("its density is too large to unroll")
    details = [node.detail for node in pattern_of(roots)[1]]
    name = (
        "traced_"
        + hashlib.sha256(repr((pattern_of(roots)[0], details, count)).encode()).hexdigest()[:16]
    )
    if name in FORMULAS:
        return name
    s = _entries("s", 1)
    value, rest = _without_constant(value, graph.depending_on(s, [value]))
    terms = [value]
    for _ in range(3):
        terms += gradient(terms[-1], s)
    shapes = {"s": (1,), "y": (1,), "rest": (count,)}
    whole, fixed = [
        Expression([as_array([v], ()) for v in nodes], shapes)
        for nodes in ([*terms, fisher], [rest])
    ]

    def call(expression: Expression, s: Tensor, y: Tensor, rest: Tensor) -> list[Tensor]:
        given = {"s": s[..., None], "y": y[..., None], "rest": rest.unflatten(-1, (-1, count))}
        return expression(given, torch.broadcast_tensors(s, y)[0][..., None])

    def is_concave(*never_negative: Node) -> bool:
        """A kink has no second derivative to show which way it bends."""
        return whole.is_smooth_in("s") and sign_of(terms[2], never_negative) in (-1, 0)

    def terms_at(s: Tensor, y: Tensor, _: Tensor, rest: Tensor) -> Any:
        return tuple(call(whole, s, y, rest))

    FORMULAS[name] = Formula(
        terms_at,
        constant=lambda y, _, rest: call(fixed, y, y, rest)[0],
        guess=lambda y, *_: y + math.nan,
        concave=is_concave(),
        has_guess=False,
    )
    if is_concave(*_entries("y", 1), *_entries("rest", count)):
        FORMULAS[name + _IF_POSITIVE] = FORMULAS[name]._replace(concave=True)
    return name


def _outlines(roots: list[Node]) -> dict[Node, int]:
    """Alike for nodes that compute the same from either state, in different calls of a function."""
    found: dict[Node, int] = {}
    for node in graph.reachable(roots):
        label = node.detail
        if node.op == "load":
            label = (
                "state" if label[0] == "other" else label[0] * ("leaf" not in label[0]),
                label[1],
            )
        parts = [found[arg] for arg in node.args]
        found[node] = hash(
            (node.op, label, *(sorted(parts) if node.op in ("add", "multiply") else parts))
        )
    return found


def _information(divergence: Node, signal: Node) -> Node:
    """The second derivative in the other state's signal, where both signals are `signal`."""
    outlines = _outlines([divergence, signal])
    twins = [node for node in graph.reachable([divergence]) if outlines[node] == outlines[signal]]
    others = [
        v
        for v in twins
        if any(u.op == "load" and u.detail[0] == "other" for u in graph.reachable([v]))
    ]
    if len(others) != 1 and divergence.op != "constant":
        raise UntraceableError(_NOT_SIGNALS)
    second = gradient(gradient(divergence, others)[0], others) if others else [constant(0.0)]
    return graph.rebuild(second, dict.fromkeys(twins, signal))[0]


def _read_by(inner: set[Node], signal: Node, roots: list[Node]) -> list[Node]:
    """The values from elsewhere that a formula takes."""
    below = graph.reachable(roots, {signal}, lambda node: node.args if node in inner else ())
    return [node for node in below if node not in inner and node.op != "constant"]


def _analyse(density: Expression, fisher: Expression | None, states: int, columns: int) -> _Form:
    if density.outputs[0].shape != (columns,):
        raise UntraceableError(_NOT_SIGNALS)
    state, y = _entries("state", states), _entries("y", columns)

    def adopted(expression: Expression, prefix: str) -> list[Node]:
        """A term is only ever asked for where its own column is observed."""
        swaps = {
            v: graph.load(prefix + v.detail[0], v.detail[1], 0)
            for v in expression.loads
            if v.detail[0].startswith("leaf")
        }
        swaps |= {v: constant(1.0) for v in expression.loads if v.detail[0] == "observed"}
        return graph.rebuild(expression.roots(), swaps)

    terms, (s,), (own_y,) = adopted(density, ""), _entries("s", 1), _entries("y", 1)
    divergences = [constant(0.0)] * columns if fisher is None else adopted(fisher, _FISHER)
    moving, linear = _linear_in(state, y, terms)
    signals, formulas = [_signal_of(term, moving, linear) for term in terms], []
    for term, divergence, signal, seen in zip(terms, divergences, signals, y, strict=True):
        roots = [term, _information(divergence, signal)]
        shapes = _read_by(graph.depending_on([signal, seen], roots), signal, roots)
        if any(
            v.op == "load" and v.detail[0] in ("state", "other") for v in graph.reachable(shapes)
        ):
            raise UntraceableError(_NOT_SIGNALS)
        formulas.append((roots, {signal: s, seen: own_y}, shapes))
    count = max(1, *[len(shapes) for _, _, shapes in formulas])
    if count > _MOST_SHAPES:
        raise UntraceableError(f"its density reads more than {_MOST_SHAPES} values for a column")
    blocks: list[tuple[str, int]] = []
    for roots, swaps, shapes in formulas:
        read = zip(shapes, _entries("rest", count), strict=False)
        swaps |= {node: graph.flag(entry) if node.is_flag else entry for node, entry in read}
        value, information = graph.rebuild(roots, swaps)
        name = _register(value, information, count)
        blocks.append((name, 1 + blocks.pop()[1] if blocks and blocks[-1][0] == name else 1))
    signals = [signal if signal in linear else constant(0.0) for signal in signals]
    padded = [[*shapes, *[constant(0.0)] * count][:count] for _, _, shapes in formulas]
    return _Form(
        tuple(blocks),
        Batched([slope for signal in signals for slope in gradient(signal, state)]),
        Batched(graph.rebuild(signals, dict.fromkeys(state, constant(0.0)))),
        Batched([graph.number(node) for shapes in padded for node in shapes]),
    )


def _form_of(problem: Problem) -> tuple[_Form, Sequence[traced.Traced]]:
    seen = problem.likelihood
    assert isinstance(seen, DensityLikelihood)
    if problem.estimate == "moments" and seen.y.shape[-1] > 1:
        raise UntraceableError("at this size it takes the moments of one column only")
    parts = [traced.density_of(seen)]
    if seen.weight and problem.estimate != "moments":
        if seen.own_fisher is not None:
            raise UntraceableError("its own `fisher` is one of the state, not of a signal")
        parts.append(traced.fisher_of(seen))
    density, fisher, *_ = [*[part.expression for part in parts], None]

    def analyse() -> _Form | str:
        assert density is not None
        try:
            return _analyse(density, fisher, problem.dynamics.size, seen.y.shape[-1])
        except UntraceableError as error:
            return str(error)

    found = _forms.get((density, fisher), lambda: unrolling.apart(analyse))
    if isinstance(found, str):
        raise UntraceableError(found)
    return found, parts


def obstacle(problem: Problem) -> str | None:
    try:
        _form_of(problem)
    except UntraceableError as error:
        return str(error)
    return None


def is_too_large(problem: Problem) -> str | None:
    """A user's code is followed entry by entry, even where the library's matrices are blocks."""
    size = sum(expression.cost for expression in traced.expressions_of(problem))
    if size * (problem.dynamics.size + 1) > _MOST_TRACED:
        return f"its functions are too large to unroll, with {size} operations"
    return None


def serves(problem: Problem, is_batch: bool | None = None) -> bool:
    """Whether the filter takes this form, in which a step's work grows less with the states."""
    if not (isinstance(problem.likelihood, DensityLikelihood) and sizes.has_blocks(problem)):
        return False
    is_large = sizes.in_blocks(problem, is_batch) or is_too_large(problem) is not None
    return is_large and isinstance(problem.dynamics, LinearDynamics) and obstacle(problem) is None


def as_signals(problem: Problem, **changes: Any) -> Problem:
    """In torch, or while a step is traced."""
    seen, (form, parts) = problem.likelihood, _form_of(problem)
    assert isinstance(seen, DensityLikelihood)
    given = {traced.INPUT + key: value for key, value in seen.inputs.items()} | {"y": seen.y}
    for prefix, part in zip(("", _FISHER), parts, strict=False):
        given |= {prefix + name: leaf[None, None] for name, leaf in part.leaves.items()}
    design, intercept, shapes = [batched(given, seen.y.device) for batched in form[1:]]
    y = torch.where(seen.observed, seen.y.double(), torch.nan)
    design, zeros = design.unflatten(-1, (y.shape[-1], -1)), torch.zeros_like(y[:1, :1])
    weight = zeros + seen.weight
    blocks = form.blocks
    has_twins = all(name + _IF_POSITIVE in FORMULAS for name, _ in blocks)
    if has_twins and known_true(~((y < 0).any() | (shapes < 0).any())):
        blocks = tuple((name + _IF_POSITIVE, width) for name, width in blocks)
    likelihood = SignalLikelihood(blocks, design, intercept, y, zeros, shapes, weight)
    return replace(problem, likelihood=likelihood, **changes)


def in_the_state(trace: Trace, loading: Tensor | None) -> Trace:
    """Evidence about signals, in the coordinates that a custom density has on every engine."""
    if loading is None:
        return trace
    pull, information = matvec(loading.mT, trace.pull), sandwich(loading.mT, trace.information)
    return changed(trace, pull=pull, information=information)
