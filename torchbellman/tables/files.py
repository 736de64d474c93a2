"""From a file to a frame of text cells, whose index holds the line numbers."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = (",", ";", "\t", "|")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "mac_roman", "cp850")
_WESTERN_SIGNS = "\u00a0\u00a3\u00b0\u20ac\u2013\u2014\u2019"
TIME_NAMES = {"time", "date", "datetime", "timestamp", "period", "step", "t", "ds"}
TIME_NAMES |= {"year", "quarter", "month", "week", "day"}
_LINES_TO_JUDGE = 200
_NUMBER_OR_DATE = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/'+\-eETZ]*")


def tidy(name: object) -> str:
    """A name without stray spaces or invisible marks."""
    text = unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub("[\ufeff\u200b\u200e\u200f]", "", text).split())


def name_key(name: object) -> str:
    """Names match whatever their case, and whether spaces or underscores part their words."""
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())


def read_file(
    path: Path, names: Sequence[str], encoding: str | None, separator: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The table in a CSV or Parquet file, and its separator. `names` help to find the header."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    data = path.read_bytes()
    if data[:4] == b"PAR1":
        try:
            return pd.read_parquet(io.BytesIO(data)), None
        except (ValueError, OSError) as error:
            raise ValueError(f"{path}: not a whole Parquet file ({error})") from error
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or data[:2] == b"\x1f\x8b":
        raise ValueError(f"{path}: this is a workbook or an archive; save it as CSV or Parquet")
    text = (
        re.sub(r"\r+\n?", "\n", _decode(data, path, names, encoding))
        .replace("\0", "")
        .rstrip("\x1a")
    )
    declared = re.match(r'"?sep=(.)"?\n', text)
    separators = [separator] if separator else [declared[1]] if declared else _SEPARATORS
    try:
        _, separator, header = max(_judge(text, sep, names) for sep in separators)
        width = max(map(len, _rows(text, separator)), default=0)
        if header < 0:
            raise ValueError("found no header line with data under it")
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error
    # As one array, since pandas pays for every column of a wide table.
    codes, distinct = pd.factorize(cells.to_numpy().ravel())
    stripped = np.array([*[cell.strip() for cell in distinct], ""], object)
    return _under_header(stripped[codes].reshape(cells.shape), header, path), separator


def _decode(data: bytes, path: Path, names: Sequence[str], encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"{path}: cannot be read as {encoding} ({error}); set `encoding`"
            ) from error
    lines = data.splitlines()
    unusual = list(dict.fromkeys(line for line in lines if not line.isascii()))
    broken = [line for line in unusual if "\ufffd" in line.decode(errors="replace")]
    if 2 * len(broken) <= len(unusual):
        raise ValueError(
            f"{path}, line {lines.index(broken[0]) + 1}: not UTF-8, although other lines are; "
            "mend it, or set `encoding`"
        )
    return _decode_legacy(data, b"\n".join(unusual), path, names)


def _decode_legacy(data: bytes, unusual: bytes, path: Path, names: Sequence[str]) -> str:
    """`unusual` are the lines that are not ASCII, on which the detector judges best."""
    matches = charset_normalizer.from_bytes(unusual)
    found = [name for match in matches for name in match.could_be_from_charset if "utf" not in name]
    # Short texts fit many code pages, so the commonest comes first if it gives plausible words.
    western = "".join(
        re.findall(r"[a-zA-Z]*[^\0-\x7f][^\0-@]*", unusual.decode("cp1252", "replace"))
    )
    accented = [character for character in western if not character.isascii()]
    plausible = (
        all(c.isalpha() or c in _WESTERN_SIGNS for c in accented)
        and sum(map(str.isalpha, accented)) <= len(western) / 2
    )
    ranked = (
        ["cp1252"] * plausible
        + sorted(found, key=lambda name: name not in _CODE_PAGES)
        + list(_CODE_PAGES)
    )
    texts = {name: data.decode(name, errors="replace") for name in dict.fromkeys(ranked)}
    whole = [name for name, text in texts.items() if "\ufffd" not in text]
    wanted = [name_key(name) for name in names if not name.isascii()]
    confirmed = [
        name
        for name in whole
        if wanted and all(key in name_key(texts[name][:20000]) for key in wanted)
    ]
    chosen = (confirmed or whole)[0]
    if not confirmed:
        warnings.warn(
            f"{path} is not UTF-8 and was read as {chosen}; if names look wrong, set `encoding`",
            stacklevel=2,
        )
    return texts[chosen]


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _judge(text: str, separator: str, names: Sequence[str]) -> tuple[tuple[float, ...], str, int]:
    """How well a separator fits, itself, and the row of the header under it (or -1)."""
    rows = [
        [cell.strip() for cell in row]
        for row in itertools.islice(_rows(text, separator), _LINES_TO_JUDGE)
    ]
    wanted = set(map(name_key, names))
    filled = [index for index, row in enumerate(rows) if any(row)]
    if len(filled) < 2:
        return (-1,), separator, -1
    usual = Counter(sum(map(bool, rows[index])) for index in filled[1:]).most_common(1)[0][0]
    named = [index for index in filled if wanted and wanted <= set(map(name_key, rows[index]))]
    texts = [index for index in filled if not any(map(_NUMBER_OR_DATE.fullmatch, rows[index]))]
    data = [
        index for index in filled if index not in texts and sum(map(bool, rows[index])) >= usual
    ]
    above = [index for index in texts if data and index < data[0]]
    timed = [
        index
        for index in filled
        if index <= min(data, default=0) and TIME_NAMES & set(map(name_key, rows[index]))
    ]
    timed = [index for index in timed if sum(map(bool, rows[index])) >= usual]
    # A title may happen to hold a column's name; the header is the widest such row.
    candidates = named or timed or above[::-1] or ([] if filled[0] in data else filled[:1])
    if not candidates:
        return (-1,), separator, -1
    header = max(candidates, key=lambda index: min(sum(map(bool, rows[index])), usual))
    width = len(rows[header])
    body = [rows[index] for index in filled if index > header]
    fitting = sum(len(row) >= width and not any(row[width:]) for row in body) / max(len(body), 1)
    return (
        (bool(named), fitting > 0.7 and width > 1, fitting, width),
        separator,
        header if body else -1,
    )


def _under_header(cells: np.ndarray, header: int, path: Path) -> pd.DataFrame:
    names, body = [tidy(cell) for cell in cells[header]], cells[header + 1 :]
    width = max(index + 1 for index, name in enumerate(names) if name)
    lines, filled = np.arange(len(body)) + header + 2, body != ""
    if (beyond := filled[:, width:].any(1)).any():
        raise ValueError(
            f"{path}, line {lines[beyond.argmax()]}: more fields than the header has names; "
            "quote values that hold the separator, or set `separator`"
        )
    kept = filled.any(1) & (body != cells[header]).any(1)
    frame = pd.DataFrame(body[kept, :width], pd.Index(lines[kept], name="line"), dtype=str)
    return frame.set_axis(names[:width], axis=1)
