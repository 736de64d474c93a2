"""The forms that a batch may take."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchbellman.inference.arguments import blanked

# y, its inputs, any mask, lengths and times, and which steps are scored.
Unpacked = tuple[Tensor, Mapping[str, Tensor] | None, dict[str, Any], Tensor | None]


def unpack(batch: Any) -> Unpacked:
    if isinstance(batch, Tensor):
        batch = {"y": batch}
    elif isinstance(batch, tuple | list) and 1 <= len(batch) <= 2:
        batch = dict(zip(("y", "inputs"), batch, strict=False))
    if (
        not isinstance(batch, Mapping)
        or "y" not in batch
        or not isinstance(batch.get("inputs"), Mapping | None)
    ):
        raise ValueError(
            "batch: expected y, a pair (y, inputs by name), or a mapping with the key 'y'"
        )
    options = {
        name: batch[name] for name in ("mask", "lengths", "times") if batch.get(name) is not None
    }
    return batch["y"], batch.get("inputs"), options, batch.get("scored")


def seen_at_each_step(y: Tensor, options: dict[str, Tensor], batch_axes: int) -> Tensor:
    """The number of observed values at each step."""
    seen = ~blanked(y, options.get("mask"), options.get("lengths")).isnan()
    return seen.flatten(batch_axes + 1).sum(-1) if seen.ndim > batch_axes + 1 else seen.long()
