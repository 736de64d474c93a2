"""A model's account of some data, as frames and plots with the user's dates and names."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbellman.engines.problem import Path
from torchbellman.fitting.choice_of_method import is_regression
from torchbellman.fitting.data import as_data, bind_table, model_for_table, readable, table_for
from torchbellman.fitting.estimates import coefficients, estimates_frame, natural_values
from torchbellman.fitting.identification import Identification, identify
from torchbellman.fitting.parameters import learned_entries
from torchbellman.inference import whole_series
from torchbellman.inference.arguments import Arguments, as_tensor, with_all_axes
from torchbellman.inference.binding import Bound, Model
from torchbellman.inference.filtering import Filtered
from torchbellman.inference.sampling import check_count
from torchbellman.inference.start_from_data import bind_whole
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import on_host
from torchbellman.maths.linalg import diagonal, matvec, sandwich
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.components.structural import Structural
from torchbellman.models.quantities.durations import Written
from torchbellman.reports import determinacy, sharing
from torchbellman.reports.ahead import Ahead
from torchbellman.reports.between import Between
from torchbellman.reports.curves import Curves, curves_of, normal_quantile
from torchbellman.reports.diagnostics import (
    Diagnostics,
    check_predictions,
    one_step_filter,
    rough_residuals,
)
from torchbellman.reports.jumps import warn_of_jumps
from torchbellman.switching import SwitchingLayer
from torchbellman.tables import other_times
from torchbellman.tables.future import Future, future_inputs
from torchbellman.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchbellman.reports.plots import Canvas


class Band(NamedTuple):
    """An estimate and its interval, each (series, time)."""

    centre: Tensor
    lower: Tensor
    upper: Tensor


class Regimes(NamedTuple):
    """Their chances, (series, time, regimes); the likeliest path; and how long each lasts."""

    filtered: Tensor
    smoothed: Tensor
    likeliest: Tensor
    durations: pd.DataFrame


Bands = dict[str, Band]
Steps = list[np.ndarray]
ByName = dict[str, Tensor]
Method = TypeVar("Method", bound=Callable[..., Any])
# A plot of uneven data has so many even times besides theirs.
_DRAWN_TIMES = 400


def as_columns(bands: Bands, suffix: str = "") -> dict[str, Tensor]:
    ends = ("", "_lower", "_upper")
    return {
        f"{name}{suffix}{end}": part
        for name, band in bands.items()
        for end, part in zip(ends, band, strict=True)
    }


def component_moments(
    bound: Bound, mean: Tensor, cov: Tensor, columns: list[str]
) -> dict[tuple[str, ...], tuple[Tensor, Tensor]]:
    """Of each component's part in the signals, by the names of those parts."""
    transition, start, found = bound.model.transition, 0, {}
    if not isinstance(transition, Structural):
        raise ValueError("components: expected a Structural transition")
    for part in transition.parts()[: -bound.model.extra_states or None]:
        rows = part.loadings_on_states(bound.call).to(mean)
        own, signals = slice(start, start + rows.shape[-1]), rows.shape[2]
        labels = columns if signals == len(columns) else range(signals)
        names = [part.name] if signals == 1 else [f"{part.name}_{label}" for label in labels]
        found[tuple(names)] = matvec(rows, mean[..., own]), sandwich(rows, cov[..., own, own])
        start = own.stop
    return found


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level: expected a number between 0 and 1, got {level}")


def canvas_for(table: Table, series: Hashable, level: float) -> "Canvas":
    from torchbellman.reports.plots import Canvas

    names = table.series or []
    position = (
        series if isinstance(series, int) else names.index(series) if series in names else None
    )
    if position is None or not 0 <= position < len(table.y):
        raise ValueError(
            f"series: expected a position below {len(table.y)} or a name, got {series!r}"
        )
    return Canvas(table, position, level)


def _hosted(method: Method) -> Method:
    @wraps(method)
    def call(self: "Report", *arguments: Any, **keywords: Any) -> Any:
        with on_host(self.layer, self.layer._own_device):
            return method(self, *arguments, **keywords)

    return cast(Method, call)


