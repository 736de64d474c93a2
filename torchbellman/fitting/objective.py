"""The likelihood as a function of the raw parameters."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.engines.fused import engine as fused
from torchbellman.engines.fused.tiled import loading, whole_path
from torchbellman.fitting.data import as_data, model_for
from torchbellman.fitting.lbfgs import Point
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
from torchbellman.maths.linalg import select
from torchbellman.models.components.structural import Structural
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.sources import Value
from torchbellman.tables.table import Table

# Up to this many steps in a call, Python's share of it outweighs the kernels'.
_FEW_STEPS = 20_000
# The series that stand for a large panel.
_SAMPLE = 200


class Objective:
    """The negative log-likelihood and its gradient, for each set of parameters.

    If there is a `log_prior` of the raw points, it is taken off too.
    """

    log_prior: Callable[[Tensor], Tensor] | None = None
    sample: Tensor | None = None

    def __init__(
        self, layer: BellmanFilterLayer, table: Table, vector: Vector, method: str
    ) -> None:
        self.model = model_for(layer, table)._replace(on_failure="ignore")
        self.data, self.vector, self.method = as_data(table), vector, method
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
        self._separable = filtering.is_memoryless(self.model) and vector.sets > 1
        self._causal = _causal_equivalent(self._bound)
        self._last: tuple[str, Point] | None = None
        self._twin: tuple[Model, list[Value]] | None = None

    def bind(self, method: str, rows: Tensor | None = None, model: Model | None = None) -> Bound:
        """All the series, or those in `rows`. Another `model` has its own values for those."""
        data, found = self.data, self.data_start
        model = model or (self.model if rows is None else self.model._replace(rows=rows))
        if rows is not None:

            def own(value: Any) -> Any:
                return value if value is None or len(value) == 1 else value[rows]

            inputs = {name: own(value) for name, value in (data.inputs or {}).items()}
            lengths = None if data.lengths is None else data.lengths[rows]
            data = Arguments(data.y[rows], inputs, None, lengths)
            found = found and DataStart._make([*map(own, found[:-1]), found.spanned])
        bound = bind_whole(model, data, method != "bellman", found)
        bound.problem.power = self.power if rows is None else self.power[rows]
        return bound

    def roughly(self) -> "Objective":
        """Of a large panel with one set of parameters, that of a sample scaled up; else itself."""
        count = self._bound.problem.batch
        is_small = count < 4 * _SAMPLE or self.sample is not None
        if self.vector.sets > 1 or is_small or not filtering.is_memoryless(self.model):
            return self
        own = copy.copy(self)
        own.sample = torch.linspace(0, count - 1, _SAMPLE, device=self.power.device).long()
        own._causal = own._last = None
        return own

    def soften(self, sets: Tensor) -> None:
        """Halve the power at which EP begins, in these sets' series."""
        self.power, self._last = torch.where(sets, self.power / 2, self.power), None

    @torch.no_grad()
    def use_start(self, mean: Tensor, root: Tensor) -> None:
        """One law that all series start from."""
        record = self.model.record._replace(pooled=True)
        self.model = self.model._replace(fitted_start=(mean, root), record=record)
        self.data_start = self._last = self._twin = None
        self._bound = self.bind("bellman")
        self._causal = _causal_equivalent(self._bound)

    @contextmanager
    def under(self, log_prior: Callable[[Tensor], Tensor] | None) -> Iterator[None]:
        before, self.log_prior = self.log_prior, log_prior
        try:
            yield
        finally:
            self.log_prior = before

    def _with_prior(self, x: Tensor, value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Where either is not finite, the value is infinity and the gradient zero."""
        if self.log_prior is not None:
            prior = self.log_prior(x := x.detach().requires_grad_())
            value, gradient = value - prior.detach(), gradient - _gradient(prior, [x], x)
        gradient = gradient.masked_fill(self.vector.frozen, 0.0)
        sound = gradient.isfinite().all(-1) & value.isfinite()
        return torch.where(sound, value, torch.inf), select(sound, gradient, 0.0)

    def _of_series(self, bound: Bound) -> Tensor:
        """Infinity for a series that fails: skipped steps must not look good.

        A flat start counts as a very wide one, or a root would gain by leaving the unit circle.
        """
        value, converged, *_ = whole_series.attempt(bound, self.method)
        return torch.where(converged, bound.start.log_width - value, torch.inf)

    def _in_one_kernel(self) -> Tensor | None:
        if self._causal is None or not whole_series.is_one_pass(self._bound, self.method):
            return None
        value = compiled_call.log_likelihood(*self._causal)
        return None if value is None else self._bound.start.log_width - value

    def _negative(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        self.vector.write(x)
        if self.sample is not None:
            some = self._of_series(self.bind(self.method, self.sample))
            return some.mean(0, keepdim=True) * self._bound.problem.batch
        if (value := self._in_one_kernel()) is not None:
            value = value if rows is None else value[rows]
        else:
            value = self._of_series(self.bind(self.method, rows))
        return value.reshape(len(x) if rows is None else len(rows), -1).sum(1)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        return self.values([x])[0]

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, last = None, self._last
        if self._separable and last is not None and last[0] == self.method:
            # Most series are done long before the slowest, and no longer move.
            moved = (x != last[1].x).any(1).nonzero()[:, 0]
            rows = moved if 0 < len(moved) < len(x) else None
        value = self._negative(x, rows)
        gradient = _gradient(value, [entry.parameter for entry in self.vector.entries], x)
        value = value.detach()
        if rows is not None and last is not None:
            value = last[1].value.index_copy(0, rows, value)
            gradient = last[1].gradient.index_copy(0, rows, gradient[rows])
        self._last = self.method, Point(x, value, gradient)
        return self._with_prior(x, value, gradient)

    def _takes_copies(self, count: int) -> bool:
        """Whether points are better run as one batch. Lanes would need a kernel of their own."""
        problem, model = self._bound.problem, self.model
        if whole_series.is_one_pass(self._bound, self.method):
            is_tiled = problem.dynamics.size > fused.LARGEST["cpu"][0] and problem.mean.is_cpu
        else:
            is_tiled = whole_path.serves(problem)
        learned = {id(entry.value) for entry in self.vector.entries}
        values = [v for part in model.modules() for v in part.modules() if isinstance(v, Value)]
        return (
            is_tiled
            and model.observation.likelihood_kind != "custom"
            and filtering.is_memoryless(model)
            and self.vector.sets == problem.batch
            and 1 < count <= _FEW_STEPS / (problem.batch * problem.steps)
            and all(id(value) in learned for value in values if value.per_series)
        )

    def _as_copies(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The values at `points`, each run on its own copy of the series; and their leaves."""
        if self._twin is None:
            values = [entry.value for entry in self.vector.entries if entry.value is not None]
            start = self.model.fitted_start if self.model.record.pooled else None
            self._twin = copy.deepcopy((self.model._replace(fitted_start=start), values))
        model, values = self._twin
        for value, raw in zip(values, self.vector.split(points.flatten(0, 1)), strict=True):
            value.raw = nn.Parameter(raw.to(value.raw))
        rows = torch.arange(self.vector.sets, device=points.device).repeat(len(points))
        found = self._of_series(self.bind(self.method, rows, model))
        return found.reshape(points.shape[:2]), [value.raw for value in values]

    @torch.no_grad()
    def values(self, points: Sequence[Tensor]) -> Tensor:
        """At several points, as (points, sets)."""
        stacked = torch.stack(list(points))
        if self._takes_copies(len(points)):
            with loading.copied(len(points)):
                found = self._as_copies(stacked)[0]
        else:
            found = torch.stack([self._negative(x) for x in points])
        return found if self.log_prior is None else found - self.log_prior(stacked)

    @torch.enable_grad()
    def gradients(self, points: Sequence[Tensor]) -> Tensor:
        """At several points, as (points, sets, count)."""
        if not self._takes_copies(len(points)):
            return torch.stack([self(x)[1] for x in points])
        with loading.copied(len(points)):
            value, leaves = self._as_copies(stacked := torch.stack(list(points)))
            return self._with_prior(stacked, value.detach(), _gradient(value, leaves, stacked))[1]


def _gradient(value: Tensor, leaves: Sequence[Tensor], x: Tensor) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    found = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    return torch.cat([part.reshape(*x.shape[:-1], -1).double() for part in found], -1)


def _causal_equivalent(bound: Bound) -> tuple[Model, Arguments] | None:
    """A call of the layer's own kind with the same likelihood, whose binding can be compiled.

    A flat start's likelihood does not depend on its centre or its root, and no component's
    transition changes its volume over a leading gap.
    """
    model, start = bound.model, bound.start
    is_settled = isinstance(model.transition, Structural) or (
        model.initial is not None or getattr(model.transition, "stable", False)
    )
    if not is_settled or model.rows is not None or bound.y.shape[:2].numel() > 10 * _FEW_STEPS:
        return None
    if starts_from_data(bound):
        if start.diffuse is None:
            return None
        centre = bound.with_all_states().states_from(start.mean)[0][:, 0]
        model = model._replace(fitted_start=(centre, bound.call.eye(centre.shape[-1])[0]))
    return model, Arguments(bound.y, bound.call.inputs)
