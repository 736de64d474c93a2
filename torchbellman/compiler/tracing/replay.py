"""A user's recorded torch calls, run again on other tensors: to trace them, and as the reference.

They run in float64, as the kernels do. Only what leads from data to a jump keeps its own types.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.graph import UntraceableError
from torchbellman.compiler.tracing.recorder import Recorder, Step
from torchbellman.compiler.tracing.unrolling import tensors_in

# The series and steps that a function is recorded on.
PROBE = (2, 2)
_JUMPS = {
    *("floor", "ceil", "round", "trunc", "fix", "frac", "sign", "sgn", "atan2", "arctan2"),
    *("remainder", "fmod", "mod", "rmod", "imod", "floor_divide", "floordiv", "rfloordiv"),
    "ifloordiv",
}
_NARROWING = (Tensor.float, Tensor.half, Tensor.bfloat16)


def _needed_steps(recorder: Recorder, results: list[int], arguments: Collection[int]) -> list[Step]:
    """What depends on the `arguments` alone is left to torch, unless it has the probe's axes."""
    if recorder.mutates:
        return recorder.steps
    learned = set(arguments)
    for step in recorder.steps:
        if not learned.isdisjoint(step.sources(Tensor, int, float)):
            learned.update(step.results)
    left = {k for k in learned - recorder.varying if k < recorder.lasting}
    left = {k for k in left if getattr(recorder.values[k], "shape", ())[:2] != PROBE}
    needed, steps = set(results), []
    for step in reversed(recorder.steps):
        if not (needed - left).isdisjoint(step.results):
            steps.append(step)
            needed.update(step.sources(Tensor))
    return steps[::-1]


def _memory(values: list[Any], numbers: Iterable[int]) -> set[int]:
    """Views, and writes in place, are followed by the memory that they share."""
    return {id(values[number].untyped_storage()) for number in numbers}


def _jumps(step: Step, values: list[Any]) -> bool:
    name = getattr(step.function, "__name__", "").strip("_")
    is_whole = any(not values[number].is_floating_point() for number in step.results)
    return name in _JUMPS or is_whole or bool(step.arguments(lambda *_: 0)[1].get("rounding_mode"))


def _before_a_jump(steps: list[Step], values: list[Any], states: Collection[int]) -> set[Step]:
    """Those that lead to a comparison or a rounding, and see no state."""
    moving, still = _memory(values, states), []
    for step in steps:
        sources = step.sources(Tensor)
        targets = _memory(values, sources[:1] if step.writes else step.results)
        if moving.isdisjoint(_memory(values, sources)):
            still.append((step, targets))
        else:
            moving |= targets
    needed, found = set[int](), set()
    for step, targets in reversed(still):
        if _jumps(step, values) or not needed.isdisjoint(targets):
            found.add(step)
            needed |= _memory(values, step.sources(Tensor))
    return found


