"""Starting values from the data."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.fitting.time_scales import Pace, power_of_time
from torchbellman.inference.binding import Bound
from torchbellman.inference.start_from_data import read_start, starts_from_data
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.autoregression import least_squares
from torchbellman.maths.linalg import diagonal, matvec, pseudo_inverse
from torchbellman.models.call import Call
from torchbellman.models.components.arma import ARIMA, ARMA
from torchbellman.models.components.by_column import ByColumn
from torchbellman.models.components.component import Component
from torchbellman.models.components.processes import Matern, QuasiPeriodic
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.seasons import Cycle, Fourier, Seasonal, noise_over
from torchbellman.models.components.structural import Structural
from torchbellman.models.components.trends import Trend, WhiteNoise
from torchbellman.models.components.vector_ar import VAR, Factors
from torchbellman.models.densities.formulas import FORMULAS
from torchbellman.models.families.family import Family
from torchbellman.models.families.joint import Joint
from torchbellman.models.families.returns import GaussianVolatility, StudentTVolatility
from torchbellman.models.quantities.constraints import Covariance, Deviation
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.sources import Value
from torchbellman.models.transitions.continuous import ContinuousTransition
from torchbellman.models.transitions.linear import MatrixTransition

# What is tried: the state's noise as a share of a typical change in the signal, the persistence of
# a single state that goes with it, and the reach of a memory in continuous time.
STARTS = ((0.03, 0.98, 0.7), (0.15, 0.9, 0.45), (0.6, 0.6, 0.2))
# A further process starts this much shorter than the one before, or the two would stay alike.
_SHORTER = 5.0
_CENTRED = (ARMA, VAR, Factors, Seasonal, Fourier, Cycle, WhiteNoise, Matern, QuasiPeriodic)
# A signal is far from zero if, over this many values, its mean makes up this share of its square.
_FEWEST, _OF_THE_MEAN = 10, 0.8


def _learned(holder: object, name: str) -> Value | None:
    source = holder.source(name) if isinstance(holder, Quantities) else None
    return (
        source
        if isinstance(source, Value) and source.learned and source.raw.requires_grad
        else None
    )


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

    def __init__(self, family: Family, y: Tensor, call: Call, sets: int) -> None:
        self.family = family
        self.signal = signal = family.readings(y, call).signal
        self.level = self.pooled(signal, sets).nan_to_num()
        self.square = self.pooled(signal**2, sets).nan_to_num()
        spread = self.pooled((signal - self.level[:, None]) ** 2, sets)
        change = self.pooled(signal.diff(dim=1) ** 2, sets)
        if FORMULAS[family.formula].redescending:  # Outliers must not set the scale.
            steps = signal.diff(dim=1) ** 2
            steps = steps if sets == len(y) else steps.flatten(0, 1)[None]
            change = (
                self.pooled(steps.minimum(20 * steps.nanmedian(1, True).values), sets)
                if steps.numel()
                else change
            )
        # Constant or very short series still need some scale.
        for fallback in (spread, 1e-4 * self.square, torch.ones_like(change)):
            change = torch.where(change > 0, change, fallback)
        self.change, self.spread = change.sqrt(), torch.where(spread > 0, spread, change).sqrt()

    @staticmethod
    def pooled(values: Tensor, sets: int) -> Tensor:
        return values.nanmean(1) if sets == len(values) else values.nanmean((0, 1))[None]


def _readings(layer: BellmanFilterLayer, bound: Bound, sets: int) -> list[_Reading]:
    observation, call = layer.observation, replace(bound.call, columns=None)
    if observation.has_decoder:
        return []
    if isinstance(observation, Family):
        return [_Reading(observation, bound.y, bound.call, sets)]
    if isinstance(observation, Joint):
        pieces = bound.y.split(observation.widths(bound.call), -1)
        return [
            _Reading(family, y, call, sets)
            for family, y in zip(observation.parts(), pieces, strict=True)
        ]
    return []


@torch.no_grad()
def scale_wide_prior(layer: BellmanFilterLayer, bound: Bound) -> None:
    """Make the wide prior wide in the units of these data and their regressors."""
    located = [r for r in _readings(layer, bound, 1) if r.family.is_located]
    if located:
        change, square = (
            max(float(r.change.max()) for r in located),
            max(float(r.square.max()) for r in located),
        )
        layer.wide_sd.fill_(min(max(1e3 * change, 1e2 * square**0.5), 3e5 * change))
    for part in layer.transition.modules():
        if isinstance(part, Regression) and bound.y.numel():
            sizes = torch.stack(
                [bound.call.inputs[name].abs().amax().double() for name in part.regressors]
            )
            part.regressor_size.copy_(torch.where(sizes > 0, sizes, 1.0))


@torch.no_grad()
def start_for_filter(bound: Bound, per_series: bool) -> tuple[Tensor, Tensor] | None:
    """The start that these data suggest, as a mean and a root that the layer can keep.

    The layer's own calls are causal, so they cannot read one from the data that they are given.
    """
    found = (
        read_start(bound, not per_series)
        if starts_from_data(bound) and not bound.is_exact
        else None
    )
    if found is None:
        return None
    mean, root = found.in_the_states()
    dtype = bound.model.wide_sd.dtype  # They become buffers beside it.
    return mean.to(dtype), root.to(dtype)


def start_for_regimes(regimes: list[Bound]) -> tuple[Tensor, Tensor] | None:
    """One for all of them and for all series, since it is the start of one state."""
    return next(filter(None, [start_for_filter(own, False) for own in regimes]), None)


def _has_mean_zero(part: Component) -> bool:
    if isinstance(part, ARIMA):
        return not (part.summing or part.has_intercept)
    return isinstance(part, _CENTRED)


def _is_far_from_zero(values: Tensor) -> bool:
    values = values.flatten(0, 1)
    is_far = values.nanmean(0) ** 2 > _OF_THE_MEAN * values.square().nanmean(0)
    return bool((is_far & (values.isfinite().sum(0) >= _FEWEST)).any())


def _have_several_means(values: Tensor) -> bool:
    """Whether two columns' means are further apart than their standard deviations."""
    values = values.flatten(0, 1)
    mean, is_long = values.nanmean(0), values.isfinite().sum(0) >= _FEWEST
    sd = (values - mean).square().nanmean(0).sqrt()
    is_apart = mean[:, None] - mean > sd[:, None].minimum(sd)
    return bool((is_apart & is_long[:, None] & is_long).any())


