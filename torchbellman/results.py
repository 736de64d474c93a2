"""What the layer returns. If y had no batch axis, nothing here has one."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchbellman.maths.blocks import Blocks
from torchbellman.maths.checks import whole_number
from torchbellman.maths.covariances import Covariances, dense, draw, variances
from torchbellman.maths.devices import has_float64, send
from torchbellman.maths.instants import instants_of
from torchbellman.maths.torch_internals import register_dataclass, register_named_tuple

Result = TypeVar("Result")
_DRAWN = ("paths", "weights", "states")


class FilterState(NamedTuple):
    """The filtered moments after the last step, to carry on from.

    They are float64 whatever the other results are, so that chunks lose no precision.

    Attributes:
        mean: (batch, states).
        cov: (batch, states, states).
    """

    mean: Tensor
    cov: Tensor

    def detach(self) -> "FilterState":
        """The same values without their history, for truncated backpropagation."""
        return _map(self, lambda _, value: value.detach())

    @property
    def time(self) -> Tensor | None:
        """After a call with `times`, each series' last one, (batch). Dates are epoch seconds."""
        instant = getattr(self, "instant", None)
        return None if instant is None else instant.sum(-1)

    def at(self, time: ArrayLike | Tensor) -> "FilterState":
        """The same moments as those of this time, for a call with `times` to carry on from."""
        return at_instant(self, instants_of(time, "time", self.mean.device))


class TimedState(FilterState):
    """A state that can hold more than its moments, such as the `instant` that they are for."""

    instant: Tensor | None = None


def at_instant(state: FilterState, instant: Tensor | None) -> FilterState:
    if instant is None:
        return state
    timed = _map(state, lambda _, value: value) if isinstance(state, TimedState) else None
    timed = timed or TimedState(state.mean, state.cov)
    timed.instant = instant
    return timed


class DiffuseState(TimedState):
    """A state that the data have not yet pinned down, with the exact form of it in `parts`.

    Without them, `mean` and `cov` are the same state under the wide prior.
    """

    parts: tuple[Tensor, ...] = ()


def diffuse_state(mean: Tensor, cov: Tensor, *parts: Tensor) -> DiffuseState:
    state = DiffuseState(mean, cov)
    state.parts = parts
    return state


class SwitchingState(TimedState):
    """A state with regimes. `mean` and `cov` sum up the mixture that `parts` hold."""

    parts: tuple[Tensor, ...] = ()


class RoundedState(TimedState):
    """A state on a device without float64. The layer carries on from `exact`, on the CPU."""

    exact: FilterState | None = None


class BlockState(TimedState):
    """A state whose covariance is zero outside its `blocks`, whatever its gradient or device."""

    blocks: Blocks | None = None


def _rounded_state(mean: Tensor, cov: Tensor, exact: FilterState | None) -> RoundedState:
    state = RoundedState(mean, cov)
    state.exact = exact
    return state


@dataclass
class FilterResult:
    """The filter's output. In the padding, moments stay at their last values.

    Attributes:
        mean: The state at t given y up to t, (batch, time, states).
        cov: Its covariance, (batch, time, states, states).
        predicted_mean: The state at t given y up to t - 1.
        predicted_cov: Its covariance.
        step_log_likelihood: The log density of y at t given y up to t - 1, (batch, time).
        converged: Whether the update at t converged, (batch, time).
        log_likelihood: The sum over time, (batch).
        state: The moments after each series' last step.
        observed: The number of observed values, (batch).
        failed: Whether a step was skipped because it failed, (batch). Such a series passes
            no gradient.
        engine: The engine that ran.
    """

    mean: Tensor
    cov: Tensor
    predicted_mean: Tensor
    predicted_cov: Tensor
    step_log_likelihood: Tensor
    converged: Tensor
    log_likelihood: Tensor
    state: FilterState
    observed: Tensor
    failed: Tensor
    engine: str

    @property
    def variance(self) -> Tensor:
        """The diagonal of `cov`. For a wide state it spares building that."""
        return variances(_stored(self, "cov"))

    @property
    def predicted_variance(self) -> Tensor:
        """Likewise of `predicted_cov`."""
        return variances(_stored(self, "predicted_cov"))

    def rsample(self, draws: int = 1) -> Tensor:
        """States from each step's filtered law, with gradients: (draws, batch, time, states).

        The steps are drawn independently. For whole paths, use the smoother's.
        """
        return draw(whole_number(draws, "draws", 1), self.mean, _stored(self, "cov"))