def _widened(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [*map(_widened, value)] if isinstance(value, list) else tuple(map(_widened, value))
    if isinstance(value, torch.dtype):
        return torch.float64 if value.is_floating_point else value
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value


class Replay:
    """The steps that lead to the `results`, as a function of named probes and leaves.

    Args:
        probes: The names of the recorder's first values. Those with gradients are states.
        changing: Which of its constants are to be arguments.

    Attributes:
        leaves: The numbers of the further arguments, by their names.
        constants: What else the steps take from outside, by its number.
    """

    def __init__(
        self, recorder: Recorder, probes: list[str], results: list[int], changing: Collection[int]
    ) -> None:
        values, self.results = recorder.values, results
        arguments = {*changing, *(recorder.outside.keys() - recorder.constants.keys())}
        arguments = {number for number in arguments if number < recorder.lasting}
        self.steps = _needed_steps(recorder, results, arguments)
        states = [k for k in range(len(probes)) if values[k].requires_grad]
        self.exact = _before_a_jump(self.steps, values, states)
        self.read_exactly = {number for step in self.exact for number in step.sources(Tensor)}
        read = {k for step in self.steps for k in step.sources(Tensor, int, float)} | set(results)
        read -= {number for step in self.steps for number in step.results}
        fixed = {k for k in read - arguments if k >= recorder.lasting or k in recorder.constants}
        self.probes = {name: k for k, name in enumerate(probes) if k in read}
        self.leaves = {f"leaf{k}": k for k in sorted(read - fixed) if k >= len(probes)}
        self.constants = {k: _copy(values[k]) for k in fixed}
        named = self.probes | self.leaves
        self.dtypes: dict[str, Any] = {
            name: getattr(values[k], "dtype", type(values[k])) for name, k in named.items()
        }
        self.shapes = {name: tuple(getattr(values[k], "shape", ())) for name, k in named.items()}
        self._refuse_lost_writes(values, [k for k in read if isinstance(values[k], Tensor)])

    def _refuse_lost_writes(self, values: list[Any], outside: list[int]) -> None:
        exact = [number for step in self.exact for number in step.results]
        narrow = _memory(values, [k for k in exact if _widened(values[k]) is not values[k]])
        for step in self.steps:
            target = _memory(values, step.sources(Tensor)[:1] if step.writes else ())
            if target & _memory(values, outside):
                raise UntraceableError("it changes a tensor from outside")
            if target & narrow and step not in self.exact:
                raise UntraceableError("it writes to a tensor that it has compared or rounded")

    def run(
        self,
        values: dict[int, Any],
        device: torch.device,
        around: Callable[[Step, bool], AbstractContextManager[None]] = lambda *_: nullcontext(),
    ) -> list[Tensor]:
        """From `values` by their numbers. `around` takes each step, and whether it is exact."""

        def value_of(kind: Any, number: int) -> Any:
            if kind is torch.device:
                return device
            return values[number] if kind is Tensor else kind(values[number])

        for step in self.steps:
            (args, kwargs), function = step.arguments(value_of), step.function
            with around(step, step in self.exact):
                if step in self.exact:
                    found = tensors_in(function(*args, **kwargs))
                else:
                    function = Tensor.double if function in _NARROWING else function
                    kwargs = {key: _widened(value) for key, value in kwargs.items()}
                    found = _widened(tensors_in(function(*_widened(args), **kwargs)))
            values.update(zip(step.results, found, strict=True))
        return [_widened(values[number]) for number in self.results]

    def on_a_probe(self, given: Mapping[str, Tensor], device: torch.device) -> list[Tensor]:
        """The probes among the `given` lead with two series and two steps."""
        values = {k: _copy(value, device) for k, value in self.constants.items()}
        for name, number in (self.probes | self.leaves).items():
            dtype = self.dtypes[name]
            if dtype in (int, float):
                values[number] = given[name].item()
            elif name not in given:  # No result depends on its values.
                values[number] = torch.ones(self.shapes[name], dtype=dtype, device=device)
            else:
                is_wide = dtype.is_floating_point and number not in self.read_exactly
                values[number] = given[name].to(torch.float64 if is_wide else dtype)
        return self.run(values, device)

    def __call__(self, given: Mapping[str, Tensor], like: Tensor) -> list[Tensor]:
        """With any leading axes, which broadcast to those of the vector `like`."""
        leading, size = like.shape[:-1], PROBE[0] * PROBE[1]
        count = leading.numel()
        places = torch.arange(-(-count // size) * size, device=like.device).clamp(max=count - 1)
        blocks = {}
        for name in self.probes.keys() & given.keys():
            shape = self.shapes[name][2:]
            rows = given[name].expand(*leading, *shape).reshape(count, *shape)
            blocks[name] = rows[places].reshape(-1, *PROBE, *shape)

        def one(block: dict[str, Tensor]) -> list[Tensor]:
            return self.on_a_probe({**given, **block}, like.device)

        found = _for_each(one, blocks, len(places) // size)
        return [v.flatten(0, 2)[:count].reshape(*leading, *v.shape[3:]) for v in found]


def _copy(value: Any, device: Any = "cpu") -> Any:
    return value.detach().to(device, copy=True) if isinstance(value, Tensor) else value


def _for_each(
    function: Callable[[dict[str, Tensor]], list[Tensor]], blocks: dict[str, Tensor], count: int
) -> list[Tensor]:
    if count > 1:
        try:
            return torch.vmap(function)(blocks)
        except RuntimeError:
            pass  # It cannot write the state to a tensor that the code has made itself.
    found = [function({name: values[k] for name, values in blocks.items()}) for k in range(count)]
    return [torch.stack(parts) for parts in zip(*found, strict=True)]