@torch.no_grad()
def warn_if_meanless(layer: BellmanFilterLayer, bound: Bound) -> None:
    """The fit would stretch the model's noise or its roots to reach the data."""
    family, transition = layer.observation, layer.transition
    if isinstance(family, GaussianVolatility | StudentTVolatility) and _is_far_from_zero(bound.y):
        warnings.warn(
            f"{type(family).__name__} has mean zero, and these data do not: if they are prices, "
            "give it the differences of their logarithms",
            stacklevel=5,
        )
    if family.has_decoder or not (
        isinstance(family, Family) and isinstance(transition, Structural)
    ):
        return
    if not all(map(_has_mean_zero, transition.parts())):
        return
    readings, learned = family.readings(bound.y, bound.call), _learned(family, "intercept")
    left, count = readings.signal - readings.intercept, readings.signal.shape[2]
    advice = f"`intercept={[0.0] * count if count <= 4 else f'[0.0] * {count}'}`"
    if learned is None and _is_far_from_zero(left):
        advice = advice if count > 1 else "`intercept=0.0`"
        warnings.warn(
            "every component has mean zero, and these data do not: add a Level, or give the "
            f"family {advice} to learn",
            stacklevel=5,
        )
    elif learned is not None and learned.ndim == 0 and _have_several_means(left):
        warnings.warn(
            "one intercept is one mean for all columns, and theirs differ: give the family "
            f"{advice} to learn one for each",
            stacklevel=5,
        )


