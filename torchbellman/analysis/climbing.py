"""The likelihood as a function of raw parameters, and the climb to its top."""

from typing import Any

import torch
from torch import Tensor

from torchbellman.analysis.data import as_data, model_for
from torchbellman.analysis.lbfgs import Point, minimise
from torchbellman.analysis.parameters import Vector
from torchbellman.analysis.uncertainty import typical_scale
from torchbellman.inference import filtering, whole_series
from torchbellman.inference.arguments import Data
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.survey import Survey, bind_whole, is_surveyed, survey
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.linalg import select
from torchbellman.models.quantities import Quantities
from torchbellman.tables.table import Table

# Beyond this many parameters a Hessian is not worth its passes.
MAX_HESSIAN = 200
# A fit has converged when a further step promises less than this much log-likelihood.
GOOD_ENOUGH = 1e-3
_ROUNDS = 4


class Surface:
    """The negative log-likelihood and its gradient, for each set of parameters."""

    def __init__(
        self, layer: BellmanFilterLayer, table: Table, vector: Vector, method: str
    ) -> None:
        self.model = model_for(layer, table)._replace(on_failure="ignore")
        self.data, self.vector, self.method = as_data(table), vector, method
        # The start is read from the data once, unless it follows a learned design or intercept.
        families = [part for part in layer.observation.modules() if isinstance(part, Quantities)]
        sources = [part.source(name) for part in families for name in ("design", "intercept")]
        learned = [p for source in sources if source is not None for p in source.parameters()]
        with torch.no_grad():
            bound = bind(self.model, self.data)
            self.survey = survey(bound) if is_surveyed(bound) and not learned else None
        self.power = torch.ones(len(table.y), dtype=torch.float64, device=table.y.device)
        self._last: tuple[str, Point] | None = None
        self._separable = filtering.is_memoryless(self.model) and vector.sets > 1

    def bind(self, method: str, rows: Tensor | None = None) -> Bound:
        """All the series, or those in `rows`."""
        model, data, found = self.model, self.data, self.survey
        if rows is not None:

            def own(value: Any) -> Any:
                return value if value is None or len(value) == 1 else value[rows]

            inputs = {name: own(value) for name, value in (data.inputs or {}).items()}
            model, data = (
                model._replace(rows=rows),
                Data(own(data.y), inputs, None, own(data.lengths)),
            )
            found = found and Survey._make([*map(own, found[:-1]), found.spanned])
        bound = bind_whole(model, data, method != "bellman", found)
        bound.options.power = self.power if rows is None else self.power[rows]
        return bound

    def soften(self, sets: Tensor) -> None:
        """Halve the power at which EP begins, in these sets' series."""
        self.power, self._last = torch.where(sets, self.power / 2, self.power), None

    def _negative(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        """Infinity for a set in which a series fails: skipped steps must not look good.

        A flat start counts as a very wide one, or a root would gain by leaving the unit circle.
        """
        self.vector.write(x)
        bound = self.bind(self.method, rows)
        value, converged, *_ = whole_series.attempt(bound, self.method)
        value = torch.where(converged, bound.start.log_width - value, torch.inf)
        return value.reshape(len(x) if rows is None else len(rows), -1).sum(1)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        return self._negative(x)

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows, last = None, self._last
        if self._separable and last is not None and last[0] == self.method:
            # Most series are done long before the slowest, and no longer move.
            moved = (x != last[1].x).any(1).nonzero()[:, 0]
            rows = moved if 0 < len(moved) < len(x) else None
        value = self._negative(x, rows)
        parameters = [entry.parameter for entry in self.vector.entries]
        gradient = torch.zeros_like(x)
        if value.requires_grad:
            found = torch.autograd.grad(value.sum(), parameters, materialize_grads=True)
            gradient = self.vector.join(list(found)).masked_fill(self.vector.frozen, 0.0)
        value = value.detach()
        if rows is not None and last is not None:
            value = last[1].value.index_copy(0, rows, value)
            gradient = last[1].gradient.index_copy(0, rows, gradient[rows])
        sound = gradient.isfinite().all(1) & value.isfinite()
        point = Point(x, torch.where(sound, value, torch.inf), select(sound, gradient, 0.0))
        self._last = self.method, point
        return point.value, point.gradient


def best_of(objective: Surface, tried: list[Tensor]) -> tuple[Tensor, Tensor]:
    """For each set, the best of these points and its value."""
    values = torch.stack([objective.value(x) for x in tried]).nan_to_num(torch.inf, torch.inf)
    return torch.stack(tried)[values.argmin(0), torch.arange(len(tried[0]))], values.amin(0)


def _off_plateau(objective: Surface, point: Point, flat: Tensor) -> Point:
    """A variance that should be larger can slide so near zero that its log feels no slope."""
    best, value, direction = point.x, point.value - GOOD_ENOUGH, -point.gradient.sign() * flat
    for distance in (1, 2, 4, 6, 9, 13) if flat.any() else ():
        trial = objective.value(point.x + distance * direction)
        best, value = (
            torch.where((trial < value)[:, None], point.x + distance * direction, best),
            trial.fmin(value),
        )
    return point if best is point.x or torch.equal(best, point.x) else Point(best, *objective(best))


def maximise(
    objective: Surface, x: Tensor, eps: float, limit: int, bar: Any
) -> tuple[Point, Tensor, int]:
    vector, point, iterations = objective.vector, Point(x, *objective(x)), 0
    free, active = vector.free(), point.value.isfinite()
    largest_move = torch.where(vector.constrained, 2.0, torch.inf)

    def keep_going(current: Point) -> bool:
        nonlocal iterations
        bar.set_postfix(log_likelihood=f"{-float(current.value.sum()):.3f}", refresh=False)
        bar.update()
        iterations += 1
        return iterations <= until

    # Each round starts afresh with new scales, until one brings nothing.
    for later in reversed(range(_ROUNDS)):
        # One slow series must not use up the iterations that the others' later rounds need.
        until = limit - later * (limit // (2 * _ROUNDS)) * (len(x) > 1)
        if free.sum() <= MAX_HESSIAN:
            scale = typical_scale(objective, point, vector, free, eps)
        else:
            scale = (1 + point.gradient.norm(dim=1, keepdim=True)).rsqrt() * free / 10
        before = point.value
        point, promise = minimise(
            objective, point, scale, largest_move, active, eps, max(1e-10, eps), keep_going
        )
        flat = (
            vector.constrained & (point.gradient.abs() < 1e-2) & (point.gradient < 0) & (scale >= 1)
        )
        point = _off_plateau(objective, point, flat)
        active = active & (before - point.value > GOOD_ENOUGH)
        if not active.any() or iterations > limit:
            break
    return point, promise, min(iterations, limit)
