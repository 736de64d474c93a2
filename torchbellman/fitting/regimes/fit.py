"""Maximum likelihood for a model with regimes."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchbellman.engines.problem import Keep, Path
from torchbellman.engines.switching.smoothing import Backwards
from torchbellman.fitting import criteria, starting_values
from torchbellman.fitting.data import as_data, bind_regimes
from torchbellman.fitting.estimates import coefficients, estimates_frame, natural_values
from torchbellman.fitting.identification import identify
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.maximisation import GOOD_ENOUGH, MAX_HESSIAN, best_of, maximise
from torchbellman.fitting.options import Options, Outcome
from torchbellman.fitting.parameters import Vector
from torchbellman.fitting.priors import Priors
from torchbellman.fitting.regimes import health, search, starts
from torchbellman.fitting.regimes.objective import SwitchingObjective
from torchbellman.fitting.regimes.occupancy import durations_frame
from torchbellman.fitting.restarts import Explored
from torchbellman.fitting.setting_up import (
    bound_noise_below,
    parameter_vector,
    taken_by_a_level,
    warn_of_learned_zeros,
)
from torchbellman.fitting.suiting import suit_each
from torchbellman.fitting.summary import Fit
from torchbellman.fitting.uncertainty import Uncertainty, assess
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.start_from_data import learned_intercept, read_start, starts_from_data
from torchbellman.inference.switching.binding import SwitchingBound, by_moments, from_regimes
from torchbellman.inference.switching.filtering import run_filter
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.table import Table


def _refuse_what_regimes_lack(how: Options) -> None:
    if how.method not in ("auto", "bellman"):
        raise ValueError(f'method: with regimes expected "auto" or "bellman", got {how.method!r}')
    if how.pooled:
        raise ValueError("pooled: regimes take one set of parameters, or `per_series`")
    if how.uncertainty:
        raise ValueError("uncertainty: forecasts with regimes take the parameters as known")


def _hold_one_intercept(
    layer: SwitchingLayer, bound: SwitchingBound, vector: Vector
) -> list[Adjustment]:
    """If every regime learns an intercept beside a level, only their differences matter."""
    first, intercepts = bound.regimes[0], [learned_intercept(v.observation) for v in layer._filters]
    is_due = all(map(starts_from_data, bound.regimes)) and None not in intercepts
    found = read_start(first) if is_due and first.model.allows("intercept") else None
    if found is None or intercepts[0] is None:
        return []
    vector.hold(intercepts[0], held := taken_by_a_level(found, intercepts[0].start.numel()))
    what = "the first regime's intercept is not learned"
    why = "the data cannot tell it from a level"
    return [Adjustment.by_rule("intercept", what, why)] if held.any() else []


def _with_the_held_intercept(x: Tensor, like: Tensor, vector: Vector) -> Tensor:
    """All intercepts moved alike, since searches compare only if they hold the same value."""
    pieces, gaps = vector.by_name(x), vector.by_name((like - x) * vector.held)
    intercepts = [name for name in pieces if name.endswith("observation.intercept")]
    for name in intercepts:
        if pieces[name].shape == gaps[intercepts[0]].shape:
            pieces[name] = pieces[name] + gaps[intercepts[0]]
    return vector.join(list(pieces.values()))


@torch.no_grad()
def _prepare(
    layer: SwitchingLayer, table: Table, vector: Vector, priors: Priors, how: Options
) -> tuple[SwitchingObjective, list[Tensor], list[Adjustment]]:
    """The likelihood, the points about which to search, and what was done on the way."""
    bound, given = bind_regimes(layer, table), vector.read()
    if not bound.tally.is_counted.any():
        raise ValueError("y: expected at least one observed value, besides any `presample`")
    adjusted = suit_each(layer, bound.regimes, table)
    apart = starts.apart(layer, bound, vector) if how.from_data else []
    typical, bound = vector.read(), bind_regimes(layer, table)
    if not any(name.endswith("observation.intercept") for name in priors.laws):
        adjusted += _hold_one_intercept(layer, bound, vector)
    if bound.regimes[0].model.allows("exact_fit"):
        bound_noise_below(vector, typical, bound.y)
    start = starting_values.start_for_regimes(bound.regimes)
    for own in layer._filters:
        own._remember(own._model().record, start)
    bound = bind_regimes(layer, table)
    model = by_moments(bound) if how.method == "auto" else bound.model
    objective = SwitchingObjective(model, as_data(table), vector)
    if priors.laws:
        objective.log_prior = partial(priors.at, vector)
        apart += [priors.medians(vector, points) for points in apart]
    groups = [
        [_with_the_held_intercept(x, typical, vector) for x in own] for own in [*apart, [given]]
    ]
    return objective, _best_first(objective, groups), adjusted


def _best_first(objective: SwitchingObjective, groups: list[list[Tensor]]) -> list[Tensor]:
    """The best point of each group, from the highest down."""
    best = [best_of(objective, own) for own in groups]
    points, values = map(torch.stack, zip(*best, strict=True))
    if values.isinf().all():
        raise ValueError(
            "the filter fails at every starting value, so there is nothing to maximise; "
            "call the layer on the data to see the series and step"
        )
    return list(points.take_along_dim(values.argsort(dim=0, stable=True)[..., None], 0))


def _at_the_best_start(bound: SwitchingBound, path: Path) -> Tensor:
    """The log-likelihood of each series with its free initial states at their estimates."""
    if bound.model.presample or not any(map(criteria.has_profile, bound.regimes)):
        return path.log_likelihood
    regimes = []
    for own in bound.regimes:
        if criteria.has_profile(own):
            wide = replace(own, problem=replace(own.problem, cov=own.start.cov()))
            own = criteria.at_the_best_start(wide, path)
        regimes.append(own)
    run = run_filter(from_regimes(bound.model, regimes, None), Keep.EVIDENCE, quiet=True)
    return torch.where(run.failure < 0, run("total"), path.log_likelihood)


def _conclude(
    layer: SwitchingLayer,
    table: Table,
    objective: SwitchingObjective,
    end: tuple[Point, Tensor, int],
    explored: Explored,
    how: Options,
) -> Fit:
    (point, rise, iterations), vector = end, objective.vector
    with_errors = how.with_errors and 0 < int(vector.free().sum()) <= MAX_HESSIAN
    nowhere = torch.zeros_like(point.x, dtype=torch.bool)
    unknown = Uncertainty(torch.full_like(point.x, torch.nan), nowhere, rise)
    unknown = assess(objective, point, objective.eps) if with_errors else unknown
    count = criteria.used_parameters(objective, point.x, point.gradient).sum(1)

    def total(values: Tensor) -> Tensor:
        return values.reshape(vector.sets, -1).sum(1)

    def shaped(values: Tensor) -> Tensor:
        return values if how.per_series else values[0]

    bound, run = objective.run_at(point.x)
    first = bound.regimes[0]
    with torch.no_grad():
        smoothed = Backwards(bound.problem, run.outputs, run.engine).smoothed()
        path = Path(run("total"), run.failure < 0, smoothed.mean, smoothed.cov)
        value = total(torch.where(path.converged, _at_the_best_start(bound, path), -torch.inf))
        pinned, chances = identify(first), bound.problem.histories.by_regime(smoothed.chances)
        fixed_effects = coefficients(first, path, pinned.unknown, table.columns)
        durations = durations_frame(bound, chances, table, vector.sets)
    health.warn_of(health.examine(bound, run, vector), table)
    if criteria.has_profile(first) and not layer.presample:
        count = count + total(pinned.rank)
    estimates, is_flat = natural_values(layer), bound.tally.flattening().any()
    errors, boundary = [vector.by_name(shaped(part)) for part in unknown[:2]]
    return Fit(
        estimates,
        errors,
        boundary,
        **criteria.fields_of_a_fit(value, count, total(bound.tally.observed), how.per_series),
        converged=shaped(value.isfinite() & (unknown.expected_rise < GOOD_ENOUGH)),
        iterations=explored.iterations + iterations,
        method="moments" if objective.method == "moments" else "bellman",
        _frame=estimates_frame(
            layer, table, estimates, fixed_effects, errors if with_errors else None, boundary
        ),
        diffuse_log_likelihood=shaped(total(run("total"))) if is_flat else None,
        maxima=shaped(explored.maxima),
        _height=shaped(-point.value),
        regimes=durations,
    )


def fit_regimes(layer: SwitchingLayer, table: Table, how: Options) -> Outcome:
    _refuse_what_regimes_lack(how)
    vector, priors = parameter_vector(layer, table, how.per_series, how.priors)
    warn_of_learned_zeros(vector)
    objective, centres, adjusted = _prepare(layer, table, vector, priors, how)
    explored, passed_over = search.explore(objective, centres, how)
    x, numbered = search.ordered(layer, objective, explored.x, how)
    end = maximise(objective, x, objective.eps, how.limit - explored.iterations, how.bar)
    result = _conclude(layer, table, objective, end, explored, how)
    for own in layer._filters:  # A plain layer's filter of moments goes with EP.
        model, method = own._model(), "ep" if objective.method == "moments" else "bellman"
        record = model.record._replace(method=method, timed=table.is_uneven)
        own._remember(record, model.fitted_start)
    return Outcome(result, explored, adjusted + passed_over + numbered)
