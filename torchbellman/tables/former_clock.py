"""The clock of a `Table` that was pickled with checkpoint format 1 or 2, in today's terms."""

from typing import Any

import pandas as pd

from torchbellman.tables.calendars import Even, Monthly, WholeDays, into_day, on_days


def fields_from(unit: str, origin: Any, step: float, month_end: bool, zone: Any) -> dict[str, Any]:
    """Those of a `Clock`, or for the unit "row" of `Rows`."""
    if unit == "row":
        return {"times": origin}
    if unit == "number":
        return {"calendar": Even(origin, step)}
    zone = zone or origin.tz
    if unit == "time":
        spacing = pd.Timedelta(microseconds=int(step))
        if origin.tz is not None:  # Its seasons did not follow summer time, and so still do not.
            in_utc = Even(origin.tz_convert("UTC").tz_localize(None), spacing)
            return {"calendar": in_utc, "zone": "UTC", "shown": zone}
        calendar: Any = Even(origin, spacing)
    elif unit == "month":
        calendar = Monthly(origin.tz_localize(None), int(step), 31 if month_end else origin.day)
    else:
        origin = origin.tz_localize(None)
        slots = on_days(range(5), into_day(pd.DatetimeIndex([origin])))
        calendar = WholeDays(origin, slots, int(step))
    return {"calendar": calendar, "zone": zone, "is_local": zone is not None, "shown": zone}
