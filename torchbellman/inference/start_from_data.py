"""The start of a call that sees whole series: vague, centred on each one, and free of units.

Regressors are made orthogonal to the level and to each other, so that their origins and units
drop out. Fixed coefficients are also computed in those coordinates, where no digits cancel.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Bound, Model, Start, bind, with_start
from torchbellman.maths.linalg import identity, log_det, matmul, matvec, solve
from torchbellman.maths.timeline import after_first_to_last, count_to_end
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import GAP, Call
from torchbellman.models.densities.formulas import LOG_2PI
from torchbellman.models.families.family import BuiltIn, Readings
from torchbellman.models.families.observation import Observation
from torchbellman.models.quantities.sources import Value

# Standard deviations on a log or logit scale: of a level or a season, of an event's effect, and
# of a regressor's typical effect. Wider ones leave an upper tail that no run of zeros removes.
LEVEL_SD, EVENT_SD, REGRESSOR_SD = 3.0, 4.0, 5.0
# A signal in the units of y takes these many times its spread as its unit.
_WIDTH = 30.0
# How much wider a start is that stands in for a flat one.
_FLAT = 1000.0


class DataStart(NamedTuple):
    """A state is `basis` times a centred one, which starts from N(`mean`, (`unit` `root`)^2).

    `log_det` is that of `basis` `root`, and `spanned` says for each signal alone, then for all
    together, whether the states can shift it by a constant.
    """

    mean: Tensor
    root: Tensor
    unit: Tensor
    basis: Tensor | None
    log_det: Tensor
    spanned: Tensor

    def in_the_states(self) -> tuple[Tensor, Tensor]:
        """The mean and root of the model's own states, without an axis of time."""
        mean, root = self.mean, self.unit * self.root
        if self.basis is not None:
            mean, root = matvec(self.basis, mean), self.basis @ root
        return mean[:, 0], root[:, 0]


def _centre_and_spread(readings: Readings) -> tuple[Tensor, Tensor]:
    """Of each series and signal, (batch, 1, signals). An outlier moves neither without bound."""
    values, located = readings.signal - readings.intercept, readings.located
    seen = ~values.isnan()
    count, filled = seen.sum(1, keepdim=True).clamp(min=1), torch.where(seen, values, 0.0)
    median = filled.take_along_dim(values.nanmedian(1, keepdim=True).indices, 1)
    centre = torch.where(located, median, filled.sum(1, keepdim=True) / count)
    gaps = (filled - centre).abs() * seen
    typical = gaps.take_along_dim(
        torch.where(gaps > 0, gaps, math.nan).nanmedian(1, keepdim=True).indices, 1
    )
    square = (gaps.square().sum(1, keepdim=True) / count).minimum(1e6 * typical**2)
    fallback = torch.where(centre != 0, centre**2, 1.0) * located + 1e-300
    return centre, torch.where(square > 0, square, fallback).sqrt()


class _Orthogonal:
    """Gram and Schmidt's process on columns (batch or 1, time or 1, signals), under `weights`."""

    def __init__(self, weights: Tensor, size: int) -> None:
        self.weights, self.eye = weights, identity(size, weights)
        self.done: list[tuple[Tensor, Tensor]] = []

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        return (self.weights * left * right).sum((1, 2), keepdim=True)

    def project(self, column: Tensor) -> tuple[Tensor, Tensor]:
        """What the earlier columns leave of it, and the states that account for the rest."""
        states = torch.zeros_like(self.eye[None, :1])
        for unit, earlier in self.done * 2:  # Twice, since a far origin cancels in the first round.
            share = self.product(unit, column)
            column, states = column - share * unit, states + share * earlier
        return column, states

    def add(self, column: Tensor, state: int | None) -> tuple[Tensor, Tensor]:
        """The column's own part at norm one (zero if it has none), and the states that give it."""
        left, explained = self.project(column)
        size, square = self.product(column, column), self.product(left, left)
        live = square > 1e-24 * size
        scale = torch.where(live, square, torch.where(size > 0, size, 1.0)).rsqrt()
        states = (-explained if state is None else self.eye[state] - explained) * scale
        self.done.append((left * scale * live, states))
        return self.done[-1]


