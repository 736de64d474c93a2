"""Forecasts from rolling origins, scored against what followed."""

import copy
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchbellman.fitting.data import table_for
from torchbellman.fitting.fit import fit
from torchbellman.fitting.parameters import learned_entries
from torchbellman.inference import edge_values
from torchbellman.inference.arguments import Arguments, blanked
from torchbellman.inference.binding import Model, bind
from torchbellman.inference.record import Record
from torchbellman.inference.sampling import Drawing, check_count
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import on_host
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.components.regression import Regression
from torchbellman.models.transitions.initial import wide_variance
from torchbellman.panels import mixture, pool, rules, scores, seasons
from torchbellman.panels.future import inputs_ahead
from torchbellman.panels.processes import alone
from torchbellman.panels.scores import Scored
from torchbellman.panels.series import is_whole
from torchbellman.panels.sources import as_panel, input_names, require_a_grid
from torchbellman.reports import determinacy
from torchbellman.reports.diagnostics import predictive_log_density
from torchbellman.reports.report import Report
from torchbellman.tables.reading import Names
from torchbellman.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 1000
# The quantiles whose loss stands for the CRPS of a mixture.
_GRID = tuple((k + 0.5) / 25 for k in range(25))
_MODELS = ("model", "seasonal naive")


@dataclass
class Backtest:
    """What `backtest` returns.

    Attributes:
        forecasts: A row for each model, origin, series, column and step that has a value of y.
            `determined` is false where the data before the origin did not determine the forecast.
    """

    forecasts: pd.DataFrame
    _table: Table = field(repr=False)

    def to_frame(
        self, by: Literal["origin", "series", "step", "column"] | None = None
    ) -> pd.DataFrame:
        """The scores of the model and of the seasonal naive forecast, over all or `by` one thing.

        `quantile_loss` is twice the pinball loss at the nine deciles, over the sum of |y|. `mase`
        is that of the median. Coverage breaks ties at random. Only `log_score` is better if higher.
        Both models are scored only where the forecast is `determined`, if it is anywhere.
        """
        if by not in (None, "origin", "series", "step", "column"):
            raise ValueError(f'by: expected "origin", "series", "step" or "column", got {by!r}')
        rows = self.forecasts.assign(size=self.forecasts["y"].abs())
        if "determined" in rows and rows["determined"].any():
            rows = rows[rows["determined"]]
        groups = rows.groupby(["model"] if by is None else [by, "model"], observed=True)
        means = groups[
            ["pinball", "crps", "log_score", "mase", "coverage_80", "coverage_90", "size"]
        ].mean()
        means.insert(
            0, "quantile_loss", means.pop("pinball") / means.pop("size").where(lambda v: v > 0)
        )
        return means.assign(values=groups.size())

    def __str__(self) -> str:
        return self.to_frame().to_string(float_format="{:.4g}".format)

    def worst(self, count: int = 3) -> list[Hashable]:
        """The series whose loss exceeds the naive forecast's by most."""
        losses = (
            self.forecasts.groupby(["series", "model"], observed=True)["pinball"].sum().unstack()
        )
        return list((losses[_MODELS[0]] - losses[_MODELS[1]]).nlargest(count).index)

    def plot(self) -> "Figure":
        """Loss and coverage of the whole panel by step, and the forecasts of its `worst` series."""
        from torchbellman.reports.panel_plots import backtest_figure

        of_the_model = self.forecasts[self.forecasts["model"] == _MODELS[0]]
        return backtest_figure(self._table, self.to_frame("step"), of_the_model, self.worst())


def _afresh(layer: BellmanFilterLayer) -> BellmanFilterLayer:
    """A copy as it was built, since what a fit has left in it may come from after an origin."""
    fresh = copy.deepcopy(layer)
    was_fitted = fresh._model().record.method is not None
    for entry in learned_entries(fresh):
        if entry.value is not None:
            entry.value.start_again()
        elif was_fitted:
            raise ValueError(
                f"layer: {entry.name} has been fitted, maybe to the data that are to be forecast; "
                "give a layer that has not been, or freeze that parameter"
            )
    if was_fitted:
        fresh.wide_sd.fill_(
            wide_variance(fresh.transition, fresh.observation.signal_variance()) ** 0.5
        )
        for part in fresh.modules():
            if isinstance(part, Regression):
                part.regressor_size.fill_(1.0)
        fresh._remember(Record())
    return fresh


def _with_readable_edges(
    model: Model, before: Table, y: Tensor, future: dict[str, Tensor]
) -> Tensor:
    """The values that followed, read beside those before them."""
    together = Arguments(torch.cat([before.y, y], 1), {k: v[:, :1] for k, v in future.items()})
    read = edge_values.with_readable_edges(model, together)[0].y[:, -y.shape[1] :]
    return read.where(~read.isnan(), y)


