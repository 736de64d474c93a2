"""A user's function as an `Expression`.

The function runs at every call, on a probe of two series and two steps, and its torch calls are
noted. That list is the key to what was traced before, and the tensors that it met from outside are
the expression's arguments. So no change to a parameter, a closure or an attribute can go unseen.

Before a trace is used, it must give what the calls give in torch, and those what the function
itself gives on other states and in another shape.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.agreement import agrees, largest_entry
from torchbellman.compiler.graph import SERIES, TIME, Nodes, UntraceableError
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.expression import Expression
from torchbellman.compiler.tracing.number_types import LARGEST_INTEGER, refuse_complex
from torchbellman.compiler.tracing.recorder import Recorder, Step
from torchbellman.compiler.tracing.replay import PROBE, Replay
from torchbellman.maths.torch_internals import outside_checkpoint

Tensors = dict[str, Tensor]
_CPU = torch.device("cpu")
_MOST_ENTRIES = 100_000
_NUDGE = 2**-10


@dataclass(eq=False)
class _History:
    """Of one list of calls: its constants at first, and which of them have `changed` since."""

    first: dict[int, Any]
    changed: set[int] = field(default_factory=set)


_histories: Memo[_History] = Memo()
_traced: Memo[tuple[Expression, dict[str, int]] | str] = Memo()


def probe(value: Tensor) -> Tensor:
    """The first series and step of `value`, in the shape that a function is recorded on."""
    shape, strides = PROBE + value.shape[2:], (0, 0, *value.stride()[2:])
    return value.detach().as_strided(shape, strides).clone(memory_format=torch.contiguous_format)


def _of_one_lane(outputs: list[Nodes], probes: dict[str, Nodes]) -> list[Nodes]:
    """The outputs for one series and step, which must be the same function in all of them."""
    inputs = {name: unrolling.loads(name, v.shape[2:], SERIES | TIME) for name, v in probes.items()}
    lanes = []
    for place in np.ndindex(PROBE):
        pairs = [
            zip(v[(*place, ...)].flat, inputs[name].flat, strict=True) for name, v in probes.items()
        ]
        roots = [node for output in outputs for node in output[(*place, ...)].flat]
        with graph.keeping_domains():
            lanes.append(graph.rebuild(roots, {a: b for pair in pairs for a, b in pair}))
    is_mixed = any(node.op == "variable" for node in graph.reachable(lanes[0]))
    if is_mixed or any(lane != lanes[0] for lane in lanes):
        raise UntraceableError(
            "it mixes series or steps, or holds values for each; pass those in `inputs`"
        )
    found = iter(lanes[0])
    return [graph.as_array([next(found) for _ in v[0, 0, ...].flat], v.shape[2:]) for v in outputs]


def _unrolled(replay: Replay, given: Tensors) -> Expression:
    """It runs on values a little off, so that one which went in as a constant would show."""
    values: dict[int, Any] = replay.constants.copy()
    numbers, probes = {}, {}
    for name, number in (replay.probes | replay.leaves).items():
        value, dtype = given[name], replay.dtypes[name]
        if dtype is int:
            value = value + (1 if value >= 0 else -1)
        elif value.is_floating_point():
            value = value * (1 + _NUDGE) + _NUDGE / (number + 1)
        if dtype in (int, float):
            values[number], numbers[number] = value.item(), graph.load(name, 0, 0)
        else:
            values[number] = value.clone(memory_format=torch.contiguous_format)

    def around(step: Step, is_exact: bool) -> Any:
        placed = {
            kind(values[number]): numbers[number]
            for kind in (int, float)
            for number in step.sources(kind)
            if number in numbers
        }
        if len(placed) < len(numbers.keys() & step.sources(int, float)):
            raise UntraceableError("two of its numbers cannot be told apart")
        return unrolling.inside(unrolling.UsersCall(placed, set(), is_exact))

    with unrolling.unrolling():
        for name, number in replay.probes.items():
            variables = [graph.variable() for _ in range(values[number].numel())]
            probes[name] = graph.as_array(variables, values[number].shape)
            unrolling.attach(values[number], probes[name])
        for name, number in replay.leaves.items():
            if number not in numbers:
                unrolling.attach(values[number], unrolling.loads(name, replay.shapes[name], 0))
        outputs = [unrolling.nodes_of(result) for result in replay.run(values, _CPU, around)]
    shapes = replay.shapes | {name: nodes.shape[2:] for name, nodes in probes.items()}
    return Expression(_of_one_lane(outputs, probes), shapes)


def _refuse_other_numbers(replay: Replay, values: list[Any]) -> None:
    """The kernels have real numbers in float64."""
    read = [values[number] for number in (*replay.leaves.values(), *replay.constants)]
    made = [values[number] for step in replay.steps for number in step.results]
    for value in read + made:
        if not isinstance(value, Tensor):
            continue
        if (
            type(value) not in (Tensor, torch.nn.Parameter, type(values[0]))
            or value.layout != torch.strided
        ):
            raise UntraceableError("it uses a sparse tensor, or a subclass")
        refuse_complex(value)
        if value.numel() > _MOST_ENTRIES:
            raise UntraceableError("it is too large to unroll")
    if _least_precision(made) > max(_least_precision(values[:1]), torch.finfo(torch.float32).eps):
        raise UntraceableError("it rounds to half precision")
    for value in replay.constants.values():
        refuse_large_integers(torch.as_tensor(value))


def refuse_large_integers(value: Tensor) -> None:
    if value.dtype == torch.int64 and bool((value.abs() > LARGEST_INTEGER).any()):
        raise UntraceableError("it has integers beyond 2^53, which float64 would round")


def _least_precision(values: list[Any]) -> float:
    tensors = [v for v in values if isinstance(v, Tensor) and v.is_floating_point()]
    return max([torch.finfo(tensor.dtype).eps for tensor in tensors], default=0.0)


def _elsewhere(state: Tensor) -> Tensor:
    """States on both sides of this one, which the first series and step keeps."""
    turns = torch.arange(state.numel(), device=state.device).reshape(state.shape)
    change = (turns >= state[0, 0].numel()) * (turns * turns).to(state).cos() / 16
    return state.detach() + change * torch.where(state == 0, 1.0, state.detach())


def _require_equal(found: list[Tensor], right: list[Tensor], eps: float, fault: str) -> None:
    """To half the digits. Where the `right` value has overflowed, any other will do."""
    for traced, expected in zip(found, right, strict=True):
        slack = 4 * math.sqrt(eps) * (1 + largest_entry(expected))
        if traced.shape != expected.shape:
            raise UntraceableError(fault)
        if not (agrees(traced.cpu(), expected, slack) | expected.isinf().cpu()).all():
            raise UntraceableError(fault)


def _trace(
    values: list[Any], probes: Tensors, replay: Replay, itself: Callable[[Tensors], list[Tensor]]
) -> Expression:
    _refuse_other_numbers(replay, values)
    probes = {
        name: _elsewhere(tensor) if tensor.requires_grad else tensor
        for name, tensor in probes.items()
    }
    given = probes | {name: _as_tensor(values[number]) for name, number in replay.leaves.items()}
    copies = {name: value.detach().cpu() for name, value in given.items()}
    like = next(iter(copies.values()))

    def unroll() -> tuple[Expression, list[Tensor]]:
        expression, right = _unrolled(replay, copies), replay.on_a_probe(copies, _CPU)
        fault = "its trace gives other values than it does itself"
        _require_equal(expression(copies, like), right, torch.finfo(torch.float64).eps, fault)
        return expression, right

    expression, right = unrolling.apart(unroll)

    def three_series(value: Tensor) -> Tensor:
        return value.detach().flatten(0, 1)[1:, None].clone()

    with torch.enable_grad():
        found = itself({name: three_series(tensor) for name, tensor in probes.items()})
    fault = "it depends on more than its torch calls show, such as the number of series"
    _require_equal([*map(three_series, right)], found, _least_precision(values), fault)
    expression.original = replay
    return expression


def _as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.scalar_tensor(value, dtype=torch.float64, device=_CPU)


def _ways_to_try(recorder: Recorder, history: _History) -> list[Collection[int]]:
    """Which constants are to be a kernel's arguments: those that have changed, if it can be."""
    usual = set(recorder.operands)
    changed = {k for k, value in recorder.constants.items() if value != history.first[k]}
    if changed <= usual and not history.changed:
        return [usual, ()]
    history.changed |= changed | usual
    return [history.changed, usual, ()]


