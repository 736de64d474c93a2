"""What a fit does before its search: to the layer, its parameters and their starting values."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchbellman.fitting import starting_values
from torchbellman.fitting.data import as_data, naming_places
from torchbellman.fitting.identification import all_at_one_end
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Vector, learned_entries
from torchbellman.inference import whole_series
from torchbellman.inference.binding import bind
from torchbellman.inference.record import Record
from torchbellman.inference.start_from_data import learned_intercept, read_start, starts_from_data
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import has_float64, on_host
from torchbellman.models.quantities.constraints import Deviation
from torchbellman.models.quantities.sources import Value
from torchbellman.tables.table import Table


@contextmanager
def in_double(layer: BellmanFilterLayer) -> Iterator[bool]:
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
def where_float64_is(layer: BellmanFilterLayer) -> Iterator[None]:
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


def parameter_vector(layer: BellmanFilterLayer, table: Table, per_series: bool) -> Vector:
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
                    stacklevel=3,
                )


@torch.no_grad()
def _settle_intercept(
    layer: BellmanFilterLayer, table: Table, vector: Vector, pooled: bool
) -> None:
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
    elif found.basis is not None and count == 1 and vector.sets == len(table.y) and not pooled:
        vector.hold(intercept, ~together)
        layer._remember(model.record._replace(intercept_state=True))


def prepare(
    layer: BellmanFilterLayer,
    table: Table,
    vector: Vector,
    method: str,
    from_data: bool,
    pooled: bool,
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
    starting_values.warn_if_meanless(layer, bound)
    if from_data:
        starting_values.scale_wide_prior(layer, bound)
        tried += [vector.read() for _ in starting_values.candidates(layer, bound, vector.sets)]
    _settle_intercept(layer, table, vector, pooled)
    if starts_from_data(bound) and not pooled:
        tried = _without_noise(vector, tried, all_at_one_end(bound))
    return Objective(layer, table, vector, method), tried


def _without_noise(vector: Vector, tried: list[Tensor], series: Tensor) -> list[Tensor]:
    """Freeze the sets that have only such `series`, with next to no noise in their states.

    Data that are all zeros grow ever more likely as a variance grows, or a dispersion.
    """
    vector.frozen = series.reshape(vector.sets, -1).all(1, keepdim=True) & vector.constrained
    calm, pieces = tried[0].clone(), vector.split(vector.frozen)
    for entry, piece, frozen in zip(vector.entries, vector.split(calm), pieces, strict=True):
        value = entry.value
        frozen &= not entry.name.endswith("zero_probability")
        if value is not None and isinstance(value.constraint, Deviation):
            piece.copy_(value.encode(1e-12 * value.start.to(calm)))
    return [torch.where(vector.frozen, calm, x) for x in tried]