@dataclass
class SmootherResult:
    """The state given all of y.

    Attributes:
        mean: (batch, time, states).
        cov: (batch, time, states, states).
        lag_cov: Entry t is Cov(x_t, x_{t-1}); the first pairs with the initial state.
        filtered: The filter's run that was smoothed.
    """

    mean: Tensor
    cov: Tensor
    lag_cov: Tensor
    filtered: FilterResult

    @property
    def variance(self) -> Tensor:
        """The diagonal of `cov`. For a wide state it spares building that."""
        return variances(_stored(self, "cov"))

    def rsample(self, draws: int = 1) -> Tensor:
        """Whole paths from the smoothed law, with gradients: (draws, batch, time, states)."""
        covs = _stored(self, "cov"), _stored(self, "lag_cov")
        return draw(whole_number(draws, "draws", 1), self.mean, *covs)


@dataclass
class SwitchingResult(FilterResult):
    """A `FilterResult` with regimes. Its moments are those of the mixture over them.

    Attributes:
        probabilities: The chance of each regime at t given y up to t, (batch, time, regimes).
        predicted_probabilities: The same given y up to t - 1.
    """

    probabilities: Tensor
    predicted_probabilities: Tensor


@dataclass
class SwitchingSmootherResult(SmootherResult):
    """A `SmootherResult` with regimes. Its moments are those of the mixture over them.

    Attributes:
        probabilities: The chance of each regime given all of y, (batch, time, regimes).
        regimes: The likeliest path of regimes as a whole, (batch, time).
    """

    filtered: SwitchingResult
    probabilities: Tensor
    regimes: Tensor


class _Dense:
    """A field that may hold `Compact` covariances, and reads as a tensor."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __set__(self, result: Any, value: Covariances) -> None:
        vars(result)[self.name] = value

    def __get__(self, result: Any, _: type) -> Any:
        return self if result is None else dense(vars(result)[self.name])


class CompactFilterResult(FilterResult):
    """Its covariances are built when they are first read."""

    cov: Any = _Dense()
    predicted_cov: Any = _Dense()


class CompactSmootherResult(SmootherResult):
    """Its covariances are built when they are first read."""

    cov: Any = _Dense()
    lag_cov: Any = _Dense()


def _stored(result: Any, name: str) -> Covariances:
    is_compact = isinstance(result, (CompactFilterResult, CompactSmootherResult))
    return vars(result)[name] if is_compact else getattr(result, name)


@dataclass
class JointMode:
    """The most likely path of the state given all of y, and the Gaussian around it.

    Attributes:
        mean: The mode, (batch, time, states).
        cov: The marginal covariances of Laplace's approximation.
        lag_cov: Entry t is Cov(x_t, x_{t-1}) under it.
        log_likelihood: Laplace's approximation, (batch).
        converged: Whether the search converged, (batch).
    """

    mean: Tensor
    cov: Tensor
    lag_cov: Tensor
    log_likelihood: Tensor
    converged: Tensor


@dataclass
class PosteriorSample:
    """Paths drawn around the joint mode, with the weights that make them exact.

    Attributes:
        paths: (draws, batch, time, states).
        weights: Importance weights that sum to one over the draws, (draws, batch).
        log_likelihood: The importance sampling estimate, (batch).
        standard_error: Its Monte Carlo error; too low if the effective sample size is small.
        effective_sample_size: How many exact draws these are worth, (batch).
    """

    paths: Tensor
    weights: Tensor
    log_likelihood: Tensor
    standard_error: Tensor
    effective_sample_size: Tensor


class Simulation(NamedTuple):
    """Draws from the model.

    Attributes:
        y: (batch, time, columns).
        states: (batch, time, states).
    """

    y: Tensor
    states: Tensor


class SwitchingSimulation(NamedTuple):
    """A `Simulation` with the `regimes` behind it, (batch, time)."""

    y: Tensor
    states: Tensor
    regimes: Tensor


@dataclass
class Forecast:
    """The law of the steps after each series' last, given all of y.

    Attributes:
        state_mean: (batch, horizon, states).
        state_cov: (batch, horizon, states, states).
        mean: The mean of y, (batch, horizon, columns).
        paths: Joint draws of y, (draws, batch, horizon, columns).
        gaussian_sd: The standard deviation of y, if the model is linear and Gaussian.
        states: The draws of the state behind `paths`, if the forecast is `differentiable`.
    """

    state_mean: Tensor
    state_cov: Tensor
    mean: Tensor
    paths: Tensor
    gaussian_sd: Tensor | None
    states: Tensor | None = None

    def quantile(self, probability: float) -> Tensor:
        """A quantile of y, shaped like `mean`: exact if Gaussian, and otherwise from `paths`."""
        if not 0 < probability < 1:
            raise ValueError(f"probability: expected a number between 0 and 1, got {probability}")
        if self.gaussian_sd is not None:
            normal = torch.special.ndtri(torch.tensor(probability, dtype=torch.float64)).item()
            return self.mean + normal * self.gaussian_sd
        rank = min(max(round(probability * (len(self.paths) + 1)), 1), len(self.paths))
        return self.paths.kthvalue(rank, 0).values

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The central interval that holds y with this probability, or more if y is discrete."""
        if not 0 < level < 1:
            raise ValueError(f"level: expected a number between 0 and 1, got {level}")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)


