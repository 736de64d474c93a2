"""Runs a small function of tensors through time, as a kernel where that pays."""

from collections.abc import Callable, Hashable
from contextlib import suppress

import torch

from torchbellman.compiler.loading import KernelError
from torchbellman.compiler.passes import Job, Tensors, array_of
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines.fused import checking
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.switching.mixing import IMPOSSIBLE
from torchbellman.maths.timeline import split_in_time

# From what is carried and what is given for one step, to what is carried on.
Function = Callable[[Tensors, Tensors], Tensors]
_FIRST = "first "
# Compiling pays from this many steps on, up to this many numbers for each step.
_FROM_STEPS, _MOST_GIVEN = 300, 300


def _parted(tensors: Tensors) -> tuple[Tensors, Tensors]:
    first = {k.removeprefix(_FIRST): v for k, v in tensors.items() if k.startswith(_FIRST)}
    return first, {k: v for k, v in tensors.items() if not k.startswith(_FIRST)}


def _in_torch(function: Function, carried: Tensors, given: Tensors, backwards: bool) -> Tensors:
    order, steps = -1 if backwards else 1, max(value.shape[1] for value in given.values())
    found = []
    for now in split_in_time(given, [1] * steps)[::order]:
        found.append(carried := function(carried, now))
    return {name: torch.cat([each[name] for each in found[::order]], 1) for name in carried}


def sweep(
    function: Function, key: Hashable, first: Tensors, given: Tensors, backwards: bool
) -> Tensors:
    """What is carried out of each step. All tensors are float64 or flags, and lead with (batch,
    time). `key` stands for the function; with `None` it is not compiled."""
    tensors = given | {_FIRST + name: value for name, value in first.items()}
    batch, steps = map(max, zip(*[value.shape[:2] for value in tensors.values()], strict=True))
    size = sum(value.shape[2:].numel() for value in given.values())
    device = next(iter(given.values())).device

    def reference(tensors: Tensors) -> Tensors:
        return _in_torch(function, *_parted(tensors), backwards)

    def build(tensors: Tensors) -> list[Recursion]:
        starts, now = _parted(tensors)
        with tracing_a_step():
            step = Step(backwards=backwards)
            carried = {name: step.carry(value) for name, value in starts.items()}
            for name, value in function(carried, now).items():
                step.becomes(carried[name], value)
                step.each(name, value)
            return [step.recursion]

    if key is not None and device.type == "cpu" and steps >= _FROM_STEPS and size <= _MOST_GIVEN:
        arrays = {name: array_of(value) for name, value in tensors.items()}
        tolerance = checking.tolerance_for(torch.float64, None, "mode")
        check = checking.Check(None, reference, tolerance, infinite=-IMPOSSIBLE / 2)
        with suppress(KernelError):
            program = program_for(("sweep", key), tensors, arrays, build)
            return program(tensors, Job(batch, steps, device, reference, check=check))
    return reference(tensors)
