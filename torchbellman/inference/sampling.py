"""Seeds, and the limit on how much a request for draws may take."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

MAX_VALUES = 2**29


@contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Draw from `seed` and leave torch's own stream as it was; with `None`, use that stream."""
    devices = [] if device.type == "cpu" else [device]
    kind = device.type if devices else "cpu"
    with torch.random.fork_rng(devices, enabled=seed is not None, device_type=kind):
        if seed is not None:
            torch.manual_seed(seed)
        yield


def check_count(count: int, name: str, least: int = 1) -> None:
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < least:
        raise ValueError(f"{name}: expected a whole number from {least} up, got {count!r}")


def check_size(limit: int, limit_name: str = "max_values", **sizes: int) -> None:
    total = math.prod(sizes.values())
    if total > limit:
        factors = " x ".join(f"{size:,} {name}" for name, size in sizes.items())
        raise ValueError(
            f"{factors} make {total:,} values ({total / 2**27:,.1f} GiB), above the limit of "
            f"{limit:,}; ask for fewer, or raise {limit_name}"
        )
