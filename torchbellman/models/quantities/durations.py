"""Lengths of time that are written with a unit, such as "3h". Inside, they are seconds."""

import datetime
import re
from typing import TypeAlias

from torchbellman.models.quantities.named import Quantity

Written: TypeAlias = str | datetime.timedelta
Length: TypeAlias = Quantity | Written

# The seconds in each, and its spellings. The first is the one that summaries show.
UNITS = {
    1e-9: ("ns",),
    1e-6: ("us",),
    1e-3: ("ms",),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
    86400.0: ("D", "day"),
    7 * 86400.0: ("W", "week"),
    365.25 * 86400.0: ("Y", "yr", "year"),
}
_SECONDS_IN = {name.lower(): size for size, names in UNITS.items() for name in names}
_PART = r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]+)\s*"


def as_text(given: Written) -> str:
    return given if isinstance(given, str) else f"{given / datetime.timedelta(seconds=1)!r}s"


def seconds_in(given: Written, name: str) -> float:
    """Months have no one length, and pandas reads no years, so the text is read here."""
    text = as_text(given).lower()
    parts = re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+", text) else []
    sizes = [_SECONDS_IN.get(unit) or _SECONDS_IN.get(unit.removesuffix("s")) for _, unit in parts]
    seconds = sum(float(count) * (size or 0) for (count, _), size in zip(parts, sizes, strict=True))
    if None in sizes or not seconds > 0:
        units = ", ".join(names[0] for names in UNITS.values())
        raise ValueError(
            f'{name}: expected a positive length of time such as "3h" or "1.5D", in {units}; '
            f"got {given!r}"
        )
    return seconds


def unit_for(seconds: float) -> tuple[str, float]:
    """The largest that is not much longer than this, and its seconds. Weeks read best as days."""
    fitting = [size for size, names in UNITS.items() if 0.9 * size <= seconds and names[0] != "W"]
    size = max(fitting, default=min(UNITS))
    return UNITS[size][0], size
