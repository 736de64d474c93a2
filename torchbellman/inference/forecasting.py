"""Draws from the model, and forecasts."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.inference import whole_series
from torchbellman.inference.arguments import checked_inputs
from torchbellman.inference.binding import Bound, Model
from torchbellman.inference.counting import Counts
from torchbellman.inference.sampling import check_size
from torchbellman.maths.derivatives import refuse_derivative
from torchbellman.maths.linalg import diagonal, matvec, sandwich, square_root
from torchbellman.maths.timeline import split_in_time
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.custom_density import observation_shape
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import (
    CLOCK_LAG,
    GAP,
    STEP_SECONDS,
    AbsentInputError,
    Call,
    GivenInputs,
)
from torchbellman.models.densities.distributions import draw_gaussian, unchecked
from torchbellman.models.densities.formulas import FISHER, FORMULAS
from torchbellman.models.families.family import Family
from torchbellman.models.families.observation import Law, Observation
from torchbellman.results import Forecast, Simulation

# Up to this mean, summing a count's chances takes less than drawing it.
_MODEST = 200.0


class Request(NamedTuple):
    """What a forecast is asked for. `limit` is the most values that it may hold."""

    steps: int
    future_inputs: GivenInputs | None
    draws: int
    limit: int
    method: str
    differentiable: bool = False


def draw_states(dynamics: Dynamics, mean: Tensor, cov: Tensor, steps: int) -> Tensor:
    """Paths (..., batch, steps, states) from initial moments whose `mean` has that shape."""
    state, path = draw_gaussian(mean, cov), []
    if isinstance(dynamics, LinearDynamics):
        shocks = torch.randn(
            *mean.shape[:-2], steps, dynamics.size, dtype=mean.dtype, device=mean.device
        )
        shocks = dynamics.intercept + matvec(square_root(dynamics.noise), shocks)
        for matrix, shock in zip(
            split_in_time(dynamics.matrix, [1] * steps), shocks.split(1, -2), strict=True
        ):
            state = matvec(matrix, state) + shock
            path.append(state)
    else:
        for step in split_in_time(dynamics, [1] * steps):
            state = draw_gaussian(*step.moments(state))
            path.append(state)
    return torch.cat(path, -2)


def draw_y(law: Law, states: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor]:
    """A draw of y for each state, and its conditional mean where the law has one."""
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        return _draw_y(law(states), states)


def _draw_y(distribution: Distribution, states: Tensor) -> tuple[Tensor, Tensor]:
    shape = (*states.shape[:-1], observation_shape(distribution, states).numel())
    is_smooth = torch.is_grad_enabled() and distribution.has_rsample
    y = (
        (distribution.rsample() if is_smooth else distribution.sample())
        .reshape(shape)
        .to(states.dtype)
    )
    if torch.is_grad_enabled() and not is_smooth:
        message = (
            f"draws of {type(distribution).__name__} have no gradient; differentiate the "
            "forecast's `states` or its `mean`"
        )
        y = refuse_derivative(y, states[..., :1], message)
    try:
        mean = distribution.mean.reshape(shape).to(states.dtype)
    except NotImplementedError:
        return y, y
    return y, mean if known_true(~mean.isnan()) else torch.where(mean.isnan(), y, mean)


def as_counts(
    family: Observation, call: Call, mean: Tensor, cov: Tensor
) -> tuple[Counts, Tensor] | None:
    """The law of each of y's entries if they are counts, and where its quadrature is quick."""
    if not (isinstance(family, Family) and family.has_gaussian_signals and family.is_count):
        return None
    centre, sd = family.signal_moments(call, mean, cov)
    shapes = family.shape_values(call, centre.shape[-1])
    high = (centre + 2 * sd).clamp(max=50)
    _, *slots = family.arrange(torch.ones_like(centre), centre.shape[-1], *shapes)
    information = FORMULAS[family.formula].terms(high, 1.0 + 0 * high, *[*slots, 0.0, 0.0][:2])[
        FISHER
    ]
    largest = unchecked(lambda: family.distribution(high, *shapes)).mean

    def cases(value: Tensor) -> Tensor:
        return value.reshape(1, 1) if value.numel() == 1 else value.expand_as(centre).reshape(-1, 1)

    parts = [
        part.expand_as(centre).reshape(-1, 1)
        for part in (torch.ones_like(sd), centre, sd, information)
    ]
    counts = Counts(
        family.distribution,
        parts[0],
        parts[1],
        parts[2],
        parts[3],
        [*map(cases, shapes)],
        family.is_unbounded,
    )
    return counts, (largest < _MODEST).flatten()


