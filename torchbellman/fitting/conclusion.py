"""From a maximum to a `Fit`, and to what the layer keeps of it."""

from dataclasses import replace
from typing import cast

import pandas as pd
import torch
from torch import Tensor

from torchbellman.engines.problem import Path
from torchbellman.fitting import choice_of_method, criteria, pooling, starting_values
from torchbellman.fitting.estimates import coefficients, estimates_frame, natural_values
from torchbellman.fitting.identification import identify
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.maximisation import GOOD_ENOUGH, MAX_HESSIAN
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Entry, Vector
from torchbellman.fitting.setting_up import LEAST_NOISE
from torchbellman.fitting.summary import Fit
from torchbellman.fitting.uncertainty import Uncertainty, assess
from torchbellman.inference import whole_series
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.outliers import skipped_by_diagnostics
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
) -> tuple[Fit, list[Adjustment]]:
    """`common` were learned before, and held in this search."""
    vector, method, point = objective.vector, objective.method, maximum.point
    free, nowhere = vector.free(), torch.zeros_like(point.x, dtype=torch.bool)
    with_errors = with_errors and len(free) > 0 and int(free.sum()) <= MAX_HESSIAN
    unknown = Uncertainty(torch.full_like(point.x, torch.nan), nowhere, maximum.expected_rise)
    if with_errors:
        unknown = assess(objective, point, maximum.eps)
    used = criteria.used_parameters(objective, point.x, point.gradient)
    adjusted = _of_the_search(objective, point)
    vector.write(point.x)

    with torch.no_grad():
        bound = objective.bind(method)
        path, pinned = whole_series.attempt(bound, method, moments=True), identify(bound)
        value = criteria.profile_log_likelihood(bound, method, path)
        adjusted += _of_the_method(bound, method, path)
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
    is_idle = _in_the_layer(layer, vector, (free & ~used & ~vector.frozen)[None].double())
    used = used if population is None else used * population.share
    count = used.sum(1) + total(pinned.rank) * criteria.has_profile(bound)
    count = count + (sum(e.parameter.numel() for e in common) / vector.sets if common else 0)
    spare = tuple((observed - count).long().tolist()) if free.any() else ()
    powers = objective.power[: vector.sets].tolist() if (objective.power < 1).any() else []
    record = model.record._replace(method=method, spare=spare, pooled=is_pooled)
    record = record._replace(timed=table.is_uneven)
    idle = () if is_pooled else is_idle[0].nonzero()[:, 0].tolist()
    layer._remember(record._replace(powers=tuple(powers), idle=tuple(idle)), start)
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
    result = Fit(
        estimates,
        errors,
        boundary,
        **criteria.fields_of_a_fit(value, count, observed, per_series),
        converged=shaped(value.isfinite() & (unknown.expected_rise < GOOD_ENOUGH)),
        iterations=maximum.iterations,
        method=cast(whole_series.Method, method),
        _frame=frame,
        population=population and population.to_frame(table.columns),
        diffuse_log_likelihood=shaped(total(path.log_likelihood)) if is_flat else None,
        conditional_log_likelihood=shaped(total(given_the_first)) if is_differenced else None,
        maxima=maximum.explored and shaped(maximum.explored.maxima),
        _height=shaped(-point.value),
    )
    return result, adjusted


def _of_the_search(objective: Objective, point: Point) -> list[Adjustment]:
    vector, found = objective.vector, []

    def add(rule: str, what: str, why: str, sets: Tensor) -> None:
        if sets.any():
            found.append(Adjustment.by_rule(rule, what, why, sets if len(sets) > 1 else None))

    what = "the states get no noise, and the family's shapes stay as they start"
    add("noiseless", what, "all values lie at one end of their range", vector.frozen.any(1))
    if (is_held := point.x <= vector.lowest).any():
        matters = objective.value(point.x + is_held) > point.value + 0.5
        what = f"the noise is held at {LEAST_NOISE:g} of its usual size"
        add("exact_fit", what, "the model fits exactly, so the likelihood has no maximum", matters)
    return found


def _of_the_method(bound: Bound, method: str, path: Path) -> list[Adjustment]:
    found, start = [], bound.start
    if (
        start.root is not None
        and start.diffuse is None
        and not isinstance(start.log_volume, Tensor)
    ):
        if isinstance(start.width, Tensor):
            prior, switch = (
                "a weak prior, read from the data",
                'start="diffuse", or an InitialState',
            )
        else:
            prior, switch = "a wide prior", "an InitialState"
        why = "they have no stationary law"
        found.append(Adjustment(f"the free states start from {prior}", why, switch))
    if path.power is not None and (path.power < 1).any():
        what = "EP divides out only a part of each value's evidence"
        why = "values conflict, and it does not settle otherwise"
        found.append(Adjustment.by_rule("ep_power", what, why, path.power < 1))
    as_fitted = bound.model._replace(record=bound.model.record._replace(method=method))
    if (skipped := skipped_by_diagnostics(replace(bound, model=as_fitted))) is not None:
        found.append(skipped[1])
    return found


def _in_the_layer(layer: BellmanFilterLayer, vector: Vector, values: Tensor) -> Tensor:
    """From (rows, sets, count) to a column for each entry of all the layer's parameters."""
    own = {id(e.parameter): v for e, v in zip(vector.entries, vector.split(values), strict=True)}
    parts = [
        own.get(id(parameter), values.new_zeros(len(values), parameter.numel())).flatten(1)
        for parameter in layer._model().parameters()
    ]
    return torch.cat([values.new_zeros(len(values), 0), *parts], 1)


def keep_draws(layer: BellmanFilterLayer, vector: Vector, offsets: Tensor) -> None:
    layer.parameter_draws = _in_the_layer(layer, vector, offsets).to(layer.wide_sd.dtype)
