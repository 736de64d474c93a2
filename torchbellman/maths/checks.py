"""Checks on values that name the place of the fault, in eager and compiled code alike."""

import warnings
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchbellman.maths.linalg import diagonal, identity_like
from torchbellman.maths.torch_internals import keep_in_order
from torchbellman.maths.tracing import READS_VALUES, can_read, known_true


def require(valid: Tensor, values: Tensor, name: str, expected: str) -> None:
    """Raise a `ValueError` at the first false entry of `valid`, shaped (batch, time, ...)."""
    if torch.compiler.is_compiling():
        _require_op(valid, values.detach(), name, expected)
    elif can_read() and not known_true(valid):
        _raise_at_first(valid, values, name, expected)


def _raise_at_first(valid: Tensor, values: Tensor, name: str, expected: str) -> None:
    if torch.func.debug_unwrap(valid).ndim != valid.ndim:
        raise ValueError(f"{name}: expected {expected}, which fails somewhere under vmap")
    index = tuple((~valid).nonzero()[0].tolist())
    place = f"series {index[0]}, step {index[1]}"
    if len(index) > 2:
        place += f", entry {', '.join(map(str, index[2:]))}"
    found = values[index]
    shown = f"{found.item():.10g}" if found.numel() == 1 else _abridge(found)
    raise ValueError(f"{name}: expected {expected}, but {place} has {shown}")


def _abridge(values: Tensor) -> str:
    return str(values.tolist()) if values.numel() <= 9 else f"a {tuple(values.shape)} array"


@torch.library.custom_op("torchbellman::require", mutates_args=(), tags=READS_VALUES)
def _require_op(valid: Tensor, values: Tensor, name: str, expected: str) -> None:
    if not valid.all():
        _raise_at_first(valid, values, name, expected)


_require_op.register_fake(lambda *_: None)
keep_in_order(_require_op)


def advise(valid: Tensor, message: str) -> None:
    """Warn unless all is `valid`."""
    if torch.compiler.is_compiling():
        _advise_op(valid, message)
    elif can_read() and not known_true(valid):
        warnings.warn(message, RuntimeWarning, stacklevel=2)


@torch.library.custom_op("torchbellman::advise", mutates_args=(), tags=READS_VALUES)
def _advise_op(valid: Tensor, message: str) -> None:
    if not valid.all():
        warnings.warn(message, RuntimeWarning, stacklevel=2)


_advise_op.register_fake(lambda *_: None)
keep_in_order(_advise_op)


def is_covariance(matrix: Tensor, eps: float) -> Tensor:
    """Which matrices are symmetric and positive semi-definite, up to rounding at `eps`."""
    matrix = matrix.detach()
    size = matrix.shape[-1]
    variances = diagonal(matrix).abs()
    floor = 8 * size * eps * variances.amax(-1, keepdim=True) + torch.finfo(matrix.dtype).tiny
    # Judged as correlations, so that one large variance cannot hide a fault in a small one.
    scale = (variances + floor / (100 * size * eps)).rsqrt()
    scaled = matrix * scale[..., None] * scale[..., None, :]
    symmetric = ((scaled - scaled.mT).abs() <= 1e-3).all(-1).all(-1)
    padded = (scaled + scaled.mT) / 2 + 100 * size * eps * identity_like(matrix)
    return symmetric & (torch.linalg.cholesky_ex(padded).info == 0)


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
        raise ValueError(f"{name}: expected a whole number from {least} up, got {value!r}")
    return int(float(value))