def _coefficient_sd(column: Tensor, residual: Tensor, weights: Tensor, level_sd: Tensor) -> Tensor:
    """For a regressor's `own` part: a constant is a level, and what is mostly one marks events."""
    seen = weights > 0
    column, residual, weights, seen = torch.broadcast_tensors(
        column.detach(), residual, weights, seen
    )
    median = torch.where(seen, column, math.nan).nanmedian(1, keepdim=True).values
    unusual = (weights * (column != median)).sum(1, keepdim=True).amax(2, keepdim=True)
    high, low = [
        side * torch.where(seen, side * residual, -1e30).amax((1, 2), keepdim=True)
        for side in (1, -1)
    ]
    rms = ((weights * residual**2).sum(1, keepdim=True).amax(2, keepdim=True) + 1e-300).sqrt()
    is_event = (unusual > 0) & (unusual < 0.5 + 1e-9)
    size = torch.where(is_event, (high - low).maximum(rms), rms)
    sd = torch.where(unusual == 0, level_sd, torch.where(is_event, EVENT_SD, REGRESSOR_SD))
    return sd / torch.where(rms > 1e-100, size, 1.0)


def _pooled(readings: Readings) -> Readings:
    """All series as one."""
    batch, steps, _ = readings.signal.shape

    def joined(value: Tensor) -> Tensor:
        if value.shape[:2] == (1, 1):
            return value
        return value.expand(batch, steps, *value.shape[2:]).flatten(0, 1)[None]

    return Readings(*map(joined, readings))


