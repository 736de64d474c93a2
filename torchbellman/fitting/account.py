"""Adjustments as a frame and as text, with the user's names and dates."""

import textwrap

import numpy as np
import pandas as pd

from torchbellman.inference.adjustments import Adjustment
from torchbellman.tables.table import Table

COLUMNS = ["series", "times", "what", "why", "switch"]
_SHOWN = 3


def adjustments_frame(table: Table, found: list[Adjustment]) -> pd.DataFrame:
    """A row for each adjustment and series. `series` and `times` are `None` where all are meant."""
    rows: list[tuple[object, ...]] = []
    for what, why, switch, where in found:
        if where is None:
            rows.append((None, None, what, why, switch))
            continue
        flags = where.cpu().numpy()
        for row in np.flatnonzero(flags.reshape(len(flags), -1).any(1)):
            periods = table.starts[row] + np.flatnonzero(flags[row])
            times = list(table.clock.labels(periods, row)) if flags.ndim > 1 else None
            rows.append((table.series[row] if table.series else None, times, what, why, switch))
    return pd.DataFrame(rows, columns=COLUMNS, dtype=object)


def _some(values: list[object]) -> str:
    shown = ", ".join(pd.Index(values[:_SHOWN]).astype(str))
    return shown + (f" and {len(values) - _SHOWN:,} more" if len(values) > _SHOWN else "")


def describe(frame: pd.DataFrame) -> str:
    """A few lines for each kind of adjustment."""
    lines = []
    for (what, why, switch), rows in frame.groupby(COLUMNS[2:], sort=False):
        series, times = list(rows["series"].dropna()), rows["times"].dropna()
        places = [f"series {_some(series)}"] if series else []
        if len(times):
            count = sum(map(len, times))
            places.append(f"at {_some(times.iloc[0])}" if len(times) == 1 else f"{count:,} steps")
        place = f" ({'; '.join(places)})" if places else ""
        text = f"- {what}{place}: {why}. Switch: {switch}"
        lines.append(textwrap.fill(text, 100, subsequent_indent="  "))
    return "\n".join(lines)