def candidates(layer: BellmanFilterLayer, bound: Bound, sets: int) -> Iterator[None]:
    """Moves the layer to one set of starting values after another."""
    readings = _readings(layer, bound, sets)
    if not readings:
        return
    changes = torch.cat([reading.change for reading in readings], 1)
    is_alone = not any(getattr(r.family, "has_noise", True) for r in readings)
    with torch.no_grad():
        for part in layer.transition.modules():
            if isinstance(part, VAR):
                _set_units(part, changes)
    pace, spreads = Pace.of(bound, sets), torch.cat([reading.spread for reading in readings], 1)
    gap = pace.gap if bound.call.has_times else torch.ones_like(pace.gap)
    for share, persistence, reach in STARTS:
        with torch.no_grad():
            for reading in readings:
                _start_family(reading, share)
            _start_memories(layer, bound, pace.memory(reach))
            # Several states would all start alike, and stay so.
            if bound.problem.dynamics.size == 1 and isinstance(layer.transition, MatrixTransition):
                _start_single_state(layer, readings[0], bound, persistence)
            for part in layer.transition.modules():
                # Without noise in y, the state has all of it.
                sds = (share**0.25 if is_alone else share) * changes
                _start_noise(
                    part, spreads if isinstance(part, Matern | QuasiPeriodic) else sds, gap
                )
            if len(readings) == 1:
                _start_means(layer, readings[0], bound)
            if share == STARTS[-1][0]:
                for part in layer.transition.modules():
                    if isinstance(part, VAR) and len(readings) == 1:
                        _start_var(part, readings[0], bound.start.free is not None)
        yield


def _start_family(reading: _Reading, share: float) -> None:
    family = reading.family
    _assign(_learned(family, "cov"), (1 - share) * reading.change**2 / 2)
    _assign(_learned(family, "scale"), reading.change / 2)
    _assign(_learned(family, "intercept"), reading.level)


def _start_single_state(
    layer: BellmanFilterLayer, reading: _Reading, bound: Bound, persistence: float
) -> None:
    """Put the state where the signal has the level of the data."""
    design, intercept = reading.family.signal_map(replace(bound.call, columns=None))
    slope, level = design[..., 0].mean((0, 1)), reading.level
    gap = (
        level - intercept.mean(1)
        if level.shape[1] == len(slope)
        else torch.zeros_like(level[:, :1])
    )
    centre = ((gap * slope).sum(1, keepdim=True) / slope.square().sum()).nan_to_num(0, 0, 0)
    centre = centre if len(centre) == len(level) else centre.mean(0, keepdim=True)
    _assign(_learned(layer.initial, "mean"), centre)
    _assign(_learned(layer.transition, "matrix"), torch.full_like(centre, persistence))
    matrix, drift = layer.transition.source("matrix"), layer.transition.source("drift")
    if isinstance(matrix, Value):
        _assign(_learned(layer.transition, "intercept"), centre * (1 - matrix().reshape(-1, 1)))
    elif isinstance(drift, Value):
        _assign(_learned(layer.transition, "intercept"), -centre * drift().reshape(-1, 1))


def _start_memories(layer: BellmanFilterLayer, bound: Bound, memory: Tensor) -> None:
    """What says how soon a state forgets, from a length of time (sets, 1) in the call's units."""
    call, shorter = bound.call, 1.0
    for part in layer.transition.modules():
        if isinstance(part, Matern | QuasiPeriodic) and (length := _learned(part, "length")):
            if isinstance(part, QuasiPeriodic):  # Less than a few periods is no pattern.
                guess = memory.maximum(3 * part.length_of("period", call)[:, 0, 0])
            else:
                guess, shorter = memory / shorter, shorter * _SHORTER
            _assign(length, guess / part.length_of("length", call, call.eye(1))[:, 0, 0])
        elif isinstance(part, Trend | Cycle) and call.has_times:
            _assign(_learned(part, "damping"), (-1 / memory).clamp(-600, -1e-15).exp())
        elif isinstance(part, ContinuousTransition) and (drift := _learned(part, "drift")):
            start = drift.start.to(memory)
            if call.has_times and start.any() and type(drift) is Value:
                rates = start / start.abs().max() / memory.reshape(-1, *[1] * start.ndim)
                drift.assign(rates.reshape(drift.raw.shape))


def _set_units(part: VAR, changes: Tensor) -> None:
    """Its coefficients are learned as if all columns had the same units."""
    value = _learned(part, "coefficients")
    if type(value) is Value and value.pattern is not None and changes.shape[1] == part.columns:
        before, units = value(), changes.log().mean(0).exp()
        value.pattern.copy_(units[:, None] / units.repeat(part.order))
        value.assign(before)


