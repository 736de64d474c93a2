"""The forms in which analysis takes its data, brought to one."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import nn

from torchbellman.inference import edge_values
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.arguments import Arguments, as_tensor, blanked, with_all_axes
from torchbellman.inference.binding import Bound, Model
from torchbellman.inference.start_from_data import bind_whole
from torchbellman.inference.switching import binding as switching
from torchbellman.inference.switching.binding import SwitchingBound, SwitchingModel
from torchbellman.inference.times import warn_if_timeless
from torchbellman.layer import BellmanFilterLayer
from torchbellman.layer_base import Layer
from torchbellman.models.call import GAP, Array, GivenInputs
from torchbellman.models.components.seasons import Fourier, Seasonal
from torchbellman.models.quantities.sources import Value
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.reading import read_table
from torchbellman.tables.table import Table


def as_table(
    y: Array | Table,
    inputs: GivenInputs | None,
    mask: Array | None,
    lengths: Array | None,
    device: torch.device | None = None,
    times: Array | None = None,
) -> Table:
    """A `Table` from one, from a pandas object or from the layer's own arguments."""
    if isinstance(y, pd.DataFrame | pd.Series):
        y = read_table(y) if times is None else read_table(y.reset_index(drop=True), time=False)
    named = y if isinstance(y, Table) else None
    if named is not None:
        y, inputs = named.y.to(device), {**named.inputs, **(inputs or {})}
        lengths = named.lengths if lengths is None else lengths
    data, batched = with_all_axes(Arguments(y, inputs, mask, lengths), device)
    y = blanked(data.y.detach(), data.mask)
    tensors = {
        key: as_tensor(value, f"inputs[{key!r}]").detach().to(y.device)
        for key, value in (inputs or {}).items()
    }
    if named is not None:
        table = replace(named, y=y, inputs=tensors, lengths=data.lengths)
    else:
        table = Table.from_tensors(y, tensors, data.lengths, batched)
    if times is None and GAP in tensors and not table.is_uneven:
        times = tensors[GAP].double().cumsum(1)
    return table if times is None else table.at(times)


def with_calendar(table: Table, model: nn.Module) -> Table:
    """Inputs that the user gave under the same names stay."""
    return replace(table, inputs=table.calendar(model) | table.inputs)


def table_for(
    layer: Layer,
    y: Array | Table,
    inputs: GivenInputs | None = None,
    mask: Array | None = None,
    lengths: Array | None = None,
    times: Array | None = None,
) -> Table:
    """`as_table`, on the layer's device and with the inputs that it takes from the calendar."""
    return with_calendar(as_table(y, inputs, mask, lengths, layer._own_device, times), layer)


def as_data(table: Table) -> Arguments:
    return Arguments(table.y, table.inputs, None, table.lengths)


def _warn_of_closed_hours(layer: BellmanFilterLayer, table: Table) -> None:
    day = table.clock.steps_if_never_closed
    for part in layer.modules():
        if day and isinstance(part, Seasonal | Fourier) and part.period in (day, 7 * day):
            warnings.warn(
                f"{part.name}: the table's steps are its opening hours, so a day has fewer than "
                f"{day:g}; count only those in the period, or keep the closed ones as gaps with "
                f'frequency="{1440 / day:g}min"',
                stacklevel=1,
            )


def model_for(layer: BellmanFilterLayer, table: Table) -> Model:
    """The model as it was fitted, with each series' own parameters found by its name."""
    model, names = layer._model().as_fitted(), table.names
    _warn_of_closed_hours(layer, table)
    warn_if_timeless(model.record, table.inputs)
    if model.record.series is None or names is None or names == model.record.series:
        return model
    places = {name: row for row, name in enumerate(model.record.series)}
    unknown = [row for row, name in enumerate(names) if name not in places]
    if unknown and model.record.pooled:  # A new series gets the panel's means.
        raws = [v.raw for v in layer.modules() if isinstance(v, Value) and v.per_series]
        model = model.with_parameters({id(v): torch.cat([v, v.mean(0, True)]) for v in raws})
    elif unknown:
        raise ValueError(
            f"the layer has parameters for each series, but none for {table.name_series(unknown)}; "
            "fit it again, or leave those out"
        )
    return model._replace(
        rows=torch.tensor([places.get(name, len(places)) for name in names], device=table.y.device)
    )


def model_for_table(layer: Layer, table: Table) -> Any:
    """`model_for`, for a layer with regimes too."""
    regimes = tuple(model_for(own, table) for own in layer._filters)
    return layer._model()._replace(regimes=regimes) if len(regimes) > 1 else regimes[0]


def readable(model: Model | SwitchingModel, table: Table) -> tuple[Table, list[Adjustment]]:
    """With the values that a family cannot bear read as `edge_values` says, and a warning."""
    with naming_places(table), torch.no_grad():
        data, found = edge_values.with_readable_edges(model, as_data(table))
    edge_values.warn_of(found, None if table.series is None else table.name_series)
    return replace(table, y=data.y) if found else table, found


def bind_table(layer: BellmanFilterLayer, table: Table, method: str = "bellman") -> Bound:
    with naming_places(table):
        return bind_whole(model_for(layer, table), as_data(table), method != "bellman")


def bind_regimes(layer: SwitchingLayer, table: Table, as_fitted: bool = False) -> SwitchingBound:
    """`as_fitted` takes the filter of the layer's fit, or with no fit the most exact one."""
    model = model_for_table(layer, table)
    takes_moments = as_fitted and model.record.method != "bellman"
    with naming_places(table):
        bind = switching.bind_by_moments if takes_moments else switching.bind
        return bind(model, as_data(table))


@contextmanager
def naming_places(table: Table) -> Iterator[None]:
    """Add the user's own name and date to errors that give a series and step."""
    try:
        yield
    except ValueError as error:
        found = re.search(r"series (\d+), step (\d+)(, entry \d+)?", str(error))
        if found is None or not (table.is_named or table.is_uneven) or " (at " in str(error):
            raise
        raise ValueError(f"{error} (at {table.place(int(found[1]), int(found[2]))})") from None
