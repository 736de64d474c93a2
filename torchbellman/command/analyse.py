"""The `analyse` command: from a table to estimates, states, a forecast and plots."""

import argparse
from dataclasses import replace

import fsspec
import pandas as pd

from torchbellman.command import outputs
from torchbellman.command.options import Parser, add_table_options, reading_options
from torchbellman.command.specification import COMPONENTS, FAMILIES, Specification
from torchbellman.fitting.estimates import as_text
from torchbellman.fitting.fit import fit
from torchbellman.inference.adjustments import RULES
from torchbellman.inference.sampling import check_count, check_size
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.families.discrete import Multinomial
from torchbellman.reports.effect import estimate_effect
from torchbellman.reports.report import Report
from torchbellman.storage import checkpoints
from torchbellman.tables import other_times
from torchbellman.tables.future import future_inputs
from torchbellman.tables.reading import read_table
from torchbellman.tables.table import Table
from torchbellman.tables.writing import replacing, within, write_csv


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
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
    model(
        "--information",
        choices=["fisher", "observed"],
        help="what updates the filter's covariance (default: by the family)",
    )
    model(
        "--no-adjust",
        nargs="*",
        choices=RULES,
        metavar="RULE",
        help=f"switch off adjustments: all, or some of {', '.join(RULES)}",
    )
    model("--per-series", action="store_true", help="give each series its own parameters")
    model("--pooled", action="store_true", help="the same, but they borrow from each other")
    model(
        "--forecast",
        type=lambda text: int(text) if text.lstrip("-").isdigit() else text,
        help="steps to forecast (default: 12, if no future inputs are lacking; 0 for none); or "
        "with --frequency uneven, a length of time such as 3D",
    )
    model(
        "--at",
        nargs="+",
        metavar="TIME",
        help="with --frequency uneven: also give states, bands and forecasts at these times",
    )
    model("--future", help="a table of the inputs in the steps to forecast")
    model("--effect", metavar="START", help="estimate the effect of an intervention at this time")
    model(
        "--prior",
        nargs=2,
        action="append",
        metavar=("NAME", "LAW"),
        help="as in --prior level.sd 'HalfNormal(0.1)'; it may be given several times",
    )
    model("--level", type=float, default=0.9, help="the probability of the bands (default: 0.9)")

    add_table_options(parser)
    return parser


def _effect(
    layer: BellmanFilterLayer, table: Table, options: argparse.Namespace, priors: dict[str, str]
) -> None:
    settings = {"per_series": options.per_series, "level": options.level, "method": options.method}
    effect = estimate_effect(layer, table, options.effect, priors=priors, **settings)
    text = f"{effect.fit.summary()}\n\n{as_text(effect.summary())}\n"
    print(text)
    with replacing(within(options.out, "summary.txt")) as file:
        file.write(text.encode())
    write_csv(effect.to_frame(), within(options.out, "effect.csv"))
    write_csv(effect.summary(), within(options.out, "effect_summary.csv"))
    with replacing(within(options.out, "effect.png")) as file:
        effect.plot().savefig(file, format="png")
    print(f"Wrote the results to {options.out}")


def _steps_ahead(options: argparse.Namespace, table: Table, lacks_future: bool) -> int | str | None:
    """`None` stands for the times of the future inputs, which are the default for uneven data."""
    steps = options.forecast
    if steps is None and not (table.is_uneven and options.future):
        steps = 0 if lacks_future else 12
    if other_times.to_forecast(table, steps, None, options.future) is None:
        check_count(steps, "--forecast", 0)
        check_size(options.max_cells, "--max-cells", series=len(table.y), steps=steps)
    return steps


def _times_at(texts: list[str], table: Table) -> pd.Index:
    cells = pd.Series(texts)
    is_numeric = table.times().dtype.kind not in "mM"
    times = pd.to_numeric(cells, errors="coerce") if is_numeric else cells
    return other_times.for_each_series(table, times)[0]


def run(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    specification, folder = Specification(options.family, options.components), options.out
    table = read_table(
        options.table,
        inputs=specification.columns,
        **reading_options(options),
    )
    declined = options.no_adjust
    layer = specification.build(
        table.y,
        estimate=options.estimate,
        start=options.start,
        information=options.information,
        adjust=dict.fromkeys(declined, False) if declined else declined is None,
    )
    table = replace(table, adjustments=(*table.adjustments, *specification.adjustments))

    priors = dict(options.prior or ())
    if options.effect is not None:
        _effect(layer, table, options, priors)
        return

    # Everything that can be refused is refused before the fit.
    needed = [
        name for name in specification.columns if name not in layer.observation.future_defaults()
    ]
    lacks_future = bool(needed) and options.future is None
    if isinstance(layer.observation, Multinomial) and layer.observation.trials is None:
        raise ValueError(
            "family: the totals vary, so name their column, as in 'multinomial(trials=total)'"
        )
    steps = _steps_ahead(options, table, lacks_future)
    if steps != 0 and lacks_future:
        raise ValueError(f"a forecast needs the future of {needed}; give it as --future")
    future = options.future
    if isinstance(steps, int) and steps:
        future = future_inputs(table, options.future, steps, layer)
    at = None if options.at is None else _times_at(options.at, table)
    Report(layer, table, level=options.level)
    system, place = fsspec.url_to_fs(folder)
    system.makedirs(place, exist_ok=True)

    result = fit(
        layer,
        table,
        method=options.method,
        per_series=options.per_series,
        pooled=options.pooled,
        priors=priors,
    )
    print(result.summary())
    with replacing(within(folder, "summary.txt")) as file:
        file.write(f"{result.summary()}\n".encode())
    write_csv(result.to_frame(), within(folder, "estimates.csv"))

    checkpoints.write_layer(layer, result.method, within(folder, "model.ckpt"))
    report = Report(layer, table, level=options.level)
    outputs.write_report(report, folder)
    outputs.write_diagnostics(report, folder)
    if at is not None:
        outputs.write_at(report, at, folder)
    if steps != 0:
        shown = outputs.series_to_show(report)
        write_csv(report.forecast(steps, future), within(folder, "forecast.csv"))
        outputs.write_figure(
            lambda: report.plot_forecast(steps, future, shown),
            within(folder, "forecast.png"),
        )
    elif lacks_future and options.forecast is None:
        print(f"\nNo forecast: give the future of {needed} as --future.")
    print(f"\nWrote the results to {folder}")