def read_start(bound: Bound, pooled: bool = False) -> DataStart | None:
    """`None` if there is nothing to go by. With `pooled`, one start serves all the series."""
    model, problem, call = bound.model, bound.problem, bound.call
    observation, transition, size = model.observation, model.transition, problem.dynamics.size
    if observation.likelihood_kind == "custom" or not isinstance(observation, BuiltIn):
        return None
    readings = observation.readings(bound.y, bound.call)
    seen = ~readings.signal.isnan()
    begun, ending = seen.any(-1).cumsum(1) > 0, count_to_end(seen.any(-1)) > 0
    span = (begun & ending).sum(1).clamp(min=1).to(call.work)[:, None, None]
    if call.has_times:
        is_between = after_first_to_last(seen.any(-1, keepdim=True))
        elapsed = (call.gaps()[..., 0] * is_between).sum(1, keepdim=True).detach()
        span = torch.where(elapsed > 0, elapsed, elapsed.amax().where(elapsed.any(), 1.0))
    if pooled:
        readings, span = _pooled(readings), span.mean(0, keepdim=True)
        seen = ~readings.signal.isnan()
    (centre, spread), located = _centre_and_spread(readings), readings.located
    # Signals are weighed in their own units, and `unit` is what all of them have in common.
    units = torch.where(located, _WIDTH * spread, 1.0)
    unit = units.log().mean(2, keepdim=True).exp()
    relative = torch.ones_like(unit[:1]) if units.shape[2] == 1 else unit / units
    variance = torch.where(located, 0.0, spread**2).mean(2, keepdim=True)
    if known_true(located):
        variance = variance[:1]
    weights = seen.to(call.work) / seen.sum(1, keepdim=True).clamp(min=1)
    weights = weights.sum(1, keepdim=True).round() if readings.design.shape[1] == 1 else weights
    weights = weights[:1] if known_true(weights == weights[:1]) else weights

    columns, roles = (readings.design * relative[..., None]).unbind(-1), transition.roles(size)
    constant = [j for j in roles.fixed if known_true(columns[j] == columns[j][:, :1])]
    process = _Orthogonal(weights, size)
    borrowed = not (roles.levels or constant) and learned_intercept(observation) is not None
    if borrowed:
        process.add(torch.ones_like(weights[:1, :1]) * relative, None)
    root = list((LEVEL_SD * transition.vague_root(call, size)).unbind(-1))
    basis, level_sd = list(process.eye[None, None].unbind(-1)), (LEVEL_SD**2 + variance).sqrt()
    for j in dict.fromkeys(roles.levels + constant + roles.fixed + roles.drifting):
        residual, states = process.add(columns[j], j)
        root[j] = states * _coefficient_sd(columns[j], residual, weights, level_sd)
        basis[j] = states if j in roles.fixed else basis[j]
    for j in roles.slopes:
        root[j] = root[j] * (1 + variance) / span

    def matrix(parts: list[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    mean, full = process.project(centre * relative)[1], matrix(root)
    root_log_det = log_det(full)[:, 0]
    shifts = torch.cat([identity(len(relative[0, 0]), unit), torch.ones_like(relative[0])])
    with torch.no_grad():
        left = [process.project(shift * relative)[0] for shift in shifts]
        spanned = torch.stack([(process.product(v, v) < 1e-16).all() for v in left])
        spanned = spanned & (not borrowed)
    if not roles.fixed:
        return DataStart(mean, full, unit[..., None], None, root_log_det, spanned)
    change = matrix(basis)
    mean, full = solve(change, mean[..., None])[..., 0], solve(change, full)
    return DataStart(mean, full, unit[..., None], change, root_log_det, spanned)


def learned_intercept(observation: Observation) -> Value | None:
    source = observation.source("intercept")
    return source if isinstance(source, Value) and source.raw.requires_grad else None


def starts_from_data(bound: Bound) -> bool:
    linear = isinstance(bound.problem.dynamics, LinearDynamics)
    return (
        linear and bound.start.free is not None and not bound.model.is_wide and bound.y.numel() > 0
    )


def _powers(model: Model, call: Call) -> Tensor:
    """Those at which the fit began EP. A series that is new to a pool begins at one."""
    powers = torch.tensor([*model.record.powers, 1.0], dtype=call.work, device=call.device)
    if len(powers) == 2:
        return powers[0].expand(call.batch)
    return call.for_batch(powers[:-1] if call.rows is None else powers, "EP's power")


def _begun_at(firsts: Tensor, bound: Bound) -> Dynamics:
    """With no gap before those steps, so that earlier times without data change nothing."""
    call = bound.call
    is_first = torch.arange(call.steps, device=call.device) == firsts[:, None]
    inputs = call.inputs | {GAP: call.inputs[GAP] * ~is_first}
    own = replace(call, inputs=inputs, resolved=None)
    return bound.model.transition.bind(own, bound.problem.dynamics.size)


def bind_whole(
    model: Model, data: Arguments, whole_path: bool = True, from_data: DataStart | None = None
) -> Bound:
    """`bind`, with the start placed at each series' first observation and read from its data.

    A `whole_path` method can take a flat start. One that was `found` earlier may be reused.
    """
    bound = bind(model, data)
    if model.record.powers and model.allows("ep_power"):
        bound.problem.power = _powers(model, bound.call)
    problem, start, free = bound.problem, bound.start, bound.start.free
    if free is None or not starts_from_data(bound):
        return bound
    firsts = (~bound.y.isnan()).any(-1).int().argmax(1)
    problem = replace(problem, firsts=None if known_true(firsts == 0) else firsts)
    if problem.firsts is not None and bound.call.has_times:
        problem.dynamics = _begun_at(problem.firsts, bound)
    bound, from_data = replace(bound, problem=problem), from_data or read_start(bound)
    likelihood, call = problem.likelihood, bound.call
    if from_data is None:
        # A discrete law has a link of the log or logit kind. Any other's units are unknown.
        discrete = isinstance(likelihood, DensityLikelihood) and likelihood.is_discrete()
        if discrete and model.start == "auto":
            start = start._replace(root=model.unscaled_root(call, free, logarithmic=True))
        return with_start(bound, start)
    if from_data.basis is not None:
        assert isinstance(likelihood, (GaussianLikelihood, SignalLikelihood))
        likelihood = replace(likelihood, design=matmul(likelihood.design, from_data.basis))
        problem = replace(problem, likelihood=likelihood)
        bound = replace(bound, problem=problem, call=replace(call, basis=from_data.basis))
    is_gaussian = isinstance(likelihood, GaussianLikelihood)
    flat = is_gaussian or (whole_path and model.start == "diffuse")
    located = model.observation.is_located
    width = from_data.unit * (1.0 if not flat else 10.0 if located else _FLAT)
    mean = start.mean + matvec(matmul(free, free.mT), from_data.mean - start.mean)
    start = Start(mean, start.known, free, matmul(from_data.root, free), width)
    if flat:
        # The likelihood is that of a flat prior on the states as the user knows them.
        count = free.sum((1, 2, 3))
        held = free.shape[-2] - free.shape[-1]
        volume = (from_data.log_det - held * math.log(LEVEL_SD)) * (count > 0)
        log_width = count * (width.log().flatten() + LOG_2PI / 2)
        start = start._replace(
            log_volume=volume + (0.0 if is_gaussian else log_width), log_width=log_width
        )
    return with_start(bound, start)
