"""The likelihood as a function of the raw parameters."""

from typing import Any

import torch
from torch import Tensor

from torchbellman.fitting.data import as_data, model_for
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.parameters import Vector
from torchbellman.inference import filtering, whole_series
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.start_from_data import (
    DataStart,
    bind_whole,
    read_start,
    starts_from_data,
)
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.linalg import select
from torchbellman.models.quantities.named import Quantities
from torchbellman.tables.table import Table


class Objective:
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
            self.data_start = read_start(bound) if starts_from_data(bound) and not learned else None
        self.power = torch.ones(len(table.y), dtype=torch.float64, device=table.y.device)
        self._last: tuple[str, Point] | None = None
        self._separable = filtering.is_memoryless(self.model) and vector.sets > 1

    def bind(self, method: str, rows: Tensor | None = None) -> Bound:
        """All the series, or those in `rows`."""
        model, data, found = self.model, self.data, self.data_start
        if rows is not None:

            def own(value: Any) -> Any:
                return value if value is None or len(value) == 1 else value[rows]

            inputs = {name: own(value) for name, value in (data.inputs or {}).items()}
            model, data = (
                model._replace(rows=rows),
                Arguments(own(data.y), inputs, None, own(data.lengths)),
            )
            found = found and DataStart._make([*map(own, found[:-1]), found.spanned])
        bound = bind_whole(model, data, method != "bellman", found)
        bound.problem.power = self.power if rows is None else self.power[rows]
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
