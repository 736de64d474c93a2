"""What an intervention changed: the data after it, against a forecast from the time before."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import pandas as pd
import torch
from torch import Tensor

from torchbellman.fitting.data import table_for
from torchbellman.fitting.fit import fit
from torchbellman.fitting.priors import GivenPriors
from torchbellman.fitting.summary import Fit
from torchbellman.inference.arguments import blanked
from torchbellman.inference.binding import Model
from torchbellman.inference.sampling import check_count
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import on_host
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.components.dated import Time
from torchbellman.reports import determinacy
from torchbellman.reports.report import Band, Report, as_columns, canvas_for, check_level
from torchbellman.results import Forecast
from torchbellman.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Effect:
    """What `estimate_effect` returns.

    Attributes:
        fit: That of the time before.
        observed: The data from the intervention on, (series, steps, columns).
        expected: Their mean had nothing happened; or with a warning, their median.
        paths: Joint draws of them had nothing happened, (draws, series, steps, columns).
        level: The probability that the intervals hold.
    """

    fit: Fit
    observed: Tensor
    expected: Tensor
    paths: Tensor
    level: float
    _before: Table = field(repr=False)
    _lengths: Tensor = field(repr=False)

    def _band(self, centre: Tensor, draws: Tensor) -> Band:
        ordered, rank = draws.sort(0).values, int((1 - self.level) / 2 * (len(draws) - 1))
        return Band(centre, ordered[rank], ordered[-1 - rank])

    def _bands(self, column: int) -> dict[str, Band]:
        y, mean, paths = [part[..., column] for part in (self.observed, self.expected, self.paths)]
        summed = [(y - part).masked_fill(y.isnan(), 0.0).cumsum(-1) for part in (mean, paths)]
        return {
            "expected": self._band(mean, paths),
            "effect": self._band(y - mean, y - paths),
            "cumulative": self._band(*summed),
        }

    def to_frame(self) -> pd.DataFrame:
        """For each step: the data, what was expected, their difference and its running sum."""
        columns: dict[str, Tensor] = {}
        for index, name in enumerate(self._before.columns):
            bands = {f"{name}_{kind}": band for kind, band in self._bands(index).items()}
            columns |= {name: self.observed[..., index]} | as_columns(bands)
        is_real = torch.arange(self.observed.shape[1]) < self._lengths.cpu()[:, None]
        return self._before.frame(columns, ahead=True)[is_real.flatten().numpy()]

    def summary(self) -> pd.DataFrame:
        """Sums over the observed steps, and the effect as a share of what was expected.

        `p_value` is twice the chance of a sum as far out on that side, had nothing happened.
        """
        seen = ~self.observed.isnan()
        y, mean, paths = [
            torch.where(seen, part, 0.0).sum(-2)
            for part in (self.observed, self.expected, self.paths)
        ]
        tails = [((side * paths >= side * y).sum(0) + 1) / (len(paths) + 1) for side in (1, -1)]
        total, expected = self._band(y - mean, y - paths), self._band(mean, paths)
        # A share means nothing where the expected sum may have either sign.
        shares = [y / part - 1 for part in (mean, expected.upper, expected.lower)]
        relative = Band(*[share.where(expected.lower > 0, torch.nan) for share in shares])
        columns = {"steps": seen.sum(1), "observed": y, "expected": mean}
        columns |= as_columns({"effect": total, "relative": relative})
        columns["p_value"] = (2 * torch.minimum(*tails)).clamp(max=1)
        table = self._before
        index = pd.MultiIndex.from_product(
            [table.series or [""], table.columns], names=[table.series_name, "column"]
        )
        values = {name: value.flatten().cpu().numpy() for name, value in columns.items()}
        return pd.DataFrame(values, index if table.series else index.droplevel(0))

    def plot(self, series: Hashable = 0, column: int | str = 0) -> "Figure":
        """The data beside what was expected, the effect at each step, and its running sum."""
        names = self._before.columns
        if column not in (*names, *range(len(names))):
            raise ValueError(f"column: expected one of {names} or its position, got {column!r}")
        index = column if isinstance(column, int) else names.index(column)
        canvas = canvas_for(self._before, series, self.level)
        data = self._before.y[..., index], self.observed[..., index]
        return canvas.effect(
            names[index], *data, self._bands(index), int(self._lengths[canvas.series])
        )


def _refuse_unknown(before: Report, whole: Table) -> None:
    """Such as the coefficient of an `Intervention` at the same date."""
    unknown = before._pinned.unknown & ~Report(before.layer, whole)._pinned.unknown
    if unknown.any():
        names = before.layer.transition.state_names(unknown.shape[1])
        raise ValueError(
            "start: the data before it do not determine "
            f"{[name for name, flag in zip(names, unknown.any(0), strict=True) if flag]}"
        )


def _expected(model: Model, ahead: Forecast, level: float, before: Table) -> Tensor:
    """The means, unless they would put an effect far outside its own interval."""
    sums = ahead.paths.cumsum(2).sort(0).values
    upper = sums[int((1 + level) / 2 * (len(sums) - 1))] + determinacy.data_range(before.y).to(sums)
    astray = ~(ahead.mean.cumsum(1) <= upper).all(1, keepdim=True)
    return determinacy.means_or_medians(model, before, astray, ahead.mean, ahead.quantile(0.5))


def estimate_effect(
    layer: BellmanFilterLayer,
    y: Array | Table,
    start: Time,
    inputs: GivenInputs | None = None,
    *,
    end: Time | None = None,
    times: Array | None = None,
    method: Literal["auto", "bellman", "laplace", "ep"] = "auto",
    per_series: bool = False,
    priors: GivenPriors | None = None,
    level: float = 0.9,
    draws: int = 4000,
    seed: int | None = 0,
) -> Effect:
    """Fit the layer to the time before `start`, and compare what followed with its forecast.

    Give control series, which the intervention did not touch, as the regressors of a `Regression`.
    The intervals allow for the uncertainty of the parameters.

    Args:
        layer: The model. It is fitted in place.
        y: As for `fit`.
        start: The first time with the intervention: a date, or for plain tensors a step.
        inputs: As for `fit`, for all of y's steps.
        end: The last time to compare; by default the end of the data.
        times: As for `fit`.
        method: As for `fit`.
        per_series: As for `fit`.
        priors: As for `fit`.
        level: The probability that the intervals hold.
        draws: The number of paths.
        seed: Seeds them.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.Level(), tb.Poisson())
        >>> effect = tb.estimate_effect(layer, torch.tensor([20.0] * 60 + [30.0] * 10), 60)
        >>> round(effect.summary()["effect"].item(), -1)
        100.0
    """
    check_level(level)
    check_count(draws, "draws", 2)
    if not isinstance(layer, BellmanFilterLayer):
        raise ValueError(f"layer: expected a BellmanFilterLayer, got {type(layer).__name__}")
    table = table_for(layer, y, inputs, times=times)
    Report(layer, table)  # Bad input is refused at once, also after `start`.
    cut = table.steps_before(start, "start")
    last = table.lengths if end is None else table.steps_before(end, "end", inclusive=True)
    before = table.until(cut)
    steps, lengths = max(int((last - cut).max()), 1), (last - cut).clamp(min=0)
    observed = blanked(table.following(table.y, cut, steps), lengths=lengths)
    for side, values in (("before", before.y), ("from", observed)):
        if lacking := values.isnan().flatten(1).all(1).nonzero()[:, 0].tolist():
            where = f" in {table.name_series(lacking)}" if table.series else ""
            raise ValueError(f"start: expected data {side} {start}, but there are none{where}")
    found = fit(
        layer, before, method=method, per_series=per_series, priors=priors, uncertainty=True
    )
    future = {name: table.following(value, cut, steps) for name, value in table.inputs.items()}
    report = Report(layer, before)
    with on_host(layer, layer.wide_sd.device):
        _refuse_unknown(report, table)
        source = report._ahead(steps, future)
        ahead = source.draw(draws, seed)
        doubts = source.doubts(ahead.quantile(0.5), *ahead.interval(level))
    doubts = [own._replace(where=own.where & ~observed.isnan()) for own in doubts]
    determinacy.warn_of(before, doubts, "expected values", ahead=True)
    expected = _expected(source.model, ahead, level, before)
    observed = layer.observation.nearest_turn(observed, expected)
    return Effect(found, observed, expected, ahead.paths, level, before, lengths)
