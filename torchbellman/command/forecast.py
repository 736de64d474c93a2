"""The `forecast` command: from a panel to a long table of forecasts, with no model to choose."""

import argparse
import zipfile
from pathlib import Path

from torchbellman.command.options import Parser, add_table_options, reading_options
from torchbellman.inference.sampling import check_count
from torchbellman.panels.forecaster import QUANTILES, Forecaster, auto_fit


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="torchbellman forecast",
        description="Choose models for a panel's series, and forecast them.",
    )
    add = parser.add_argument
    add("table", help="a CSV or Parquet file, a folder of Parquet files, or a saved forecaster")
    add("--steps", type=int, default=12, help="how many to forecast (default: 12)")
    add("--out", default="forecast.csv", help="a CSV or Parquet file (default: forecast.csv)")
    add(
        "--quantiles",
        type=float,
        nargs="+",
        default=QUANTILES,
        help="(default: 0.05, 0.1, 0.2, ...)",
    )
    add(
        "--season",
        type=float,
        nargs="+",
        help="its steps, or 1 for none (default: by the calendar)",
    )
    add("--inputs", nargs="+", default=(), help="the columns that are regressors, such as prices")
    add("--future", metavar="FILE", help="their values at the steps to forecast")
    add("--holidays", metavar="CODE", help="a country such as DE, or DE-BY with a state")
    add("--no-screen", action="store_true", help="set no value aside, and find no running totals")
    add("--save", metavar="FILE", help="keep the forecaster, to give it as the table later")
    add("--update", metavar="ROWS", help="new rows for a saved forecaster, which is not refitted")
    add("--processes", type=int, default=1, help="how many share the work on each machine")
    add("--nodes", type=int, default=1, help="the number of machines, as for Lightning")
    add_table_options(parser)
    return parser


def run(arguments: list[str]) -> None:
    options, fabric = _parser().parse_args(arguments), None
    for name in ("steps", "processes", "nodes"):
        check_count(getattr(options, name), f"--{name}")
    if not all(0 < level < 1 for level in options.quantiles):
        raise ValueError(f"--quantiles: expected numbers between 0 and 1, got {options.quantiles}")
    if options.processes * options.nodes > 1:
        from lightning import Fabric

        fabric = Fabric(
            accelerator="cpu", strategy="ddp", devices=options.processes, num_nodes=options.nodes
        )
        fabric.launch()
    reading = {name: value for name, value in reading_options(options).items() if value is not None}
    if Path(options.table).is_file() and zipfile.is_zipfile(options.table):
        if options.inputs or options.holidays or options.no_screen:
            raise ValueError("--inputs, --holidays and --no-screen: a saved forecaster has its own")
        forecaster = Forecaster.load(options.table, fabric=fabric, max_cells=options.max_cells)
        if options.update is not None:
            forecaster.update(options.update, **reading)
    elif options.update is not None:
        raise ValueError(
            f"--update: expected a forecaster from --save in the place of {options.table}"
        )
    else:
        settings = {"horizon": options.steps, "season": options.season, "fabric": fabric}
        settings |= {"inputs": options.inputs, "holidays": options.holidays}
        settings["screen"] = not options.no_screen
        forecaster = auto_fit(options.table, **settings, **reading)
    if options.save is not None:
        forecaster.save(options.save)
    forecaster.write(options.out, options.steps, options.quantiles, future=options.future)
    if fabric is None or fabric.is_global_zero:
        print(f"{forecaster.summary()}\n\nWrote the forecasts to {options.out}")
