"""The options that say how a table is read."""

import argparse
import inspect
from typing import Any, NoReturn

from torchbellman.tables.reading import FILLS, MAX_CELLS, read_table

_READING = inspect.signature(read_table).parameters.keys() - {"source", "inputs"}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"expected true or false, got {text!r}")
    return text.lower() == "true"


def add_table_options(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("the table").add_argument
    table("--values", nargs="+", help="the observed columns (default: all without another role)")
    table(
        "--time",
        type=lambda text: False if text.lower() == "false" else text,
        help="the time column, or false for row order",
    )
    table("--series", help="in a long table, the column that names the series")
    table(
        "--columns-as-series", action="store_true", help="in a wide table, each column is a series"
    )
    table("--exact-names", action="store_true", help="series whose names differ in case stay apart")
    table("--frequency", help="a number, an alias such as D, B, M or Q, open days, rows, or uneven")
    table("--timezone", help="the zone of local times, such as Europe/Berlin")
    table("--missing-inputs", choices=FILLS, help="what to do where a regressor is empty")
    table(
        "--duplicates",
        choices=["sum", "mean", "first", "last"],
        help="how to merge rows of the same time",
    )
    table(
        "--dayfirst",
        type=_truth,
        nargs="?",
        const=True,
        help="true if 01/02/2024 is in February, else false",
    )
    table("--date-format", help="such as %%d.%%m.%%Y, or spreadsheet for serial numbers")
    table("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    table(
        "--separator",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        help="the character between fields",
    )
    table("--encoding", help="such as cp1252")
    table(
        "--max-cells",
        type=int,
        default=MAX_CELLS,
        help="the most numbers in the table, gaps included",
    )


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _READING}
