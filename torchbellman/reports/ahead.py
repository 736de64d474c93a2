"""A table's forecasts: as paths, or as means and quantiles in little memory."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchbellman.fitting.data import as_data
from torchbellman.inference import counting, whole_series
from torchbellman.inference.arguments import as_tensor
from torchbellman.inference.binding import Bound, Model
from torchbellman.inference.forecasting import (
    Request,
    as_counts,
    future_call,
    moments_ahead,
    over_draws,
)
from torchbellman.inference.sampling import MAX_VALUES, Drawing
from torchbellman.inference.start_from_data import bind_whole
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.models.call import GivenInputs
from torchbellman.reports import determinacy
from torchbellman.reports.curves import Curves, curves_of
from torchbellman.results import Forecast
from torchbellman.tables.table import Table

_DRAWS, _VALUES_AT_ONCE = 2000, 2**23


class Ahead(NamedTuple):
    """`offsets` are the layer's draws of its parameters, and `future` the inputs of the `steps`.

    `last` holds the last state's moments, if they have been found already.
    """

    model: Model
    table: Table
    method: str
    offsets: Tensor | None
    steps: int
    future: GivenInputs | None
    last: tuple[Tensor, Tensor] | None = None

    def _bind(self, model: Model) -> Bound:
        return bind_whole(model, as_data(self.table), self.method != "bellman").with_all_states()

    def take(self, rows: Tensor) -> "Ahead":
        """Of some series."""
        count, model, future = len(self.table.y), self.model, self.future
        if len(rows) == count:
            return self
        if isinstance(future, Mapping):
            tensors = {name: as_tensor(value, name, rows.device) for name, value in future.items()}
            future = {
                name: v[rows] if v.shape[:1] == (count,) else v for name, v in tensors.items()
            }
        model = model._replace(rows=rows if model.rows is None else model.rows[rows])
        return self._replace(model=model, table=self.table.take(rows), future=future, last=None)

    @torch.no_grad()
    def draw(self, draws: int, seed: int | None = 0) -> Forecast:
        """Its states include any that the fit has added."""
        request = Request(self.steps, self.future, draws, MAX_VALUES, self.method)
        with Drawing(seed):
            return over_draws(self.model, self.offsets, self._bind, request, self.last)

    def in_blocks(self, rows: Tensor, draws: int, states: int) -> list[Tensor]:
        """As many of the `rows` at a time as fit in memory with their paths."""
        each = draws * self.steps * (len(self.table.columns) + states)
        return list(rows.split(max(_VALUES_AT_ONCE // each, 1))) if len(rows) else []

    def _by_quadrature(self, bound: Bound, levels: list[float]) -> Tensor | None:
        """For counts; with NaN for those that are too large for it."""
        family, is_linear = (
            self.model.observation,
            isinstance(bound.problem.dynamics, LinearDynamics),
        )
        if not (is_linear and self.offsets is None and getattr(family, "is_count", False)):
            return None
        ahead, call = self.draw(1), replace(future_call(bound, self.steps, self.future), basis=None)
        moments = ahead.state_mean.to(call.work), ahead.state_cov.to(call.work)
        if (found := as_counts(family, call, *moments)) is None:
            return None
        counts, is_modest = found
        quantiles = counts.mean.new_full((len(is_modest), len(levels)), torch.nan)
        quantiles[is_modest] = counting.quantiles(counts.take(is_modest), levels)
        return torch.cat(
            [ahead.mean[None], quantiles.T.reshape(-1, *ahead.mean.shape).to(ahead.mean)]
        )

    @torch.no_grad()
    def marginals(self, levels: list[float]) -> Tensor:
        """The mean and then these quantiles, on a first axis."""
        bound = self._bind(self.model)
        if (found := self._by_quadrature(bound, levels)) is None:
            shape = 1 + len(levels), len(bound.y), self.steps, bound.y.shape[2]
            found = bound.y.new_full(shape, torch.nan, dtype=bound.dtype)
        left = found.isnan().flatten(2).any(2).any(0).nonzero()[:, 0]
        blocks = self.in_blocks(left, _DRAWS, bound.problem.dynamics.size)
        for rows in tqdm(blocks, "forecast", delay=2, leave=False, disable=None):
            ahead = self.take(rows).draw(_DRAWS)
            found[:, rows] = torch.stack([ahead.mean, *map(ahead.quantile, levels)])
        return found

    def _curves(self, bound: Bound, last: tuple[Tensor, Tensor] | None = None) -> Curves:
        call = future_call(bound, self.steps, self.future)
        dynamics = bound.model.transition.bind(call, bound.problem.dynamics.size)
        quiet = replace(bound, model=bound.model._replace(on_failure="ignore"))
        last = last or whole_series.last_moments(quiet, self.method)
        moments = moments_ahead(dynamics, *last, self.steps)
        return curves_of(bound.model.observation, call, *moments, 0.9)

    @torch.no_grad()
    def doubts(self, centre: Tensor, lower: Tensor, upper: Tensor) -> list[determinacy.Doubt]:
        """About these medians and intervals of the forecasts."""
        bound, width = self._bind(self.model), upper - lower
        found = self._curves(bound, self.last)
        return [
            *determinacy.of_the_fit(bound, lower, upper),
            *determinacy.of_the_model(bound, found, self._curves, self._bind, width),
            *determinacy.of_the_width(bound.y, width, centre),
        ]
