"""Time zones: the one that the user names, and one that fits the offsets written in a file."""

import zoneinfo
from collections import defaultdict
from typing import Any

import pandas as pd

from torchbellman.tables.numbers import place

OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d:?\d\d|[-+]\d\d)$"


def in_zone(times: pd.Series, zone: Any, series: pd.Series | None) -> pd.Series:
    """Where a series has a local time twice, its rows are taken to be in order."""
    if times.dtype.kind != "M":
        raise ValueError(f"timezone: expected dates in column {times.name!r}")
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f'timezone: expected one like "Europe/Berlin", got {zone!r}') from None
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    rows = pd.concat([times] if series is None else [times, series], axis=1, ignore_index=True)
    is_earlier = ~rows.duplicated(keep="last" if times.iloc[0] > times.iloc[-1] else "first")
    zoned = times.dt.tz_localize(zone, ambiguous=is_earlier.to_numpy(), nonexistent="NaT")
    if zoned.isna().any():
        raise ValueError(f"{place(times, zoned.isna())}, a time that the clocks skip in {zone}")
    return zoned


def without_offsets(text: pd.Series) -> pd.Series:
    local = text.str.replace(OFFSET, r"\1", regex=True)
    return pd.to_datetime(local, format="ISO8601", errors="coerce")


def zone_of_offsets(cells: pd.Series, utc: pd.Series) -> zoneinfo.ZoneInfo | None:
    """If the written offsets change, a zone that has them all, and the commonest future."""
    if cells.dtype.kind == "M" or getattr(utc.dtype, "tz", None) is None:
        return None
    local = without_offsets(cells.astype(str).str.strip())
    offsets = (local - utc.dt.tz_localize(None)).set_axis(utc).dropna().sort_index()
    if offsets.nunique() < 2 or offsets.index.nunique() < len(set(offsets.items())):
        return None
    edges = offsets[(offsets != offsets.shift(1)) | (offsets != offsets.shift(-1))]
    written = [(time.to_pydatetime(warn=False), offset) for time, offset in edges.items()]
    future = pd.date_range(offsets.index[-1], periods=104, freq="W").to_pydatetime()
    by_future = defaultdict(list)
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        if all(time.astimezone(zone).utcoffset() == offset for time, offset in written):
            by_future[tuple(time.astimezone(zone).utcoffset() for time in future)].append(zone)
    return max(by_future.values(), key=len)[0] if by_future else None
