"""Cutting bundles of (batch, time, ...) tensors along time."""

import dataclasses
from typing import Any, TypeVar

from torch import Tensor

Bundle = TypeVar("Bundle")


def split_in_time(bundle: Bundle, sizes: list[int]) -> list[Bundle]:
    """Consecutive pieces of a tensor, dict or dataclass. A time axis of one serves them all."""
    return _split(bundle, sizes)


def _split(bundle: Any, sizes: list[int]) -> list[Any]:
    if isinstance(bundle, Tensor) and bundle.ndim >= 2 and bundle.shape[1] != 1:
        # One split, because the backward pass of many slices is quadratic in time.
        return list(bundle.split(sizes, 1))
    if isinstance(bundle, dict):
        columns = {key: _split(value, sizes) for key, value in bundle.items()}
        return [{key: column[i] for key, column in columns.items()} for i in range(len(sizes))]
    if bundle is not None and dataclasses.is_dataclass(bundle) and not isinstance(bundle, type):
        fields = {field.name: getattr(bundle, field.name) for field in dataclasses.fields(bundle)}
        return [type(bundle)(**piece) for piece in _split(fields, sizes)]
    return [bundle] * len(sizes)
