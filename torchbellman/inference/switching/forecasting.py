"""Draws from a model with regimes, and its forecasts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchbellman.engines import bellman
from torchbellman.engines.problem import Keep, Trace
from torchbellman.engines.switching import mixing
from torchbellman.engines.switching.mixing import Given, Histories, Mixture, Moments
from torchbellman.engines.switching.problem import by_name, for_each_series, mixture_in
from torchbellman.inference import forecasting
from torchbellman.inference.forecasting import Request, draw_y
from torchbellman.inference.sampling import check_size
from torchbellman.inference.switching.binding import (
    SwitchingBound,
    SwitchingModel,
    forgets,
    links_of,
    log_moves_of,
    moves_of,
    start_of,
    states_of,
)
from torchbellman.inference.switching.filtering import Filtered, last_mixture, run_filter
from torchbellman.maths.linalg import matvec, select, square_root
from torchbellman.maths.timeline import split_in_time
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import AbsentInputError, Call
from torchbellman.models.families.observation import Law
from torchbellman.results import SwitchingForecast, SwitchingSimulation


def _draw_index(chances: Tensor) -> Tensor:
    sums = chances.cumsum(-1)
    return (sums[..., :-1] <= torch.rand_like(sums[..., :1]) * sums[..., -1:]).sum(-1)


def _chosen(index: Tensor, options: Sequence[Tensor]) -> Tensor:
    """For each entry of `index`, the vector of that option."""
    found = options[0]
    for number, option in enumerate(options[1:], 1):
        found = torch.where((index == number)[..., None], option, found)
    return found


def _draw_one_of(index: Tensor, options: Sequence[Moments]) -> Tensor:
    like = options[0][0]
    noise = torch.randn(*index.shape, like.shape[-1], dtype=like.dtype, device=like.device)
    return _chosen(index, [mean + matvec(square_root(cov), noise) for mean, cov in options])


def draw_from(mixture: Mixture, regimes: int, *leading: int) -> tuple[Tensor, Tensor]:
    """Regimes and states, with these axes before (batch, time)."""
    chances = mixture.log_chances.exp()
    history = _draw_index(chances.expand(*leading, *chances.shape))
    return history % regimes, _draw_one_of(history, mixture.moments)


def _step_by_step(
    moves: Tensor, dynamics: list[Dynamics], steps: int
) -> Iterator[tuple[Tensor, list[Dynamics]]]:
    return zip(split_in_time(moves, [1] * steps), split_in_time(dynamics, [1] * steps), strict=True)


def _draw_paths(
    dynamics: list[Dynamics], moves: Tensor, regime: Tensor, state: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Of regimes and states, from those before the first step."""
    regimes, states = [], []
    for now, moving in _step_by_step(moves, dynamics, steps):
        regime = _draw_index(_chosen(regime, now.unbind(-2)))
        state = _draw_one_of(regime, [own.moments(state) for own in moving])
        regimes.append(regime)
        states.append(state)
    return torch.cat(regimes, -1), torch.cat(states, -2)