def simulate(model: Model, call: Call, dynamics: Dynamics, mean: Tensor, cov: Tensor) -> Simulation:
    states = draw_states(dynamics, mean.expand(call.batch, 1, -1), cov, call.steps)
    y = draw_y(model.observation.law(model.for_observation(call, mean)), states)[0].to(call.dtype)
    return Simulation(without_overflow(y), states.to(call.dtype))


def without_overflow(y: Tensor) -> Tensor:
    if not y.isfinite().all():
        raise ValueError(
            "the simulated data overflow: the state is explosive, or starts from a wide prior; "
            "give the layer an InitialState, or pass `state`"
        )
    return y


def future_call(bound: Bound, steps: int, future_inputs: GivenInputs | None) -> Call:
    past, lengths = bound.call, bound.problem.lengths
    call = replace(past, steps=steps, inputs={})
    # An input with a time axis of one holds for all time, unless the past is one step long.
    lasting = {key: value for key, value in past.inputs.items() if value.shape[1] == 1 < past.steps}
    future = checked_inputs(future_inputs, call, None, "future_inputs")
    if past.has_times and GAP not in future:
        raise ValueError("future_times: expected them, since the past has `times`")
    if STEP_SECONDS in past.inputs:
        lasting[STEP_SECONDS] = past.inputs[STEP_SECONDS]
    ends = torch.full((1,), past.steps, device=past.device) if lengths is None else lengths
    if CLOCK_LAG in past.inputs and past.steps:  # Unless told, the clock stays as it is.
        lag = past.inputs[CLOCK_LAG].flatten(1).expand(past.batch, past.steps)
        lasting[CLOCK_LAG] = lag.gather(1, (ends - 1).clamp(min=0).expand(past.batch)[:, None])
    for key, value in bound.model.observation.future_defaults().items():
        lasting.setdefault(key, call.zeros() + value)
    call.inputs = lasting | future
    call.horizon = ends[:, None] + torch.arange(steps, device=past.device)
    call.history = lasting | {
        key: _append(past.inputs[key], value, ends, past.steps, steps, key)
        for key, value in future.items()
        if key in past.inputs
    }
    return call


def _append(
    past: Tensor, future: Tensor, ends: Tensor, before: int, after: int, key: str
) -> Tensor:
    """The future placed right after each series' own end."""
    if past.shape[2:] != future.shape[2:]:
        raise ValueError(
            f"future_inputs[{key!r}]: expected entries of shape {tuple(past.shape[2:])}, as in "
            f"the past, got {tuple(future.shape[2:])}"
        )
    batch, entry = max(len(past), len(future), len(ends)), past.shape[2:]
    both = torch.cat([past.expand(batch, before, *entry), future.expand(batch, after, *entry)], 1)
    times = torch.arange(before + after, device=past.device)
    index = torch.where(
        times < ends[:, None], times, (times - ends[:, None] + before).clamp(max=len(times) - 1)
    )
    return both[torch.arange(batch, device=past.device)[:, None], index]


