"""Numbers the regimes that could change places, so that every fit gives them in one order."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.parameters import Entry, Vector
from torchbellman.models.families import Categorical, Multinomial
from torchbellman.switching import SwitchingLayer


class Reordered(NamedTuple):
    """The points with their regimes in order, and the names of what they are ordered by."""

    x: Tensor
    keys: list[str]


def _plain_name(entry: Entry) -> str:
    return entry.name.partition(".")[2]


def _interchangeable(layer: SwitchingLayer, vector: Vector) -> list[dict[int, list[Entry]]]:
    """Groups of regimes of one family that learn the same things, with the entries of each."""
    groups: dict[object, dict[int, list[Entry]]] = {}
    for regime, own in enumerate(layer._filters):
        entries = [entry for entry in vector.entries if entry.regimes == (regime,)]
        entries.sort(key=lambda entry: not entry.name.endswith("observation.intercept"))
        kind = type(own.observation), *[(_plain_name(entry), entry.shape) for entry in entries]
        if entries:
            groups.setdefault(kind, {})[regime] = entries
    return [group for group in groups.values() if len(group) > 1]


def have_twins(layer: SwitchingLayer, vector: Vector) -> bool:
    """Whether two such regimes have the same values now."""
    for group in _interchangeable(layer, vector):
        values = [vector.join([entry.parameter for entry in own]) for own in group.values()]
        if len(torch.stack(values).unique(dim=0)) < len(values):
            return True
    return False


def _sort_key(entry: Entry, x: Tensor) -> Tensor:
    values = entry.natural(x).reshape(len(x), -1)
    # The signals of classes can all move together, and then mean the same.
    is_relative = isinstance(entry.holder, Multinomial | Categorical)
    return (values.softmax(1) if is_relative else values)[:, 0]


def _as_point(entry: Entry, natural: Tensor) -> Tensor:
    if entry.range is not None:
        return entry.range.point(natural)
    return natural if entry.value is None else entry.value.encode(natural)


@torch.no_grad()
def in_order(layer: SwitchingLayer, vector: Vector, x: Tensor) -> Reordered:
    """Rising in the intercept if they have their own, and else in the first quantity that they do.

    Chances that come from a module stay as they are.
    """
    pieces, keys = vector.by_name(x), []
    sets = torch.arange(vector.sets, device=x.device)[:, None]
    came_from = torch.arange(len(layer.layers), device=x.device).repeat(vector.sets, 1)
    moved = dict(pieces)
    for group in _interchangeable(layer, vector):
        firsts = [entries[0] for entries in group.values()]
        values = [_sort_key(entry, pieces[entry.name]) for entry in firsts]
        order = torch.stack(values, 1).argsort(dim=1, stable=True)
        came_from[:, list(group)] = came_from[:, list(group)].gather(1, order)
        keys.append(_plain_name(firsts[0]))
        for namesakes in zip(*group.values(), strict=True):
            ordered = torch.stack([pieces[entry.name] for entry in namesakes], 1)[sets, order]
            moved |= {entry.name: ordered[:, k] for k, entry in enumerate(namesakes)}
    is_same = (came_from.diff() > 0).all(1, keepdim=True)
    for entry in vector.entries:
        if entry.holder is layer:
            chances = entry.natural(pieces[entry.name])[sets, came_from]
            if chances.ndim == 3:
                chances = chances.take_along_dim(came_from[:, None], 2)
            moved[entry.name] = _as_point(entry, chances)
    return Reordered(torch.where(is_same, x, vector.join(list(moved.values()))), keys)
