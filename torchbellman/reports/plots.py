"""Figures of one series. They are made without pyplot, so they need no screen."""

from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, ScalarFormatter
from torch import Tensor

from torchbellman.reports.diagnostics import Diagnostics
from torchbellman.tables.table import Table

_MOST_PANELS = 8
INK, DATA, SECOND = "#1f5fa8", "#333333", "#d9822b"
_REGIMES = "#7fb1e0", "#e8791c", "#3c9d5b", "#a85ab5", "#c9b71e", "#8c564b", "#17becf", "#777777"
Bands = dict[str, Any]


def _unit_for(times: pd.Index) -> str | None:
    """Matplotlib has no axis for durations, so they are drawn as numbers."""
    if not isinstance(times, pd.TimedeltaIndex):
        return None
    span, units = times.max() - times.min(), ("days", "hours", "minutes", "seconds")
    return next((unit for unit in units if span >= pd.Timedelta(3, unit)), "milliseconds")


class Canvas:
    def __init__(self, table: Table, series: int, level: float) -> None:
        self.table, self.series, self.band_label = table, series, f"{100 * level:g}% band"
        self.unit = _unit_for(table.times(series))
        self.time_name = table.time_name + (f" ({self.unit})" if self.unit else "")
        self.times = self._times()

    def _times(self, ahead: int | None = None) -> pd.Index:
        return self.on_axis(self.table.times(self.series, ahead))

    def on_axis(self, times: pd.Index) -> pd.Index:
        return times / pd.Timedelta(1, self.unit) if self.unit else times

    def own(self, value: Tensor) -> np.ndarray:
        return value[self.series, : len(self.times)].cpu().numpy()

    def _figure(self, width: float, height: float) -> Figure:
        figure = Figure(figsize=(width, height), layout="constrained", dpi=110)
        if self.table.series is not None and len(self.table.series) > 1:
            figure.suptitle(
                f"{self.table.series_name}: {self.table.series[self.series]}", parse_math=False
            )
        return figure

    def _panels(self, names: list[str], height: float) -> tuple[Figure, dict[str, Axes]]:
        shown = names[:_MOST_PANELS]
        figure = self._figure(9, 0.8 + height * len(shown))
        panels = dict(
            zip(shown, figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], strict=True)
        )
        for name, axes in panels.items():
            self.dress(axes, name, over_time=True)
        more = (
            f" (the first {len(shown)} of {len(names)} are shown)"
            if len(names) > len(shown)
            else ""
        )
        panels[shown[-1]].set_xlabel(self.time_name + more, parse_math=False)
        return figure, panels

    def dress(self, axes: Axes, title: str, over_time: bool = False) -> None:
        axes.set_title(title, loc="left", fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.5)
        if over_time and isinstance(self.times, pd.DatetimeIndex):
            locator = matplotlib.dates.AutoDateLocator(tz=self.times.tz)
            axes.xaxis.set(
                major_locator=locator,
                major_formatter=matplotlib.dates.ConciseDateFormatter(locator, tz=self.times.tz),
            )

    def band(self, axes: Axes, times: Any, band: list[np.ndarray], label: str) -> None:
        axes.plot(times, band[0], color=INK, linewidth=1.3, label=label)
        axes.fill_between(
            times, band[1], band[2], color=INK, alpha=0.2, linewidth=0, label=self.band_label
        )

    def dots(self, axes: Axes, times: Any, values: np.ndarray, label: str = "data") -> None:
        size = 4 if np.isfinite(values).sum() < 500 else 1.5
        axes.plot(times, values, ".", color=DATA, markersize=size, label=label)

    def _finish(self, figure: Figure) -> Figure:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=4,
            frameon=False,
        )
        return figure

    def fit(self, observed: dict[str, Tensor], bands: Bands, shown: str) -> Figure:
        figure, panels = self._panels(list(bands), 3.2 if len(bands) == 1 else 2)
        for name, axes in panels.items():
            if name in observed:
                values = self.own(observed[name])
                self.dots(
                    axes,
                    self.times,
                    *((values, "data") if shown == "mean" else (abs(values), "absolute data")),
                )
            self.band(
                axes, self.times, [self.own(part) for part in bands[name]], f"smoothed {shown}"
            )
        return self._finish(figure)

    def paths(self, bands: Bands, filtered: dict[str, Tensor]) -> Figure:
        # A dummy seasonal's other states are its first one, delayed.
        figure, panels = self._panels(
            [name for name in bands if "_lag" not in name or name.split("_lag")[0] not in bands],
            1.9,
        )
        for name, axes in panels.items():
            self.band(axes, self.times, [self.own(part) for part in bands[name]], "smoothed")
            if name in filtered:
                low, high = axes.get_ylim()
                axes.plot(
                    self.times,
                    self.own(filtered[name]),
                    color=SECOND,
                    linewidth=0.8,
                    label="filtered",
                )
                axes.set_ylim(low - (high - low) / 4, high + (high - low) / 4)
        return self._finish(figure)

    def regimes(self, observed: dict[str, Tensor], chances: Tensor, likeliest: Tensor) -> Figure:
        title = "smoothed chance of each regime"
        figure, panels = self._panels([*list(observed)[: _MOST_PANELS - 1], title], 2.2)
        path, by_regime = self.own(likeliest), self.own(chances).T
        colours = [_REGIMES[regime % len(_REGIMES)] for regime in range(len(by_regime))]
        panels[title].stackplot(
            self.times, by_regime[::-1], colors=colours[::-1], alpha=0.6, linewidth=0
        )
        panels.pop(title).set_ylim(0, 1)
        # A shade reaches half way to the next step, so that a single one shows too.
        middles = self.times[:-1] + (self.times[1:] - self.times[:-1]) / 2
        edges = [self.times[0], *middles, self.times[-1]]
        for name, axes in panels.items():
            self.dots(axes, self.times, self.own(observed[name]))
            for regime, colour in enumerate(colours):
                axes.fill_between(
                    np.repeat(edges, 2)[1:-1],
                    *(0, 1),
                    where=np.repeat(path == regime, 2),
                    transform=axes.get_xaxis_transform(),
                    color=colour,
                    alpha=0.3,
                    linewidth=0,
                    label=f"regime {regime}",
                )
        return self._finish(figure)

    def forecast(self, observed: dict[str, Tensor], bands: Bands, steps: int) -> Figure:
        figure, panels = self._panels(list(bands), 3.2 if len(bands) == 1 else 2)
        recent = slice(-max(5 * steps, 60), None)
        ahead = self._times(steps)
        if self.table.is_uneven and len(self.times):  # Far enough back to match the time ahead.
            reach = 3 * max(ahead.max() - self.times[-1], self.times[-1] - ahead.min())
            first = int((self.times < self.times[-1] - reach).sum())
            recent = slice(min(first, max(len(self.times) - 60, 0)), None)
        past = self.times[recent]
        if ahead.hasnans:  # Rows that keep no calendar have no future.
            past, ahead = pd.RangeIndex(1 - len(past), 1), pd.RangeIndex(1, steps + 1)
            figure.axes[-1].xaxis.set(
                major_locator=AutoLocator(),
                major_formatter=ScalarFormatter(),
                label_text="steps ahead",
            )
        for name, axes in panels.items():
            self.dots(axes, past, self.own(observed[name])[recent])
            order = ahead.argsort()
            band = [part[self.series].cpu().numpy()[order] for part in bands[name]]
            self.band(axes, ahead[order], band, "forecast")
        return self._finish(figure)

    def effect(self, name: str, before: Tensor, after: Tensor, bands: Bands, steps: int) -> Figure:
        titles = name, "effect at each step", "cumulative effect"
        figure, panels = self._panels(list(titles), 2.2)
        ahead = self._times(steps)
        for axes, band in zip(panels.values(), bands.values(), strict=True):
            own = [part[self.series, :steps].cpu().numpy() for part in band]
            self.band(axes, ahead, own, "expected without the intervention")
            axes.axvline(ahead[0], color=SECOND, linewidth=1, label="start")
            if axes is not panels[name]:
                axes.axhline(0, color=DATA, linewidth=0.8)
        values = np.concatenate([self.own(before), after[self.series, :steps].cpu().numpy()])
        recent = slice(-max(3 * steps, 60), None)
        self.dots(panels[name], self.times.append(ahead)[recent], values[recent])
        return self._finish(figure)

    def diagnostics(self, found: Diagnostics) -> Figure:
        names = self.table.columns[:_MOST_PANELS]
        lags = max(min(24, len(self.times) // 4), 1)
        correlations = found.autocorrelation(lags)[self.series].cpu().numpy()
        figure = self._figure(11, 0.4 + 2.8 * len(names))
        rows = figure.subplots(len(names), 3, squeeze=False, width_ratios=[2, 1, 1])
        for index, (name, (course, memory, shape)) in enumerate(zip(names, rows, strict=True)):
            residuals = self.own(found.residuals)[:, index]
            ordered = np.sort(residuals[~np.isnan(residuals)])
            self.dress(course, f"{name}: one-step quantile residuals", over_time=True)
            course.axhspan(-1.96, 1.96, color=INK, alpha=0.1, linewidth=0)
            self.dots(course, self.times, residuals)
            self.dress(memory, "autocorrelation, by lag")
            margin = 1.96 / max(len(ordered), 1) ** 0.5
            memory.axhspan(-margin, margin, color=INK, alpha=0.1, linewidth=0)
            memory.vlines(range(1, lags + 1), 0, correlations[:, index], color=DATA)
            self.dress(shape, "against normal quantiles")
            shape.axline((0, 0), slope=1, color=INK, linewidth=1)
            self.dots(
                shape,
                torch.special.ndtri((torch.arange(len(ordered)) + 0.5) / len(ordered)).numpy(),
                ordered,
            )
        return figure
