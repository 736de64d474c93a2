"""A user's function as an `Expression`.

The function runs at every call, on a probe of two series and two steps, and its torch calls are
noted. That list is the key to what was traced before, and the tensors that it met from outside are
the expression's arguments. So no change to a parameter, a closure or an attribute can go unseen.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbellman.compiler import graph
from torchbellman.compiler.graph import SERIES, TIME, Nodes, UntraceableError
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.expression import Expression
from torchbellman.compiler.tracing.unrolling import tensors_in

PROBE = (2, 2)
_ABOUT_SHAPES = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride"),
    *("dtype", "device", "layout", "is_floating_point", "is_complex", "is_contiguous"),
    *("is_cpu", "is_cuda", "is_meta", "is_sparse", "element_size", "result_type", "__hash__"),
    "requires_grad",
}
_ARITHMETIC = {
    f"{before}{name}{after}"
    for name in ("add", "sub", "mul", "div", "truediv")
    for before, after in (("", ""), ("__", "__"), ("__r", "__"))
}
_IN_PLACE = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "pow", "and", "or")}
_FROM_DATA = {"tensor", "as_tensor", "asarray", "from_numpy"}
_PLAIN = (bool, int, float, str, type(None), type(...), torch.dtype, torch.memory_format)
_traced: Memo[tuple[Expression, dict[str, int]] | str] = Memo()


class _Step(NamedTuple):
    """A torch call whose tensors are numbered. The results take the numbers from `first` on."""

    function: Any
    args: Any
    kwargs: Any
    first: int
    results: int


class _Recorder(TorchFunctionMode):
    def __init__(self, probes: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.tensors = list(probes.values())
        self.numbers = {id(tensor): k for k, tensor in enumerate(self.tensors)}
        self.varying = set(range(len(probes)))
        self.steps: list[_Step] = []
        self.outside: dict[int, Any] = {}
        self.mutates = False
        # Tensors from this number on exist only in the call that traces.
        self.lasting: float = math.inf
        self.refusal: str | None = None

    def keep(self, tensor: Tensor) -> int:
        self.numbers[id(tensor)] = number = len(self.tensors)
        self.tensors.append(tensor)
        return number

    def number_of(self, tensor: Tensor) -> int:
        number = self.numbers.get(id(tensor))
        if number is None:
            number = self.keep(tensor)
            # Indices and masks shape the graph, so they are a part of the key.
            is_fixed = tensor.is_cpu and not tensor.is_floating_point() and tensor.numel() <= 1024
            values = tuple(tensor.flatten().tolist()) if is_fixed else None
            self.outside[number] = tensor.shape, tensor.dtype, values
        return number

    def encode(self, value: Any, used: list[int]) -> Any:
        if isinstance(value, Tensor):
            used.append(self.number_of(value))
            return Tensor, used[-1]
        if isinstance(value, (list, tuple)):
            kind = list if isinstance(value, list) else tuple
            return kind, tuple([self.encode(part, used) for part in value])
        if isinstance(value, slice):
            return slice, self.encode((value.start, value.stop, value.step), used)[1]
        if isinstance(value, torch.device) or (isinstance(value, str) and value[:4] == "cuda"):
            return str, "cpu"
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, _PLAIN):
            self.refusal = f"it passes a {type(value).__name__} to torch"
            return None
        return (float, "nan") if value != value else (type(value), value)

    def outline(self, value: Any) -> Any:
        """Of one of torch's own distributions, all that its methods can depend on; else `None`."""
        if isinstance(value, Tensor):
            return Tensor, self.number_of(value)
        if isinstance(value, _PLAIN):
            return type(value), repr(value)
        if isinstance(value, (list, tuple)):
            parts = [self.outline(part) for part in value]
        elif type(value).__module__.startswith("torch.distributions."):
            parts = [self.outline(part) for part in vars(value).items()]
        else:
            return None
        return None if None in parts else (type(value), *parts)

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result, name = function(*args, **kwargs), getattr(function, "__name__", "")
        name = function.__self__.__name__ if name == "__get__" else name
        if name not in _ABOUT_SHAPES:
            self.note(function, name, args, kwargs, tensors_in(result))
        return result

    def note(self, function: Any, name: str, args: Any, kwargs: Any, results: list[Tensor]) -> None:
        given = tensors_in([*args, *kwargs.values()])
        numbers = [self.numbers.get(id(tensor)) for tensor in given]
        varies = not self.varying.isdisjoint(numbers)
        mutates = name[-1:] == "_" and (name[-2] != "_" or name in _IN_PLACE or "setitem" in name)
        mutates = mutates or bool(kwargs.get("inplace")) or "out" in kwargs
        if not (results or mutates):
            # What is read in a part that will not run again could change unseen.
            if varies or (given and (self.mutates or self.lasting < math.inf)):
                self.refusal = f"it reads the state's values in Python, by {name}"
        elif not torch.is_grad_enabled():
            if varies or mutates:
                self.refusal = "it uses no_grad or an autograd Function of its own"
        elif given or name not in _FROM_DATA:
            if name in _ARITHMETIC and len(args) == 2:
                args = args[0], _kept_open(args[1])
            used: list[int] = []
            encoded = self.encode(args, used), self.encode(tuple(kwargs.items()), used)
            self.steps.append(_Step(function, *encoded, len(self.tensors), len(results)))
            made = [self.keep(tensor) for tensor in results]
            self.varying.update(made if varies else ())
            self.mutates |= mutates


