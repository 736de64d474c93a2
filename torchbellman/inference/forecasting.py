"""Draws from the model, and forecasts."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.inference import whole_series
from torchbellman.inference.arguments import checked_inputs
from torchbellman.inference.binding import Bound, Model
from torchbellman.inference.sampling import check_size
from torchbellman.maths.linalg import diagonal, matvec, sandwich, square_root
from torchbellman.maths.timeline import split_in_time
from torchbellman.models.bound.custom_density import observation_shape
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import CLOCK_LAG, AbsentInputError, Call, GivenInputs
from torchbellman.models.densities.distributions import draw_gaussian
from torchbellman.models.families.family import Family
from torchbellman.models.families.observation import Law
from torchbellman.results import Forecast, Simulation

# A fit with fewer values than this to spare has parameters too rough to be taken as known.
_ENOUGH = 40


@torch.no_grad()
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


@torch.no_grad()
def draw_y(law: Law, states: Tensor) -> tuple[Tensor, Tensor]:
    """A draw of y for each state, and its conditional mean where the law has one."""
    distribution = law(states)
    shape = (*states.shape[:-1], observation_shape(distribution, states).numel())
    y = distribution.sample().reshape(shape).to(states.dtype)
    try:
        mean = distribution.mean.reshape(shape).to(states.dtype)
    except NotImplementedError:
        return y, y
    return y, torch.where(mean.isnan(), y, mean)


def simulate(model: Model, call: Call, dynamics: Dynamics, mean: Tensor, cov: Tensor) -> Simulation:
    states = draw_states(dynamics, mean.expand(call.batch, 1, -1), cov, call.steps)
    y = draw_y(model.observation.law(model.for_observation(call, mean)), states)[0].to(call.dtype)
    if not y.isfinite().all():
        raise ValueError(
            "the simulated data overflow: the state is explosive, or starts from a wide prior; "
            "give the layer an InitialState, or pass `state`"
        )
    return Simulation(y, states.to(call.dtype))


def _future_call(bound: Bound, steps: int, future_inputs: GivenInputs | None) -> Call:
    past, lengths = bound.call, bound.problem.lengths
    call = replace(past, steps=steps, inputs={})
    # An input with a time axis of one holds for all time, unless the past is one step long.
    lasting = {key: value for key, value in past.inputs.items() if value.shape[1] == 1 < past.steps}
    future = checked_inputs(future_inputs, call, None, "future_inputs")
    ends = torch.full((1,), past.steps, device=past.device) if lengths is None else lengths
    if CLOCK_LAG in past.inputs and past.steps:  # Unless told, the clock stays as it is.
        lag = past.inputs[CLOCK_LAG].flatten(1).expand(past.batch, past.steps)
        lasting[CLOCK_LAG] = lag.gather(1, (ends - 1).clamp(min=0).expand(past.batch)[:, None])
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


def _allowance(bound: Bound) -> Tensor | None:
    """For each series, Student's t's variance over the normal's, if its fit was short of data."""
    spare = bound.model.record.spare
    if min(spare, default=_ENOUGH) >= _ENOUGH:
        return None
    count = torch.tensor(spare).to(bound.y).clamp(min=3)
    count = count if len(spare) == 1 else bound.call.for_batch(count, "the layer")
    return torch.where(count < _ENOUGH, count / (count - 2), 1.0)[:, None, None]


def forecast(
    bound: Bound, steps: int, future_inputs: GivenInputs | None, draws: int, limit: int, method: str
) -> Forecast:
    model, problem = bound.model, bound.problem
    width = problem.dynamics.size + bound.y.shape[2]
    check_size(
        limit,
        draws=max(draws, problem.dynamics.size),
        series=problem.batch,
        steps=steps,
        columns=width,
    )
    call = _future_call(bound, steps, future_inputs)
    try:
        dynamics, law = (
            model.transition.bind(call, problem.dynamics.size),
            model.observation.law(call),
        )
    except AbsentInputError as error:
        raise ValueError(f"future_{error}") from None
    start = mean, cov = whole_series.last_moments(bound, method)
    means, covs = [], []
    for step in split_in_time(dynamics, [1] * steps):
        linear = step.linearise(mean)
        mean, cov = linear.mean, linear.cov_from(cov)
        means.append(mean)
        covs.append(cov)
    mean, cov = torch.cat(means, 1), torch.cat(covs, 1)
    states = draw_states(dynamics, start[0].expand(draws, -1, -1, -1), start[1], steps)
    allowance = _allowance(bound)
    if allowance is not None:
        states, cov = states.lerp(mean.detach(), 1 - allowance.sqrt()), cov * allowance[..., None]
    paths, conditional = draw_y(law, states)
    widened = isinstance(model.observation, Family) and model.observation.is_located
    if allowance is not None and widened:
        paths = paths.lerp(conditional, 1 - allowance.sqrt())
    expected, sd = None, None
    if isinstance(dynamics, LinearDynamics) and isinstance(problem.likelihood, GaussianLikelihood):
        ahead = model.observation.bind(paths.new_zeros(paths.shape[1:]), call)
        assert isinstance(ahead, GaussianLikelihood)
        expected = ahead.intercept + matvec(ahead.design, mean)
        noise = ahead.cov if allowance is None else ahead.cov * allowance[..., None]
        sd = diagonal(sandwich(ahead.design, cov) + noise).clamp(min=0).sqrt().to(call.dtype)
    elif isinstance(dynamics, LinearDynamics):
        expected = model.observation.expected_y(call, mean, cov)
    expected = conditional.mean(0) if expected is None else expected
    mean, cov = [moment.to(call.dtype) for moment in bound.states_from(mean, cov)]
    return Forecast(mean, cov, expected.to(call.dtype), paths.to(call.dtype), sd)
