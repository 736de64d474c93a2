"""Maximum likelihood."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

from tqdm.auto import tqdm

from torchbellman.engines.failure import ConvergenceWarning
from torchbellman.fitting import choice_of_method, pooling
from torchbellman.fitting.account import adjustments_frame
from torchbellman.fitting.conclusion import conclude, keep_draws
from torchbellman.fitting.data import readable, table_for
from torchbellman.fitting.maximisation import MAX_HESSIAN
from torchbellman.fitting.options import Options, Outcome
from torchbellman.fitting.parameters import Entry, learned_entries
from torchbellman.fitting.posterior import draw_parameters
from torchbellman.fitting.priors import GivenPriors
from torchbellman.fitting.regimes.fit import fit_regimes
from torchbellman.fitting.setting_up import (
    in_double,
    parameter_vector,
    prepare,
    warn_of_learned_zeros,
    where_float64_is,
)
from torchbellman.fitting.summary import Fit
from torchbellman.inference import whole_series
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.record import Record
from torchbellman.inference.sampling import check_count
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.components.dated import CommonSeasonal
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.table import Table

# A fit with fewer values than this to spare has parameters too rough to be taken as known.
_ENOUGH = 40
_DRAWS = Adjustment(
    "forecasts average over draws of the parameters, under a weak prior where you gave none",
    f"the data have fewer than {_ENOUGH} values more than the fit estimates",
    "uncertainty=False",
)


def _common_entries(layer: BellmanFilterLayer) -> list[Entry]:
    return [e for e in learned_entries(layer) if isinstance(e.holder, CommonSeasonal)]


@contextmanager
def _common_parts_first(
    layer: BellmanFilterLayer,
    table: Table,
    per_series: bool,
    priors: GivenPriors | None,
    method: Any,
) -> Iterator[list[Entry]]:
    """Before a fit for each series: learn these with all else shared too, and hold them."""
    entries = _common_entries(layer) if per_series else []
    if entries:
        twin = copy.deepcopy(layer)
        for entry in learned_entries(twin):
            if entry.value is not None and entry.value.per_series:
                entry.value.start_again()
        twin._remember(Record())
        fit(twin, table, method=method, priors=priors, uncertainty=False, standard_errors=False)
        for entry, learned in zip(entries, _common_entries(twin), strict=True):
            entry.parameter.requires_grad_(False).copy_(learned.parameter.detach())
    try:
        yield entries
    finally:
        for entry in entries:
            entry.parameter.requires_grad_(True)


def _fit_plain(layer: BellmanFilterLayer, table: Table, how: Options) -> Outcome:
    if how.pooled and (len(table.y) < pooling.FEWEST or layer.start != "auto"):
        raise ValueError(f'pooled: expected at least {pooling.FEWEST} series, and start="auto"')
    with _common_parts_first(layer, table, how.per_series, how.priors, how.method) as held:
        own = {k: v for k, v in how.priors.items() if k not in [e.name for e in held]}
        vector, given = parameter_vector(layer, table, how.per_series, own)
        warn_of_learned_zeros(vector)
        objective, tried, adjusted = prepare(
            layer, table, vector, given, how.method, how.from_data, how.pooled
        )
        typical, population = tried[-1], None
        tried += given.medians(vector, tried) if given.laws else []
        if how.pooled:
            maximum, population = pooling.maximise_pooled(objective, tried, how.limit, how.bar)
        else:
            maximum = choice_of_method.choose_and_maximise(
                objective, tried, how.restarts, how.limit, how.bar
            )
        if how.method == "bellman" and not how.pooled:
            choice_of_method.warn_if_contradicted(objective, maximum, tried, table)
        result, last = conclude(
            layer, table, objective, maximum, how.with_errors, how.per_series, population, held
        )
        is_short = min(layer._model().record.spare, default=_ENOUGH) < _ENOUGH
        is_unasked = how.uncertainty is None and is_short and objective.model.allows("uncertainty")
        if (how.uncertainty or is_unasked) and 0 < vector.free().sum() <= MAX_HESSIAN:
            estimate, after = maximum.point.x, vector.join([e.parameter for e in vector.entries])
            drawn = draw_parameters(
                objective, None if how.pooled else given, estimate, typical, maximum.eps, how.bar
            )
            vector.write_raw(after)
            keep_draws(layer, vector, vector.raw(drawn) - vector.raw(estimate))
            last += [_DRAWS] * is_unasked
    return Outcome(result, maximum.explored, adjusted + last)


def fit(
    layer: BellmanFilterLayer | SwitchingLayer,
    y: Array | Table,
    inputs: GivenInputs | None = None,
    *,
    mask: Array | None = None,
    lengths: Array | None = None,
    times: Array | None = None,
    method: Literal["auto", "bellman", "laplace", "ep"] = "auto",
    per_series: bool = False,
    pooled: bool = False,
    start: Literal["data", "current"] = "data",
    priors: GivenPriors | None = None,
    uncertainty: bool | None = None,
    standard_errors: bool = True,
    restarts: int | None = None,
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
        times: As for the layer. A table that was read as uneven has its own.
        method: The likelihood to maximise. `"auto"` takes the cheapest that agrees with the most
            exact on these data. The layer keeps the choice, for `Report` and its forecasts.
            With regimes it is `"auto"` or `"bellman"`.
        per_series: Give each series its own parameters, and fit them all as one batch. `Report`
            then finds them by a table's names; the layer takes these series in this order.
        pooled: As `per_series`, but their parameters and starting states come from laws that are
            learned on the panel, so that short and new series borrow from the others.
        start: `"data"` also tries starting values read from the data, and begins at the best.
            `"current"` begins where the layer is.
        priors: Distributions by the names of `Fit.estimates`, on their natural scale. The estimates
            are then the posterior's mode.
        uncertainty: Whether the layer keeps draws of its parameters, which its forecasts then
            allow for. By default it does if the data are short.
        standard_errors: Whether to compute them. Above 200 parameters they are left out.
        restarts: From how many other starting points to search too. By default a few, and more if
            those end at different maxima; with `start="current"` or `pooled`, none.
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
    if restarts is not None:
        check_count(restarts, "restarts", 0)
    elif start == "current":
        restarts = 0
    before, per_series = copy.deepcopy(layer.state_dict()), per_series or pooled
    try:
        with (
            where_float64_is(layer),
            in_double(layer) as doubled,
            tqdm(desc="fit", delay=2, leave=False, disable=None if progress else True) as bar,
        ):
            table = table_for(layer, y, inputs, mask, lengths, times)
            table, adjusted = readable(layer._model(), table)
            if doubled:
                wider = {
                    key: value.double() if value.is_floating_point() else value
                    for key, value in table.inputs.items()
                }
                table = replace(table, y=table.y.double(), inputs=wider)
            how = Options(
                *(method, per_series, pooled, start == "data", priors or {}, uncertainty),
                *(standard_errors, restarts, max_iterations, bar),
            )
            if isinstance(layer, SwitchingLayer):
                result, explored, more = fit_regimes(layer, table, how)
            else:
                result, explored, more = _fit_plain(layer, table, how)
            adjusted += more
            result.adjustments = adjustments_frame(table, [*table.adjustments, *adjusted])
    except BaseException:
        layer.load_state_dict(before)
        raise
    if not result.converged.all():
        lost = (~result.converged).flatten().nonzero()[:, 0].tolist()
        which = f" for {table.name_series(lost)}" if per_series else ""
        warnings.warn(f"the fit did not converge{which}", ConvergenceWarning, stacklevel=2)
    if explored is not None and not explored.is_confirmed.all():
        lone = (~explored.is_confirmed).nonzero()[:, 0].tolist()
        which = f" for {table.name_series(lone)}" if per_series else ""
        warnings.warn(
            f"only one search has reached the highest maximum{which}, so a higher one may have "
            "been missed; give more `restarts`, or simplify the model",
            RuntimeWarning,
            stacklevel=2,
        )
    return result
