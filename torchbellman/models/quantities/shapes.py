"""Quantities as the vectors and matrices that they stand for, leading with (batch, time)."""

import torch
from torch import Tensor

from torchbellman.models.call import Call


def shape_error(name: str, expected: str, value: Tensor) -> ValueError:
    return ValueError(f"{name}: expected {expected}, got entries of shape {tuple(value.shape[2:])}")


def stated_size(*values: Tensor | None) -> int | None:
    """The length of the first resolved quantity that is not a bare number."""
    for value in values:
        if value is not None and value.ndim > 2:
            return value.shape[2]
    return None


def as_vector(value: Tensor | None, size: int, name: str, call: Call) -> Tensor:
    """A number serves every entry; a quantity that was left out is zero."""
    if value is None:
        return call.zeros(size)
    if value.ndim == 2:
        return value[..., None].expand(-1, -1, size)
    if value.shape[2:] != (size,):
        raise shape_error(name, f"a number or a vector of length {size}", value)
    return value


def as_square(value: Tensor, size: int, name: str) -> Tensor:
    """A number or a vector is the diagonal."""
    if value.ndim == 2:
        value = value[..., None].expand(-1, -1, size)
    if value.shape[2:] == (size,):
        return value[..., None] if size == 1 else value.diag_embed()
    if value.shape[2:] != (size, size):
        raise shape_error(
            name, f"a number, {size} diagonal entries or a {size} x {size} matrix", value
        )
    return value


def concatenate(values: list[Tensor], axis: int) -> Tensor:
    """Join resolved quantities along `axis`, broadcasting their batch and time."""
    if len(values) == 1:
        return values[0]
    leading = torch.broadcast_shapes(*[value.shape[:2] for value in values])
    return torch.cat([value.expand(*leading, *value.shape[2:]) for value in values], axis)
