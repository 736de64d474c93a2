"""The base classes of transitions."""

from typing import NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from torchbellman.maths.linalg import sandwich
from torchbellman.models.bound.transition import Dynamics, NonlinearDynamics
from torchbellman.models.call import GAP, Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.densities.distributions import (
    gaussian_moments,
    multivariate_normal,
)
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.shapes import as_square, shape_error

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
    a `Normal`, a `MultivariateNormal` or the pair `(mean, cov)`. The covariance may be singular,
    and may depend on the state. The filter linearises the mean. The number of states comes from
    the layer's `InitialState`.

    Example:
        >>> class Logistic(tb.Transition):
        ...     def forward(self, state):
        ...         return torch.distributions.Normal(state + 0.3 * (1 - state.exp()), 0.1)
    """

    # Whether it binds to `LinearDynamics`.
    is_linear = False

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
        return gaussian_moments(lambda: apply_to_state(self, self._takes_inputs, state, inputs))

    def require_times_to_count(self) -> None:
        """Refuse a call with `times`, if they could not reach it."""
        if not (self.reads_inputs or any(map(self.follows_inputs, self.quantities))):
            raise ValueError(
                f"times: {type(self).__name__} takes the same step whatever the gap; use a "
                f"ContinuousTransition, or code of your own that reads inputs[{GAP!r}]"
            )

    @property
    def reads_inputs(self) -> bool:
        """Whether a user's function of the state is given them."""
        return self._takes_inputs

    def steady_step(self, dynamics: Dynamics, call: Call) -> Dynamics:
        """That whose stationary law is the default start. A gap of zero would have none."""
        return self.bind(call.first_step(), dynamics.size) if call.has_times else dynamics

    def default_start(self, dynamics: Dynamics, call: Call) -> Origin:
        """The moments of the states that have a stationary law, which are zero for the rest; and
        the columns of the identity that pick out those free states, if there are any."""
        size = dynamics.size
        return call.zeros(size), call.zeros(size, size), call.eye(size)

    def driven_states(self, size: int) -> list[int]:
        """Those that may start as stationary, although their intercept comes from inputs."""
        return []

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

    @property
    def reads_inputs(self) -> bool:
        return False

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
