"""Chances that add up to one along the last axis, such as those of moving between regimes."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.maths.linalg import select
from torchbellman.models.quantities.constraints import Constraint
from torchbellman.models.quantities.entries import Entries
from torchbellman.models.quantities.sources import to_tensor

# A row may be this far from one, as it is after rounding to float32.
_ROUNDING = 1e-5


def _reference(is_possible: Tensor, ndim: int) -> Tensor:
    """One entry of each row: the diagonal if it can be, or else the first that can."""
    if ndim == 2:
        stays = is_possible & torch.eye(is_possible.shape[-1], device=is_possible.device).bool()
        is_possible = torch.where(stays.any(-1, keepdim=True), stays, is_possible)
    return is_possible & (is_possible.cumsum(-1) == 1)


class Chances(Constraint):
    """Learned by their log odds against one entry of the row. Those that start at zero stay so.

    As `Entries`, the others are learned as they are, and that one entry is what they leave.
    """

    expected = "chances from 0 up, of which each row adds up to one"

    def __init__(self, axes: int) -> None:
        self.axes = axes

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return 0.0, 1.0

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        if ndim == 0:
            return torch.zeros_like(value, dtype=torch.bool)
        return (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < _ROUNDING)

    def pattern(self, value: Tensor) -> Tensor:
        return value > 0

    def encode_within(self, value: Tensor, ndim: int, pattern: Tensor) -> Tensor:
        logs = torch.where(pattern, value.clamp(min=1e-300), 1.0).log()
        return (logs - (logs * _reference(pattern, ndim)).sum(-1, keepdim=True)) * pattern

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return self.encode_within(value, ndim, value > 0)

    def decode_within(self, raw: Tensor, ndim: int, pattern: Tensor) -> Tensor:
        log_odds = raw.masked_fill(_reference(pattern, ndim), 0.0)
        return log_odds.masked_fill(~pattern, -math.inf).softmax(-1)

    def is_entrywise(self, ndim: int) -> bool:
        return False

    def is_remainder(self, value: Tensor) -> Tensor:
        shape = value.shape[value.ndim - self.axes :]
        return _reference(torch.ones(shape, dtype=torch.bool, device=value.device), self.axes)

    def held(self, value: Tensor) -> Tensor:
        return (value == 0) | self.is_remainder(value)

    def within(self, value: Tensor) -> Tensor:
        is_remainder = self.is_remainder(value)
        left = 1 - value.masked_fill(is_remainder, 0.0).sum(-1, keepdim=True)
        value = torch.where(is_remainder, left, value)
        return select((value >= 0).all(-1), value, math.nan)


def check_chances(name: str, given: Any, shape: tuple[int, ...]) -> None:
    """Names the row that is at fault. Those of a module are checked at each call."""
    if given is None or (isinstance(given, nn.Module) and not isinstance(given, Entries)):
        return
    start = given.start if isinstance(given, Entries) else to_tensor(name, given)
    if start.shape != shape:
        raise ValueError(
            f"{name}: expected the shape {shape} for {shape[0]} regimes, got {tuple(start.shape)}"
        )
    chances = Chances(len(shape))
    for number, row in enumerate(start.reshape(-1, shape[-1])):
        if not chances.holds(row, 1):
            which = f"row {number}" if len(shape) == 2 else "it"
            values = ", ".join(f"{value:.6g}" for value in row.tolist())
            raise ValueError(
                f"{name}: expected {chances.expected}, but {which} is [{values}], which adds up "
                f"to {float(row.sum()):.6g}"
            )
    if isinstance(given, Entries):
        groups = given.tied if isinstance(given.fixed, str) else [given.fixed, *given.tied]
        chosen = [place for group in groups for place in group]
        is_remainder = chances.is_remainder(start)
        if any(is_remainder[place] for place in chosen) or not start[is_remainder].all():
            which = "the chance of staying" if len(shape) == 2 else "the first entry"
            raise ValueError(
                f"{name}: {which} is what the others leave, so it cannot be fixed, tied or zero"
            )
