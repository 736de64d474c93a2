"""Maximum likelihood."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, cast

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchbellman.engines.failure import ConvergenceWarning
from torchbellman.engines.problem import Path
from torchbellman.fitting import choice_of_method, criteria, starting_values
from torchbellman.fitting.data import as_data, as_table, naming_places
from torchbellman.fitting.estimates import coefficients, estimates_frame, natural_values
from torchbellman.fitting.identification import all_at_one_end, identify
from torchbellman.fitting.maximisation import GOOD_ENOUGH, MAX_HESSIAN
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Vector, learned_entries
from torchbellman.fitting.summary import Fit
from torchbellman.fitting.uncertainty import Uncertainty, assess
from torchbellman.inference import whole_series
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.record import Record
from torchbellman.inference.start_from_data import learned_intercept, read_start, starts_from_data
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import has_float64, on_host
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.quantities.constraints import Deviation
from torchbellman.models.quantities.sources import Value
from torchbellman.tables.table import Table


@contextmanager
def _in_double(layer: BellmanFilterLayer) -> Iterator[bool]:
    """The layer in float64, unless it has a plain function, whose tensors would not follow."""
    if any(inspect.isfunction(value) for part in layer.modules() for value in vars(part).values()):
        yield False
        return

    def tensors() -> Iterator[tuple[str, Tensor]]:
        # Not the `state_dict`, which lacks buffers that are not persistent.
        yield from layer.named_parameters()
        yield from layer.named_buffers(remove_duplicate=False)

    dtypes = {name: tensor.dtype for name, tensor in tensors()}
    layer.double()
    try:
        yield True
    finally:
        for name, tensor in tensors():
            tensor.grad, tensor.data = None, tensor.data.to(dtypes.get(name, dtypes["wide_sd"]))


@contextmanager
def _where_float64_is(layer: BellmanFilterLayer) -> Iterator[None]:
    """A fit changes the layer in place, so copies on the CPU would not do."""
    device = layer.wide_sd.device
    if has_float64(device):
        yield
        return
    try:
        with on_host(layer.cpu(), device):
            yield
    finally:
        layer.to(device)


def _parameter_vector(layer: BellmanFilterLayer, table: Table, per_series: bool) -> Vector:
    known = {name: row for row, name in enumerate(layer._model().record.series or ())}
    rows = [known.get(name) for name in table.names] if known and table.names else None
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
    for value in layer.modules():
        if isinstance(value, Value) and value.per_series and rows is not None:
            value.rearrange_series(rows)
    varies = any(isinstance(value, Value) and value.per_series for value in layer.modules())
    layer._remember(Record(series=table.names if varies else None))
    return Vector(learned_entries(layer), len(table.y) if per_series else 1, table.y.device)


@torch.no_grad()
def _settle_intercept(layer: BellmanFilterLayer, table: Table, vector: Vector) -> None:
    """Keep a learned intercept from competing with the states for the level of the data.

    Beside a level it is held. Beside regressors alone it becomes one more of their coefficients,
    since as a parameter it would tie their estimates to their origins.
    """
    model, intercept = layer._model(), learned_intercept(layer.observation)
    bound = bind(model, as_data(table))
    found = read_start(bound) if intercept is not None and starts_from_data(bound) else None
    if intercept is None or found is None:
        return
    alone, together, count = found.spanned[:-1], found.spanned[-1], intercept.start.numel()
    if together or (count > 1 and alone.any()):
        first = torch.arange(count, device=alone.device) == 0
        vector.hold(intercept, alone if count > 1 and alone.any() else first)
    elif found.basis is not None and count == 1 and vector.sets == len(table.y):
        vector.hold(intercept, ~together)
        layer._remember(model.record._replace(intercept_state=True))


def fit(
    layer: BellmanFilterLayer,
    y: Array | Table,
    inputs: GivenInputs | None = None,
    *,
    mask: Array | None = None,
    lengths: Array | None = None,
    method: Literal["auto", "bellman", "laplace", "ep"] = "auto",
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
        method: The likelihood to maximise. `"auto"` takes the cheapest that agrees with the most
            exact on these data. The layer keeps the choice, for `Report` and its forecasts.
        per_series: Give each series its own parameters, and fit them all as one batch. `Report`
            then finds them by a table's names; the layer takes these series in this order.
        start: `"data"` also tries starting values read from the data, and begins at the best.
            `"current"` begins where the layer is.
        standard_errors: Whether to compute them. Above 200 parameters they are left out.
        max_iterations: The most iterations.
        progress: In a terminal or notebook, show a bar once the work has taken two seconds.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1, stable=True), tb.Poisson())
        >>> sorted(tb.fit(layer, layer.simulate(200, seed=0).y).estimates)
        ['transition.cov', 'transition.matrix']
    """
    if method not in ("auto", *whole_series.METHODS):
        raise ValueError(f'method: expected "auto", "bellman", "laplace" or "ep", got {method!r}')
    if start not in ("data", "current"):
        raise ValueError(f'start: expected "data" or "current", got {start!r}')
    before = copy.deepcopy(layer.state_dict())
    try:
        with (
            _where_float64_is(layer),
            _in_double(layer) as doubled,
            tqdm(desc="fit", delay=2, leave=False, disable=None if progress else True) as bar,
        ):
            table = as_table(y, inputs, mask, lengths, layer.wide_sd.device)
            if doubled:
                wider = {
                    key: value.double() if value.is_floating_point() else value
                    for key, value in table.inputs.items()
                }
                table = replace(table, y=table.y.double(), inputs=wider)
            vector = _parameter_vector(layer, table, per_series)
            objective, tried = _prepare(layer, table, vector, method, start == "data")
            maximum = choice_of_method.choose_and_maximise(objective, tried, max_iterations, bar)
            if method == "bellman":
                choice_of_method.warn_if_contradicted(objective, maximum, tried, table)
            result = _conclude(layer, table, objective, maximum, standard_errors, per_series)
    except BaseException:
        layer.load_state_dict(before)
        raise
    if not result.converged.all():
        lost = (~result.converged).flatten().nonzero()[:, 0].tolist()
        which = f" for {table.name_series(lost)}" if per_series else ""
        warnings.warn(f"the fit did not converge{which}", ConvergenceWarning, stacklevel=2)
    return result


