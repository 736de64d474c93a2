"""The likelihood of a model with regimes, as a function of the points of a search."""

import torch
from torch import Tensor

from torchbellman.engines.problem import Keep
from torchbellman.fitting.base_objective import FEW_STEPS, BaseObjective, some_series
from torchbellman.fitting.parameters import Vector
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.switching.binding import SwitchingBound, SwitchingModel, bind
from torchbellman.inference.switching.filtering import Filtered, bind_and_run, run_filter

# The relative rounding of a likelihood that is filtered from a wide start.
_FROM_A_WIDE_START = 1e-11
# The error of a quadrature changes with its nodes by about this share of the likelihood.
_BY_QUADRATURE = 1e-10


class SwitchingObjective(BaseObjective):
    """`eps` is the relative precision of its values."""

    def __init__(self, model: SwitchingModel, data: Arguments, vector: Vector) -> None:
        # Lengths that cut nothing would keep a call from being one kernel.
        is_whole = data.lengths is None or bool((data.lengths == data.y.shape[1]).all())
        self.model, self.data = model, data._replace(lengths=None) if is_whole else data
        with torch.no_grad():
            bound = bind(model, data)
        has_moments = any(own.estimate == "moments" for own in model.regimes)
        super().__init__(vector, "moments" if has_moments else "bellman", bound.problem.first)
        self.updates = bound.problem.histories.updates
        is_sampled = any(own.sampling is not None for own in model.regimes)
        self.takes_copies = self.can_copy(model) and not is_sampled
        self.eps = max(
            torch.finfo(bound.call.dtype).eps,
            *[getattr(own.likelihood, "eps", 0.0) for own in bound.problem.regimes],
            *[_FROM_A_WIDE_START for own in bound.regimes if own.start.free is not None],
            _BY_QUADRATURE * has_moments,
        )

    @property
    def is_small(self) -> bool:
        return self.batch * self.steps * self.states**2 * self.updates <= FEW_STEPS / 4

    def _model_to_copy(self) -> SwitchingModel:
        return self.model.with_each(rows=None)

    def _of_series(self, rows: Tensor | None, twin: SwitchingModel | None = None) -> Tensor:
        """Infinity for a series that fails: skipped steps must not look good."""
        data = self.data if rows is None else some_series(self.data, rows)
        run = bind_and_run(twin or self.model, data, Keep.LIKELIHOOD, quiet=True)
        # The start counts as wide and not as flat, or a root would gain by leaving the unit circle.
        value = run("total") - run.tally.flattening().sum(1)
        return torch.where(run.failure < 0, -value, torch.inf)

    @torch.no_grad()
    def run_at(self, x: Tensor) -> tuple[SwitchingBound, Filtered]:
        """It leaves the layer at that point."""
        self.vector.write(x)
        bound = bind(self.model, self.data)
        return bound, run_filter(bound, Keep.EVIDENCE, quiet=True)
