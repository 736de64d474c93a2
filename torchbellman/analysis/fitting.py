"""Maximum likelihood."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchbellman.analysis import starting
from torchbellman.analysis.data import as_table, bind_table, wide_steps
from torchbellman.analysis.estimates import as_text, coefficients, estimates_frame, natural_values
from torchbellman.analysis.lbfgs import Point, minimise
from torchbellman.analysis.parameters import Vector, learned_entries
from torchbellman.analysis.uncertainty import Uncertainty, assess, typical_scale
from torchbellman.engines.failure import ConvergenceWarning
from torchbellman.inference import filtering, laplace
from torchbellman.inference.arguments import Data
from torchbellman.inference.binding import bind
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.call import Inputs
from torchbellman.tables.table import Table

# Beyond this many parameters a Hessian is not worth its passes.
MAX_HESSIAN = 200
# A fit has converged when a further step promises less than this much log-likelihood.
_GOOD_ENOUGH = 1e-3
_ROUNDS = 4


@dataclass
class Fit:
    """The outcome of `fit`. After a fit for each series, every tensor leads with the series.

    Attributes:
        estimates: The learned quantities by name, on their natural scale.
        standard_errors: From the observed information. NaN on a boundary, where the data do
            not identify the quantity, or if they were not computed.
        on_boundary: Whether an estimate is at the edge of its range, such as a variance of zero.
        log_likelihood: At the estimates, without the steps that go to a wide prior.
        aic: Akaike's criterion.
        bic: Schwarz's criterion.
        observed: The number of values that the log-likelihood covers.
        converged: Whether a maximum was reached.
        iterations: Of L-BFGS.
        method: The likelihood that was maximised.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    on_boundary: dict[str, Tensor]
    log_likelihood: Tensor
    aic: Tensor
    bic: Tensor
    observed: Tensor
    converged: Tensor
    iterations: int
    method: str
    _frame: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimate, and for each fixed regression coefficient."""
        return self._frame.copy()

    def summary(self) -> str:
        count, done = self.converged.numel(), int(self.converged.sum())
        outcome = (
            f"{done} of {count} series converged"
            if count > 1
            else "converged"
            if done
            else "NOT converged"
        )
        totals = [float(value.sum()) for value in (self.log_likelihood, self.aic, self.bic)]
        lines = [
            f"{self.method.capitalize()} likelihood of {int(self.observed.sum()):,} values: "
            f"{outcome} after {self.iterations} iterations",
            "log-likelihood {:.3f}, AIC {:.3f}, BIC {:.3f}".format(*totals),
            "",
            as_text(self._frame),
        ]
        if any(flags.any() for flags in self.on_boundary.values()):
            lines += [
                "",
                "An estimate on the boundary has no standard error; the others take it as known.",
            ]
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()


class _Objective:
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


@contextmanager
def _in_double(layer: BellmanFilterLayer) -> Iterator[bool]:
    """The layer in float64, unless a plain function in it may hold tensors that would not follow."""
    if any(inspect.isfunction(value) for part in layer.modules() for value in vars(part).values()):
        yield False
        return
    dtypes = {name: tensor.dtype for name, tensor in layer.state_dict().items()}
    layer.double()
    try:
        yield True
    finally:
        for name, tensor in layer.state_dict(keep_vars=True).items():
            tensor.grad, tensor.data = None, tensor.data.to(dtypes[name])


def _parameter_vector(layer: BellmanFilterLayer, table: Table, per_series: bool) -> Vector:
    for entry in learned_entries(layer):
        if entry.value is not None and per_series and not entry.value.per_series:
            entry.value.give_each_series(len(table.y))
        elif per_series != (entry.value is not None and entry.value.per_series):
            raise ValueError(
                f"per_series: {entry.name} belongs to a module that all series share; freeze it, or fit one set"
                if per_series
                else f"per_series: expected True, since {entry.name} has a value for each series"
            )
    bind_table(layer, table)  # Reports a layer that was fitted to another number of series.
    return Vector(learned_entries(layer), len(table.y) if per_series else 1, table.y.device)


def _best_start(
    layer: BellmanFilterLayer, table: Table, objective: _Objective, from_data: bool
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


def _off_plateau(objective: _Objective, point: Point, flat: Tensor) -> Point:
    """A variance can slide so near zero that its log feels no slope, although it should be larger."""
    best, value, direction = point.x, point.value - _GOOD_ENOUGH, -point.gradient.sign() * flat
    for distance in (1, 2, 4, 6, 9, 13) if flat.any() else ():
        trial = objective.value(point.x + distance * direction)
        best, value = (
            torch.where((trial < value)[:, None], point.x + distance * direction, best),
            trial.fmin(value),
        )
    return point if best is point.x or torch.equal(best, point.x) else Point(best, *objective(best))


def _maximise(
    objective: _Objective, x: Tensor, eps: float, limit: int, bar: Any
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
        active = active & (before - point.value > _GOOD_ENOUGH)
        if not active.any() or iterations > limit:
            break
    return point, promise, min(iterations, limit)


def fit(
    layer: BellmanFilterLayer,
    y: Any,
    inputs: Inputs | None = None,
    *,
    mask: Any = None,
    lengths: Any = None,
    method: Literal["bellman", "laplace"] = "bellman",
    per_series: bool = False,
    start: Literal["data", "current"] = "data",
    standard_errors: bool = True,
    max_iterations: int = 1000,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood over the layer's learned quantities, in place, by L-BFGS.

    If anything goes wrong or is interrupted, the layer keeps the values that it had.

    Args:
        layer: The model.
        y: As for the layer; or a `Table`, or a pandas frame or series.
        inputs: As for the layer, added to those of a `Table`.
        mask: As for the layer.
        lengths: As for the layer.
        method: The likelihood to maximise.
        per_series: Give each series its own parameters, and fit them all as one batch. The
            layer then takes only batches of these series, in this order.
        start: `"data"` also tries starting values read from the data, begins at the best, and
            scales a wide prior to the data. `"current"` begins where the layer is.
        standard_errors: Whether to compute them. Above 200 parameters they are left out.
        max_iterations: The most iterations.
        progress: Show a progress bar once the work has taken two seconds.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1, stable=True), tb.Poisson())
        >>> sorted(tb.fit(layer, layer.simulate(200, seed=0).y).estimates)
        ['transition.cov', 'transition.matrix']
    """
    if method not in ("bellman", "laplace"):
        raise ValueError(f'method: expected "bellman" or "laplace", got {method!r}')
    if start not in ("data", "current"):
        raise ValueError(f'start: expected "data" or "current", got {start!r}')
    table = as_table(y, inputs, mask, lengths, layer.wide_sd.device)
    if bind_table(layer, table).y.isnan().all():
        raise ValueError("y: expected at least one observed value")
    before = copy.deepcopy(layer.state_dict())
    try:
        with (
            _in_double(layer) as doubled,
            tqdm(desc="fit", delay=2, leave=False, disable=not progress) as bar,
        ):
            if doubled:
                wider = {
                    key: value.double() if value.is_floating_point() else value
                    for key, value in table.inputs.items()
                }
                table = replace(table, y=table.y.double(), inputs=wider)
            objective = _Objective(
                layer, table, _parameter_vector(layer, table, per_series), method
            )
            result = _fit(
                layer,
                table,
                objective,
                start == "data",
                standard_errors,
                max_iterations,
                bar,
                per_series,
            )
    except BaseException:
        layer.load_state_dict(before)
        raise
    if not result.converged.all():
        which = (
            f" for series {(~result.converged).nonzero()[:10, 0].tolist()}" if per_series else ""
        )
        warnings.warn(f"the fit did not converge{which}", ConvergenceWarning, stacklevel=2)
    return result


