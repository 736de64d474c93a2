"""The tiled filter, with the check of `checking.py` wherever it calls a formula that was traced."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.loading import KernelError
from torchbellman.compiler.passes import Tensors
from torchbellman.engines import loop
from torchbellman.engines.fused import checking, traced
from torchbellman.engines.fused.lanes.parts import Parts, symmetrised
from torchbellman.engines.fused.tiled import custom, engine, loading
from torchbellman.engines.problem import Keep, Problem, Run, Trace
from torchbellman.maths.derivatives import through_reference
from torchbellman.maths.torch_internals import outside_checkpoint
from torchbellman.maths.tracing import changed
from torchbellman.models.bound.custom_density import DensityLikelihood

# The same machine code serves every size, and every set of gradients.
_passed: set[Hashable] = set()
_MOMENTS = ("mean", "cov", "predicted_mean", "predicted_cov")


def _unchecked(problem: Problem, keep: Keep) -> Run:
    if not isinstance(problem.likelihood, DensityLikelihood):
        return engine.run(problem, keep)
    signals: Any = custom.as_signals(problem)
    trace, failure = engine.run(signals, keep)
    rows = signals.likelihood.loading if keep == Keep.EVIDENCE else None
    return Run(custom.in_the_state(trace, rows), failure)


def _outputs(trace: Trace, keep: Keep) -> Tensors:
    """Those that have gradients."""
    if keep == Keep.LIKELIHOOD:
        return {"log_likelihood": trace.log_likelihood.sum(1, keepdim=True)}
    names = *_MOMENTS, "log_likelihood", *(("pull", "information") if keep == Keep.EVIDENCE else ())
    return {name: getattr(trace, name) for name in names}


class _FirstUse:
    def __init__(self, problem: Problem, keep: Keep, key: Hashable) -> None:
        self.parts, self.keep, self.key = Parts(problem), keep, key
        self.parts.tensors.pop("direction", None)  # These kernels find it from the other tensors.
        self.check = checking.check_of(problem, self.reference, torch.float64)
        # The few series of the check should run the code that the whole call runs.
        self.copies = loading.copies.get() / (problem.batch * problem.steps)

    def reference(self, given: Tensors) -> Tensors:
        trace, failure = loop.run(self.parts.for_the_loop(given))
        return _outputs(trace, self.keep) | {"failure": failure}

    def _in_the_kernels(self, given: Tensors) -> Tensors:
        small = self.parts.together(symmetrised(given))
        with loading.copied(self.copies * small.batch * small.steps):
            trace, failure = _unchecked(small, self.keep)
        return _outputs(trace, self.keep) | {"failure": failure}

    def hold(self, seeded: list[str]) -> None:
        if fault := checking.faults.get(checking.model_of(self.parts.problem)):
            raise KernelError(fault)
        if (self.key, bool(seeded)) not in _passed:
            given = self.parts.tensors
            wanted = [name for name, tensor in given.items() if tensor.requires_grad and seeded]
            if getattr(self.parts.problem.likelihood, "normalised", False):
                # These kernels count on a total being the sum of y; so neither can vary alone.
                wanted = [name for name in wanted if name not in ("y", "observation first_shape")]
            self.check(
                self._in_the_kernels, given, self.parts.arrays, wanted, seeded if wanted else []
            )
            _passed.add((self.key, bool(seeded)))


class _Gate(torch.autograd.Function):
    """Passes the kernel's outputs on. If its gradients fail their check, `loop` gives them."""

    @staticmethod
    def forward(ctx: Any, use: _FirstUse, names: list[str], *tensors: Tensor) -> Any:
        ctx.use, ctx.names = use, names
        ctx.set_materialize_grads(False)
        return tuple([tensor.detach() for tensor in tensors[: len(names)]])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        use, names = ctx.use, ctx.names
        given = use.parts.tensors
        with suppress(KernelError):
            use.hold(names)
            return None, None, *cotangents, *[None] * len(given)

        def reference(tensors: list[Tensor]) -> list[Tensor]:
            again = use.reference(dict(zip(given, tensors, strict=True)))
            return [again[name] for name in names]

        gradients = through_reference(reference, list(given.values()), cotangents)
        return None, None, *[None] * len(names), *gradients


def run(problem: Problem, keep: Keep) -> Run:
    seen = problem.likelihood
    if seen.kind == "gaussian" or torch.compiler.is_compiling():
        return _unchecked(problem, keep)
    formulas = frozenset([name for name, _ in getattr(seen, "blocks", ())])
    key = formulas, *traced.expressions_of(problem), problem.estimate, keep
    if (key, False) in _passed and ((key, True) in _passed or not torch.is_grad_enabled()):
        return _unchecked(problem, keep)
    with outside_checkpoint():
        use = _FirstUse(problem, keep, key)
    use.hold([])
    trace, failure = _unchecked(problem, keep)
    if not trace.log_likelihood.requires_grad:
        return Run(trace, failure)
    with outside_checkpoint():
        outputs = _outputs(trace, keep)
        passed = _Gate.apply(use, list(outputs), *outputs.values(), *use.parts.tensors.values())
    return Run(changed(trace, **dict(zip(outputs, passed, strict=True))), failure)
