"""From a maximum to a `Fit`, and to what the layer keeps of it."""

from typing import cast

import pandas as pd
import torch
from torch import Tensor

from torchbellman.engines.problem import Path
from torchbellman.fitting import choice_of_method, criteria, pooling, starting_values
from torchbellman.fitting.estimates import coefficients, estimates_frame, natural_values
from torchbellman.fitting.identification import identify
from torchbellman.fitting.maximisation import GOOD_ENOUGH, MAX_HESSIAN
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Entry, Vector
from torchbellman.fitting.summary import Fit
from torchbellman.fitting.uncertainty import Uncertainty, assess
from torchbellman.inference import whole_series
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.start_from_data import learned_intercept
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.components.arma import ARIMA
from torchbellman.tables.table import Table


@torch.no_grad()
def _move_intercept(layer: BellmanFilterLayer, bound: Bound, path: Path) -> Tensor:
    """Add the state that stood in for the intercept to it. Returns its standard error."""
    intercept = learned_intercept(layer.observation)
    assert intercept is not None and path.mean is not None and path.cov is not None
    mean, cov = bound.with_all_states().states_from(path.mean[:, -1:], path.cov[:, -1:])
    intercept.raw += mean[..., -1].reshape(intercept.raw.shape)
    return cov[..., -1, -1].sqrt()


def conclude(
    layer: BellmanFilterLayer,
    table: Table,
    objective: Objective,
    maximum: choice_of_method.Maximum,
    with_errors: bool,
    per_series: bool,
    population: pooling.Population | None,
    common: list[Entry],
) -> Fit:
    """`common` were learned before, and held in this search."""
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
        model, is_pooled = layer._model(), population is not None
        start = (
            objective.model.fitted_start
            if is_pooled
            else starting_values.start_for_filter(
                bind(model, objective.data),
                model.record.series is not None or (per_series and len(free) > 0),
            )
        )

    def total(values: Tensor) -> Tensor:
        return values.reshape(vector.sets, -1).sum(1)

    def shaped(values: Tensor) -> Tensor:
        return values if per_series else values[0]

    value, observed = total(torch.where(path.converged, value, -torch.inf)), total(~bound.y.isnan())
    used = used if population is None else used * population.share
    count = used.sum(1) + total(pinned.rank) * criteria.has_profile(bound)
    count = count + (sum(e.parameter.numel() for e in common) / vector.sets if common else 0)
    spare = tuple((observed - count).long().tolist()) if free.any() else ()
    layer._remember(model.record._replace(method=method, spare=spare, pooled=is_pooled), start)
    estimates = natural_values(layer) | {e.name: e.parameter.detach().clone() for e in common}
    errors, boundary = [vector.by_name(shaped(part)) for part in unknown[:2]]
    fixed_effects = coefficients(bound, path, pinned.unknown, table.columns)
    frame = estimates_frame(
        layer, table, estimates, fixed_effects, errors if with_errors else None, boundary
    )
    if common:
        rows = {
            ("", name): estimates[e.name][index].item()
            for e in common
            for index, name in e.labels([])
        }
        shared = pd.DataFrame({"estimate": pd.Series(rows), "note": "common to all series"})
        shared = shared if frame.index.nlevels > 1 else shared.droplevel(0)
        frame = pd.concat([frame, shared.rename_axis(frame.index.names)])
    is_flat = isinstance(bound.start.log_volume, Tensor)
    is_differenced = bound.start.diffuse is not None and any(
        isinstance(part, ARIMA) and part.summing for part in layer.modules()
    )
    if is_differenced:
        given_the_first = criteria.conditional_log_likelihood(bound, pinned.steps)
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
        population=population and population.to_frame(table.columns),
        diffuse_log_likelihood=shaped(total(path.log_likelihood)) if is_flat else None,
        conditional_log_likelihood=shaped(total(given_the_first)) if is_differenced else None,
    )


def keep_draws(layer: BellmanFilterLayer, vector: Vector, offsets: Tensor) -> None:
    own = {id(e.parameter): v for e, v in zip(vector.entries, vector.split(offsets), strict=True)}
    parts = [
        own.get(id(parameter), offsets.new_zeros(len(offsets), parameter.numel())).flatten(1)
        for parameter in layer._model().parameters()
    ]
    layer.parameter_draws = torch.cat(parts, 1).to(layer.wide_sd.dtype)
