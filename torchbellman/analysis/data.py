"""The forms in which analysis takes its data, brought to one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbellman.inference.arguments import Data, as_tensor, with_all_axes
from torchbellman.inference.binding import Bound, bind
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.linalg import diagonal
from torchbellman.models.call import Inputs
from torchbellman.results import FilterResult
from torchbellman.tables.reading import read_table
from torchbellman.tables.table import Table


def as_table(
    y: Any, inputs: Inputs | None, mask: Any, lengths: Any, device: torch.device | None = None
) -> Table:
    """A `Table` from one, from a pandas object or from the layer's own arguments."""
    if isinstance(y, pd.DataFrame | pd.Series):
        y = read_table(y)
    named = y if isinstance(y, Table) else None
    if named is not None:
        y, inputs = named.y.to(device), {**named.inputs, **(inputs or {})}
        lengths = named.lengths if lengths is None else lengths
    data, batched = with_all_axes(Data(y, inputs, mask, lengths), device)
    y = data.y.detach() if data.mask is None else torch.where(data.mask, data.y.detach(), torch.nan)
    tensors = {
        key: as_tensor(value, f"inputs[{key!r}]").detach().to(y.device)
        for key, value in (inputs or {}).items()
    }
    if named is not None:
        return replace(named, y=y, inputs=tensors, lengths=data.lengths)
    return Table.from_tensors(y, tensors, data.lengths, batched)


def bind_table(layer: BellmanFilterLayer, table: Table) -> Bound:
    with naming_places(table):
        return bind(layer._model(), Data(table.y, table.inputs, None, table.lengths))


@contextmanager
def naming_places(table: Table) -> Iterator[None]:
    """Add the user's own name and date to errors that give a series and step."""
    try:
        yield
    except ValueError as error:
        found = re.search(r"series (\d+), step (\d+)(, entry \d+)?", str(error))
        if found is None or not table.is_named or " (at " in str(error):
            raise
        raise ValueError(f"{error} (at {table.place(int(found[1]), int(found[2]))})") from None


def wide_steps(bound: Bound, result: FilterResult) -> Tensor:
    """The steps that go to pinning down a state with a wide prior, as (batch, time).

    Their densities say more about that prior than about the model.
    """
    model, problem = bound.model, bound.problem
    if model.initial is not None or problem.steps == 0:
        return torch.zeros_like(result.converged)
    wider = model.transition.default_start(
        problem.dynamics, 2 * model.wide_sd.to(problem.cov) ** 2, bound.setting.call
    )[1]
    wide = diagonal(wider - problem.cov)
    fall = diagonal(result.predicted_cov) - diagonal(result.cov)
    informative = (torch.where(wide > 0, fall / wide, 0.0) > 1e-3).any(-1)
    # Counts of zero pin a state down slowly, so allow for more than one step each.
    return informative & (informative.cumsum(1) <= 3 * (wide > 0).sum(-1))
