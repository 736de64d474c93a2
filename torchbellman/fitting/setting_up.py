"""What a fit does before its search: to the layer, its parameters and their starting values."""

import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting import starting_values
from torchbellman.fitting.data import as_data, naming_places
from torchbellman.fitting.identification import all_at_one_end
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Vector, learned_entries
from torchbellman.fitting.priors import GivenPriors, Priors
from torchbellman.fitting.suiting import suit_to_data
from torchbellman.fitting.time_scales import free_of_the_unit
from torchbellman.inference import whole_series
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.binding import bind
from torchbellman.inference.record import Record
from torchbellman.inference.start_from_data import (
    DataStart,
    learned_intercept,
    read_start,
    starts_from_data,
)
from torchbellman.layer import BellmanFilterLayer
from torchbellman.layer_base import Layer
from torchbellman.maths.devices import has_float64, on_host
from torchbellman.models.components.structural import Structural
from torchbellman.models.quantities.constraints import Deviation
from torchbellman.models.quantities.sources import Value
from torchbellman.tables.table import Table

# No standard deviation goes below this share of its starting value, and of the data's changes.
LEAST_NOISE = 1e-12


@contextmanager
def in_double(layer: Layer) -> Iterator[bool]:
    """The layer in float64, unless it has a plain function, whose tensors would not follow."""
    if any(inspect.isfunction(value) for part in layer.modules() for value in vars(part).values()):
        yield False
        return

    def tensors() -> Iterator[tuple[str, Tensor]]:
        # Not the `state_dict`, which lacks buffers that are not persistent.
        yield from layer.named_parameters()
        yield from layer.named_buffers(remove_duplicate=False)

    dtypes = {name: tensor.dtype for name, tensor in tensors()}
    usual = layer._filters[0].wide_sd.dtype
    layer.double()
    try:
        yield True
    finally:
        for name, tensor in tensors():
            tensor.grad, tensor.data = None, tensor.data.to(dtypes.get(name, usual))


@contextmanager
def where_float64_is(layer: Layer) -> Iterator[None]:
    """A fit changes the layer in place, so copies on the CPU would not do."""
    device = layer._own_device
    if has_float64(device):
        yield
        return
    try:
        with on_host(layer.cpu(), device):
            yield
    finally:
        layer.to(device)


def parameter_vector(
    layer: Layer, table: Table, per_series: bool, given: GivenPriors
) -> tuple[Vector, Priors]:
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
    for own in layer._filters:
        own._remember(Record(series=table.names if varies else None))
    priors = Priors(given, entries := learned_entries(layer))
    sets = len(table.y) if per_series else 1
    entries = [priors.confined(entry) for entry in entries]
    entries = [*map(free_of_the_unit, entries)] if table.is_uneven else entries
    return Vector(entries, sets, table.y.device), priors


def warn_of_learned_zeros(vector: Vector) -> None:
    """A diagonal start is the usual one for a full covariance, but blocks are meant as such."""
    for entry in vector.entries:
        value = entry.value
        if type(value) is Value and value.pattern is not None and entry.is_symmetric:
            is_open = value.pattern.tril(-1)
            if (zeros := int((is_open & (value.start == 0)).sum())) and value.start.tril(-1).any():
                warnings.warn(
                    f"{entry.name}: its {zeros} zeros below the diagonal are learned too; to keep "
                    'them, give it as tb.Entries(..., fixed="zeros")',
                    stacklevel=4,
                )


def taken_by_a_level(start: DataStart, count: int) -> Tensor:
    """Which of an intercept's `count` entries must be held, since the states can do their work."""
    alone, together = start.spanned[:-1], start.spanned[-1]
    if count > 1 and alone.any():
        return alone
    return together & (torch.arange(count, device=alone.device) == 0)