def _start_var(part: VAR, reading: _Reading, is_beside_a_level: bool) -> None:
    """By least squares, from which a search among stationary coefficients has not far to go."""
    signal, sets = reading.signal - reading.level[:, None], len(reading.level)
    if is_beside_a_level or signal.shape[2] != part.columns or signal.shape[1] <= part.order:
        return
    coefficients, cov = least_squares(signal / reading.change[:, None], part.order, sets)
    units, sd = reading.change, diagonal(cov).sqrt()
    found = {
        "coefficients": coefficients * units[..., None] / units.repeat(1, part.order)[:, None],
        "sd": sd * units,
        "correlation": cov / (sd[..., None] * sd[:, None]),
    }
    for name, guess in found.items():
        value = _learned(part, name)
        is_alike = type(value) is Value and value.start.shape == guess.shape[1:]
        if value is not None and is_alike and value.constraint.holds(guess, value.ndim).all():
            value.assign(guess.reshape(value.raw.shape))


def _start_means(layer: BellmanFilterLayer, reading: _Reading, bound: Bound) -> None:
    """Least squares for the coefficients that are parameters, and for the level beside them."""
    signal, level = reading.signal, reading.level
    moves = signal.diff(dim=1) if bound.start.free is not None else signal
    for part in layer.transition.modules():
        if isinstance(part, Regression) and (value := _learned(part, "coefficients")) is not None:
            rows = part.loadings_on_states(bound.call).expand(*signal.shape, -1)
            x, seen = rows if moves is signal else rows.diff(dim=1), ~moves.isnan()[..., None]
            x = x.masked_fill(~seen, torch.nan)
            x = (x - x.nanmean(1, keepdim=True)).nan_to_num().reshape(len(level), -1, x.shape[-1])
            size = x.norm(dim=1, keepdim=True).clamp(min=1e-300)
            x, target = x / size, moves.nan_to_num().reshape(len(level), -1)
            found = matvec(pseudo_inverse(x.mT @ x), matvec(x.mT, target)) / size[:, 0]
            value.assign(found.reshape(value.raw.shape))
            effects = matvec(rows, value().reshape(len(level), 1, -1)) + 0 * signal
            level = level - reading.pooled(effects, len(level)).nan_to_num()
            _assign(_learned(reading.family, "intercept"), level)
    for part in layer.transition.modules():
        if isinstance(part, ARIMA) and bound.start.free is None:
            is_taken = reading.family.source("intercept") is not None
            _assign(None if is_taken else _learned(part, "drift"), level)


def _start_noise(part: object, sds: Tensor, gap: Tensor) -> None:
    """`sds` is (sets, signals), and is for a step of this `gap`."""
    sd = sds.mean(1, keepdim=True)
    own = isinstance(part, ByColumn | Factors) and part.columns == sds.shape[1]
    if isinstance(part, Factors) and (loadings := _learned(part, "loadings")) is not None:
        unit = loadings.start.to(sd) / loadings.start.abs().max().clamp(min=1e-30)
        loadings.assign((2 * (sds if own else sd)[..., None] * unit).reshape(loadings.raw.shape))
    for name in part.quantities if isinstance(part, Quantities) else ():
        value = _learned(part, name)
        if value is None or not isinstance(value.constraint, Deviation):
            continue
        # What accumulates, or comes on top of a level, starts smaller.
        guess = sds if own else sd
        guess = guess / 10 if name == "slope_sd" or isinstance(part, Seasonal | Fourier) else guess
        is_variance = isinstance(value.constraint, Covariance)
        if isinstance(part, Cycle) and isinstance(damping := part.source("damping"), Value):
            guess = guess / noise_over(damping().reshape(-1, 1), gap).sqrt()
        else:
            guess = guess * gap ** (power_of_time(part, name) / (2 if is_variance else 1))
        if isinstance(part, Regression):
            guess = guess[..., None] / (10 * part.regressor_size)
            if value.ndim == 2:
                value.assign(guess.expand(-1, *value.start.shape).reshape(value.raw.shape))
                continue
            guess = guess.mean(1)
        _assign(value, guess**2 if is_variance else guess)
