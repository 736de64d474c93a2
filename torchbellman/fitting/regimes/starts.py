"""Starting values in which the regimes differ: each is read from its own share of the steps."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchbellman.fitting import starting_values
from torchbellman.fitting.parameters import Vector
from torchbellman.inference.binding import Bound
from torchbellman.inference.switching.binding import SwitchingBound
from torchbellman.maths.linalg import eigen, matvec
from torchbellman.models.families.family import BuiltIn
from torchbellman.models.quantities.sources import Value
from torchbellman.switching import SwitchingLayer

# The size of the changes is averaged over so many steps.
_WINDOW = 5
# The share of the steps in a rare regime.
_RARE = 0.05


def _leading_signal(bound: Bound, sets: int) -> Tensor:
    """The data's main direction, as (batch, time), with NaN where nothing was observed."""
    family, signal = bound.model.observation, bound.y
    if isinstance(family, BuiltIn) and family.likelihood_kind != "custom":
        readings = family.readings(bound.y, bound.call)
        signal = readings.signal - readings.intercept
    if bound.start.free is not None:  # A level would say more of the time than of the regime.
        signal = signal.diff(dim=1, prepend=signal[:, :1])
    by_set = signal.reshape(sets, -1, signal.shape[2])
    centred = by_set - by_set.nanmean(1, keepdim=True)
    scaled = (centred / centred.square().nanmean(1, keepdim=True).sqrt()).nan_to_num(0, 0, 0)
    direction = eigen(scaled.mT @ scaled)[1][..., -1]
    direction = direction * torch.where(direction.sum(-1, keepdim=True) < 0, -1, 1)
    leading = matvec(scaled, direction).reshape(signal.shape[:2])
    return leading.masked_fill(signal.isnan().all(-1), torch.nan)


def _partitions(bound: Bound, regimes: int, sets: int) -> Iterator[Tensor]:
    """A regime for each step: by the level of the data, by their restlessness, and by time; and
    with the highest or the lowest values as a rare regime."""
    level = _leading_signal(bound, sets)
    changes = level.diff(dim=1, prepend=level[:, :1]).abs().nan_to_num()
    restlessness = avg_pool1d(changes, _WINDOW, 1, _WINDOW // 2, count_include_pad=False)
    time = torch.arange(level.shape[1], device=level.device)
    for key in (level, restlessness + 0 * level, time + 0 * level):
        yield (_ranks(key, sets) * regimes).floor()
    ranks, others = _ranks(level, sets), (regimes - 1) / (1 - _RARE)
    yield (ranks * others).floor().clamp(max=regimes - 1)
    yield ((ranks - _RARE) * others).floor().clamp(min=-1) + 1


def _ranks(key: Tensor, sets: int) -> Tensor:
    """The share of each set's steps that lie below, with NaN where `key` has it."""
    ranks = key.reshape(sets, -1).argsort(dim=1, stable=True).argsort(1)  # NaN comes last.
    seen = (~key.isnan()).reshape(sets, -1).sum(1, keepdim=True)
    return (ranks / seen).reshape(key.shape) + 0 * key


def _count_moves(layer: SwitchingLayer, regime_of: Tensor, sets: int) -> None:
    """Give learned chances the frequencies of this path, which may be of brief regimes."""
    moves = layer.source("probabilities")
    if type(moves) is Value and moves.raw.requires_grad:
        is_in = (regime_of[..., None] == torch.arange(len(layer.layers)).to(regime_of)).double()
        counts = (is_in[:, :-1].mT @ is_in[:, 1:]).unflatten(0, (sets, -1)).sum(1) + 1
        moves.assign((counts / counts.sum(-1, keepdim=True)).reshape(moves.raw.shape))


def _read(layer: SwitchingLayer, bounds: list[Bound], vector: Vector) -> list[Tensor]:
    """The points that each regime's own data suggest."""
    moves = [
        starting_values.candidates(own, bound, vector.sets)
        for own, bound in zip(layer._filters, bounds, strict=True)
    ]
    return [vector.read() for _ in zip(*moves, strict=False)]


@torch.no_grad()
def apart(layer: SwitchingLayer, bound: SwitchingBound, vector: Vector) -> list[list[Tensor]]:
    """For each partition of the steps, the points that are read from it.

    What regimes share is read from all the data, and the layer is left at such a point.
    """
    for own, part in zip(layer._filters, bound.regimes, strict=True):
        starting_values.scale_wide_prior(own, part)
    if not (alike := _read(layer, bound.regimes, vector)):
        return []
    is_own, found = vector.where(lambda entry: bool(entry.regimes) or entry.holder is layer), []
    for regime_of in _partitions(bound.regimes[0], len(bound.regimes), vector.sets):
        shares = [
            replace(own, y=own.y.masked_fill((regime_of != k)[..., None], torch.nan))
            for k, own in enumerate(bound.regimes)
        ]
        _count_moves(layer, regime_of, vector.sets)
        points = zip(_read(layer, shares, vector), alike, strict=True)
        found.append([torch.where(is_own & x.isfinite(), x, common) for x, common in points])
    vector.write(alike[-1])
    return found
