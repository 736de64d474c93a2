"""Recursions as a function of tensors, with gradients: one launch each forward, and one back."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler import graph, kernels
from torchbellman.compiler.graph import TIME, Node
from torchbellman.compiler.kernels import GRADIENT, Array, Kernel
from torchbellman.compiler.loading import KernelError
from torchbellman.compiler.passes import BACKENDS, Job, Pass, Tensors
from torchbellman.compiler.recursion import COMMON, REMEMBERED, Recursion
from torchbellman.compiler.tracing import unrolling
from torchbellman.maths.derivatives import through_reference
from torchbellman.maths.torch_internals import has_storage

_NOTHING = frozenset[str]()
# A common part that may settle is first run for so many steps. It has forgotten its start when
# this share is left, whose square is what the covariances and their derivatives are then off by.
_FIRST_TRY, _FORGOTTEN = 128, 1e-16


class _Stage:
    def __init__(self, step: Recursion, inputs: dict[str, Array], is_common: bool) -> None:
        self.step, self.inputs, self.is_common = step, inputs, is_common
        self.outputs = kernels.outputs_of(step)
        self.differentiable = {
            name for name, array in self.outputs.items() if array.dtype.is_floating_point
        } - {"alarms", REMEMBERED}
        nodes = graph.reachable(step.roots())
        self.read = {node.detail[0] for node in nodes if node.op == "load"}
        has_blocks = any(node.shape for node in nodes)
        self.size = None if has_blocks else sum(node.scope >= TIME for node in nodes)
        self.passes: dict[Any, Pass] = {}
        self.tapes: dict[frozenset[str], tuple[Node, ...]] = {}

    def _needed(self, wanted: frozenset[str]) -> frozenset[str]:
        return (wanted | {COMMON}) & self.read

    def _tape(self, needed: frozenset[str]) -> tuple[Node, ...]:
        if needed not in self.tapes:
            self.tapes[needed] = unrolling.apart(lambda: kernels.taped(self.step, needed))
        return self.tapes[needed]

    def _launch(self, key: Any, make: Callable[[], Kernel], given: Tensors, job: Job) -> Tensors:
        if key not in self.passes:
            self.passes[key] = Pass(unrolling.apart(make), self.size)
        return self.passes[key](given, job, self.is_common)

    def forward(self, given: Tensors, job: Job, wanted: frozenset[str]) -> Tensors:
        tape = self._tape(self._needed(wanted)) if wanted else ()
        return self._launch(tape, lambda: kernels.forward(self.step, self.inputs, tape), given, job)

    def until_settled(self, given: Tensors, job: Job, wanted: frozenset[str]) -> Tensors:
        """`forward`, over no more steps than it takes to forget the start."""
        steps = _FIRST_TRY
        while 2 * steps <= job.steps:
            # It is compiled as for the whole job, which it saves from being run.
            outputs = self.forward(given, job._replace(steps=steps, like=job[:2]), wanted)
            if outputs[REMEMBERED].abs().max() < _FORGOTTEN:
                return outputs
            steps *= 4
        return self.forward(given, job, wanted)

    def backward(
        self, saved: Tensors, cotangents: Tensors, wanted: frozenset[str], job: Job
    ) -> Tensors:
        seeds = {name: value for name, value in cotangents.items() if name in self.differentiable}
        needed = self._needed(wanted)
        if not seeds or not needed:
            return {}
        tape = self._tape(needed)
        if self.is_common and saved[COMMON].shape[1] < job.steps:
            job = job._replace(steps=saved[COMMON].shape[1], like=job[:2])

        def make() -> Kernel:
            arrays = {name: self.outputs[name] for name in seeds}
            return kernels.backward(self.step, self.inputs, arrays, needed, tape)

        given = saved | {GRADIENT + name: value for name, value in seeds.items()}
        found = self._launch((frozenset(seeds), needed), make, given, job)
        return {name.removeprefix(GRADIENT): value for name, value in found.items()}


class Program:
    """One recursion, or the two of a `split`. Its tensors must be as `inputs` describe them."""

    def __init__(self, steps: Sequence[Recursion], inputs: dict[str, Array]) -> None:
        self.stages = [_Stage(steps[0], inputs, len(steps) > 1)]
        if len(steps) > 1:
            common = self.stages[0].outputs[COMMON]._replace(scope=TIME)
            self.stages.append(_Stage(steps[1], inputs | {COMMON: common}, False))
        self.read = [name for name in inputs if any(name in stage.read for stage in self.stages)]
        self.may_settle = len(steps) > 1 and REMEMBERED in steps[0].ends and steps[0].is_steady()
        self.checked: set[Any] = set()
        self.fault: str | None = None
        self.outputs = [
            name
            for stage in self.stages
            for name in stage.outputs
            if name not in ("alarms", COMMON, REMEMBERED)
        ]
        self.differentiable = set().union(*[stage.differentiable for stage in self.stages])

    def forward(
        self, given: Tensors, job: Job, wanted: frozenset[str]
    ) -> tuple[Tensors, list[Tensors]]:
        """The outputs, and what each stage keeps for the gradients of the `wanted` inputs."""
        found: Tensors = {}
        kept: list[Tensors] = []
        for stage in self.stages:
            if stage.is_common and self.may_settle:
                outputs = stage.until_settled(given, job, wanted)
            else:
                outputs = stage.forward(given | found, job, wanted)
            if "alarms" in outputs and any(alarms := outputs.pop("alarms").tolist()):
                raise GuardError(is_steady=alarms[0] > 0)
            found |= outputs
            kept.append(
                {name: found[name] for name in ("tape", "failure", COMMON) if name in found}
            )
        return {name: found[name] for name in self.outputs}, kept

    def check(
        self, given: Tensors, job: Job, wanted: frozenset[str], seeded: frozenset[str]
    ) -> None:
        """Once for each kernel, at each width, on each device."""
        if self.fault is not None:
            raise KernelError(self.fault)
        loader = BACKENDS[job.device.type]
        width = loader.load().lanes_for(job.batch, job.steps, self.stages[-1].size)
        key = loader, job.device, width, wanted, seeded
        if key in self.checked or job.check is None or not self.outputs:
            return
        arrays = self.stages[0].inputs

        def run(small: Tensors) -> Tensors:
            batch = max(len(v) for name, v in small.items() if arrays[name].axes)
            steps = max(v.shape[1] for name, v in small.items() if arrays[name].axes == "bt")
            small_job = job._replace(batch=batch, steps=steps, order=None, check=None, like=job[:2])
            return self(small, small_job)

        try:
            job.check(run, given, arrays, wanted, seeded)
        except KernelError as error:
            self.fault = str(error)
            raise
        self.checked.add(key)

    def __call__(self, given: Tensors, job: Job) -> Tensors:
        wanted = _NOTHING
        if torch.is_grad_enabled():
            wanted = frozenset([name for name, tensor in given.items() if tensor.requires_grad])
        self.check(given, job, wanted, _NOTHING)
        if not wanted:
            return self.forward(given, job, wanted)[0]
        found = _Run.apply(self, job, wanted, list(given), *given.values())
        return dict(zip(self.outputs, found, strict=True))

    def backward(
        self, stored: list[Tensors], found: Tensors, wanted: frozenset[str], job: Job
    ) -> Tensors:
        """From the cotangents that were `found`."""
        gradients: Tensors = {}
        for stage, saved in zip(self.stages[::-1], stored[::-1], strict=True):
            given = found | ({COMMON: gradients[COMMON]} if COMMON in gradients else {})
            for name, value in stage.backward(saved, given, wanted, job).items():
                gradients[name] = gradients[name].add_(value) if name in gradients else value
        return gradients


class GuardError(Exception):
    """What a recursion assumed is not so. `is_steady` if no series or step is to blame."""

    def __init__(self, is_steady: bool) -> None:
        self.is_steady = is_steady


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        program: Program,
        job: Job,
        wanted: frozenset[str],
        names: list[str],
        *tensors: Tensor,
    ) -> Any:
        found, kept = program.forward(dict(zip(names, tensors, strict=True)), job, wanted)
        ctx.how = program, job, names, wanted, [list(of_stage) for of_stage in kept]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(
            *tensors, *[tensor for of_stage in kept for tensor in of_stage.values()]
        )
        return tuple(found.values())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        (program, job, names, wanted, kept), saved = ctx.how, iter(ctx.saved_tensors)
        inputs = {name: next(saved) for name in names}
        stored = [inputs | {name: next(saved) for name in of_stage} for of_stage in kept]
        found = {k: v for k, v in zip(program.outputs, cotangents, strict=True) if v is not None}
        # Under `vmap`, cotangents have no storage for a kernel to read.
        if not torch.is_grad_enabled() and all(map(has_storage, found.values())):
            with suppress(KernelError):
                program.check(inputs, job, wanted, frozenset(found.keys() & program.differentiable))
                gradients = program.backward(stored, found, wanted, job)
                for name in wanted - gradients.keys():
                    gradients[name] = torch.zeros_like(inputs[name])
                return None, None, None, None, *map(gradients.get, names)

        def reference(tensors: list[Tensor]) -> list[Tensor]:
            if job.reference is None:
                raise KernelError("the kernels cannot give this derivative")
            again = job.reference(dict(zip(names, tensors, strict=True)))
            return [again[name][: len(cotangent)] for name, cotangent in found.items()]

        again = through_reference(reference, list(inputs.values()), list(found.values()))
        return None, None, None, None, *again
