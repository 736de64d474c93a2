"""Runs a function of single steps, or of single signals, as a kernel."""

from collections.abc import Hashable
from functools import cached_property

import torch
from torch import Tensor

from torchbellman.compiler.kernels import Array
from torchbellman.compiler.passes import Job, Tensors, array_of
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines.fused import sizes
from torchbellman.engines.fused.parts import Inputs
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.problem import Problem
from torchbellman.engines.sites import OfSteps
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import Likelihood

_OUT = "new value of "
# Laying out fewer values than this takes longer than computing them one at a time.
_CUT_FROM = 1_000


def arrays_of(given: Tensors) -> dict[str, Array]:
    """The layout of tensors that lead with (batch, time), or that have an entry for each series."""
    return {name: array_of(v, "b" if v.ndim == 1 else "bt") for name, v in given.items()}


class _Kernels:
    """For functions of one likelihood; or if it `is_signal`, of its only signal."""

    def __init__(self, likelihood: Likelihood, job: Job, in_blocks: bool, is_signal: bool) -> None:
        self.job, self.in_blocks, self.is_signal = job, in_blocks, is_signal
        self.data = Inputs(job.batch, job.steps, job.device, torch.float64)
        self.make_likelihood = self.data.add_likelihood(likelihood)
        self.programs: dict[Hashable, Program] = {}

    def _trace(self, function: OfSteps, names: list[str], nodes: Tensors) -> list[Recursion]:
        with tracing_a_step():
            step, seen = Step(nodes["active"]), self.make_likelihood(nodes)
            subject = seen.one_by_one()[0] if self.is_signal else seen
            found = function(subject, **{name: nodes[name] for name in names})
            for name, value in found.each.items():
                step.each(_OUT + name, value, nodes[name] if name in names else None)
            for name, value in found.sums.items():
                step.total("sum of " + name, value.reshape(1, 1, -1).sum(-1))
            for name, value in found.largest.items():
                step.largest("largest " + name, value)
            return [step.recursion]

    def run(self, function: OfSteps, active: Tensor, given: Tensors) -> Tensors:
        names, given = list(given), given | {"active": active}
        tensors, key = self.data.tensors | given, (function, *[v.shape for v in given.values()])
        if key not in self.programs:
            self.programs[key] = program_for(
                (function, self.is_signal, *self.data.key),
                tensors,
                self.data.arrays | arrays_of(given),
                lambda nodes: self._trace(function, names, nodes),
                self.in_blocks,
            )
        return self.programs[key](tensors, self.job)


def _plainly(outputs: Tensors) -> Tensors:
    """By the names that the function gave them."""
    return {name.rpartition(" ")[2]: value for name, value in outputs.items()}


class _Columns:
    """The signals that share a formula, laid along time. A few series are also cut into single
    values, so that they too fill the lanes of a register."""

    def __init__(self, problem: Problem, name: str, columns: slice) -> None:
        seen = problem.likelihood
        assert isinstance(seen, SignalLikelihood)
        self.columns, self.batch, self.steps = columns, problem.batch, problem.steps
        self.length = self.steps * (columns.stop - columns.start)
        self.is_cut = self.batch < sizes.BATCH_FROM and self.batch * self.length >= _CUT_FROM
        self.is_as_given = seen.signals == 1 and not self.is_cut
        data = [
            self.laid_out(value.unflatten(-1, (seen.signals, -1))[:, :, columns].flatten(2))
            for value in (seen.intercept, seen.y, seen.first_shape, seen.second_shape, seen.weight)
        ]
        signal = SignalLikelihood(((name, 1),), seen.design.new_ones(1, 1, 1, 1), *data)
        series, steps, _ = signal.y.shape
        job = Job(series, steps, seen.y.device)
        self.kernels = _Kernels(signal, job, in_blocks=False, is_signal=True)

    def laid_out(self, value: Tensor) -> Tensor:
        """From (batch or 1, time or 1, entries of these signals)."""
        width = self.length // self.steps
        entries, is_steady = value.shape[2] // width, value.shape[1] * width == 1
        if is_steady and (len(value) == 1 or not self.is_cut):
            return value
        if self.is_cut:
            return value.expand(self.batch, self.steps, -1).reshape(-1, 1, entries)
        return value.expand(-1, self.steps, -1).reshape(len(value), -1, entries)

    def _of_these_signals(self, value: Tensor) -> Tensor:
        if value.shape[2] > 1 or self.length == self.steps:
            return self.laid_out(value if value.shape[2] == 1 else value[..., self.columns])
        if value.shape[1] == 1 and (len(value) == 1 or not self.is_cut):
            return value
        return self.laid_out(value.expand(-1, -1, self.length // self.steps))

    def run(self, function: OfSteps, active: Tensor, given: Tensors) -> Tensors:
        given = {name: self._of_these_signals(value) for name, value in given.items()}
        if self.is_cut:
            active = active[:, None].expand(-1, self.length).reshape(-1)
        return {
            name: value.view(self.batch, self.steps if name.startswith(_OUT) else 1, -1)
            for name, value in self.kernels.run(function, active, given).items()
        }


class Mapper:
    """The `each_step` and `each_signal` of a `Smoother`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        job = Job(problem.batch, problem.steps, problem.mean.device)
        self.kernels = _Kernels(problem.likelihood, job, sizes.in_blocks(problem), is_signal=False)

    def each_step(self, function: OfSteps, active: Tensor, given: Tensors) -> Tensors:
        return _plainly(self.kernels.run(function, active, given))

    @cached_property
    def _blocks(self) -> list[_Columns]:
        assert isinstance(self.problem.likelihood, SignalLikelihood)
        blocks, start = [], 0
        for name, width in self.problem.likelihood.blocks:
            blocks.append(_Columns(self.problem, name, slice(start, start + width)))
            start += width
        return blocks

    def each_signal(self, function: OfSteps, active: Tensor, given: Tensors) -> Tensors:
        if self._blocks[0].is_as_given:
            return _plainly(self._blocks[0].kernels.run(function, active, given))
        found, joined = [block.run(function, active, given) for block in self._blocks], {}
        for name in found[0]:
            value = torch.cat([block[name] for block in found], -1) if found[1:] else found[0][name]
            if not name.startswith(_OUT):
                value = value.sum((1, 2)) if name.startswith("sum") else value.amax((1, 2))
            joined[name] = value
        return _plainly(joined)