def draw_y_by_regime(laws: list[Law], regimes: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """As `draw_y`. A law is never given another regime's state, at which it might overflow."""
    drawn = [draw_y(law, select(regimes == k, states, 0.0)) for k, law in enumerate(laws)]
    widths = [y.shape[-1] for y, _ in drawn]
    if len(set(widths)) > 1:
        raise ValueError(f"layers: expected all regimes to have the same columns, got {widths}")
    ys, means = zip(*drawn, strict=True)
    return _chosen(regimes, ys), _chosen(regimes, means)


def simulate(model: SwitchingModel, call: Call, state: object, limit: int) -> SwitchingSimulation:
    dynamics, starts = map(list, zip(*states_of(model, call, state), strict=True))
    check_size(limit, series=call.batch, steps=call.steps, states=dynamics[0].size)
    moves = moves_of(model, call)
    first = for_each_series(start_of(model, call, moves, starts, state)[0], call.batch)
    regimes, states = _draw_paths(dynamics, moves, *draw_from(first, len(starts)), call.steps)
    laws = [
        own.observation.law(own.for_observation(call, start.mean))
        for own, start in zip(model.regimes, starts, strict=True)
    ]
    y = forecasting.without_overflow(draw_y_by_regime(laws, regimes, states)[0].to(call.dtype))
    return SwitchingSimulation(y, states.to(call.dtype), regimes)


def _predicting(dynamics: list[Dynamics], regime: int, moments: Moments) -> Trace:
    """A step that has no observation."""
    linear, cov = bellman.predict(dynamics[regime], *moments)
    return Trace(linear.mean, cov, linear.mean, cov, *[torch.zeros_like(cov[..., 0, 0])] * 4)


def _mixtures_ahead(
    model: SwitchingModel, dynamics: list[Dynamics], moves: Tensor, last: Mixture, steps: int
) -> Mixture:
    """With a Gaussian for each regime. For linear transitions its moments are exact."""
    histories, zeros = Histories(links_of(model), 1, "imm"), torch.zeros_like(last.log_chances)
    mixture, found = last.by_regime(histories.regimes), []
    for log_moves, moving in _step_by_step(log_moves_of(histories, moves), dynamics, steps):
        given = Given(log_moves, offsets=zeros, counts=zeros[..., 0].bool())
        mixture = mixing.step(histories, partial(_predicting, moving), mixture, given).predicted
        found.append(by_name(mixture, ""))
    return mixture_in({name: torch.cat([each[name] for each in found], 1) for name in found[0]}, "")


def _exact_mean(
    bound: SwitchingBound, calls: list[Call], dynamics: list[Dynamics], ahead: Mixture
) -> Tensor | None:
    """Of y, if that needs no draws: where it is linear in the state, or the state is Gaussian."""
    total, chances = torch.zeros(()), ahead.log_chances.exp()
    for regime, (own, call, moving) in enumerate(zip(bound.regimes, calls, dynamics, strict=True)):
        is_linear = all(isinstance(each, LinearDynamics) for each in dynamics) and own.is_exact
        if not (is_linear or forgets(moving)):
            return None
        if (mean := own.model.observation.expected_y(call, *ahead.moments[regime])) is None:
            return None
        total = total + chances[..., regime, None] * mean
    return total


def forecast(
    bound: SwitchingBound, request: Request, run: Filtered | None = None
) -> SwitchingForecast:
    """A `run` of the filter on the past is spared, if one is given."""
    model, steps, resolved = bound.model, request.steps, dict[tuple[int, str], Tensor | None]()
    forecasting.check_request(bound.regimes[0], request)
    calls = [
        replace(forecasting.future_call(own, steps, request.future_inputs), resolved=resolved)
        for own in bound.regimes
    ]
    pairs, size = list(zip(model.regimes, calls, strict=True)), bound.problem.first.dynamics.size
    try:
        dynamics = [own.transition.bind(call, size) for own, call in pairs]
        laws = [own.observation.law(call) for own, call in pairs]
        moves = moves_of(model, calls[0])
    except AbsentInputError as error:
        raise ValueError(f"future_{error}") from None
    last = last_mixture(run or run_filter(bound, Keep.MOMENTS))
    ahead = _mixtures_ahead(model, dynamics, moves, last, steps)
    with torch.no_grad():
        first = draw_from(last, len(laws), request.draws)
        regimes, states = _draw_paths(dynamics, moves, *first, steps)
        paths, conditional = draw_y_by_regime(laws, regimes, states)
    mean = _exact_mean(bound, calls, dynamics, ahead)
    parts = *ahead.overall(), conditional.mean(0) if mean is None else mean, paths
    state_mean, state_cov, mean, paths = [part.to(bound.call.dtype) for part in parts]
    chances = ahead.log_chances.exp().to(mean)
    return SwitchingForecast(
        state_mean, state_cov, mean, paths, None, probabilities=chances, regimes=regimes
    )
