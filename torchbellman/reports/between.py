"""The law of y at times among the data's, from the states that were smoothed there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbellman.engines.problem import Path
from torchbellman.inference.binding import Bound, Start
from torchbellman.inference.forecasting import Request, check_request, from_dynamics
from torchbellman.inference.sampling import MAX_VALUES, Drawing
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.reports.diagnostics import predictive_log_density
from torchbellman.results import Forecast

_DRAWS = 4000


class Between(NamedTuple):
    """`bound` has the call of the chosen steps alone, whose states have these moments."""

    bound: Bound
    mean: Tensor
    cov: Tensor

    @classmethod
    def at(cls, steps: list[np.ndarray], bound: Bound, path: Path) -> "Between":
        call, bound = bound.call, bound.with_all_states()
        chosen = torch.from_numpy(np.stack(steps)).to(call.device)
        series = torch.arange(call.batch, device=call.device)[:, None]

        def picked(value: Tensor) -> Tensor:
            return value if value.shape[1] == 1 else value[series % len(value), chosen]

        mean, cov = bound.states_from(*map(picked, path.moments()[:2]))
        inputs = {name: picked(value) for name, value in call.inputs.items()}
        own = replace(call, steps=chosen.shape[1], inputs=inputs, basis=None, resolved=None)
        own.history, own.horizon = call.inputs, chosen
        return cls(replace(bound, call=own, start=Start(mean[:, :1], cov[:, :1])), mean, cov)

    @torch.no_grad()
    def forecast(self) -> Forecast:
        """Each step by itself: its paths are not joint draws."""
        anew = LinearDynamics(0 * self.cov[:1, :1], self.mean, self.cov)
        bound, call = self.bound, self.bound.call
        request = Request(call.steps, None, _DRAWS, MAX_VALUES, "bellman")
        check_request(bound, request)
        with Drawing(0):
            law = bound.model.observation.law(call)
            return from_dynamics(bound, request, call, anew, law, bound.start[:2])

    @torch.no_grad()
    def log_density(self, y: Tensor) -> Tensor:
        """Of each step's y, or NaN where it has none."""
        bound, call = self.bound, self.bound.call
        likelihood = bound.model.observation.bind(y.to(self.mean), call)
        problem = replace(bound.problem, likelihood=likelihood, steps=call.steps)
        with Drawing(0):
            found = predictive_log_density(
                replace(bound, problem=problem, y=y), self.mean, self.cov
            )
        return found.masked_fill(y.isnan().all(-1), torch.nan)
