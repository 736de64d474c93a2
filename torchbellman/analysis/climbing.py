"""The likelihood as a function of raw parameters, and the climb to its top."""

from typing import Any

import torch
from torch import Tensor

from torchbellman.analysis import starting
from torchbellman.analysis.data import bind_table
from torchbellman.analysis.lbfgs import Point, minimise
from torchbellman.analysis.parameters import Vector
from torchbellman.analysis.uncertainty import typical_scale
from torchbellman.inference import filtering, laplace
from torchbellman.inference.arguments import Data
from torchbellman.inference.binding import bind
from torchbellman.layer import BellmanFilterLayer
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
        self.model, self.vector, self.method = (
            layer._model()._replace(on_failure="ignore"),
            vector,
            method,
        )
        self.data = Data(table.y, table.inputs, None, table.lengths)

    def log_likelihood(self) -> Tensor:
        """Of each series, and minus infinity if it fails: skipped steps must not look good."""
        if self.method == "laplace":
            mode = laplace.joint_mode(bind(self.model, self.data), moments=False)
            return torch.where(mode.converged, mode.log_likelihood, -torch.inf)
        value, failure = filtering.log_likelihood(self.model, self.data)
        return torch.where(failure < 0, value, -torch.inf)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        self.vector.write(x)
        return -self.log_likelihood().reshape(len(x), -1).sum(1)

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.vector.write(x)
        value = -self.log_likelihood().reshape(len(x), -1).sum(1)
        parameters = [entry.parameter for entry in self.vector.entries]
        gradient = self.vector.join(
            list(torch.autograd.grad(value.sum(), parameters, materialize_grads=True))
        )
        sound = gradient.isfinite().all(1) & value.isfinite()
        return torch.where(sound, value.detach(), torch.inf), torch.where(
            sound[:, None], gradient, 0.0
        )


def best_start(
    layer: BellmanFilterLayer, table: Table, objective: Surface, from_data: bool
) -> Tensor:
    vector, tried = objective.vector, [objective.vector.read()]
    if from_data:
        bound = bind_table(layer, table)
        starting.scale_wide_prior(layer, bound)
        tried += [vector.read() for _ in starting.candidates(layer, bound, vector.sets)]
    values = torch.stack([objective.value(x) for x in tried]).nan_to_num(torch.inf, torch.inf)
    if values.isinf().all():
        raise ValueError(
            "the filter fails at every starting value, so there is nothing to climb; "
            "call the layer on the data to see the series and step"
        )
    return torch.stack(tried)[values.argmin(0), torch.arange(vector.sets)]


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
        return iterations <= limit

    # Each round starts afresh with new scales, until one brings nothing.
    for _ in range(_ROUNDS):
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
