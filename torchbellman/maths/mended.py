"""Torch functions whose own higher derivatives are wrong somewhere, in forms that are right.

The filter differentiates a user's code three times, and under `vmap`, which few others do. The
values stay torch's. `tests/compiler/test_edges.py` holds each form to finite differences.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def power(input: Any, exponent: Any) -> Any:
    """Torch loses the mixed derivatives where an exponent is 0, 1 or 2, as Weibull's starts."""
    if not (isinstance(input, Tensor) and isinstance(exponent, Tensor)):
        return torch.pow(input, exponent)
    if not exponent.is_floating_point() or input.is_complex():
        return torch.pow(input, exponent)
    size = torch.where((input != 0) & input.isfinite(), input.abs(), 1)
    change = (exponent - exponent.detach()).nan_to_num(0.0)
    value = torch.pow(input, exponent.detach())
    return value * (change * size.log()).exp().to(value.dtype)


MENDED: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((torch.pow, Tensor.pow, Tensor.__pow__), power),
}


class Mending(TorchFunctionMode):
    """In here, the mended forms take the place of torch's."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return MENDED.get(function, function)(*args, **(kwargs or {}))
