"""A panel's inputs at the steps to forecast. Those that are not given are NaN."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torchbellman.inference.arguments import as_tensor
from torchbellman.panels.sources import clock_for_more, input_names
from torchbellman.tables.future import Future, read_ahead
from torchbellman.tables.reading import read_more
from torchbellman.tables.table import Table


def _read(table: Table, source: Future) -> Table:
    """With the inputs as its values, so that a gap stays one."""
    if isinstance(source, Table):
        source = source.frame({k: v.expand(len(source.y), -1) for k, v in source.inputs.items()})
    options = {"time": False} | table.options | {"inputs": (), "values": input_names(table)}
    options["frequency"] = clock_for_more(table) if table.is_named else None
    return read_ahead(partial(read_more, table, source), options)


def _from_arrays(table: Table, future: Mapping[str, object], steps: int) -> Tensor:
    inputs = torch.full((len(table.y), steps, len(input_names(table))), torch.nan).double()
    for place, name in enumerate(input_names(table)):
        given = torch.atleast_2d(as_tensor(future.get(name, []), f"future[{name!r}]")).cpu()
        if name not in future or given.ndim > 2 or len(given) not in (1, len(inputs)):
            raise ValueError(f"future: expected {name!r}, in the shape ({len(inputs)}, steps)")
        inputs[:, : given.shape[1], place] = given[:, :steps]
    return inputs


def inputs_ahead(table: Table, future: Future, steps: int) -> Tensor:
    """(series, steps, inputs). Rows without a column of series hold for all of them."""
    count = len(input_names(table))
    if future is None:
        return torch.full((len(table.y), steps, count), torch.nan, dtype=torch.float64)
    if not count:
        raise ValueError("future: the forecaster has no inputs; name them in `inputs`")
    if isinstance(future, Mapping):
        inputs = _from_arrays(table, future, steps)
    else:
        given, rows = _read(table, future), torch.zeros(len(table.y), dtype=torch.long)
        if given.series is not None:
            places = {str(name): row for row, name in enumerate(given.series)}
            rows = torch.tensor([places.get(str(name), -1) for name in table.series or [""]])
        times = torch.arange(steps).repeat(len(rows), 1)
        if table.is_named:
            times += (table.lengths + torch.from_numpy(table.starts - given.starts[rows]))[:, None]
        is_absent = (rows < 0)[:, None] | (times < 0) | (times >= given.y.shape[1])
        inputs = given.y[rows[:, None], times.masked_fill(is_absent, 0)]
        inputs = inputs.masked_fill(is_absent[..., None], torch.nan)
    if inputs.isinf().any():
        raise ValueError("future: expected finite numbers")
    return inputs