@torch.no_grad()
def _settle_intercept(
    layer: BellmanFilterLayer, table: Table, vector: Vector, pooled: bool
) -> list[Adjustment]:
    """Keep a learned intercept from competing with the states for the level of the data.

    Beside a level it is held. Beside regressors alone it becomes one more of their coefficients,
    since as a parameter it would tie their estimates to their origins.
    """
    model, intercept = layer._model(), learned_intercept(layer.observation)
    bound = bind(model, as_data(table))
    found = read_start(bound) if intercept is not None and starts_from_data(bound) else None
    if intercept is None or found is None or not model.allows("intercept"):
        return []
    together, count = found.spanned[-1], intercept.start.numel()
    if model.frees_driven and not isinstance(model.transition, Structural):
        return []  # Such states forget their start, so they are no level.
    if (held := taken_by_a_level(found, count)).any():
        vector.hold(intercept, held)
        what = "the intercept" if held.all() else "a part of the intercept"
        why = "the data cannot tell it from a level"
        return [Adjustment.by_rule("intercept", f"{what} is left at its starting value", why)]
    if found.basis is not None and count == 1 and vector.sets == len(table.y) and not pooled:
        vector.hold(intercept, ~together)
        layer._remember(model.record._replace(intercept_state=True))
        what = "the intercept is a state, like the regression's coefficients"
        why = "as a parameter it would tie them to the regressors' origins"
        return [Adjustment.by_rule("intercept", what, why)]
    return []


class Prepared(NamedTuple):
    """The likelihood, the points from which a search may start, and what was done on the way."""

    objective: Objective
    tried: list[Tensor]
    adjustments: list[Adjustment]


def prepare(
    layer: BellmanFilterLayer,
    table: Table,
    vector: Vector,
    priors: Priors,
    method: str,
    from_data: bool,
    pooled: bool,
) -> Prepared:
    with naming_places(table), torch.no_grad():
        bound, tried = bind(layer._model(), as_data(table)), [vector.read()]
        if bound.y.isnan().all():
            raise ValueError("y: expected at least one observed value")
        if adjusted := suit_to_data(layer, bound, table):
            bound = bind(layer._model(), as_data(table))
    if (
        method == "bellman"
        and layer.start == "diffuse"
        and len(whole_series.methods_for(bound)) > 1
    ):
        raise ValueError(
            'method: with start="diffuse" expected "laplace", "ep" or "auto", since under a flat '
            "prior a single update may have no mode"
        )
    starting_values.warn_if_meanless(layer, bound)
    if from_data:
        starting_values.scale_wide_prior(layer, bound)
        tried += [vector.read() for _ in starting_values.candidates(layer, bound, vector.sets)]
    if "observation.intercept" not in priors.laws:
        adjusted += _settle_intercept(layer, table, vector, pooled)
    if bound.model.allows("exact_fit"):
        bound_noise_below(vector, tried[-1], bound.y)
    if starts_from_data(bound) and not pooled and bound.model.allows("noiseless"):
        tried = _without_noise(vector, tried, all_at_one_end(bound), priors.covers(vector))
    objective = Objective(layer, table, vector, method)
    if priors.laws:
        objective.log_prior = partial(priors.at, vector)
    return Prepared(objective, tried, adjusted)


def bound_noise_below(vector: Vector, typical: Tensor, y: Tensor) -> None:
    """If a model fits exactly, its likelihood rises until its variances underflow."""
    change = y.diff(dim=1).abs().reshape(vector.sets, -1).nanmean(1, keepdim=True)
    least = typical.minimum(torch.where(change > 0, change, torch.inf).log()) + math.log(
        LEAST_NOISE
    )
    vector.lowest = torch.where(vector.is_log_sd(), least, -math.inf)


def _without_noise(
    vector: Vector, tried: list[Tensor], series: Tensor, has_prior: Tensor
) -> list[Tensor]:
    """Freeze the sets that have only such `series`, with next to no noise in their states.

    Data that are all zeros grow ever more likely as a variance grows, or a dispersion.
    """
    is_at_one_end = series.reshape(vector.sets, -1).all(1, keepdim=True)
    vector.frozen = is_at_one_end & vector.constrained & ~has_prior
    vector.lowest = vector.lowest.masked_fill(vector.frozen, -math.inf)
    calm, pieces = tried[0].clone(), vector.split(vector.frozen)
    for entry, piece, frozen in zip(vector.entries, vector.split(calm), pieces, strict=True):
        value = entry.value
        frozen &= not entry.name.endswith("zero_probability")
        if value is not None and isinstance(value.constraint, Deviation):
            piece.copy_(value.encode(1e-12 * value.start.to(calm)))
    return [torch.where(vector.frozen, calm, x) for x in tried]