@dataclass(kw_only=True)
class SwitchingForecast(Forecast):
    """A `Forecast` with regimes. Its quantiles always come from `paths`.

    Attributes:
        probabilities: The chance of each regime, (batch, horizon, regimes).
        regimes: The draws of the regime behind `paths`, (draws, batch, horizon).
    """

    probabilities: Tensor
    regimes: Tensor


def _map(result: Any, function: Callable[[str, Tensor], Tensor], name: str = "") -> Any:
    if isinstance(result, Tensor):
        return function(name, result)
    if isinstance(result, FilterState):
        state = type(result)(function(name, result.mean), function(name, result.cov))
        for key in ("instant", "parts", "exact", "blocks"):
            if (part := getattr(result, key, None)) is not None:
                setattr(state, key, part if key == "blocks" else _map(part, function, name))
        return state
    return _map_parts(result, lambda part, key: _map(part, function, key))


def _map_parts(result: Any, function: Callable[[Any, str], Any]) -> Any:
    if type(result) is tuple:
        return tuple(function(part, "") for part in result)
    if isinstance(result, (Simulation, SwitchingSimulation)):
        return type(result)(*map(function, result, result._fields))
    if is_dataclass(result) and not isinstance(result, type):
        parts = [(name, part) for name, part in vars(result).items() if name != "dense"]
        return type(result)(**{name: function(part, name) for name, part in parts})
    return result


def sent(result: Any, device: torch.device) -> Any:
    """A result that was computed on the CPU, on the user's device."""
    if isinstance(result, Tensor):
        return send(result, device)
    if isinstance(result, FilterState) and not has_float64(device):
        rounded = _rounded_state(send(result.mean, device), send(result.cov, device), result)
        return at_instant(rounded, getattr(result, "instant", None))
    return _map_parts(result, lambda part, _: sent(part, device))


def without_batch(result: Result) -> Result:
    """The result for a batch of one, without that axis. Draws come before it."""
    drawn = (*_DRAWN, "regimes") if isinstance(result, Forecast) else _DRAWN
    return _map(result, lambda name, value: value.squeeze(int(name in drawn)))


def convert(result: Result, dtype: torch.dtype) -> Result:
    return _map(result, lambda _, value: value.to(dtype) if value.is_floating_point() else value)


for _kind in (
    *(FilterResult, CompactFilterResult, SwitchingResult),
    *(SmootherResult, CompactSmootherResult, SwitchingSmootherResult),
):
    _labels = [field.name for field in fields(_kind) if field.type is str]
    _parts = [field.name for field in fields(_kind) if field.type is not str]
    register_dataclass(_kind, f"torchbellman.{_kind.__name__}", _parts, _labels)
register_named_tuple(FilterState, "torchbellman.FilterState")