def _fit(
    layer: BellmanFilterLayer,
    table: Table,
    objective: _Objective,
    from_data: bool,
    with_errors: bool,
    limit: int,
    bar: Any,
    per_series: bool,
) -> Fit:
    vector, free = objective.vector, objective.vector.free()
    bound = bind_table(layer, table)
    eps = (
        getattr(bound.problem.likelihood, "eps", 0.0)
        if bound.dtype == torch.float64
        else torch.finfo(bound.dtype).eps
    )
    eps = max(eps, torch.finfo(torch.float64).eps)
    x = _best_start(layer, table, objective, from_data)
    unknown = Uncertainty(
        torch.full_like(x, torch.nan), torch.zeros_like(x, dtype=torch.bool), x.new_zeros(len(x))
    )
    with_errors, iterations = with_errors and 0 < free.sum() <= MAX_HESSIAN, 0
    if free.any():
        point, promise, iterations = _maximise(objective, x, eps, limit, bar)
        x, unknown = (
            point.x,
            assess(objective, point, vector, free, eps)
            if with_errors
            else unknown._replace(promise=promise),
        )
    value = -objective.value(x)

    with torch.no_grad():
        bound = bind_table(layer, table)
        result = filtering.filter_result(
            bound, filtering.run_filter(bound, filtering.Keep.MOMENTS, quiet=True)
        )
    wide = wide_steps(bound, result)
    value = value - (result.step_log_likelihood * wide).reshape(vector.sets, -1).sum(1)
    observed = (~bound.y.isnan() & ~wide[..., None]).reshape(vector.sets, -1).sum(1)
    converged, count = value.isfinite() & (unknown.promise < _GOOD_ENOUGH), int(free.sum())

    def shaped(values: Tensor) -> Tensor:
        return values if per_series else values[0]

    def by_name(values: Tensor) -> dict[str, Tensor]:
        return {
            entry.name: piece
            for entry, piece in zip(vector.entries, vector.split(shaped(values)), strict=True)
        }

    estimates, varying = natural_values(layer)
    errors, boundary = by_name(unknown.standard_error), by_name(unknown.on_boundary)
    frame = estimates_frame(
        table,
        estimates,
        varying,
        coefficients(layer, result),
        errors if with_errors else None,
        boundary,
    )
    criteria = (
        value,
        2 * count - 2 * value,
        count * observed.clamp(min=1).double().log() - 2 * value,
        observed,
        converged,
    )
    return Fit(
        estimates, errors, boundary, *map(shaped, criteria), iterations, objective.method, frame
    )  # type: ignore[call-arg, arg-type]
