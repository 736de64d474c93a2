"""The likelihood of a plain layer, as a function of the points of a search."""

import copy

import torch
from torch import Tensor

from torchbellman.fitting.base_objective import FEW_STEPS, BaseObjective, rows_of, some_series
from torchbellman.fitting.data import as_data, model_for
from torchbellman.fitting.parameters import Vector
from torchbellman.inference import compiled_call, filtering, whole_series
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Bound, Model, bind
from torchbellman.inference.start_from_data import (
    DataStart,
    bind_whole,
    read_start,
    starts_from_data,
)
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.components.structural import Structural
from torchbellman.models.quantities.named import Quantities
from torchbellman.tables.table import Table

# The series that stand for a large panel.
_SAMPLE = 200
# From so many steps on, the start is too small a part of a series to mislead a filter.
_LONG = 10_000


class Objective(BaseObjective):
    """That of a plain layer, by any method."""

    def __init__(
        self, layer: BellmanFilterLayer, table: Table, vector: Vector, method: str
    ) -> None:
        self.model = model_for(layer, table)._replace(on_failure="ignore")
        self.data = as_data(table)
        self.is_aligned = bool((table.starts == table.starts[:1]).all())
        self.power = torch.ones(len(table.y), dtype=torch.float64, device=table.y.device)
        # The start is read from the data once, unless it follows a learned design or intercept.
        families = [part for part in layer.observation.modules() if isinstance(part, Quantities)]
        sources = [part.source(name) for part in families for name in ("design", "intercept")]
        learned = [p for source in sources if source is not None for p in source.parameters()]
        with torch.no_grad():
            bound = bind(self.model, self.data)
            self.data_start = read_start(bound) if starts_from_data(bound) and not learned else None
            self._bound = self.bind("bellman")
            self._may_be_filtered = _is_long_and_tame(self._bound)
        self._causal = _causal_equivalent(self._bound)
        super().__init__(vector, method, self._bound.problem)
        self.takes_copies = self.can_copy(self.model) and self.model.sampling is None

    def _model_to_copy(self) -> Model:
        start = self.model.fitted_start if self.model.record.pooled else None
        return self.model._replace(fitted_start=start)

    def bind(self, method: str, rows: Tensor | None = None, model: Model | None = None) -> Bound:
        """All the series, or those in `rows`. Another `model` has its own values for those."""
        data, found = self.data, self.data_start
        model = model or (self.model if rows is None else self.model._replace(rows=rows))
        if rows is not None:
            data = some_series(data, rows)
            found = found and DataStart._make([*[rows_of(v, rows) for v in found[:-1]], found[-1]])
        bound = bind_whole(model, data, method != "bellman", found)
        bound.problem.power = self.power if rows is None else self.power[rows]
        return bound

    def roughly(self) -> "Objective":
        """With one set of parameters, that is a sample of a large panel scaled up; or for long
        series, the filter of moments in the place of a whole-path method."""
        problem, model = self._bound.problem, self.model
        if self.vector.sets > 1 or self.sample is not None or self.is_filtered:
            return self
        own = copy.copy(self)
        own._causal, own._last = None, {}
        if problem.batch >= 4 * _SAMPLE and filtering.is_memoryless(model):
            places = torch.linspace(0, problem.batch - 1, _SAMPLE, device=self.power.device)
            own.sample = places.long()
            return own
        own.is_filtered = self._may_be_filtered and self.method != "bellman"
        return own if own.is_filtered else self

    def soften(self, sets: Tensor) -> None:
        """Halve the power at which EP begins, in these sets' series."""
        self.power, self._last = torch.where(sets, self.power / 2, self.power), {}

    @torch.no_grad()
    def use_start(self, mean: Tensor, root: Tensor) -> None:
        """One law that all series start from."""
        record = self.model.record._replace(pooled=True)
        self.model = self.model._replace(fitted_start=(mean, root), record=record)
        self.data_start, self._last, self._twin = None, {}, None
        self._bound = self.bind("bellman")
        self._causal = _causal_equivalent(self._bound)

    def _of_series(self, rows: Tensor | None, twin: Model | None = None) -> Tensor:
        """Infinity for a series that fails: skipped steps must not look good.

        A flat start counts as a very wide one, or a root would gain by leaving the unit circle.
        """
        if (value := self._in_one_kernel(rows, twin)) is not None:
            return value
        bound = self.bind(method := "bellman" if self.is_filtered else self.method, rows, twin)
        if self.is_filtered:
            bound.problem.estimate = "moments"
        path = whole_series.attempt(bound, method)
        return torch.where(path.converged, bound.start.log_width - path.log_likelihood, torch.inf)

    def _in_one_kernel(self, rows: Tensor | None, twin: Model | None) -> Tensor | None:
        if self._causal is None or not whole_series.is_one_pass(self._bound, self.method):
            return None
        (model, data), log_width = self._causal, self._bound.start.log_width
        if rows is not None and twin is not None:
            start = model.fitted_start and tuple(rows_of(v, rows) for v in model.fitted_start)
            model, data = twin._replace(fitted_start=start), some_series(data, rows)
            log_width = rows_of(log_width, rows) if isinstance(log_width, Tensor) else log_width
        value = compiled_call.log_likelihood(model, data)
        return None if value is None else log_width - value


def _is_long_and_tame(bound: Bound) -> bool:
    """Whether the filter of moments has nearly EP's likelihood. It cannot take a flat start."""
    model, problem = bound.model, bound.problem
    return (
        problem.steps >= _LONG
        and getattr(problem.likelihood, "concave", False)
        and model.start != "diffuse"
        and model.sampling is None
        and "ep" in whole_series.methods_for(bound)
    )


def _causal_equivalent(bound: Bound) -> tuple[Model, Arguments] | None:
    """A call of the layer's own kind with the same likelihood, whose binding can be compiled.

    A flat start's likelihood does not depend on its centre or its root, and no component's
    transition changes its volume over a leading gap.
    """
    model, start = bound.model, bound.start
    is_settled = isinstance(model.transition, Structural) or (
        model.initial is not None or getattr(model.transition, "stable", False)
    )
    is_large = bound.y.shape[:2].numel() > 10 * FEW_STEPS
    if not is_settled or model.frees_driven or model.rows is not None or is_large:
        return None
    if starts_from_data(bound):
        if start.diffuse is None:
            return None
        centre = bound.with_all_states().states_from(start.mean)[0][:, 0]
        model = model._replace(fitted_start=(centre, bound.call.eye(centre.shape[-1])[0]))
    return model, Arguments(bound.y, bound.call.inputs)
