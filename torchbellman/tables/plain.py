"""A table's clock and options as data that JSON can hold. Reading them runs no code but ours."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pandas.tseries import offsets

from torchbellman.tables.calendars import Even, Monthly, Offset, Weekly, WholeDays
from torchbellman.tables.clock import Clock, Rows

_OURS = {own.__name__: own for own in (Clock, Rows, Even, Monthly, Weekly, WholeDays, Offset)}
_WRITTEN = {"date": datetime.date, "time": datetime.time}


def _arguments_of(offset: offsets.BaseOffset) -> dict[str, Any]:
    found = {"n": offset.n, "normalize": offset.normalize, **offset.kwds}
    if (calendar := found.pop("calendar", None)) is not None:
        found["weekmask"] = "".join(str(int(flag)) for flag in calendar.weekmask)
        found["holidays"] = calendar.holidays.astype(str).tolist()
    return found


def _of_index(index: pd.Index) -> list[Any]:
    if index.dtype.kind not in "mM":
        return ["index", to_plain(index.tolist())]
    zone = to_plain(getattr(index, "tz", None))
    return ["times", index.asi8.tolist(), f"{index.dtype.kind}8[{index.unit}]", zone]


def to_plain(value: Any) -> Any:
    """Everything but numbers and strings becomes a list that starts with its kind."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        return value.item()
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", *map(to_plain, value)]
    if isinstance(value, dict):
        return ["dict", {key: to_plain(own) for key, own in value.items()}]
    if type(value) in _OURS.values():
        return [type(value).__name__, to_plain(vars(value))]
    if isinstance(value, offsets.BaseOffset):
        return ["offset", type(value).__name__, to_plain(_arguments_of(value))]
    if isinstance(value, datetime.tzinfo):
        return ["zone", pyarrow.timestamp("us", value).tz]
    if isinstance(value, pd.Series):
        levels = [value.index.get_level_values(k) for k in range(value.index.nlevels)]
        return ["series", *map(_of_index, (pd.Index(value), *levels))]
    if isinstance(value, pd.Index):
        return _of_index(value)
    if isinstance(value, datetime.datetime | datetime.timedelta | np.datetime64 | np.timedelta64):
        return ["first", _of_index(pd.Index([value]))]
    if type(value) in _WRITTEN.values():
        return [type(value).__name__, value.isoformat()]
    return str(value)  # Such as a series that is named by a UUID.


def from_plain(plain: Any) -> Any:
    match plain:
        case ["list", *items]:
            return list(map(from_plain, items))
        case ["tuple", *items]:
            return tuple(map(from_plain, items))
        case ["dict", items]:
            return {key: from_plain(own) for key, own in items.items()}
        case ["offset", name, arguments] if issubclass(getattr(offsets, name), offsets.BaseOffset):
            return getattr(offsets, name)(**from_plain(arguments))
        case ["zone", name]:
            return pd.Timestamp(0, tz=name).tz
        case ["series", values, *levels]:
            index = pd.MultiIndex.from_arrays(list(map(from_plain, levels)))
            return pd.Series(from_plain(values), index)
        case ["index", items]:
            return pd.Index(from_plain(items))
        case ["times", counts, dtype, zone]:
            times = pd.Index(np.array(counts, np.int64).astype(dtype))
            return times if zone is None else times.tz_localize("UTC").tz_convert(from_plain(zone))
        case ["first", index]:
            return from_plain(index)[0]
        case [kind, text] if kind in _WRITTEN:
            return _WRITTEN[kind].fromisoformat(text)  # type: ignore[attr-defined]
        case [kind, fields]:
            return _OURS[kind](**from_plain(fields))
        case list():
            raise ValueError(f"an entry of the unknown kind {plain[:1]}")
    return plain
