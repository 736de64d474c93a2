"""How the state moves, and where it starts."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn
from torch.distributions import Distribution

from torchbellman.maths.linalg import sandwich
from torchbellman.maths.stationary import stationary_if_any, stationary_moments
from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.constraints import COVARIANCE, FINITE, Covariance, Deviation, Stable
from torchbellman.models.distributions import gaussian_moments, multivariate_normal, unchecked
from torchbellman.models.dynamics import Dynamics, LinearDynamics, NonlinearDynamics
from torchbellman.models.quantities import (
    Fixed,
    Quantities,
    Quantity,
    Value,
    as_square,
    as_vector,
    shape_error,
    stated_size,
)

Origin = tuple[Tensor, Tensor, Tensor | None]


class Roles(NamedTuple):
    """Which states are levels, their slopes, and fixed or drifting coefficients of regressors."""

    levels: list[int]
    slopes: list[int]
    fixed: list[int]
    drifting: list[int]


class Transition(Quantities):
    """Base class of transitions. A subclass writes `forward`.

    `forward(state)` or `forward(state, inputs)` returns the Gaussian law of the next state, as
    a `Normal` or `MultivariateNormal`. The filter linearises its mean. The number of states
    comes from the layer's `InitialState`.

    Example:
        >>> class Logistic(tb.Transition):
        ...     def forward(self, state):
        ...         return torch.distributions.Normal(state + 0.3 * (1 - state.exp()), 0.1)
    """

    def __init__(self) -> None:
        super().__init__()
        self._takes_inputs = takes_inputs(self)

    def bind(self, call: Call, size: int | None) -> Dynamics:
        """The dynamics of one call. `size` is that of the initial state, if it states one."""
        if size is None:
            raise ValueError(
                f"initial: {type(self).__name__} does not state its number of states; "
                "give an InitialState whose mean is a vector"
            )
        dtype = own_dtype(self, call.dtype)
        return NonlinearDynamics(self._moments, call.inputs, call.zeros(size, size), size, dtype)

    def _moments(self, state: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor | None]:
        law = unchecked(lambda: apply_to_state(self, self._takes_inputs, state, inputs))
        return gaussian_moments(law)

    def default_start(self, dynamics: Dynamics, call: Call) -> Origin:
        """The moments of the states that have a stationary law, which are zero for the rest; and
        the columns of the identity that pick out those free states, if there are any."""
        size = dynamics.size
        return call.zeros(size), call.zeros(size, size), call.eye(size)

    def roles(self, size: int) -> Roles:
        return Roles(list(range(size)), [], [], [])

    def vague_root(self, call: Call, size: int) -> Tensor:
        """The root of a start under which each component's part of the signal has variance one."""
        return call.eye(size)

    def wide_root(self, call: Call, size: int) -> Tensor:
        """The root of the wide prior, in units of `wide_sd`."""
        return call.eye(size)

    def default_design(self, call: Call, signals: int | None) -> Tensor | None:
        """The design of a family that is given none; `None` is the identity."""
        return None

    def state_names(self, size: int) -> list[str]:
        return ["state"] if size == 1 else [f"state_{index}" for index in range(size)]


class GaussianTransition(Transition):
    """A transition that binds its own dynamics, and derives `forward` from them."""

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        """The law of the next state."""
        call = Call.for_state(state, inputs)
        mean, noise = self.bind(call, state.shape[-1]).moments(state.to(call.work))
        noise = (noise[0, 0] if state.ndim < 3 else noise).to(state.dtype)
        return multivariate_normal(mean.reshape(state.shape).to(state.dtype), noise)

    def state_noise(self, cov: Tensor, selection: Tensor | None, size: int) -> Tensor:
        """R Q R'."""
        if selection is None:
            return as_square(cov, size, "cov")
        if selection.ndim == 2:
            selection = as_square(selection, size, "selection")
        elif selection.ndim == 3:
            selection = selection[..., None]
        if selection.ndim != 4 or selection.shape[2] != size:
            raise shape_error("selection", f"{size} rows, one for each state", selection)
        return sandwich(selection, as_square(cov, selection.shape[3], "cov"))


