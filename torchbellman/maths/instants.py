"""Times of any kind as instants: one or two float64 numbers on a last axis, whose sum is the time.

So dates in nanoseconds and large integers lose nothing before their differences are taken.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# An integer is split at this size, so that both its parts are exact in float64.
_SPLIT = 2**20


def _of_dates(dates: np.ndarray) -> Tensor:
    """In seconds: since 1970, or for durations since zero."""
    since = dates - np.datetime64(0, "s") if dates.dtype.kind == "M" else dates
    whole, second = since.astype("timedelta64[s]"), np.timedelta64(1, "s")
    return torch.from_numpy(np.stack([whole / second, (since - whole) / second], -1))


def in_two_parts(instants: Tensor) -> Tensor:
    return pad(instants, (0, 2 - instants.shape[-1]))


def as_array(times: Any) -> np.ndarray:
    """Dates of any kind become NumPy's, in UTC."""
    dtype: Any = getattr(times, "dtype", None)
    is_zoned = getattr(dtype, "tz", None) is not None
    array = times.to_numpy(f"datetime64[{dtype.unit}]") if is_zoned else np.asarray(times)
    if array.dtype.kind in "OU" and array.size:
        import pandas as pd

        flat = pd.Index(list(array.flat))
        is_plain = flat.dtype.kind in "mfiu"
        flat = (
            flat if is_plain else pd.to_datetime(flat, utc=True, format="ISO8601").tz_convert(None)
        )
        array = flat.to_numpy().reshape(array.shape)
    return array


def instants_of(times: Any, name: str, device: torch.device) -> Tensor:
    if not isinstance(times, Tensor):
        try:
            array = as_array(times)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name}: expected numbers or dates ({error})") from None
        if array.dtype.kind in "mM":
            return _of_dates(array).to(device)
        times = torch.from_numpy(array.copy()) if array.dtype.kind in "fiu" else None
    if times is None or times.dtype == torch.bool or times.is_complex():
        raise ValueError(f"{name}: expected real numbers or dates")
    times = times.to(device)
    if times.is_floating_point():
        return times.double()[..., None]
    rest = times.long() % _SPLIT
    return torch.stack([times.long() - rest, rest], -1).double()
