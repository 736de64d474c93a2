"""The likelihood as a function of the points of a search."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.engines.fused import sizes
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
# From so many steps on, the start is too small a part of a series to mislead a filter.
_LONG = 10_000


def _rows_of(value: Any, rows: Tensor) -> Any:
    """A value that all series share stays as it is."""
    return value if value is None or len(value) == 1 else value[rows]


def _some_series(data: Arguments, rows: Tensor) -> Arguments:
    inputs = {name: _rows_of(value, rows) for name, value in (data.inputs or {}).items()}
    return Arguments(
        data.y[rows], inputs, None, None if data.lengths is None else data.lengths[rows]
    )


class Objective:
    """The negative log-likelihood and its gradient, less any `log_prior`.

    Its points are rows: one for each set of parameters, or several such blocks below each other.
    A row with NaN in it is not run, and has the value infinity.
    """

    log_prior: Callable[[Tensor], Tensor] | None = None
    sample: Tensor | None = None
    is_filtered = False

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
            self._may_be_filtered = _is_long_and_tame(self._bound)
        self.takes_copies = vector.sets == len(table.y) and _varies_by_series(self.model, vector)
        self._causal = _causal_equivalent(self._bound)
        # The latest likelihoods, by their method and by what asked for them.
        self._last: dict[tuple[str, str], Point] = {}
        self._twin: tuple[Model, list[Value]] | None = None

    def bind(self, method: str, rows: Tensor | None = None, model: Model | None = None) -> Bound:
        """All the series, or those in `rows`. Another `model` has its own values for those."""
        data, found = self.data, self.data_start
        model = model or (self.model if rows is None else self.model._replace(rows=rows))
        if rows is not None:
            data = _some_series(data, rows)
            found = found and DataStart._make([*[_rows_of(v, rows) for v in found[:-1]], found[-1]])
        bound = bind_whole(model, data, method != "bellman", found)
        bound.problem.power = self.power if rows is None else self.power[rows]
        return bound

    def roughly(self) -> "Objective":
        """One that has nearly the same maximum and costs far less, if there is one; else itself.

        With one set of parameters, that is a sample of a large panel scaled up; or for long
        series, the filter of moments in the place of a whole-path method.
        """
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

    @property
    def is_small(self) -> bool:
        """Whether several copies of the data take little longer than one."""
        problem = self._bound.problem
        return problem.batch * problem.steps * problem.dynamics.size**2 <= _FEW_STEPS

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

    @contextmanager
    def under(self, log_prior: Callable[[Tensor], Tensor] | None) -> Iterator[None]:
        before, self.log_prior = self.log_prior, log_prior
        try:
            yield
        finally:
            self.log_prior = before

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
            start = model.fitted_start and tuple(_rows_of(v, rows) for v in model.fitted_start)
            model, data = twin._replace(fitted_start=start), _some_series(data, rows)
            log_width = _rows_of(log_width, rows) if isinstance(log_width, Tensor) else log_width
        value = compiled_call.log_likelihood(model, data)
        return None if value is None else log_width - value

    def _in_place(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """One block of rows, written into the layer."""
        self.vector.write_raw(raw)
        value = self._of_series(self.sample).reshape(len(raw), -1).sum(1)
        if self.sample is not None:
            value = value * (self._bound.problem.batch / len(self.sample))
        return _with_gradient(value, [entry.parameter for entry in self.vector.entries], raw)

    def _as_copies(self, raw: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """Any rows in one call, each on its own copy of its series."""
        count = len(raw)
        if count == 1:
            # A single series would need a kernel of its own.
            raw, series = raw.repeat(2, 1), series.repeat(2)
        if self._twin is None:
            values = [entry.value for entry in self.vector.entries if entry.value is not None]
            start = self.model.fitted_start if self.model.record.pooled else None
            self._twin = copy.deepcopy((self.model._replace(fitted_start=start), values))
        twin, values = self._twin
        for own, piece in zip(values, self.vector.split(raw), strict=True):
            own.raw = nn.Parameter(piece.to(own.raw).contiguous())
        with sizes.counting_once(max(len(raw) / self.vector.sets, 1)):
            found = self._of_series(series, twin)
            value, gradient = _with_gradient(found, [own.raw for own in values], raw)
        return value[:count], gradient[:count]

    def _likelihood(self, raw: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Right in the `wanted` rows."""
        sets, value = self.vector.sets, raw.new_full((len(raw),), torch.inf)
        gradient, rows = torch.zeros_like(raw), wanted.nonzero()[:, 0]
        if self.takes_copies:
            at_once = max(sets, 5 * _FEW_STEPS // self._bound.problem.steps)
            for some in rows.split(at_once) if len(rows) else ():
                value[some], gradient[some] = self._as_copies(raw[some], some % sets)
        else:
            for block in (rows // sets).unique().tolist():
                own = slice(block * sets, (block + 1) * sets)
                value[own], gradient[own] = self._in_place(raw[own].nan_to_num())
        return value, gradient

    def _evaluate(self, x: Tensor, purpose: str) -> tuple[Tensor, Tensor]:
        """Rows that are as they were when last asked for this `purpose` are not run again."""
        vector, has_gradient = self.vector, torch.is_grad_enabled()
        last = self._last.get((self.method, purpose))
        last = last if last is not None and last.x.shape == x.shape else None
        blocks = x.unflatten(0, (-1, vector.sets)).maximum(vector.lowest)
        raw = vector.raw(blocks.requires_grad_(has_gradient))
        rows = raw.detach().flatten(0, 1)
        is_sound = ~rows.isnan().any(1)
        # Most searches are done long before the slowest, and no longer move.
        moved = is_sound if last is None else (rows != last.x).any(1) & is_sound
        found = Point(rows, *self._likelihood(rows, moved))
        found = found if last is None else found.where(moved, last)
        self._last[self.method, purpose] = found
        value, gradient = found.value, found.gradient.view_as(blocks)
        if has_gradient and raw is not blocks:
            (gradient,) = torch.autograd.grad(raw, blocks, gradient)
        if self.log_prior is not None:
            prior, slope = _with_gradient(self.log_prior(blocks), [blocks], blocks)
            value, gradient = value - prior.flatten(), gradient - slope
        is_stuck = vector.frozen | ((blocks <= vector.lowest) & (gradient > 0))
        gradient = gradient.masked_fill(is_stuck, 0.0).flatten(0, 1)
        is_sound = is_sound & gradient.isfinite().all(-1) & value.isfinite()
        return torch.where(is_sound, value, torch.inf), select(is_sound, gradient, 0.0)

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where either is not finite, the value is infinity and the gradient zero."""
        return self._evaluate(x, "a search")

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        return self._evaluate(x, "values")[0]

    def values(self, points: Sequence[Tensor]) -> Tensor:
        """At several points, as (points, rows)."""
        return self.value(torch.cat(list(points))).unflatten(0, (len(points), -1))

    @torch.enable_grad()
    def gradients(self, points: Sequence[Tensor]) -> Tensor:
        """At several points, as (points, rows, count)."""
        return self._evaluate(torch.cat(list(points)), "a Hessian")[1].unflatten(
            0, (len(points), -1)
        )


def _with_gradient(value: Tensor, leaves: Sequence[Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    if not value.requires_grad:
        return value.double(), torch.zeros_like(like)
    found = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    gradient = torch.cat([part.reshape(*like.shape[:-1], -1).double() for part in found], -1)
    return value.detach().double(), gradient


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


def _varies_by_series(model: Model, vector: Vector) -> bool:
    """Whether each series of a batch can be given its own point, which a user's module cannot."""
    learned = [entry.value for entry in vector.entries]
    values = [v for part in model.modules() for v in part.modules() if isinstance(v, Value)]
    return (
        bool(learned)
        and all(value is not None and not value.is_tied for value in learned)
        and all(value in learned for value in values if value.per_series)
        and filtering.is_memoryless(model)
        and model.sampling is None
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
    is_large = bound.y.shape[:2].numel() > 10 * _FEW_STEPS
    if not is_settled or model.frees_driven or model.rows is not None or is_large:
        return None
    if starts_from_data(bound):
        if start.diffuse is None:
            return None
        centre = bound.with_all_states().states_from(start.mean)[0][:, 0]
        model = model._replace(fitted_start=(centre, bound.call.eye(centre.shape[-1])[0]))
    return model, Arguments(bound.y, bound.call.inputs)
