"""Holds a kernel against `loop` at its first use, on a few series and steps of the user's data.

Values are compared before the first forward pass, and gradients before the first backward pass. A
model whose kernel differs does without kernels from then on; other models keep theirs.
"""

import logging
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.agreement import agrees, largest_entry
from torchbellman.compiler.kernels import Array
from torchbellman.compiler.loading import KernelError
from torchbellman.compiler.passes import Tensors
from torchbellman.engines.fused import traced
from torchbellman.engines.problem import Problem
from torchbellman.maths.derivatives import by_plain_autograd
from torchbellman.maths.linalg import select
from torchbellman.maths.torch_internals import outside_checkpoint

Compute = Callable[[Tensors], Mapping[str, Tensor]]
SERIES, STEPS = 3, 4
# As a share of the largest entry, for the least precision that either side computes in.
_TOLERANCES = {torch.float64: 1e-5, torch.float32: 3e-3}
_IN_HALF_PRECISION, _IN_QUADRATURE = 0.3, 3e-3
_ROUNDING = 1e-13
_log = logging.getLogger(__name__)
# Why each model that failed a check has no kernels.
faults: dict[Hashable, str] = {}


def tolerance_for(dtype: torch.dtype, search_tolerance: float | None, estimate: str) -> float:
    """The kernels end a search, and place the nodes of an integral, by rules of their own."""
    of_the_method = _IN_QUADRATURE if estimate == "moments" else 0.0
    of_the_search = 100 * (search_tolerance or 0.0)
    return max(_TOLERANCES.get(dtype, _IN_HALF_PRECISION), of_the_search, of_the_method)


def _window(given: Tensors, arrays: Mapping[str, Array], wanted: Collection[str]) -> Tensors:
    """Leaves for the steps from the first observed one, in the series that have most of them."""
    whole = [tensor.shape[:2] for name, tensor in given.items() if arrays[name].axes == "bt"]
    batch, steps = map(max, zip(*whole, strict=True))
    device = next(iter(given.values())).device
    seen = torch.ones(batch, steps, dtype=torch.bool, device=device)
    if "y" in given:
        seen = given.get("observation observed", given["y"] == given["y"]).any(-1) & seen
    start = max(min(int(seen.any(0).int().argmax()), steps - STEPS), 0)
    counts = seen[:, start : start + STEPS].sum(1)
    rows = counts.argsort(descending=True, stable=True)[:SERIES]
    small, alike = {}, dict[Hashable, Tensor]()
    for name, tensor in given.items():
        axes, part = arrays[name].axes, tensor.detach()
        part = part[:, start : start + STEPS] if axes == "bt" and part.shape[1] > 1 else part
        part = part[rows] if axes and len(part) > 1 else part.clone()
        part = part - start if name in ("firsts", "lengths") else part
        small[name] = part.requires_grad_(name in wanted)
        if "leaf" in name:
            # A density and its information each have a copy, and may split the gradient any way.
            key = part.shape, part.dtype, name in wanted, *part.flatten().tolist()
            small[name] = alike.setdefault(key, part)
    return small


def _gradients(
    outputs: Mapping[str, Tensor], weights: Tensors, leaves: Tensors
) -> dict[str, Tensor]:
    terms = [(outputs[name][: len(weight)] * weight).sum() for name, weight in weights.items()]
    total = sum([term for term in terms if term.requires_grad], torch.zeros((), requires_grad=True))
    found = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
    return {
        f"gradient of the {name}": gradient for name, gradient in zip(leaves, found, strict=True)
    }


def _weights(like: Tensor, is_healthy: Tensor | None) -> Tensor:
    """Uneven ones, so that no errors cancel; and zero in the series that failed."""
    weights = torch.arange(like.numel(), device=like.device).reshape(like.shape).cos()
    if like.ndim > 2 and like.shape[-1] == like.shape[-2]:
        weights = weights + weights.mT  # Kernels compute one triangle of a symmetric matrix.
    return weights if is_healthy is None else select(is_healthy, weights, 0.0)


@contextmanager
def _apart_from_the_call() -> Iterator[None]:
    with outside_checkpoint(), by_plain_autograd(), torch.enable_grad():
        yield


