"""The forms that a batch may take."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def unpack(
    batch: Any,
) -> tuple[Tensor, Mapping[str, Tensor] | None, dict[str, Any], Tensor | None]:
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
    options = {name: batch[name] for name in ("mask", "lengths") if batch.get(name) is not None}
    return batch["y"], batch.get("inputs"), options, batch.get("scored")


def blanked(y: Tensor, mask: Tensor | None = None, lengths: Tensor | None = None) -> Tensor:
    """y with NaN where it is masked or padding."""
    if mask is not None:
        y = torch.where(mask if mask.ndim == y.ndim else mask[..., None], y, torch.nan)
    if lengths is not None:
        y = torch.where(
            (torch.arange(y.shape[1], device=y.device) < lengths[:, None])[..., None], y, torch.nan
        )
    return y


def seen_at_each_step(y: Tensor, options: dict[str, Tensor], batch_axes: int) -> Tensor:
    """The number of observed values at each step."""
    seen = ~blanked(y, **options).isnan()
    return seen.sum(-1) if seen.ndim > batch_axes + 1 else seen.long()
