"""The files that the command writes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchbellman.reports.report import Report
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.writing import replacing, within, write_csv


def write_figure(draw: Callable[[], Any], path: str | Path) -> None:
    with replacing(path) as file:
        draw().savefig(file, format="png")


def series_to_show(report: Report) -> int:
    return report.worst(1)[0] if len(report.table.y) > 1 else 0


def write_report(report: Report, folder: str | Path) -> None:
    """States and fitted values as CSV files, and pictures of the worst series."""
    shown = series_to_show(report)
    if len(report.table.y) > 1:
        write_figure(report.plot_panel, within(folder, "panel.png"))
    write_csv(report.fitted(), within(folder, "fitted.csv"))
    write_figure(partial(report.plot_fit, shown), within(folder, "fit.png"))
    if isinstance(report.layer, SwitchingLayer):
        write_csv(report.regimes(), within(folder, "regimes.csv"))
        write_csv(report.durations(), within(folder, "durations.csv"))
        write_figure(partial(report.plot_regimes, shown), within(folder, "regimes.png"))
    if not report._has_states:
        return
    write_csv(report.states(), within(folder, "states.csv"))
    write_figure(partial(report.plot_states, shown), within(folder, "states.png"))
    if report._has_components:
        write_csv(report.components(), within(folder, "components.csv"))
        write_figure(partial(report.plot_components, shown), within(folder, "components.png"))


def write_at(report: Report, times: pd.Index, folder: str | Path) -> None:
    """At times of the user's choice."""
    write_csv(report.states(times), within(folder, "states_at.csv"))
    write_csv(report.fitted(times), within(folder, "fitted_at.csv"))
    write_csv(report.forecast(times=times), within(folder, "forecast_at.csv"))


def write_diagnostics(report: Report, folder: str | Path) -> None:
    write_csv(report.residuals(), within(folder, "residuals.csv"))
    write_csv(report.scores(), within(folder, "scores.csv"))
    write_figure(
        partial(report.plot_diagnostics, series_to_show(report)), within(folder, "diagnostics.png")
    )
