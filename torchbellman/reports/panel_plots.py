"""Figures of a whole panel, with its worst series below."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchbellman.reports.plots import DATA, INK, SECOND, Canvas
from torchbellman.tables.table import Table
from torchbellman.tables.uneven import Points

# Uneven times are averaged in this many equal stretches.
_BINS = 50


def _layout(worst: int) -> tuple[Figure, Sequence[Axes], Sequence[Axes]]:
    figure = Figure(figsize=(10, 3 + 1.9 * worst), layout="constrained", dpi=110)
    grid = figure.add_gridspec(1 + worst, 2, height_ratios=[1.5] + [1] * worst)
    return (
        figure,
        [figure.add_subplot(grid[0, k]) for k in (0, 1)],
        [figure.add_subplot(grid[k + 1, :]) for k in range(worst)],
    )


def _title(table: Table, row: int, why: str) -> str:
    return f"{table.series_name} {table.series[row]}: {why}" if table.series else table.columns[0]


def _common_times(table: Table) -> tuple[pd.Index, np.ndarray]:
    """Those at which series are averaged, and each step's place among them."""
    periods, places = table.periods()
    if not isinstance(periods, Points):
        return table.clock.without_own_times().labels(periods.numbers), places
    edges = np.linspace(periods.numbers[0], periods.numbers[-1], _BINS + 1)
    first, last = periods.times[[0, -1]]
    middles = first + pd.Index((np.arange(_BINS) + 0.5) / _BINS) * (last - first)
    used, bins = np.unique(edges[1:-1].searchsorted(periods.numbers), return_inverse=True)
    return middles[used], bins[places]


def panel_figure(
    table: Table, y: Tensor, band: Any, residuals: Tensor, worst: list[int], level: float
) -> Figure:
    """`y`, its fitted `band` and its `residuals` are (series, time)."""
    figure, (total, ranks), rows = _layout(len(worst))
    times, places = _common_times(table)
    seen = (~y.isnan() & band[0].isfinite()).cpu().numpy()
    counts = np.bincount(places[seen], minlength=len(times))
    sums = [np.bincount(places[seen], own.cpu().numpy()[seen], len(counts)) for own in (y, band[0])]
    means = [np.where(counts > 0, own / counts.clip(1), np.nan) for own in sums]
    canvas = Canvas(table, int(table.lengths.argmax()), level)
    times = canvas.on_axis(times)
    canvas.dress(total, f"means over {len(y):,} series: data, and fitted medians", over_time=True)
    canvas.dots(total, times, means[0])
    total.plot(times, means[1], color=INK, linewidth=1.3)
    canvas.dress(ranks, "where the data fell in their one-step predictions; flat is right")
    chances = torch.special.ndtr(residuals[~residuals.isnan()]).cpu().numpy()
    ranks.hist(
        chances,
        20,
        range=(0, 1),
        weights=np.full(len(chances), 20 / max(len(chances), 1)),
        color=INK,
        alpha=0.4,
    )
    ranks.axhline(1, color=DATA, linewidth=0.8)
    for axes, row in zip(rows, worst, strict=True):
        own = Canvas(table, row, level)
        own.dress(axes, _title(table, row, "among the worst predicted"), over_time=True)
        own.dots(axes, own.times, own.own(y))
        own.band(axes, own.times, [own.own(part) for part in band], "fitted")
    figure.legend(
        *rows[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def backtest_figure(
    table: Table, by_step: pd.DataFrame, forecasts: pd.DataFrame, worst: list[Hashable]
) -> Figure:
    figure, (loss, coverage), rows = _layout(len(worst))
    canvas = Canvas(table, 0, 0.8)
    for axes, title, column in (
        (loss, "quantile loss", "quantile_loss"),
        (coverage, "coverage of 80% intervals", "coverage_80"),
    ):
        canvas.dress(axes, f"{title}, by steps ahead")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        for (name, own), colour in zip(
            by_step[column].unstack().items(), (INK, SECOND), strict=True
        ):
            axes.plot(own, ".-", color=colour, label=name)
    coverage.axhline(0.8, color=DATA, linewidth=0.8)
    loss.set_ylim(0, 1.05 * loss.get_ylim()[1])
    loss.legend(frameon=False)
    for axes, name in zip(rows, worst, strict=True):
        row = (table.series or [0]).index(name)
        own = Canvas(table, row, 0.8)
        own.dress(
            axes, _title(table, row, "among the worst, against the naive forecast"), over_time=True
        )
        shown = forecasts[(forecasts["series"] == name) & (forecasts["column"] == table.columns[0])]
        recent = slice(-max(3 * shown["time"].nunique(), 40), None)
        own.dots(axes, own.times[recent], own.own(table.y[..., 0])[recent])
        for _, window in shown.groupby("origin"):
            band = [window[key].to_numpy() for key in ("q50", "q10", "q90")]
            own.band(axes, own.on_axis(pd.Index(window["time"])), band, "median")
    handles, labels = rows[0].get_legend_handles_labels()
    figure.legend(handles[:3], labels[:3], loc="outside lower center", ncols=3, frameon=False)
    return figure
