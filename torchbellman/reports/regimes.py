"""What a `Report` does otherwise for a layer with regimes."""

from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchbellman.engines.problem import Keep, Path
from torchbellman.engines.switching.mixing import Mixture, collapse
from torchbellman.engines.switching.smoothing import Backwards, Smoothed
from torchbellman.fitting.data import bind_regimes
from torchbellman.fitting.regimes.occupancy import durations_frame
from torchbellman.inference.binding import Bound
from torchbellman.inference.forecasting import Request
from torchbellman.inference.sampling import MAX_VALUES, Drawing
from torchbellman.inference.switching.binding import SwitchingBound, log_of
from torchbellman.inference.switching.filtering import Filtered, run_filter
from torchbellman.inference.switching.forecasting import forecast
from torchbellman.models.call import GivenInputs
from torchbellman.reports import determinacy
from torchbellman.reports.between import Between
from torchbellman.reports.curves import curves_of, mixed_curves
from torchbellman.reports.diagnostics import Diagnostics, check_regimes
from torchbellman.reports.report import Bands, Regimes, Report, component_moments
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.future import Future
from torchbellman.tables.table import Table

_DRAWS = 4000


class SwitchingReport(Report):
    """`_causal` is the first regime's own model, which serves for what all have alike."""

    layer: SwitchingLayer

    @cached_property
    @torch.no_grad()
    def _whole(self) -> SwitchingBound:
        return bind_regimes(self.layer, self.table, as_fitted=True)

    @cached_property
    def _causal(self) -> Bound:
        return self._whole.regimes[0]

    @cached_property
    @torch.no_grad()
    def _filtering(self) -> Filtered:
        return run_filter(self._whole, Keep.EVIDENCE)

    @cached_property
    def _backwards(self) -> Backwards:
        return Backwards(self._whole.problem, self._filtering.outputs, self._filtering.engine)

    @cached_property
    @torch.no_grad()
    def _given_all(self) -> Smoothed:
        return self._backwards.smoothed()

    @cached_property
    def _by_regime(self) -> Mixture:
        mixture = Mixture(log_of(self._given_all.chances), self._given_all.moments)
        return mixture.by_regime(len(self._whole.regimes))

    @cached_property
    def _solved(self) -> tuple[str, Bound, Path]:
        run, found = self._filtering, self._given_all
        moments = found.mean, found.cov, found.lag_cov
        return "bellman", self._causal, Path(run("total"), run.failure < 0, *moments)

    @cached_property
    def _filtered(self) -> list[Tensor]:
        return [self._filtering(name).to(self._causal.dtype) for name in ("mean", "cov")]

    @property
    def _unpredicted(self) -> Tensor:
        return self._pinned.steps

    @property
    def _has_states(self) -> bool:
        return bool(self._filtering("predicted_cov").any())

    @property
    def _chances(self) -> Tensor:
        """Of each regime, given all the data."""
        return self._by_regime.log_chances.exp()

    @cached_property
    def _regimes(self) -> Regimes:
        durations = durations_frame(self._whole, self._chances, self.table, len(self.table.y))
        path = self._backwards.likeliest_path()
        return Regimes(self._filtering("probabilities"), self._chances, path, durations)

    def _check_predictions(self) -> Diagnostics:
        return check_regimes(self._whole, self._filtering)

    def _component_moments(self) -> dict[tuple[str, ...], tuple[Tensor, Tensor]]:
        regimes = zip(self._whole.regimes, self._by_regime.moments, strict=True)
        found = [component_moments(own, *moments, self.table.columns) for own, moments in regimes]
        if any(list(own) != list(found[0]) for own in found):
            raise ValueError("components: expected all regimes to have the same ones")
        chances = self._chances
        return {names: collapse(chances, [own[names] for own in found]) for names in found[0]}

    @cached_property
    @torch.no_grad()
    def _fitted_bands(self) -> Bands:
        kinds = {getattr(own.observation, "curve", "mean") for own in self.layer._filters}
        if len(kinds) > 1:
            raise ValueError(f"fitted: the regimes' families show different things, {kinds}")
        regimes = zip(self._whole.regimes, self._by_regime.moments, strict=True)
        curves = [
            curves_of(own.model.observation, own.call, *moments, self.level)
            for own, moments in regimes
        ]
        found = mixed_curves(self._chances, curves, self.level)
        return self._named_curves(found, [])

    def _between(self, times: list[pd.Index], inputs: Future) -> Between:
        raise ValueError("times: with regimes, y has a law only after the last observation")

    @torch.no_grad()
    def _new_forecast(self, table: Table, steps: int, given: GivenInputs | None) -> Bands:
        request = Request(steps, given, _DRAWS, MAX_VALUES, "bellman")
        with Drawing(0):
            found = forecast(self._whole, request, self._filtering)
        self._chances_ahead = found.probabilities
        lower, upper = found.interval(self.level)
        doubts = determinacy.of_the_width(self._causal.y, upper - lower)
        determinacy.warn_of(table, doubts, "forecasts", ahead=True)
        return self._checked(table, found.mean, found.quantile(0.5), lower, upper)

    def _more_ahead(self) -> dict[str, Tensor]:
        return {f"regime_{k}": own for k, own in enumerate(self._chances_ahead.unbind(-1))}