@dataclass
class Check:
    """For the kernels of one `model`, whose `reference` runs `loop` on the same tensors.

    Without a `model`, another kernel is there to take over, and the user need not be told. If it
    `has_kinks`, a search may fail in the kernel alone; the caller then repeats that on `loop`.
    `search_tolerance` is in posterior standard deviations, so it allows more in a wide posterior.
    Entries from `infinite` on stand for infinity, and so set no scale.
    """

    model: Hashable | None
    reference: Compute
    tolerance: float
    has_kinks: bool = False
    search_tolerance: float = 0.0
    infinite: float = math.inf

    def __call__(
        self,
        run: Compute,
        given: Tensors,
        arrays: Mapping[str, Array],
        wanted: Collection[str],
        seeded: Collection[str],
    ) -> None:
        """Raise unless the outputs agree, and the gradients from those that are `seeded`."""
        with _apart_from_the_call():
            fault = self._fault(run, _window(given, arrays, wanted), seeded)
        if fault is None:
            return
        cause = f"its kernel failed a check: {fault}"
        _log.info("torchbellman: %s", cause)
        if self.model is not None and faults.setdefault(self.model, cause) is cause:
            warnings.warn(
                f'the compiled kernels cannot serve this model, since {cause}. engine="auto" takes '
                '"scan" or "loop" for it, which are right but slower',
                RuntimeWarning,
                stacklevel=2,
            )
        raise KernelError(cause)

    def _largest(self, *tensors: Tensor) -> float:
        return largest_entry(*[own[own.double().abs() < self.infinite] for own in tensors])

    def _fault(self, run: Compute, small: Tensors, seeded: Collection[str]) -> str | None:
        in_kernel = dict(run(small))
        leaves = {name: tensor for name, tensor in small.items() if tensor.requires_grad}
        is_healthy = in_kernel["failure"] < 0 if "failure" in in_kernel else None
        weights = {name: _weights(in_kernel[name], is_healthy) for name in seeded}
        try:
            with torch.set_grad_enabled(bool(seeded)):
                right = dict(self.reference(small))
                width = largest_entry(right.get("cov", torch.zeros(()))) ** 0.5
                right = _gradients(right, weights, leaves) if seeded else right
        except (RuntimeError, ValueError) as error:
            # Some code is beyond autograd, such as a write to a tensor that it has saved.
            _log.info("torchbellman: a kernel goes unchecked, since loop fails (%r)", error)
            return None
        if seeded:
            in_kernel = _gradients(in_kernel, weights, leaves)
        # A result that should be zero is left with the rounding of the numbers that it came from.
        rounding = _ROUNDING * self._largest(*small.values(), *right.values())
        tolerance = max(self.tolerance, self.search_tolerance * width)
        for name in sorted(in_kernel.keys() & right.keys()):
            found, expected = in_kernel[name].detach(), right[name].detach()
            slack = tolerance * (self._largest(expected) + 1e-3) + rounding
            is_right = agrees(found, expected, slack)
            if seeded:  # Autograd makes NaN of any zero times infinity, where a kernel may not.
                is_right |= expected.isnan()
            elif self.has_kinks and is_healthy is not None:
                is_right = is_right[is_healthy]
            elif is_healthy is not None:  # A parameter that is NaN reaches even a skipped step.
                is_right = is_right | select(~is_healthy, expected.isnan(), False)
            if not is_right.all():
                distance = (found.double() - expected).abs().max()
                return f'the {name} is {distance:.3g} from that of "loop"'
        return None


def model_of(problem: Problem) -> Hashable:
    """What the calls share whose kernels come from the same formulas and the same user's code."""
    seen, traces = problem.likelihood, traced.expressions_of(problem)
    family = getattr(seen, "blocks", seen.kind)
    return problem.mean.device.type, problem.dynamics.size, family, problem.estimate, *traces


def check_of(problem: Problem, reference: Compute, dtype: torch.dtype) -> Callable[..., None]:
    """For kernels that compute in `dtype`. Most calls never need it, so it is made when called."""

    def check(*arguments: Any) -> None:
        tolerance = tolerance_for(dtype, problem.tolerance, problem.estimate)
        of_search = 0.0 if problem.likelihood.kind == "gaussian" else problem.tolerance
        has_kinks = traced.has_kinks(problem)
        Check(model_of(problem), reference, tolerance, has_kinks, of_search)(*arguments)

    return check