def _prepare(
    layer: BellmanFilterLayer, table: Table, vector: Vector, method: str, from_data: bool
) -> tuple[Objective, list[Tensor]]:
    """The likelihood, and the points from which the search may start."""
    with naming_places(table), torch.no_grad():
        bound, tried = bind(layer._model(), as_data(table)), [vector.read()]
    if bound.y.isnan().all():
        raise ValueError("y: expected at least one observed value")
    if (
        method == "bellman"
        and layer.start == "diffuse"
        and len(whole_series.methods_for(bound)) > 1
    ):
        raise ValueError(
            'method: with start="diffuse" expected "laplace", "ep" or "auto", since under a flat '
            "prior a single update may have no mode"
        )
    if from_data:
        starting_values.scale_wide_prior(layer, bound)
        tried += [vector.read() for _ in starting_values.candidates(layer, bound, vector.sets)]
    _settle_intercept(layer, table, vector)
    if starts_from_data(bound):
        tried = _without_noise(vector, tried, all_at_one_end(bound))
    return Objective(layer, table, vector, method), tried


def _without_noise(vector: Vector, tried: list[Tensor], series: Tensor) -> list[Tensor]:
    """Freeze the sets that have only such `series`, with next to no noise in their states.

    Data that are all zeros grow ever more likely as a variance grows, or a dispersion.
    """
    vector.frozen = series.reshape(vector.sets, -1).all(1, keepdim=True) & vector.constrained
    calm = tried[0].clone()
    for entry, piece in zip(vector.entries, vector.split(calm), strict=True):
        value = entry.value
        if value is not None and isinstance(value.constraint, Deviation):
            piece.copy_(value.constraint.encode(1e-12 * value.start.to(calm), value.ndim))
    return [torch.where(vector.frozen, calm, x) for x in tried]


@torch.no_grad()
def _move_intercept(layer: BellmanFilterLayer, bound: Bound, path: Path) -> Tensor:
    """Add the state that stood in for the intercept to it. Returns its standard error."""
    intercept = learned_intercept(layer.observation)
    assert intercept is not None and path.mean is not None and path.cov is not None
    mean, cov = bound.with_all_states().states_from(path.mean[:, -1:], path.cov[:, -1:])
    intercept.raw += mean[..., -1].reshape(intercept.raw.shape)
    return cov[..., -1, -1].sqrt()


def _conclude(
    layer: BellmanFilterLayer,
    table: Table,
    objective: Objective,
    maximum: choice_of_method.Maximum,
    with_errors: bool,
    per_series: bool,
) -> Fit:
    vector, method, point = objective.vector, objective.method, maximum.point
    free, nowhere = vector.free(), torch.zeros_like(point.x, dtype=torch.bool)
    with_errors = with_errors and len(free) > 0 and int(free.sum()) <= MAX_HESSIAN
    unknown = Uncertainty(torch.full_like(point.x, torch.nan), nowhere, maximum.expected_rise)
    if with_errors:
        unknown = assess(objective, point, vector, free, maximum.eps)
    used = criteria.used_parameters(objective, point.x, point.gradient)
    vector.write(point.x)

    with torch.no_grad():
        bound = objective.bind(method)
        path, pinned = whole_series.attempt(bound, method, moments=True), identify(bound)
        value = criteria.profile_log_likelihood(bound, method, path)
        if bound.model.extra_states:
            unknown.standard_error[:, vector.held] = _move_intercept(layer, bound, path)
        model = layer._model()
        start = starting_values.start_for_filter(
            bind(model, objective.data),
            model.record.series is not None or (per_series and len(free) > 0),
        )

    def total(values: Tensor) -> Tensor:
        return values.reshape(vector.sets, -1).sum(1)

    def shaped(values: Tensor) -> Tensor:
        return values if per_series else values[0]

    value, observed = total(torch.where(path.converged, value, -torch.inf)), total(~bound.y.isnan())
    count = used.sum(1) + total(pinned.rank) * criteria.has_profile(bound)
    spare = tuple((observed - count).tolist()) if free.any() else ()
    layer._remember(model.record._replace(method=method, spare=spare), start)
    estimates, varying = natural_values(layer)
    errors, boundary = [vector.by_name(shaped(part)) for part in unknown[:2]]
    fixed_effects = coefficients(bound, path, pinned.unknown)
    frame = estimates_frame(
        table, estimates, varying, fixed_effects, errors if with_errors else None, boundary
    )
    is_flat = isinstance(bound.start.log_volume, Tensor)
    return Fit(
        estimates,
        errors,
        boundary,
        log_likelihood=shaped(value),
        aic=shaped(2 * count - 2 * value),
        bic=shaped(count * observed.clamp(min=1).double().log() - 2 * value),
        observed=shaped(observed),
        converged=shaped(value.isfinite() & (unknown.expected_rise < GOOD_ENOUGH)),
        iterations=maximum.iterations,
        method=cast(whole_series.Method, method),
        _frame=frame,
        diffuse_log_likelihood=shaped(total(path.log_likelihood)) if is_flat else None,
    )