@torch.no_grad()
def _by_layer(
    layer: BellmanFilterLayer, before: Table, y: Tensor, future: dict[str, Tensor]
) -> tuple[Scored, Tensor]:
    """And where the data determine the forecasts."""
    report, parts, bands = Report(layer, before), [], []
    whole, states = report._ahead(y.shape[1], future), report._causal.problem.dynamics.size
    y = _with_readable_edges(whole.model, before, y, future)
    for rows in whole.in_blocks(torch.arange(len(y), device=y.device), _DRAWS, states):
        ahead = (some := whole.take(rows)).draw(_DRAWS)
        bands.append(torch.stack([ahead.quantile(0.5), *ahead.interval(0.9)]))
        if ahead.gaussian_sd is not None:
            parts.append(scores.of_gaussian(ahead.mean, ahead.gaussian_sd, y[rows]))
            continue
        densities = []
        for column in torch.eye(y.shape[2], dtype=torch.bool, device=y.device):
            bound = bind(some.model, Arguments(y[rows], some.future, column.expand_as(y[rows])))
            moments = ahead.state_mean.to(bound.y), ahead.state_cov.to(bound.y)
            with Drawing(0):
                densities.append(predictive_log_density(bound, *moments))
        paths = layer.observation.nearest_turn(ahead.paths, y[rows])
        parts.append(scores.of_draws(paths, y[rows], torch.stack(densities, -1)))
    scored = Scored(*map(torch.cat, zip(*parts, strict=True)))
    doubts = whole.doubts(*torch.cat(bands, 1))
    doubts = [doubt._replace(where=doubt.where & ~y.isnan()) for doubt in doubts]
    results = "forecasts, which `to_frame` does not score,"
    return scored, ~determinacy.warn_of(before, doubts, results, ahead=True)


def _by_pool(learned: pool.Pool, before: Table, y: Tensor, future: dict[str, Tensor]) -> Scored:
    ahead = {name: future[name].expand(-1, y.shape[1]) for name in input_names(before)}
    panel = pool.Panel(before, learned, inputs_ahead(before, ahead or None, y.shape[1]))
    panel.learn(alone)
    rules.warn_of_doubts(panel)
    forecast = panel.mixtures(alone)
    quantiles = mixture.quantiles_of(forecast, scores.DECILES + _GRID)[:, :, None]
    deciles, grid = quantiles.split([len(scores.DECILES), len(_GRID)], -1)
    return Scored(deciles, *mixture.chances_of(forecast, y), scores.pinball(grid, y, _GRID))


