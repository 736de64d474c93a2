"""From a column of times to dates or numbers."""

import re
from collections.abc import Iterable

import pandas as pd
import pyarrow

from torchbellman.tables.files import name_key
from torchbellman.tables.numbers import is_missing, looks_numeric, place, to_numbers
from torchbellman.tables.zones import OFFSET, without_offsets

_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
# After `_even_out`, which turns the marks between the parts of a date into spaces.
_UNAMBIGUOUS = (
    *("%Y %m %d", "%Y %m", "%m %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b"),
    *("%d %b %y", "%b %d %y", "%b %y"),
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_SERIAL_EPOCHS = {"spreadsheet": "1899-12-30", "spreadsheet-1904": "1904-01-01"}
_DATE_NAMES = {"date", "datetime", "timestamp", "ds"}
_DURATION = r"-?\d+ days?(?:,? \+?\d+:\d\d:\d\d(?:\.\d+)?)?|\d+:\d\d:\d\d(?:\.\d+)?"


class UnclearOrderError(ValueError):
    """Day and month cannot be told apart."""


def _in_numpy(cells: pd.Series) -> pd.Series:
    """Times from Arrow, from categories or from Python's objects, in pandas' own types."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return _in_numpy(
            cells.astype(cells.dtype.categories.dtype if cells.notna().all() else object)
        )
    if isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind in "mM":
        plain = pyarrow.array(cells).to_pandas(date_as_object=False)
        return plain.set_axis(cells.index).rename(cells.name)
    return (
        cells.dt.to_timestamp()
        if isinstance(cells.dtype, pd.PeriodDtype)
        else cells.infer_objects()
    )


def holds_dates(cells: pd.Series) -> bool:
    if _in_numpy(cells).dtype.kind == "M":
        return True
    first = cells[~is_missing(cells)].head(1)
    if first.empty or looks_numeric(first):
        return False
    for dayfirst in (True, False):
        try:
            return to_times(first, None, dayfirst).dtype.kind == "M"
        except ValueError:
            continue
    return False


def dated_columns(frame: pd.DataFrame, among: Iterable[int]) -> list[int]:
    """The first row rules most out at once, which matters where there are thousands."""
    first = frame.head(1).to_numpy(object)[0] if len(frame) else [None] * frame.shape[1]
    unclear = [index for index in among if not re.fullmatch(r"-?\d+(\.\d*)?", str(first[index]))]
    return [index for index in unclear if holds_dates(frame.iloc[:, index])]


def to_times(cells: pd.Series, date_format: str | None, dayfirst: bool | None) -> pd.Series:
    """Dates or durations, or numbers if the column holds plain numbers."""
    if is_missing(cells).any():
        raise ValueError(f"{place(cells, is_missing(cells))}; expected a time in every row")
    cells = _in_numpy(cells)
    if cells.dtype.kind in "mM":
        return cells
    if date_format in _SERIAL_EPOCHS:
        return _from_serials(_as_numbers(cells), date_format)
    text = cells.astype(str).str.strip().str.removeprefix("'")
    if date_format is not None:
        dates = pd.to_datetime(text, format=date_format, errors="coerce")
        if dates.isna().any():
            raise ValueError(
                f"{place(cells, dates.isna())}, which does not fit date_format {date_format!r}"
            )
        return dates
    if looks_numeric(cells) and not text.str.fullmatch(r"(?:0[1-9]|1[0-2])\.\d{4}").all():
        return _numeric_times(_as_numbers(cells))
    if text.str.fullmatch(_DURATION).all():
        return pd.to_timedelta(text)
    return _parse(cells, text, dayfirst)


def day_comes_first(cells: pd.Series, times: pd.Series) -> bool | None:
    """In the `cells` that gave these `times`, if they show it."""
    if times.dtype.kind != "M" or cells.dtype.kind != "O":
        return None
    is_telling = (times.dt.day != times.dt.month).to_numpy()
    first = cells[is_telling].head(1).astype(str)
    written = re.match(r"\D*(\d\d?)[-/. ]+\d\d?[-/. ]+\d", first.iloc[0]) if len(first) else None
    return written and int(written[1]) == times[is_telling].iloc[0].day


def _as_numbers(cells: pd.Series) -> pd.Series:
    return pd.Series(to_numbers([cells], None, None)[0], cells.index, name=cells.name)


def _from_serials(days: pd.Series, system: str = "spreadsheet") -> pd.Series:
    is_date = days.between(0, 3e6)
    if not is_date.all():
        raise ValueError(f"{place(days, ~is_date)}, which is not a spreadsheet's date")
    # A time of day is a fraction, which a file holds to some five places or more.
    seconds = (
        (days * 1440).round() * 60 if _near_whole(days * 1440, 0.01) else (days * 86400).round()
    )
    return pd.Timestamp(_SERIAL_EPOCHS[system]) + seconds.astype("int64").astype("timedelta64[s]")


def _near_whole(numbers: pd.Series, tolerance: float) -> bool:
    return bool(((numbers - numbers.round()).abs() < tolerance).all())


def _numeric_times(numbers: pd.Series) -> pd.Series:
    """Numbers stay numbers, unless they spell dates or are plainly a spreadsheet's serials."""
    could_be_serials = numbers.between(10_000, 80_000).all()
    if could_be_serials and _DATE_NAMES & set(name_key(numbers.name).split()):
        return _from_serials(numbers)
    if (numbers % 1 != 0).any():
        # Fractions such as .41667 are times of day, if they are all whole minutes.
        is_timed = _near_whole(numbers * 1440, 0.01) and not _near_whole(numbers * 200, 1e-6)
        return _from_serials(numbers) if could_be_serials and is_timed else numbers
    whole = numbers.astype("int64")
    for spelling, scale in (("%Y%m%d", 10_000), ("%Y%m", 100)):
        if whole.between(1700 * scale, 2200 * scale).all():
            dates = pd.to_datetime(whole.astype(str), format=spelling, errors="coerce")
            if dates.notna().all():
                return dates
    if could_be_serials and whole.nunique() > 3:
        dates = _from_serials(whole)
        if dates.dt.is_month_start.all() or dates.dt.is_month_end.all():
            return dates
    return whole


def _even_out(text: pd.Series) -> pd.Series:
    text = text.str.lower()
    for pattern, replacement in (
        (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
        (rf"({_MONTHS})[a-z]*\.?", r" \1 "),
        (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
        (r"^(\d{4}) ?m(\d\d?)$", r"\1 \2"),
        (r"^(\d+)\. ?(\d+)(?:\. ?|$)", r"\1 \2 "),
        (r"^(\d+)\.", r"\1 "),
        ("[-/,\\s\u00a0\u202f\u5e74\u6708\u65e5]+", " "),
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text.str.strip()


def _try(text: pd.Series, spellings: tuple[str, ...]) -> pd.Series:
    """Each cell by the first spelling that fits it, with or without a time of day."""
    dates = pd.Series(pd.NaT, text.index, dtype="datetime64[us]")
    clocks = _CLOCKS if text.str.contains(":").any() else ("",)
    for spelling in (day + clock for day in spellings for clock in clocks):
        left = dates.isna()
        if left.any():
            dates[left] = pd.to_datetime(text[left], format=spelling, errors="coerce").dt.as_unit(
                "us"
            )
    return dates


def _standard(text: pd.Series) -> pd.Series:
    """ISO 8601 dates and weeks, and quarters."""
    text = text.str.replace(r"(?i)^q([1-4])[ /-]?(\d{4})$", r"\2Q\1", regex=True)
    for quarter, month in enumerate(("01", "04", "07", "10"), 1):
        text = text.str.replace(rf"(?i)^(\d{{4}})[ /-]?q{quarter}$", rf"\1-{month}", regex=True)
    if text.str.fullmatch(r"\d{4}-?W\d\d").all():
        return pd.to_datetime(text.str.replace("-", "") + "1", format="%GW%V%u", errors="coerce")
    text = text.where(text.str.match(r"\d{4}-\d\d"), "")
    local = without_offsets(text)
    # Daily data keep their local dates; within a day, only UTC survives a change of the clocks.
    if (
        local.isna().any()
        or local.dt.time.nunique() == 1
        or not text.str.contains(OFFSET.replace("(:", "(?::", 1)).any()
    ):
        return local
    return pd.to_datetime(
        text.str.replace(" ?UTC$", "Z", regex=True), format="ISO8601", errors="coerce", utc=True
    )


def _parse(cells: pd.Series, text: pd.Series, dayfirst: bool | None) -> pd.Series:
    dates = _standard(text)
    if dates.notna().all():
        return dates
    even = _even_out(text)
    known = dates.dt.as_unit("us").fillna(_try(even, _UNAMBIGUOUS))
    if dayfirst is None and text[known.isna()].str.match(r"\d\d?\. ?\d\d?\.").all():
        dayfirst = True  # Nobody writes the month first with dots.
    orders = [("%d %m %Y", "%d %m %y")] * (dayfirst is not False) + [("%m %d %Y", "%m %d %y")] * (
        not dayfirst
    )
    readings = sorted(
        (known.fillna(_try(even, order)) for order in orders), key=lambda dates: dates.isna().sum()
    )
    best = readings[0]
    if best.isna().any():
        raise ValueError(
            f"{place(cells, best.isna())}, which is not a date like the others; "
            "mend or remove that row, or set `date_format`, such as %d.%m.%Y"
        )
    if readings[-1].notna().all() and (readings[-1] != best).any():
        raise UnclearOrderError(
            f"{place(cells, readings[-1] != best)}, where day and month cannot be told apart; "
            "set `dayfirst` to true or false"
        )
    two_digit_years = ~text.str.contains(r"\d{4}")
    if (two_digit_years & (best.dt.year >= 2050)).any():
        raise ValueError(
            f"{place(cells, best.dt.year >= 2050)}, whose century is unclear; write years with "
            "four digits"
        )
    return best
