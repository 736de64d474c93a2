"""Torch functions whose own higher derivatives are wrong somewhere, in forms that are right.

The filter differentiates a user's code three times, and under `vmap`, which few others do. The
values stay torch's. `tests/compiler/test_edges.py` holds each form to finite differences.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

Result = TypeVar("Result")


def power(input: Any, exponent: Any) -> Any:
    """At a tensor exponent of 0, 1 or 2, torch loses mixed derivatives, and has NaN at zero."""
    are_tensors = isinstance(input, Tensor) and isinstance(exponent, Tensor)
    if not (are_tensors and input.is_floating_point()) or exponent.is_complex():
        return torch.pow(input, exponent)
    fixed, is_zero = exponent.detach(), input == 0
    is_low = is_zero & ((fixed == 0) | (fixed == 1) | (fixed == 2))
    near = torch.where(is_low, input, 0)
    low = torch.where(fixed == 0, 1, torch.where(fixed == 1, near, near * near))
    value = torch.where(is_low, low, torch.pow(torch.where(is_low, 1, input), fixed))
    if not exponent.is_floating_point():
        return value
    size = torch.where(~is_zero & input.isfinite(), input.abs(), 1)
    return value * ((exponent - fixed).nan_to_num(0.0) * size.log()).exp().to(value.dtype)


def layer_norm(
    input: Any, normalized_shape: Any, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    """Torch's third derivative takes the mean and the variance for constants."""
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, True)
    scaled = centred * ((centred * centred).mean(axes, True) + eps).rsqrt()
    scaled = scaled if weight is None else scaled * weight
    return scaled if bias is None else scaled + bias


def _logit(input: Tensor, eps: float | None = None) -> Tensor:
    """With an `eps`, torch's second derivative is NaN at zero and one."""
    if eps is not None:
        input = torch.where(input < eps, eps, torch.where(input > 1 - eps, 1 - eps, input))
    return torch.logit(input)


def _logcumsumexp(input: Tensor, dim: int) -> Tensor:
    """Torch's takes the log of a cotangent, so its second derivative is NaN where that is zero."""
    terms = input.movedim(dim, -1)
    is_so_far = torch.ones(terms.shape[-1:] * 2, dtype=torch.bool, device=input.device).tril()
    return torch.where(is_so_far, terms[..., None, :], -torch.inf).logsumexp(-1).movedim(-1, dim)


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    """Under `vmap`, torch's derivative takes some stacks of columns for stacks of vectors."""
    is_vector = B.ndim == 1 or B.shape == A.shape[:-1]
    right = B[..., None] if is_vector else B
    inverse = torch.linalg.inv(A)
    found = inverse @ right if left else right @ inverse
    found = found[..., 0] if is_vector else found
    return torch.linalg.solve(A.detach(), B.detach(), left=left) + (found - found.detach())


MENDED: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((torch.pow, Tensor.pow, Tensor.__pow__), power),
    **dict.fromkeys((torch.logit, Tensor.logit, torch.special.logit), _logit),
    **dict.fromkeys((torch.logcumsumexp, Tensor.logcumsumexp), _logcumsumexp),
    functional.layer_norm: layer_norm,
    torch.linalg.solve: _solve,
    # Under `torch.func`, a gradient passes through `data`.
    vars(Tensor.__base__)["data"].__get__: Tensor.detach,
}


class Mending(TorchFunctionMode):
    """In here, the mended forms take the place of torch's."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return MENDED.get(function, function)(*args, **(kwargs or {}))


def mending(function: Callable[[Tensor], Result]) -> Callable[[Tensor], Result]:
    def call(point: Tensor) -> Result:
        with Mending():
            return function(point)

    return call