def _kept_open(operand: Any) -> Any:
    """A Python number that may well change, such as a temperature, is an argument too."""
    is_round = not isinstance(operand, float) or operand in (0, 0.5, 1, 2, -0.5, -1, -2)
    return operand if is_round else torch.tensor(operand, dtype=torch.float64, device="cpu")


def _decode(encoded: Any, tensor: Callable[[int], Any]) -> Any:
    kind, value = encoded
    if kind in (list, tuple, slice):
        parts = [_decode(part, tensor) for part in value]
        return slice(*parts) if kind is slice else kind(parts)
    return tensor(value) if kind is Tensor else math.nan if encoded == (float, "nan") else value


def _sources(step: _Step) -> list[int]:
    numbers: list[int] = []
    _decode((tuple, (step.args, step.kwargs)), numbers.append)
    return numbers


def _steps_to_replay(recorder: _Recorder, results: list[int]) -> list[_Step]:
    """What depends on outside tensors alone is left to torch, unless it has the probe's axes."""
    if recorder.mutates:
        return recorder.steps
    learned = {number for number, (_, _, values) in recorder.outside.items() if values is None}
    for step in recorder.steps:
        if not learned.isdisjoint(_sources(step)):
            learned.update(range(step.first, step.first + step.results))
    left = {k for k in learned - recorder.varying if k < recorder.lasting}
    left = {k for k in left if recorder.tensors[k].shape[:2] != PROBE}
    needed, steps = set(results), []
    for step in reversed(recorder.steps):
        if not (needed - left).isdisjoint(range(step.first, step.first + step.results)):
            steps.append(step)
            needed.update(_sources(step))
    return steps[::-1]


def _of_one_lane(outputs: list[Nodes], probes: dict[str, Nodes]) -> list[Nodes]:
    """The outputs for one series and step, which must be the same function in all of them."""
    own = {name: unrolling.loads(name, v.shape[2:], SERIES | TIME) for name, v in probes.items()}
    lanes = []
    for place in np.ndindex(PROBE):
        pairs = [
            zip(v[(*place, ...)].flat, own[name].flat, strict=True) for name, v in probes.items()
        ]
        roots = [node for output in outputs for node in output[(*place, ...)].flat]
        lanes.append(graph.rebuild(roots, {a: b for pair in pairs for a, b in pair}))
    is_mixed = any(node.op == "variable" for node in graph.reachable(lanes[0]))
    if is_mixed or any(lane != lanes[0] for lane in lanes):
        raise UntraceableError(
            "it mixes series or steps, or holds values for each; pass those in `inputs`"
        )
    found = iter(lanes[0])
    return [graph.as_array([next(found) for _ in v[0, 0, ...].flat], v.shape[2:]) for v in outputs]


