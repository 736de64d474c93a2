"""Holds kernels against their reference in torch, on a device that no test may have met."""

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor

from torchbellman.compiler.kernels import Array
from torchbellman.compiler.passes import Tensors
from torchbellman.maths.derivatives import inner_graph

SERIES, STEPS = 3, 4
# As a share of the largest entry, for each precision in which both sides compute.
TOLERANCES = {torch.float64: 1e-5, torch.float32: 3e-3}


def beginning(given: Tensors, arrays: Mapping[str, Array], wanted: Collection[str]) -> Tensors:
    """The first series and steps, as leaves of their own."""
    window = slice(SERIES), slice(STEPS)
    return {
        name: tensor.detach()[window[: len(arrays[name].axes)]]
        .clone()
        .requires_grad_(name in wanted)
        for name, tensor in given.items()
    }


def _compare(name: str, own: Tensor, other: Tensor, tolerance: float) -> None:
    own, other = own.detach().double(), other.detach().double()
    slack = tolerance * (other.nan_to_num(0.0, 0.0, 0.0).abs().max() + 1e-3)
    if not (((own - other).abs() <= slack) | ~(other.isfinite() | own.isfinite())).all():
        raise ArithmeticError(
            f'{name} is off by {(own - other).abs().max():.3g} from that of "loop"'
        )


def check(
    run: Callable[[Tensors], Tensors],
    reference: Callable[[Tensors], Mapping[str, Tensor]],
    small: Callable[[], Tensors],
    seeded: Collection[str],
    tolerance: float,
) -> None:
    """Raise unless the outputs agree, and the gradients from those that are `seeded`."""
    with inner_graph(), torch.enable_grad():
        given = small()
        own, other = run(given), reference(given)
        for name in own.keys() & other.keys():
            _compare(f"the {name}", own[name], other[name], tolerance)
        leaves = {name: tensor for name, tensor in given.items() if tensor.requires_grad}
        if not (leaves and seeded):
            return

        def gradients(found: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
            total = sum(value.sum() * 0 for value in leaves.values())
            for name in seeded:
                value = found[name][: len(own[name])].reshape(len(own[name]), -1)
                weights = (
                    torch.arange(value.numel(), device=value.device).reshape(value.shape).cos()
                )
                healthy = own["failure"][:, None] < 0 if "failure" in own else 1
                total = total + (value * weights * healthy).sum()
            return torch.autograd.grad(torch.as_tensor(total), list(leaves.values()))

        for name, found, right in zip(leaves, gradients(own), gradients(other), strict=True):
            _compare(f"the gradient of the {name}", found, right, tolerance)
