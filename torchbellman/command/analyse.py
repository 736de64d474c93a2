"""The `analyse` command: from a table to estimates, states, a forecast and plots."""

import argparse
import inspect
from typing import NoReturn

import fsspec

from torchbellman.command.specification import COMPONENTS, FAMILIES, Specification
from torchbellman.fitting.fit import fit
from torchbellman.inference.sampling import check_count, check_size
from torchbellman.models.families.discrete import Multinomial
from torchbellman.reports.report import Report
from torchbellman.tables.future import future_inputs
from torchbellman.tables.reading import FILLS, MAX_CELLS, read_table
from torchbellman.tables.writing import replacing, within, write_csv

_READING = inspect.signature(read_table).parameters.keys() - {"source", "inputs"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"expected true or false, got {text!r}")
    return text.lower() == "true"


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchbellman analyse", description="Fit a model to a table, check it and forecast."
    )
    parser.add_argument("table", help="a CSV or Parquet file")
    parser.add_argument(
        "--out",
        default="results",
        help="the folder or fsspec URL to write to (default: results)",
    )

    model = parser.add_argument_group("the model").add_argument
    model(
        "--family",
        required=True,
        help=f"{', '.join(FAMILIES)}; with arguments as in 'binomial(trials=n)'",
    )
    model(
        "--components",
        nargs="+",
        default=["level"],
        help=f"{', '.join(COMPONENTS)}; as in level 'seasonal(12)' 'regression(price)'",
    )
    model(
        "--method",
        choices=["auto", "bellman", "laplace", "ep"],
        default="auto",
        help="the likelihood to maximise (default: the cheapest that is right on these data)",
    )
    model(
        "--estimate",
        choices=["mode", "mean", "moments"],
        default="mode",
        help="what the filter carries forward, for --method bellman",
    )
    model(
        "--start",
        choices=["auto", "diffuse", "wide"],
        default="auto",
        help="the prior of states that have no stationary law",
    )
    model("--per-series", action="store_true", help="give each series its own parameters")
    model(
        "--forecast",
        type=int,
        help="steps to forecast (default: 12, if no future inputs are lacking; 0 for none)",
    )
    model("--future", help="a table of the inputs in the steps to forecast")
    model("--level", type=float, default=0.9, help="the probability of the bands (default: 0.9)")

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
    table("--frequency", help="a number, an alias such as D, B, M or Q, open days, or rows")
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
    return parser


def run(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    specification, folder = Specification(options.family, options.components), options.out
    table = read_table(
        options.table,
        inputs=specification.columns,
        **{name: getattr(options, name) for name in _READING},
    )
    layer = specification.build(table.y, estimate=options.estimate, start=options.start)

    # Everything that can be refused is refused before the fit.
    lacks_future = bool(specification.columns) and options.future is None
    if isinstance(layer.observation, Multinomial) and layer.observation.trials is None:
        raise ValueError(
            "family: the totals vary, so name their column, as in 'multinomial(trials=total)'"
        )
    steps = (0 if lacks_future else 12) if options.forecast is None else options.forecast
    check_count(steps, "--forecast", 0)
    if steps and lacks_future:
        raise ValueError(
            f"a forecast needs the future of {specification.columns}; give it as --future"
        )
    check_size(options.max_cells, "--max-cells", series=len(table.y), steps=steps)
    future = future_inputs(table, options.future, steps) if steps else None
    Report(layer, table, level=options.level)
    system, place = fsspec.url_to_fs(folder)
    system.makedirs(place, exist_ok=True)

    result = fit(layer, table, method=options.method, per_series=options.per_series)
    print(result.summary())
    with replacing(within(folder, "summary.txt")) as file:
        file.write(f"{result.summary()}\n".encode())
    write_csv(result.to_frame(), within(folder, "estimates.csv"))

    # Lightning takes seconds to load, which a mistake above should not have to wait for.
    from torchbellman.command import outputs
    from torchbellman.training import module

    module.BellmanModule(layer, method=result.method).save(within(folder, "model.ckpt"))
    report = Report(layer, table, level=options.level)
    outputs.write_report(report, folder)
    outputs.write_diagnostics(report, folder)
    if steps:
        write_csv(report.forecast(steps, future), within(folder, "forecast.csv"))
        outputs.write_figure(
            lambda: report.plot_forecast(steps, future), within(folder, "forecast.png")
        )
    elif lacks_future and options.forecast is None:
        print(f"\nNo forecast: give the future of {specification.columns} as --future.")
    print(f"\nWrote the results to {folder}")