def over_draws(
    model: Model,
    offsets: Tensor | None,
    bound_to: Callable[[Model], Bound],
    request: Request,
    last: tuple[Tensor, Tensor] | None = None,
) -> Forecast:
    """The mixture over a fit's draws of the parameters, if the model still has those parameters."""
    if offsets is None or offsets.shape[1] != sum(
        parameter.numel() for parameter in model.parameters()
    ):
        return forecast(bound_to(model), request, last)
    kinds, counts = offsets[: request.draws].unique(dim=0, return_counts=True)
    ends, shares = counts.cumsum(0) * request.draws // counts.sum(), counts / counts.sum().double()
    parts: list[Forecast] = []
    for kind, size in zip(kinds, ends.diff(prepend=0 * ends[:1]).tolist(), strict=True):
        bound = bound_to(model.shifted(kind))
        check_request(bound, request)
        # A draw under which a series is lost gives it the filter's forecast.
        quiet = replace(bound, model=bound.model._replace(on_failure="ignore")) if parts else bound
        parts.append(forecast(quiet, request._replace(draws=size)))

    def average(values: Iterable[Tensor]) -> Tensor:
        return torch.stack(
            [v * share for v, share in zip(values, shares.tolist(), strict=True)]
        ).sum(0)

    state, mean = average(p.state_mean for p in parts), average(p.mean for p in parts)
    gaps = [part.state_mean - state for part in parts]
    cov = average(
        p.state_cov + g[..., None] * g[..., None, :] for p, g in zip(parts, gaps, strict=True)
    )
    sds = [(p.gaussian_sd, p.mean) for p in parts if p.gaussian_sd is not None]
    sd = average(sd**2 + (centre - mean) ** 2 for sd, centre in sds).sqrt() if sds else None
    paths = torch.cat([part.paths for part in parts])
    order = torch.randperm(len(paths), device=paths.device)
    states = [part.states for part in parts if part.states is not None]
    return Forecast(
        state, cov, mean, paths[order], sd, torch.cat(states)[order] if states else None
    )


def check_request(bound: Bound, request: Request) -> None:
    size = bound.problem.dynamics.size
    sizes: Any = {"series": bound.problem.batch, "steps": request.steps}
    check_size(
        request.limit, draws=max(request.draws, size), **sizes, columns=size + bound.y.shape[2]
    )


def moments_ahead(
    dynamics: Dynamics, mean: Tensor, cov: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    means, covs = [], []
    for step in split_in_time(dynamics, [1] * steps):
        linear = step.linearise(mean)
        mean, cov = linear.mean, linear.cov_from(cov)
        means.append(mean)
        covs.append(cov)
    return torch.cat(means, 1), torch.cat(covs, 1)


def forecast(bound: Bound, request: Request, last: tuple[Tensor, Tensor] | None = None) -> Forecast:
    """`last` spares the search for the moments of the last state."""
    check_request(bound, request)
    call = future_call(bound, request.steps, request.future_inputs)
    try:
        dynamics = bound.model.transition.bind(call, bound.problem.dynamics.size)
        law = bound.model.observation.law(call)
    except AbsentInputError as error:
        raise ValueError(f"future_{error}") from None
    start = last or whole_series.last_moments(bound, request.method)
    return from_dynamics(bound, request, call, dynamics, law, start)


def from_dynamics(
    bound: Bound,
    request: Request,
    call: Call,
    dynamics: Dynamics,
    law: Law,
    start: tuple[Tensor, Tensor],
) -> Forecast:
    """For the steps of this `call`, whose states move so from the moments `start`."""
    steps, _, draws, _, _, differentiable = request
    model, problem = bound.model, bound.problem
    mean, cov = moments_ahead(dynamics, *start, steps)
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        states = draw_states(dynamics, start[0].expand(draws, -1, -1, -1), start[1], steps)
    paths, conditional = draw_y(law, states, differentiable)
    expected, sd = None, None
    if isinstance(dynamics, LinearDynamics) and isinstance(problem.likelihood, GaussianLikelihood):
        ahead = model.observation.bind(paths.new_zeros(paths.shape[1:]), call)
        assert isinstance(ahead, GaussianLikelihood)
        expected = ahead.intercept + matvec(ahead.design, mean)
        sd = diagonal(sandwich(ahead.design, cov) + ahead.cov).clamp(min=0).sqrt().to(call.dtype)
    elif isinstance(dynamics, LinearDynamics):
        expected = model.observation.expected_y(call, mean, cov)
    expected = conditional.mean(0) if expected is None else expected
    mean, cov = [moment.to(call.dtype) for moment in bound.states_from(mean, cov)]
    kept = bound.states_from(states)[0].to(call.dtype) if differentiable else None
    return Forecast(mean, cov, expected.to(call.dtype), paths.to(call.dtype), sd, kept)
