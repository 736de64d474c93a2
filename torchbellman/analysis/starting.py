"""Starting values from the data."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbellman.inference.binding import Bound
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.components import Factors, Fourier, Regression, Seasonal
from torchbellman.models.constraints import Covariance, Deviation
from torchbellman.models.family import Family, Joint
from torchbellman.models.quantities import Quantities, Value
from torchbellman.models.transitions import LinearTransition

# The shares of a typical change in the signal that are tried as the noise of the state.
SHARES = (0.03, 0.15, 0.6)


def _learned(holder: object, name: str) -> Value | None:
    source = holder.source(name) if isinstance(holder, Quantities) else None
    return source if isinstance(source, Value) and source.learned and source.raw.requires_grad else None


def _assign(value: Value | None, guess: Tensor) -> None:
    """Give `value` a guess of shape (sets, entries or 1), as far as its own shape allows."""
    if value is None:
        return
    if value.ndim == 0 or guess.shape[1] != value.start.shape[0]:
        guess = guess.mean(1, keepdim=True).expand(-1, value.start.shape[0] if value.ndim else 1)
    if value.ndim == 2:
        guess = guess.diag_embed()
    value.assign(guess.reshape(value.raw.shape))


class _Reading:
    """The level of a family's signals and the size of their steps, each (sets, signals)."""

    def __init__(self, family: Family, y: Tensor, sets: int) -> None:
        self.family = family
        signal = family.signal_from(y)
        self.level = self._pooled(signal, sets).nan_to_num()
        self.square = self._pooled(signal**2, sets).nan_to_num()
        spread = self._pooled((signal - self.level[:, None]) ** 2, sets)
        change = self._pooled(signal.diff(dim=1) ** 2, sets)
        # Constant or very short series still need some scale.
        for fallback in (spread, 1e-4 * self.square, torch.ones_like(change)):
            change = torch.where(change > 0, change, fallback)
        self.change = change.sqrt()

    @staticmethod
    def _pooled(values: Tensor, sets: int) -> Tensor:
        return values.nanmean(1) if sets == len(values) else values.nanmean((0, 1))[None]


def _readings(layer: BellmanFilterLayer, bound: Bound, sets: int) -> list[_Reading]:
    observation = layer.observation
    if isinstance(observation, Family):
        return [_Reading(observation, bound.y, sets)]
    if isinstance(observation, Joint):
        pieces = bound.y.split(observation.widths(bound.setting), -1)
        return [_Reading(family, y, sets) for family, y in zip(observation.parts(), pieces, strict=True)]
    return []


@torch.no_grad()
def scale_wide_prior(layer: BellmanFilterLayer, bound: Bound) -> None:
    """Make the wide prior wide in the units of these data and their regressors."""
    located = [r for r in _readings(layer, bound, 1) if r.family.signal_variance() is not None]
    if located:
        change, square = max(float(r.change.max()) for r in located), max(float(r.square.max()) for r in located)
        layer.wide_sd.fill_(min(max(1e3 * change, 1e2 * square**0.5), 3e5 * change))
    for part in layer.transition.modules():
        if isinstance(part, Regression) and bound.y.numel():
            sizes = torch.stack([bound.setting.call.inputs[name].abs().amax().double() for name in part.regressors])
            part.regressor_size.copy_(torch.where(sizes > 0, sizes, 1.0))


def candidates(layer: BellmanFilterLayer, bound: Bound, sets: int) -> Iterator[None]:
    """Moves the layer to one set of starting values after another."""
    readings = _readings(layer, bound, sets)
    if not readings:
        return
    change = torch.cat([reading.change for reading in readings], 1).mean(1, keepdim=True)
    for share in SHARES:
        with torch.no_grad():
            for reading in readings:
                _start_family(layer, reading, share)
            for part in layer.transition.modules():
                _start_noise(part, share * change)
        yield


def _start_family(layer: BellmanFilterLayer, reading: _Reading, share: float) -> None:
    family, transition = reading.family, layer.transition
    _assign(_learned(family, "cov"), (1 - share) * reading.change**2 / 2)
    _assign(_learned(family, "scale"), reading.change / 2)
    _assign(_learned(family, "intercept"), reading.level)
    if family.source("intercept") is not None or family.source("design") is not None:
        return
    _assign(_learned(layer.initial, "mean"), reading.level)
    matrix = transition.source("matrix") if isinstance(transition, LinearTransition) else None
    if isinstance(matrix, Value) and matrix.start.numel() == 1:
        _assign(_learned(transition, "intercept"), reading.level * (1 - matrix().reshape(-1, 1)))


def _start_noise(part: object, sd: Tensor) -> None:
    if isinstance(part, Factors) and (loadings := _learned(part, "loadings")) is not None:
        unit = loadings.start.to(sd) / loadings.start.abs().max().clamp(min=1e-30)
        loadings.assign((2 * sd[..., None] * unit).reshape(loadings.raw.shape))
    for name in part.quantities if isinstance(part, Quantities) else ():
        value = _learned(part, name)
        if value is None or not isinstance(value.constraint, Deviation):
            continue
        # What accumulates, or comes on top of a level, starts smaller.
        guess = sd / 10 if name == "slope_sd" or isinstance(part, Seasonal | Fourier) else sd
        guess = guess / (10 * part.regressor_size) if isinstance(part, Regression) else guess
        _assign(value, guess**2 if isinstance(value.constraint, Covariance) else guess)
