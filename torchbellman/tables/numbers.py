"""From text cells to numbers."""

import numpy as np
import pandas as pd

_MISSING = {
    *(
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "null",
        "none",
        "nil",
        "missing",
        "<na>",
        "nat",
        "\\n",
    ),
    *(
        "#n/a",
        "#na",
        "#n/a n/a",
        "#null!",
        "#nv",
        "-",
        "--",
        "\u2013",
        "\u2014",
        ".",
        "..",
        "...",
        "?",
        ":",
    ),
}
_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_OTHER_MARK = {".": ",", ",": "."}


def place(cells: pd.Series, wrong: pd.Series) -> str:
    """The first cell that is `wrong`, in words."""
    position = int(np.argmax(wrong.to_numpy()))
    value = cells.iloc[position]
    shown = repr(value) if isinstance(value, str) else value
    return f"column {cells.name!r}, {cells.index.name} {cells.index[position]} has {shown}"


def is_missing(cells: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(cells) or pd.api.types.is_datetime64_any_dtype(cells):
        return cells.isna()
    return cells.isna() | cells.astype(str).str.strip().str.lower().isin(_MISSING)


def _plain(cells: pd.Series) -> pd.Series:
    text = cells.astype(str).str.strip().str.lower().replace(_TRUTHS).mask(is_missing(cells), "0")
    text = text.str.replace("\u2212", "-").str.removeprefix("'")
    spaced = "[ '\u00a0\u202f\u2009\u2019]"
    grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}(?:{spaced}\d{{3}})+(?:[.,]\d*)?")
    return text.mask(grouped, text.str.replace(spaced, "", regex=True))


def _fits(text: pd.Series, mark: str) -> pd.Series:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}]\d{{3}})+|\d+)"
    return text.str.fullmatch(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?")


def looks_numeric(cells: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(cells):
        return True
    text = _plain(cells)
    return bool(_fits(text, ".").all() or _fits(text, ",").all())


def to_numbers(
    columns: list[pd.Series], decimal: str | None, separator: str | None
) -> list[np.ndarray]:
    """Each column as floats, with NaN where missing. One decimal mark serves the whole file."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal: expected "." or ",", got {decimal!r}')
    texts = {i: c for i, c in enumerate(columns) if not pd.api.types.is_numeric_dtype(c)}
    read = dict(zip(texts, _from_text(list(texts.values()), decimal, separator), strict=True))
    numbers = []
    for index, cells in enumerate(columns):
        array = read[index] if index in read else cells.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(array).any():
            raise ValueError(
                f"{place(cells, pd.Series(np.isinf(array)))}; expected a finite number"
            )
        numbers.append(array)
    return numbers


def _from_text(columns: list[pd.Series], decimal: str | None, separator: str | None) -> np.ndarray:
    """A row for each column. Each distinct cell is read once, since a wide table has thousands."""
    if not columns:
        return np.zeros(0)
    every = np.concatenate([cells.to_numpy(dtype=object) for cells in columns])
    codes, distinct = pd.factorize(
        pd.Series(every, dtype=object).astype(str).mask(pd.isna(every), "")
    )
    cells, counts, codes = pd.Series(distinct), np.bincount(codes), codes.reshape(len(columns), -1)
    text = _plain(cells)

    def refuse(is_wrong: pd.Series, why: str) -> None:
        if (wrong := is_wrong.to_numpy(bool)[codes]).any():
            index = int(wrong.any(1).argmax())
            raise ValueError(place(columns[index], pd.Series(wrong[index])) + why)

    misfits = {mark: int(counts @ ~_fits(text, mark).to_numpy(bool)) for mark in ".,"}
    if decimal is None and not any(misfits.values()):
        # Both readings fit. A point is a decimal point unless semicolons hint at a decimal comma.
        refuse(
            text.str.contains("[.,]" if separator == ";" else ","),
            ', where the mark may be decimal or may group thousands; set `decimal` to "." or ","',
        )
    mark = decimal or min(misfits, key=misfits.__getitem__)
    refuse(
        ~_fits(text, mark), f"; expected a number with the decimal mark {mark!r}, or an empty cell"
    )
    values = text.str.replace(_OTHER_MARK[mark], "").str.replace(mark, ".").astype(float)
    return values.mask(is_missing(cells)).to_numpy(dtype=float, na_value=np.nan)[codes]
