"""Cutting and mapping bundles of (batch, time, ...) tensors: dataclasses, dicts and lists."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Bundle = TypeVar("Bundle")
Cut = Callable[[Tensor], list[Tensor]]


def count_to_end(is_seen: Tensor) -> Tensor:
    """How many steps are seen from each one on, so that the last has a count of one."""
    return is_seen.flip(1).cumsum(1).flip(1)


def after_first_to_last(is_seen: Tensor) -> Tensor:
    """The steps that lead from the first one that is seen to the last."""
    return (is_seen.cumsum(1) > is_seen.long()) & (count_to_end(is_seen) > 0)


def split_in_time(bundle: Bundle, sizes: list[int]) -> list[Bundle]:
    """Consecutive pieces. A time axis of one serves them all."""

    def cut(value: Tensor) -> list[Tensor]:
        # One split, because the backward pass of many slices is quadratic in time.
        return [value] * len(sizes) if value.shape[1] == 1 else list(value.split(sizes, 1))

    return _pieces(bundle, len(sizes), cut)


def single_steps(bundle: Bundle, batch: int, steps: int) -> list[Bundle]:
    """Each step with a whole batch axis and no time axis, on which products cost the least.

    A user's code is promised that axis. So `inputs` keep it, and a field `is_timeless` is set.
    """

    def cut(value: Tensor) -> list[Tensor]:
        parts = value.expand(batch, *value.shape[1:]).unbind(1)
        return list(parts) * steps if len(parts) == 1 else list(parts)

    special = {
        "inputs": lambda inputs: split_in_time(inputs, [1] * steps),
        "is_timeless": lambda _: [True] * steps,
    }
    return _pieces(bundle, steps, cut, special)


def mapped(bundle: Bundle, function: Callable[[Tensor], Tensor]) -> Bundle:
    """With `function` applied to its tensors, but for the user's `inputs`."""
    return _pieces(bundle, 1, lambda value: [function(value)], {"inputs": lambda own: [own]})[0]


def _pieces(bundle: Any, count: int, cut: Cut, special: dict[str, Any] | None = None) -> list[Any]:
    """`special` has what cuts the fields of some names instead."""
    if isinstance(bundle, Tensor) and bundle.ndim >= 2:
        return cut(bundle)
    if isinstance(bundle, list):
        columns = [_pieces(part, count, cut, special) for part in bundle]
        return [[column[i] for column in columns] for i in range(count)]
    if isinstance(bundle, dict):
        named = {
            key: special[key](part)
            if special and key in special
            else _pieces(part, count, cut, special)
            for key, part in bundle.items()
        }
        return [{key: column[i] for key, column in named.items()} for i in range(count)]
    if bundle is not None and dataclasses.is_dataclass(bundle) and not isinstance(bundle, type):
        fields = {field.name: getattr(bundle, field.name) for field in dataclasses.fields(bundle)}
        return [type(bundle)(**piece) for piece in _pieces(fields, count, cut, special)]
    return [bundle] * count
