"""Whether a trace or a kernel gives the numbers that torch does."""

from torch import Tensor


def largest_entry(*tensors: Tensor) -> float:
    """In size, among those that are finite."""
    sizes = [tensor.detach().double().nan_to_num(0.0, 0.0, 0.0).abs() for tensor in tensors]
    return max([size.max().item() for size in sizes if size.numel()], default=0.0)


def agrees(found: Tensor, expected: Tensor, slack: float) -> Tensor:
    """Where the two are within `slack`, or neither is finite."""
    found, expected = found.detach().double(), expected.detach().to(found.device).double()
    return ((found - expected).abs() <= slack) | ~(found.isfinite() | expected.isfinite())