def _rows(
    before: Table, y: Tensor, scored: Scored, scale: Tensor, is_determined: Tensor
) -> pd.DataFrame:
    median = scored.deciles[..., len(scores.DECILES) // 2]
    values = {
        "y": y,
        **{name: scored.deciles[..., k] for name, k in (("q10", 0), ("q50", 4), ("q90", 8))},
        "pinball": scores.pinball(scored.deciles, y),
        "crps": scored.crps,
        "log_score": scored.log_score,
        "mase": (y - median).abs() / scale.where(scale > 0, torch.nan),
        **{f"coverage_{k}": scores.covered(scored.less, scored.at_most, k / 100) for k in (80, 90)},
    }
    series, step, column = np.nonzero(~y.isnan().cpu().numpy())
    lengths = before.lengths.cpu().numpy()
    return pd.DataFrame(
        {
            "series": pd.Index(before.series or [0])[series],
            "column": np.array(before.columns)[column],
            "time": before.clock.labels((before.starts + lengths)[series] + step, series),
            "step": step + 1,
            **{
                name: tensor.double().cpu().numpy()[series, step, column]
                for name, tensor in values.items()
            },
            "determined": is_determined.expand_as(y).cpu().numpy()[series, step, column],
        }
    )


def backtest(
    layer: BellmanFilterLayer | Literal["auto"],
    table: Array | Table,
    inputs: GivenInputs | Names | None = None,
    *,
    horizon: int,
    windows: int,
    stride: int | None = None,
    refit: bool = True,
    season: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Score forecasts from several origins, each of which sees only the data up to it.

    All series are cut at the same dates, and the last window ends with the data. Inputs are
    taken to be known ahead.

    Args:
        layer: The model, or `"auto"` for that of `auto_fit`. A copy of it is fitted from its
            starting values, so what it has learned before does not count.
        table: As y for `fit`.
        inputs: As for `fit`, or with `"auto"` as for `auto_fit`.
        horizon: The steps of each forecast.
        windows: The number of origins.
        stride: The steps between origins; by default `horizon`.
        refit: Whether to fit at each origin. If not, the fit at the first serves them all.
        season: That of the naive forecast, MASE and `"auto"`. By default the calendar's.
        progress: As for `fit`.
        **options: Those of `fit`, such as `per_series` and `priors`; or with `"auto"`,
            `holidays` and `screen`.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.Level(), tb.Gaussian())
        >>> list(tb.backtest(layer, torch.randn(70), horizon=5, windows=2).to_frame().index)
        ['model', 'seasonal naive']
    """
    for name, count in (
        ("horizon", horizon),
        ("windows", windows),
        ("stride", stride),
        ("season", season),
    ):
        check_count(1 if count is None and name in ("stride", "season") else count, name)  # type: ignore[arg-type]
    if isinstance(layer, BellmanFilterLayer):
        if isinstance(inputs, Sequence):
            raise ValueError(
                "inputs: for a layer, expected a mapping; name columns in `read_table`"
            )
        with on_host(layer, layer.wide_sd.device):
            whole, fresh = table_for(layer, table, inputs), _afresh(layer)
            require_a_grid(whole)
            Report(fresh, whole)  # Bad input is refused at once.
    elif layer != "auto" or options.keys() - {"holidays", "screen"}:
        raise ValueError(
            'layer: expected a BellmanFilterLayer, or "auto" with no options but `holidays` and '
            "`screen`"
        )
    else:
        whole = as_panel(table, **{} if inputs is None else {"inputs": inputs})
        if inputs is None and not isinstance(table, Table):
            rules.warn_of_unused(whole)
    starts, end = (
        torch.tensor(whole.starts).to(whole.lengths),
        int((whole.starts + whole.lengths.cpu().numpy()).max()),
    )
    origins = [end - horizon - k * (stride or horizon) for k in reversed(range(windows))]
    if origins[0] <= starts.min():
        raise ValueError(
            f"windows: {windows} of them need more than {end - origins[0]} steps, but there are "
            f"{end - int(starts.min())}"
        )
    period = season or round((seasons.calendar_cycles(whole) or [1])[0])
    fitted: Any = None
    frames, known = [], torch.ones_like(starts, dtype=torch.bool)
    for origin in tqdm(
        origins, "backtest", delay=2, leave=False, disable=None if progress else True
    ):
        cut = (origin - starts).clamp(min=0).minimum(whole.lengths)
        y = blanked(whole.following(whole.y, cut, horizon), lengths=whole.lengths - cut)
        past = whole.until(cut)
        has_past, label = (
            ~past.y.isnan().flatten(1).all(1),
            whole.clock.labels(np.array([origin - 1]))[0],
        )
        if fitted is None or refit:
            some = past.take(has_past.nonzero()[:, 0])
            if layer == "auto":
                fitted = pool.learn(some, horizon, alone, season, **options)
            else:
                fit(
                    fitted := copy.deepcopy(fresh),
                    some,
                    progress=False,
                    **{"standard_errors": False} | options,
                )
                known = has_past if options.get("per_series") else known
        is_due = ~y.isnan().flatten(1).all(1) & (origin + horizon > starts)
        if late := (is_due & ~(has_past & known)).nonzero()[:, 0].tolist():
            warnings.warn(
                f"left out after {label}, for want of earlier data: {whole.name_series(late)}",
                stacklevel=2,
            )
        rows = (has_past & known).nonzero()[:, 0]
        before, y = past.take(rows), y[rows]
        future = {k: whole.following(v, cut, horizon) for k, v in whole.inputs.items()}
        future = {k: v if len(v) == 1 else v[rows] for k, v in future.items()}
        if layer == "auto":
            found, is_determined = _by_pool(fitted, before, y, future), torch.tensor(True)
        else:
            with on_host(fitted, fitted.wide_sd.device):
                found, is_determined = _by_layer(fitted, before, y, future)
        mean, sd, scale = scores.seasonal_naive(before.y, before.lengths, horizon, period)
        naive = scores.of_gaussian(mean, sd.nan_to_num(), y, is_whole(before.y)[:, None])
        # A series that has never changed gives the naive forecast no spread, and so no density.
        naive = naive._replace(log_score=naive.log_score.where(sd > 0, torch.nan))
        for name, scored in zip(_MODELS, (found, naive), strict=True):
            frames.append(
                _rows(before, y, scored, scale, is_determined).assign(model=name, origin=label)
            )
    rows = pd.concat(frames, ignore_index=True)
    return Backtest(rows[["model", "origin", *rows.columns[:-2]]], whole)
