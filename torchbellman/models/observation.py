"""The base of all observation models, and those that are given as any density."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.constraints import COVARIANCE
from torchbellman.models.density_likelihood import DensityLikelihood, check_support
from torchbellman.models.distributions import unchecked
from torchbellman.models.likelihood import Likelihood
from torchbellman.models.quantities import Fixed, Quantities, Quantity, as_square, as_vector

Law = Callable[[Tensor], Distribution]


@dataclass
class Setting:
    """What an observation model needs from the rest of the layer.

    Attributes:
        call: The call.
        resting: The initial mean, (batch or 1, 1, states).
        default_design: Gives the transition's design for a number of signals, if it has one.
        weight: The weight on Fisher's information; `None` leaves it to the observation model.
        columns: How many y has, if there is a y.
        basis: Turns the states that are computed with into the model's, if they differ.
    """

    call: Call
    resting: Tensor
    default_design: Callable[[Call, int | None], Tensor | None] = lambda call, signals: None
    weight: float | None = None
    columns: int | None = None
    basis: Tensor | None = None

    @property
    def states(self) -> int:
        return self.resting.shape[-1]


class Observation(Quantities):
    """Base class of observation models. A subclass writes `forward`.

    `forward(state)` or `forward(state, inputs)` returns the `Distribution` of y. `state` is
    shaped (..., batch, time, states), with any stretch of time and `inputs` cut to match.
    Derivatives come from autograd. An optional method `fisher`, with the same arguments, returns
    Fisher's information as (..., states, states).

    Example:
        >>> class Proportion(tb.Observation):
        ...     def forward(self, state):
        ...         return torch.distributions.Beta(20 * state.sigmoid(), 20 * (-state).sigmoid())
    """

    def __init__(self) -> None:
        super().__init__()
        self._takes_inputs = takes_inputs(self)

    def _density(self, state: Tensor, inputs: Inputs) -> Distribution:
        return apply_to_state(self, self._takes_inputs, state, inputs)

    def _fisher(self, state: Tensor, inputs: Inputs) -> Tensor:
        return apply_to_state(self.fisher, self._takes_inputs, state, inputs)

    def _bound_inputs(self, setting: Setting) -> dict[str, Tensor]:
        return setting.call.inputs

    def _density_dtype(self, call: Call) -> torch.dtype:
        return own_dtype(self, call.dtype)

    def law(self, setting: Setting) -> Law:
        """The distribution of y as a function of states shaped (..., batch, time, states)."""
        inputs, dtype = self._bound_inputs(setting), self._density_dtype(setting.call)
        return lambda state: unchecked(lambda: self._density(state.to(dtype), inputs))

    def bind(self, y: Tensor, setting: Setting) -> Likelihood:
        """The likelihood of `y`, which is (batch, time, columns) with NaN in its gaps."""
        inputs, dtype = self._bound_inputs(setting), self._density_dtype(setting.call)
        y, resting = y.to(dtype), setting.resting.detach()
        with torch.no_grad():
            state = resting.expand(*y.shape[:2], -1).to(dtype)
            filler = check_support(unchecked(lambda: self._density(state, inputs)), state, y)
        fisher = self._fisher if getattr(self, "fisher", None) is not None else None
        weight = (
            self.default_weight(fisher is not None) if setting.weight is None else setting.weight
        )
        observed = ~y.isnan()
        y = torch.where(observed, y, filler)
        return DensityLikelihood(
            self._density, fisher, inputs, y, filler, observed, resting, weight
        )

    def default_weight(self, has_fisher: bool) -> float:
        return float(has_fisher)

    def expected_y(self, setting: Setting, mean: Tensor, cov: Tensor) -> Tensor | None:
        """The mean of y under a Gaussian state, if it can be had without simulation."""
        return None

    @property
    def is_located(self) -> bool:
        """Whether a signal is in the units of y, and not a logarithm."""
        return False

    def signal_variance(self) -> float | None:
        """A typical squared signal, if the signal is in the units of y and not a logarithm."""
        return None


class CustomObservation(Observation):
    """Any density, with derivatives by autograd.

    Args:
        density: A function or module of `state`, or of `state` and `inputs`, that returns a
            `torch.distributions.Distribution` over y. A module's parameters are learned.
        fisher: A function of the same arguments that returns Fisher's information, shaped
            (..., states, states). With it, `information` defaults to Fisher's.

    Example:
        >>> counts = tb.CustomObservation(lambda state: torch.distributions.Poisson(state.exp()))
    """

    def __init__(
        self,
        density: nn.Module | Callable[..., Distribution],
        *,
        fisher: nn.Module | Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.density, self.fisher = density, fisher
        self._density_takes_inputs = takes_inputs(density)
        self._fisher_takes_inputs = fisher is not None and takes_inputs(fisher)

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        return apply_to_state(self.density, self._density_takes_inputs, state, inputs or {})

    def _fisher(self, state: Tensor, inputs: Inputs) -> Tensor:
        assert self.fisher is not None
        return apply_to_state(self.fisher, self._fisher_takes_inputs, state, inputs)


class NonlinearGaussian(Observation):
    """y = f(x) + N(0, H). With `GaussNewton` the filter is the iterated extended Kalman filter.

    Args:
        function: f, a module or function of `state`, or of `state` and `inputs`.
        cov: H, positive definite. A number or vector is a diagonal, and stays one.
        fixed: `True` or `["cov"]` to keep H as it is.

    Example:
        >>> distance = tb.NonlinearGaussian(lambda x: x.norm(dim=-1, keepdim=True), cov=0.1)
    """

    _COV = "torchbellman.cov"

    def __init__(
        self, function: nn.Module | Callable[..., Tensor], *, cov: Quantity = 1.0, fixed: Fixed = ()
    ) -> None:
        super().__init__()
        self.function = function
        self._function_takes_inputs = takes_inputs(function)
        self.declare({"cov": (cov, COVARIANCE, 2)}, fixed)

    def _bound_inputs(self, setting: Setting) -> dict[str, Tensor]:
        # H travels with the inputs, so that the engines cut it in time along with them.
        return {**setting.call.inputs, self._COV: self.given("cov", setting.call)}

    def _density_dtype(self, call: Call) -> torch.dtype:
        is_module = isinstance(self.function, nn.Module)
        return own_dtype(self.function, call.dtype) if is_module else call.dtype  # type: ignore[arg-type]

    def default_weight(self, has_fisher: bool) -> float:
        return 1.0

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        inputs, call = inputs or {}, Call.for_state(state, None)
        mean = apply_to_state(self.function, self._function_takes_inputs, state, inputs)
        cov = inputs.get(self._COV)
        if cov is None:
            cov = self.given("cov", Call.for_state(state, inputs))
        cov, columns = cov.to(mean.dtype), mean.shape[-1]
        leading = (0, 0) if state.ndim < 3 else ...
        if cov.ndim < 4:
            return Normal(mean, as_vector(cov, columns, "cov", call)[leading].sqrt())
        root = torch.linalg.cholesky_ex(as_square(cov, columns, "cov")[leading]).L
        return MultivariateNormal(mean, scale_tril=root)