def trace(
    function: Callable[[Tensors], Any],
    probes: Tensors,
    finish: Callable[[Any, Tensors], list[Tensor]] = lambda made, _: made,
) -> tuple[Expression, Tensors]:
    """`finish` of `function` of the `probes`; and the values of its further arguments.

    The first probe is a vector, those that require a gradient are states, and the results lead with
    the probe's axes. `finish` is the library's, and need not run again for a distribution that it
    has seen the like of.
    """
    recorder = Recorder(probes)

    def run(work: Callable[[], Any]) -> Any:
        try:
            with torch.enable_grad(), recorder:
                found = work()
        except Exception as error:
            raise UntraceableError(f"it fails on two series of two steps ({error!r})") from error
        if recorder.refusal is not None:
            raise UntraceableError(recorder.refusal)
        return found

    def finished() -> list[int]:
        return [recorder.number_of(tensor) for tensor in run(lambda: finish(made, probes))]

    made = run(lambda: function(probes))
    outline = recorder.outline(made)
    results = finished() if outline is None else []
    shapes = tuple([(name, value.shape, value.dtype) for name, value in probes.items()])
    calls = tuple(recorder.steps), tuple(recorder.outside.items()), outline or tuple(results)
    purpose = finish.__qualname__, torch.get_default_dtype(), tuple(recorder.constants)
    constants = dict(recorder.constants)
    history = _histories.get((shapes, calls, purpose), lambda: _History(constants))

    def itself(given: Tensors) -> list[Tensor]:
        return finish(function(given), given)

    def trace_anew() -> tuple[Expression, dict[str, int]] | str:
        recorder.lasting = min(recorder.lasting, len(recorder.values))
        try:
            with outside_checkpoint():
                results[:] = results or finished()
                replay = Replay(recorder, list(probes), results, changing)
                return _trace(recorder.values, probes, replay, itself), replay.leaves
        except UntraceableError as error:
            return str(error)
        except Exception as error:
            return f"tracing it failed ({error!r})"

    for changing in _ways_to_try(recorder, history):
        fixed = tuple([item for item in constants.items() if item[0] not in changing])
        found = _traced.get((history, fixed), trace_anew)
        if not isinstance(found, str):
            return found[0], {name: _as_tensor(recorder.values[k]) for name, k in found[1].items()}
    raise UntraceableError(found)