def _trace(
    recorder: _Recorder, names: list[str], results: list[int], copies: list[Tensor]
) -> tuple[Expression, dict[str, int]]:
    values: dict[int, Tensor] = {}
    probes: dict[str, Nodes] = {}
    leaves: dict[str, int] = {}

    def tensor(number: int) -> Tensor:
        if number not in values:
            value = values[number] = copies[number].clone(memory_format=torch.contiguous_format)
            if number < len(names):
                nodes = graph.as_array(
                    [graph.variable() for _ in range(value.numel())], value.shape
                )
                probes[names[number]] = nodes
                unrolling.attach(value, nodes)
            elif number < recorder.lasting and recorder.outside.get(number, (None,))[-1] is None:
                if value.numel() > 100_000:
                    raise UntraceableError("it is too large to unroll")
                leaves[name := f"leaf{number}"] = number
                unrolling.attach(value, unrolling.loads(name, value.shape, 0), read_only=True)
        return values[number]

    with unrolling.unrolling():
        for step in _steps_to_replay(recorder, results):
            args, kwargs = _decode(step.args, tensor), dict(_decode(step.kwargs, tensor))
            values.update(enumerate(tensors_in(step.function(*args, **kwargs)), step.first))
        outputs = [unrolling.nodes_of(tensor(number)) for number in results]
    shapes = {name: nodes.shape[2:] for name, nodes in probes.items()}
    shapes |= {name: tuple(copies[number].shape) for name, number in leaves.items()}
    expression = Expression(_of_one_lane(outputs, probes), shapes)
    leaves = {name: number for name, number in leaves.items() if name in expression.shapes}

    given = dict(zip(names, copies, strict=False)) | {k: copies[v] for k, v in leaves.items()}
    for found, number in zip(expression(given, copies[0]), results, strict=True):
        wanted = copies[number].double()
        if not (torch.isclose(found.double(), wanted, 1e-3, 1e-3) | ~wanted.isfinite()).all():
            raise UntraceableError("its trace gives other values than it does itself")
    return expression, leaves


def probe(value: Tensor) -> Tensor:
    """The first series and step of `value`, in the shape that a function is recorded on."""
    shape, strides = PROBE + value.shape[2:], (0, 0, *value.stride()[2:])
    return value.detach().as_strided(shape, strides).clone(memory_format=torch.contiguous_format)


def trace(
    function: Callable[[], Any],
    probes: dict[str, Tensor],
    finish: Callable[[Any], list[Tensor]] = list,
) -> tuple[Expression, dict[str, Tensor]]:
    """`finish` of `function` of the `probes`; and the values of its further arguments.

    The first probe is a vector, and the results lead with the probe's axes. `finish` is the
    library's, and need not run again for a distribution that it has seen the like of.
    """
    recorder = _Recorder(probes)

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
        return [recorder.number_of(tensor) for tensor in run(lambda: finish(made))]

    made = run(function)
    outline = recorder.outline(made)
    results = finished() if outline is None else None

    def trace_anew() -> tuple[Expression, dict[str, int]] | str:
        recorder.lasting = len(recorder.tensors)
        numbers = results or finished()
        copies = [tensor.detach().cpu() for tensor in recorder.tensors]
        try:
            return unrolling.apart(lambda: _trace(recorder, list(probes), numbers, copies))
        except UntraceableError as error:
            return str(error)
        except Exception as error:
            return f"tracing it failed ({error!r})"

    shapes = tuple([(name, value.shape, value.dtype) for name, value in probes.items()])
    calls = tuple(recorder.steps), tuple(recorder.outside.items()), outline or tuple(results or ())
    purpose = getattr(finish, "__qualname__", None), torch.get_default_dtype()
    found = _traced.get((shapes, calls, purpose), trace_anew)
    if isinstance(found, str):
        raise UntraceableError(found)
    return found[0], {name: recorder.tensors[number] for name, number in found[1].items()}
