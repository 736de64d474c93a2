"""Maximum likelihood."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchbellman.analysis.climbing import GOOD_ENOUGH, MAX_HESSIAN, Surface, best_start, maximise
from torchbellman.analysis.data import as_table, bind_table, wide_steps
from torchbellman.analysis.estimates import coefficients, estimates_frame, natural_values
from torchbellman.analysis.parameters import Vector, learned_entries
from torchbellman.analysis.summary import Fit
from torchbellman.analysis.uncertainty import Uncertainty, assess
from torchbellman.engines.failure import ConvergenceWarning
from torchbellman.engines.problem import Keep
from torchbellman.inference import filtering
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.call import Inputs
from torchbellman.tables.table import Table


@contextmanager
def _in_double(layer: BellmanFilterLayer) -> Iterator[bool]:
    """The layer in float64, unless it has a plain function, whose tensors would not follow."""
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
                f"per_series: {entry.name} belongs to a module that all series share; freeze "
                "it, or fit one set"
                if per_series
                else f"per_series: expected True, since {entry.name} has a value for each series"
            )
    bind_table(layer, table)  # Reports a layer that was fitted to another number of series.
    return Vector(learned_entries(layer), len(table.y) if per_series else 1, table.y.device)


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
            objective = Surface(layer, table, _parameter_vector(layer, table, per_series), method)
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
    objective: Surface,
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
    x = best_start(layer, table, objective, from_data)
    unknown = Uncertainty(
        torch.full_like(x, torch.nan), torch.zeros_like(x, dtype=torch.bool), x.new_zeros(len(x))
    )
    with_errors, iterations = with_errors and 0 < int(free.sum()) <= MAX_HESSIAN, 0
    if free.any():
        point, promise, iterations = maximise(objective, x, eps, limit, bar)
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
            bound, filtering.run_filter(bound, Keep.MOMENTS, quiet=True)
        )
    wide = wide_steps(bound, result)
    value = value - (result.step_log_likelihood * wide).reshape(vector.sets, -1).sum(1)
    observed = (~bound.y.isnan() & ~wide[..., None]).reshape(vector.sets, -1).sum(1)
    converged, count = value.isfinite() & (unknown.promise < GOOD_ENOUGH), int(free.sum())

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
    return Fit(
        estimates,
        errors,
        boundary,
        log_likelihood=shaped(value),
        aic=shaped(2 * count - 2 * value),
        bic=shaped(count * observed.clamp(min=1).double().log() - 2 * value),
        observed=shaped(observed),
        converged=shaped(converged),
        iterations=iterations,
        method=objective.method,
        _frame=frame,
    )