class LinearTransition(GaussianTransition):
    """x_t = c + T x_{t-1} + R eta_t, with eta_t ~ N(0, Q).

    Args:
        matrix: T. A number or vector is a diagonal, and stays one.
        cov: Q, which may be singular. A number or vector is a diagonal, and stays one.
        intercept: c; zero if left out.
        selection: R, with a row for each state; a vector is one column. Identity if left out.
        stable: Keep a learned T stationary.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> tb.LinearTransition(matrix=0.9, cov=0.1, stable=True).matrix.shape
        torch.Size([1, 1])
    """

    def __init__(
        self,
        matrix: Quantity,
        cov: Quantity,
        *,
        intercept: Quantity = None,
        selection: Quantity = None,
        stable: bool = False,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self.stable = stable
        self.declare(
            {
                "matrix": (matrix, Stable() if stable else FINITE, 2),
                "cov": (cov, COVARIANCE, 2),
                "intercept": (intercept, FINITE, 1),
                "selection": (selection, FINITE, 2),
            },
            fixed,
        )
        sources = list(self.quantities.values())
        if all(isinstance(source, Value) for source in sources):
            # Shapes that disagree are better reported here than at the first call.
            raw = self.quantities["cov"].raw if "cov" in self.quantities else None
            if isinstance(raw, Tensor):
                self.bind(Call.for_state(raw.new_empty(1), None), None)

    def bind(self, call: Call, size: int | None) -> LinearDynamics:
        matrix, cov = self.given("matrix", call), self.given("cov", call)
        intercept, selection = self.resolve("intercept", call), self.resolve("selection", call)
        size = stated_size(matrix, selection, intercept, cov) or size or 1
        return LinearDynamics(
            as_square(matrix, size, "matrix"),
            as_vector(intercept, size, "intercept", call),
            self.state_noise(cov, selection, size),
        )

    def default_start(self, dynamics: Dynamics, call: Call) -> Origin:
        assert isinstance(dynamics, LinearDynamics)
        first = dynamics.matrix[:, :1], dynamics.intercept[:, :1], dynamics.noise[:, :1]
        if self.stable:
            return *stationary_moments(*first), None
        mean, cov, free = stationary_if_any(*first)
        return mean, cov, None if free is None else free[..., None, None] * call.eye(dynamics.size)


class NonlinearTransition(GaussianTransition):
    """x_t = f(x_{t-1}) + R eta_t, with f linearised at the filtered mean for the covariance.

    Args:
        dynamics: f, a module or function of `state`, or of `state` and `inputs`. It acts on
            the last axis and treats the others as a batch.
        cov: Q. As a vector or matrix it also states the number of states.
        selection: R; identity if left out.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> transition = tb.NonlinearTransition(torch.nn.Linear(2, 2), cov=[0.1, 0.1])
    """

    def __init__(
        self,
        dynamics: nn.Module | Callable[..., Tensor],
        cov: Quantity,
        *,
        selection: Quantity = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self.dynamics = dynamics
        self._takes_inputs = takes_inputs(dynamics)
        self.declare({"cov": (cov, COVARIANCE, 2), "selection": (selection, FINITE, 2)}, fixed)

    def bind(self, call: Call, size: int | None) -> NonlinearDynamics:
        cov, selection = self.given("cov", call), self.resolve("selection", call)
        size = stated_size(selection, cov) or size or 1
        is_module = isinstance(self.dynamics, nn.Module)
        dtype = own_dtype(self.dynamics, call.dtype) if is_module else call.dtype  # type: ignore[arg-type]
        noise = self.state_noise(cov, selection, size)
        return NonlinearDynamics(self._moments, call.inputs, noise, size, dtype)

    def _moments(self, state: Tensor, inputs: Inputs) -> tuple[Tensor, None]:
        return apply_to_state(self.dynamics, self._takes_inputs, state, inputs), None


class InitialState(Quantities):
    """The moments x_{0|0} and P_{0|0}. The first observation comes after one prediction.

    Args:
        mean: A number or vector. An `Input` has a time axis of one.
        cov: A covariance, which may be singular. A number or vector is a diagonal.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> initial = tb.InitialState(mean=[0.0, 0.0], cov=1e4, fixed=True)
    """

    def __init__(self, mean: Quantity, cov: Quantity, *, fixed: Fixed = ()) -> None:
        super().__init__()
        self.declare({"mean": (mean, FINITE, 1), "cov": (cov, COVARIANCE, 2)}, fixed)

    def bind(self, call: Call) -> tuple[Tensor, Tensor]:
        moments = self.given("mean", call), self.given("cov", call)
        for name, value in zip(("mean", "cov"), moments, strict=True):
            if value.shape[1] != 1:
                raise ValueError(
                    f"initial {name}: expected shape (batch, 1, ...), got {tuple(value.shape)}"
                )
        return moments


def wide_variance(transition: Transition, signal_variance: float | None) -> float:
    """The variance of a wide prior: 10^6, scaled if the signal is in the units of y.

    The scale comes from the starting variances, so it is the same for any data and does not
    move in training. It stays within 10^10 of them, beyond which float64 loses the small ones.
    """
    if signal_variance is None:
        return 1e6
    variances = [signal_variance]
    for value in transition.modules():
        if isinstance(value, Value) and isinstance(value.constraint, Deviation):
            power = 1 if isinstance(value.constraint, Covariance) else 2
            variances.append(float(value.start.abs().max()) ** power)
    largest = max(variances) or 1.0
    return min(1e6 * max(largest, 1.0), 1e10 * largest)