class Report:
    """Frames and plots of a layer on data, at the parameters that it has when first asked.

    It uses the method that the layer was fitted by, or with no fit the most exact one. Where the
    data do not determine a result, it warns and names the series.

    Frames are indexed by time, and by series first if there are several. Plots are matplotlib
    figures of one series, chosen by its position or name.

    If the data have uneven times, the methods that take `times` give their results at any others:
    the same for all series, or a row for each. `inputs` are then those at these times, in any form
    that `forecast` takes. If left out, a row's inputs hold since the row before.

    Args:
        layer: The model.
        y: As for `fit`.
        inputs: As for `fit`.
        mask: As for `fit`.
        lengths: As for `fit`.
        times: As for `fit`.
        level: The probability that bands hold.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.Level(), tb.Poisson())
        >>> list(tb.Report(layer, torch.tensor([3, 5, 4, 6])).components())
        ['level', 'level_lower', 'level_upper']
    """

    def __init__(
        self,
        layer: BellmanFilterLayer | SwitchingLayer,
        y: Array | Table,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        times: Array | None = None,
        level: float = 0.9,
    ) -> None:
        check_level(level)
        self.layer, self.level = layer, level
        self._last_forecast: tuple[object, Bands] | None = None
        self._z = normal_quantile(level)
        with torch.no_grad(), on_host(layer, layer._own_device):
            given = table_for(layer, y, inputs, mask, lengths, times)
            self.table, self._given_y = readable(model_for_table(layer, given), given)[0], given.y
            for own in layer._filters:
                bind_table(own, self.table)  # Bad input is refused at once.

    # It is wrapped so that the class keeps its signature.
    @wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, layer: object = None, *_: Any, **__: Any) -> "Report":
        from torchbellman.reports.regimes import SwitchingReport

        has_regimes = cls is Report and isinstance(layer, SwitchingLayer)
        return super().__new__(SwitchingReport if has_regimes else cls)

    @property
    def _first(self) -> BellmanFilterLayer:
        return self.layer._filters[0]

    @cached_property
    @torch.no_grad()
    def _causal(self) -> Bound:
        return bind_table(self._first, self.table)

    @cached_property
    @torch.no_grad()
    def _solved(self) -> tuple[str, Bound, Path]:
        """The method, the problem as it sees it, and its answer in that problem's states."""
        method = self._causal.model.record.method
        methods = whole_series.methods_for(self._causal) if method is None else [method]
        if len(methods) > 2 and is_regression(self._causal):
            methods.pop()
        bound = bind_table(self._first, self.table, methods[-1])
        if len(methods) > 2 and not whole_series.attempt(bound, methods[-1]).converged.all():
            methods.pop()
        return methods[-1], bound, whole_series.solve(bound, methods[-1], moments=True)

    @cached_property
    def _smoothed(self) -> list[Tensor]:
        _, bound, path = self._solved
        mean, cov, _ = path.moments()
        unknown, names = (
            self._pinned.unknown,
            self._first.transition.state_names(self._pinned.unknown.shape[1]),
        )
        which = [name for name, flag in zip(names, unknown.any(0), strict=True) if flag]
        shown = ", ".join(which[:4]) + (" and others" if len(which) > 4 else "")
        determinacy.say_unbounded(self.table, unknown.any(1), f"they do not determine {shown}")
        return [part.to(bound.dtype) for part in bound.states_from(mean, cov)]

    @cached_property
    def _one_step(self) -> tuple[Filtered, Tensor]:
        return one_step_filter(self._causal, self.table)

    @cached_property
    def _filtered(self) -> list[Tensor]:
        trace = self._one_step[0].trace
        moments = self._causal.states_from(trace.mean, trace.cov)
        return [part.to(self._causal.dtype) for part in moments]

    @cached_property
    def _pinned(self) -> Identification:
        return identify(self._causal)

    @cached_property
    def _range(self) -> Tensor:
        return determinacy.data_range(self._causal.y)

    @property
    def _unpredicted(self) -> Tensor:
        return self._one_step[1]

    @property
    def _has_states(self) -> bool:
        return True

    @property
    def _has_components(self) -> bool:
        """And the same ones in every regime."""
        transitions = [own.transition for own in self.layer._filters]
        structural = [own for own in transitions if isinstance(own, Structural)]
        kinds = {(*[part.name for part in own.parts()], *own.state_names()) for own in structural}
        return len(structural) == len(transitions) and len(kinds) == 1

    @cached_property
    def _regimes(self) -> Regimes:
        raise ValueError("regimes: expected the report of a SwitchingLayer")

    def _check_predictions(self) -> Diagnostics:
        return check_predictions(self._causal, *self._one_step)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        found = self._check_predictions()
        crps = found.crps.masked_fill(found.residuals.isnan(), 0.0)
        doubts = determinacy.of_the_width(self._causal.y, crps)
        determinacy.warn_of(self.table, doubts, "one-step predictions, and so their CRPS,")
        return replace(found, crps=determinacy.without_overflow(found.crps, self._range))

    def _bands(self, names: list[str], mean: Tensor, cov: Tensor) -> Bands:
        margin = self._z * diagonal(cov).clamp(min=0).sqrt()
        return {
            name: Band(mean[..., i], mean[..., i] - margin[..., i], mean[..., i] + margin[..., i])
            for i, name in enumerate(names)
        }

    def _state_bands(self, moments: list[Tensor]) -> Bands:
        return self._bands(self._first.transition.state_names(moments[0].shape[-1]), *moments)

    def _component_moments(self) -> dict[tuple[str, ...], tuple[Tensor, Tensor]]:
        mean, cov = self._smoothed
        return component_moments(self._causal, mean, cov, self.table.columns)

    @torch.no_grad()
    def _component_bands(self) -> Bands:
        bands: Bands = {}
        for names, moments in self._component_moments().items():
            bands |= self._bands(list(names), *moments)
        return bands

    @cached_property
    @torch.no_grad()
    def _fitted_bands(self) -> Bands:
        method, bound, path = self._solved

        def smoothed(own: Bound, path: Path | None = None) -> Curves:
            quiet = replace(own, model=own.model._replace(on_failure="ignore"))
            mean, cov, _ = (path or whole_series.solve(quiet, method, moments=True)).moments()
            return curves_of(own.model.observation, own.call, mean, cov, self.level)

        def bind(model: Model) -> Bound:
            return bind_whole(model, as_data(self.table), method != "bellman")

        found = smoothed(bound, path)
        doubts = determinacy.of_the_model(bound, found, smoothed, bind)
        return self._named_curves(list(found[:3]), doubts)

    def _named_curves(self, found: list[Tensor], doubts: list[determinacy.Doubt]) -> Bands:
        """From a centre and the ends of its band. It warns of the `doubts`, and of its own."""
        (centre, lower, upper), columns = found, self.table.columns
        every = len(columns) // centre.shape[-1]
        width = (upper - lower).repeat_interleave(every, -1)
        doubts = doubts + determinacy.of_the_width(self._causal.y, width)
        is_real = torch.arange(width.shape[1], device=width.device) < self.table.lengths[:, None]
        doubts = [own._replace(where=own.where & is_real[..., None]) for own in doubts]
        determinacy.warn_of(self.table, doubts, "fitted bands")
        scale = self._range[..., ::every]
        curves = [determinacy.without_overflow(curve, scale) for curve in found]
        names = [
            "/".join(columns[start : start + every]) for start in range(0, len(columns), every)
        ]
        return {
            name: Band(*[curve[..., index] for curve in curves]) for index, name in enumerate(names)
        }

    def _observed(self) -> dict[str, Tensor]:
        y, given = self._causal.y, self._given_y
        y = torch.where((given != self.table.y) & ~given.isnan(), given.to(y), y)
        return dict(zip(self.table.columns, y.unbind(-1), strict=True))

    def _with_rows(self, times: list[pd.Index], inputs: Future) -> tuple["Report", Steps]:
        """The report of the same data with further rows at these times, and their steps."""
        given = replace(self.table, y=self._given_y)
        table, steps = other_times.inserted(given, times, inputs, self.layer)
        if self._first.initial is not None and any((own == 0).any() for own in steps):
            raise ValueError(
                "times: expected none before the data's first, which the InitialState is for"
            )
        return Report(self.layer, table, level=self.level), steps

    def _frame_at(
        self, frame: Callable[["Report"], pd.DataFrame], times: Array, inputs: Future
    ) -> pd.DataFrame:
        whole, steps = self._with_rows(other_times.for_each_series(self.table, times), inputs)
        firsts = (whole.table.lengths.cumsum(0) - whole.table.lengths).tolist()
        return frame(whole).iloc[np.concatenate(list(map(np.add, firsts, steps)))]

    def _between(self, times: list[pd.Index], inputs: Future) -> Between:
        whole, steps = self._with_rows(times, inputs)
        return Between.at(steps, *whole._solved[1:])

    def _to_draw(self, series: Hashable, times: Array | None, inputs: Future) -> "Report":
        """With rows at `times`; by default with enough that a band bulges in a gap."""
        if times is not None:
            return self._with_rows(other_times.for_each_series(self.table, times), inputs)[0]
        if not (self.table.is_uneven and self._first.transition.is_linear):
            return self
        shown = self._canvas(series).series
        dense = other_times.throughout(self.table, shown, _DRAWN_TIMES)
        rows = [dense if row == shown else dense[:0] for row in range(len(self.table.y))]
        return self._with_rows(rows, None)[0]

    def _forecast(
        self, steps: int | Written | None, future: Future, times: Array | None
    ) -> tuple[Table, int, Bands]:
        """Also a table that has those steps ahead, and their number."""
        table = self.table
        if (asked := other_times.to_forecast(table, steps, times, future)) is None:
            count: Any = steps
            check_count(count, "steps")
            return table, count, self._forecast_bands(table, count, future)
        ahead, count = other_times.expecting(table, asked), len(asked[0])
        if other_times.lie_ahead(table, asked):
            return ahead, count, self._forecast_bands(ahead, count, future)
        found = self._between(asked, future).forecast()
        lower, upper = found.interval(self.level)
        return ahead, count, self._checked(ahead, found.mean, found.quantile(0.5), lower, upper)

    def _forecast_bands(self, table: Table, steps: int, future: Future) -> Bands:
        """The last forecast is kept, since a frame and its plot are often asked for in turn."""
        given = future_inputs(table, future, steps, self.layer)
        entries = given.items() if isinstance(given, Mapping) else ()
        key = steps, {name: as_tensor(value, name).tolist() for name, value in entries}
        if self._last_forecast is None or self._last_forecast[0] != key:
            self._last_forecast = key, self._new_forecast(table, steps, given)
        return self._last_forecast[1]

    def _ahead(self, steps: int, given: GivenInputs | None) -> Ahead:
        model = self._causal.model
        method = model.record.method or self._solved[0]
        return Ahead(model, self.table, method, self._first.parameter_draws, steps, given)

    def _new_forecast(self, table: Table, steps: int, given: GivenInputs | None) -> Bands:
        bound = self._causal
        levels = [0.5, (1 - self.level) / 2, (1 + self.level) / 2]
        ahead = self._ahead(steps, given)
        if bound.model.record.method is not None:
            method, whole, path = self._solved
            learned = learned_entries(self.layer)
            if len(table.y) > 1 and learned and not any(entry.per_series for entry in learned):
                sharing.warn_of_misfits(
                    table, rough_residuals(bound, *self._one_step, sharing.DRAWS)
                )
            warn_of_jumps(table, whole, path)
            if not whole_series.is_one_pass(whole, method):
                assert path.mean is not None and path.cov is not None
                ahead = ahead._replace(last=(path.mean[:, -1:], path.cov[:, -1:]))
        mean, median, lower, upper = ahead.marginals(levels)
        determinacy.warn_of(table, ahead.doubts(median, lower, upper), "forecasts", ahead=True)
        return self._checked(table, mean, median, lower, upper)

    def _checked(
        self, table: Table, mean: Tensor, median: Tensor, lower: Tensor, upper: Tensor
    ) -> Bands:
        """A forecast's bands, with no mean that a far tail makes up."""
        bound = self._causal
        astray = determinacy.is_astray(bound.y, mean, median, upper)
        centre = determinacy.means_or_medians(bound.model, table, astray, mean, median)
        parts = [determinacy.without_overflow(part, self._range) for part in (centre, lower, upper)]
        return {
            name: Band(*[part[..., index] for part in parts])
            for index, name in enumerate(table.columns)
        }

    @_hosted
    def estimates(self) -> pd.DataFrame:
        """The learned quantities on their natural scale, and any fixed regression coefficients."""
        return self._estimates(None, None)

    def _estimates(self, errors: ByName | None, on_boundary: ByName | None) -> pd.DataFrame:
        _, bound, path = self._solved
        values = natural_values(self.layer, bound.model.rows)
        fixed_effects = coefficients(bound, path, self._pinned.unknown, self.table.columns)
        return estimates_frame(self.layer, self.table, values, fixed_effects, errors, on_boundary)

    @_hosted
    def states(self, times: Array | None = None, inputs: Future = None) -> pd.DataFrame:
        """Each state, filtered and smoothed, with bands."""
        if times is not None:
            return self._frame_at(Report.states, times, inputs)
        filtered, smoothed = (
            self._state_bands(self._filtered),
            self._state_bands(self._smoothed),
        )
        columns: dict[str, Tensor] = {}
        for name in smoothed:
            columns |= as_columns({name: filtered[name]}, "_filtered") | as_columns(
                {name: smoothed[name]}, "_smoothed"
            )
        return self.table.frame(columns)

    @_hosted
    def components(self, times: Array | None = None, inputs: Future = None) -> pd.DataFrame:
        """Each component's smoothed part of the signal, with bands."""
        if times is not None:
            return self._frame_at(Report.components, times, inputs)
        return self.table.frame(as_columns(self._component_bands()))

    @_hosted
    def fitted(self, times: Array | None = None, inputs: Future = None) -> pd.DataFrame:
        """The data, and their smoothed mean with a band for it.

        For returns it is their standard deviation or correlation instead.
        """
        if times is not None:
            return self._frame_at(Report.fitted, times, inputs).drop(columns=self.table.columns)
        return self.table.frame(self._observed() | as_columns(self._fitted_bands, "_fitted"))

    @_hosted
    def forecast(
        self,
        steps: int | Written | None = None,
        future: Future = None,
        *,
        times: Array | None = None,
    ) -> pd.DataFrame:
        """The mean and an interval of the data ahead, and the chances of any regimes.

        `future` gives the inputs for those steps: a mapping as for the layer, a `Table`, or a
        frame or file with the same time, series and input columns as the past.

        At uneven times, `steps` are of the median gap, or a length of time such as `"3D"`. Or
        give `times`, which may lie among the data's too; or a `future` frame that has them.
        """
        table, _, bands = self._forecast(steps, future, times)
        return table.frame(as_columns(bands) | self._more_ahead(), ahead=True)

    def _more_ahead(self) -> dict[str, Tensor]:
        """Further columns of the last forecast."""
        return {}

    @_hosted
    def regimes(self) -> pd.DataFrame:
        """Of a `SwitchingLayer`: each regime's filtered and smoothed chance, and the likeliest
        path of regimes."""
        found, columns = self._regimes, {}
        for regime in range(found.smoothed.shape[-1]):
            columns[f"regime_{regime}_filtered"] = found.filtered[..., regime]
            columns[f"regime_{regime}_smoothed"] = found.smoothed[..., regime]
        return self.table.frame(columns | {"likeliest": found.likeliest})

    @_hosted
    def durations(self) -> pd.DataFrame:
        """Each regime's share of the steps, and for how many it is expected to last at a time."""
        return self._regimes.durations.copy()

    @_hosted
    def log_scores(self, y: Array, times: Array, inputs: Future = None) -> pd.DataFrame:
        """The log density of each held-out y at its time, given all of the data."""
        asked = other_times.for_each_series(self.table, times)
        held_out = with_all_axes(Arguments(y), self.table.y.device)[0].y.double()
        shape = len(asked), len(asked[0]), len(self.table.columns)
        if held_out.shape != shape:
            raise ValueError(f"y: expected the shape {shape}, got {tuple(held_out.shape)}")
        scores = {"log_score": self._between(asked, inputs).log_density(held_out)}
        return other_times.expecting(self.table, asked).frame(scores, ahead=True)

    @_hosted
    def residuals(self) -> pd.DataFrame:
        """The quantile residuals, CRPS and log score of each step. See `diagnose`."""
        found = self._diagnostics
        columns: dict[str, Tensor] = {}
        for index, name in enumerate(self.table.columns):
            columns |= {
                f"{name}_residual": found.residuals[..., index],
                f"{name}_crps": found.crps[..., index],
            }
        return self.table.frame(columns | {"log_score": found.log_score})

    @_hosted
    def scores(self) -> pd.DataFrame:
        """Each series' mean log score and CRPS, and its residuals' sd and autocorrelation."""
        found = self._diagnostics
        centred = found.residuals - found.residuals.nanmean(1, keepdim=True)
        columns = {
            "log_score": found.log_score.nanmean(1),
            "crps": found.crps.nanmean((1, 2)),
            "residual_sd": centred.square().nanmean((1, 2)).sqrt(),
            "autocorrelation": found.autocorrelation(1).nanmean((1, 2)),
        }
        index = pd.Index(self.table.series or ["all"], name=self.table.series_name)
        return pd.DataFrame({name: value.cpu().numpy() for name, value in columns.items()}, index)

    def _canvas(self, series: Hashable) -> "Canvas":
        return canvas_for(self.table, series, self.level)

    @_hosted
    def plot_fit(
        self, series: Hashable = 0, *, times: Array | None = None, inputs: Future = None
    ) -> "Figure":
        """The data with what `fitted` gives."""
        own = self._to_draw(series, times, inputs)
        curve = getattr(self._first.observation, "curve", "mean")
        return own._canvas(series).fit(own._observed(), own._fitted_bands, curve)

    @_hosted
    def plot_states(
        self, series: Hashable = 0, *, times: Array | None = None, inputs: Future = None
    ) -> "Figure":
        """The smoothed states with bands, and the filtered ones."""
        own = self._to_draw(series, times, inputs)
        begun = (~own._causal.y.isnan()).any(-1).cumsum(1) > 0
        settled = begun & ~own._unpredicted
        lines = {
            name: band.centre.masked_fill(~settled, torch.nan)
            for name, band in own._state_bands(own._filtered).items()
        }
        return own._canvas(series).paths(own._state_bands(own._smoothed), lines)

    @_hosted
    def plot_components(
        self, series: Hashable = 0, *, times: Array | None = None, inputs: Future = None
    ) -> "Figure":
        """What `components` gives."""
        own = self._to_draw(series, times, inputs)
        return own._canvas(series).paths(own._component_bands(), {})

    @_hosted
    def plot_regimes(self, series: Hashable = 0) -> "Figure":
        """The data, shaded by the likeliest path of regimes; and their smoothed chances."""
        found = self._regimes
        return self._canvas(series).regimes(self._observed(), found.smoothed, found.likeliest)

    @_hosted
    def plot_forecast(
        self,
        steps: int | Written | None = None,
        future: Future = None,
        series: Hashable = 0,
        *,
        times: Array | None = None,
    ) -> "Figure":
        """The recent data and what `forecast` gives."""
        table, count, bands = self._forecast(steps, future, times)
        return canvas_for(table, series, self.level).forecast(self._observed(), bands, count)

    @_hosted
    def plot_diagnostics(self, series: Hashable = 0) -> "Figure":
        """The residuals over time, their autocorrelation, and a normal quantile plot."""
        return self._canvas(series).diagnostics(self._diagnostics)

    @_hosted
    def worst(self, count: int = 3) -> list[int]:
        """The positions of the series with the largest mean squared residual."""
        sizes = self._diagnostics.residuals.square().nanmean((1, 2)).nan_to_num()
        return sizes.argsort(descending=True, stable=True)[:count].tolist()

    @_hosted
    def plot_panel(self) -> "Figure":
        """The first column's mean over the series, the calibration, and the `worst`."""
        from torchbellman.reports.panel_plots import panel_figure

        band, residuals = next(iter(self._fitted_bands.values())), self._diagnostics.residuals
        y = self._causal.y[..., 0]
        y = y if getattr(self._first.observation, "curve", "mean") == "mean" else y.abs()
        return panel_figure(self.table, y, band, residuals, self.worst(), self.level)
