"""The base of all observation models."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.maths.checks import require
from torchbellman.models.bound.custom_density import DensityLikelihood, support_of
from torchbellman.models.bound.observation import Kind, Likelihood
from torchbellman.models.bound.trial import tried
from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.densities.distributions import unchecked
from torchbellman.models.quantities.named import Quantities

Law = Callable[[Tensor], Distribution]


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

    def _bound_inputs(self, call: Call) -> dict[str, Tensor]:
        return call.inputs

    def _density_dtype(self, call: Call) -> torch.dtype:
        return own_dtype(self, call.dtype)

    def law(self, call: Call) -> Law:
        """The distribution of y as a function of states shaped (..., batch, time, states)."""
        inputs, dtype = self._bound_inputs(call), self._density_dtype(call)
        return lambda state: unchecked(lambda: self._density(state.to(dtype), inputs))

    def bind(self, y: Tensor, call: Call) -> Likelihood:
        """The likelihood of `y`, which is (batch, time, columns) with NaN in its gaps."""
        inputs, dtype = self._bound_inputs(call), self._density_dtype(call)
        assert call.resting is not None
        y, resting = y.to(dtype), call.resting.detach()
        with torch.no_grad():
            state = resting.expand(*y.shape[:2], -1).to(dtype)
            law = unchecked(lambda: tried("observation", lambda x: self._density(x, inputs), state))
            filler, demands = support_of(law, state, y)
        for valid, values, expected in demands:
            require(valid, values, "y", expected)
        return unchecked_likelihood(self, y, filler, inputs, resting, call.weight)

    def default_weight(self, has_fisher: bool) -> float:
        return float(has_fisher)

    def expected_y(self, call: Call, mean: Tensor, cov: Tensor) -> Tensor | None:
        """The mean of y under a Gaussian state, if it can be had without simulation."""
        return None

    def nearest_turn(self, values: Tensor, near: Tensor) -> Tensor:
        """Values of y, with any angles moved by whole turns to where they are nearest to `near`."""
        return values

    def future_defaults(self) -> dict[str, float]:
        """What a forecast takes for inputs whose future is not given."""
        return {}

    @property
    def likelihood_kind(self) -> Kind:
        """That of what `bind` gives."""
        return "custom"

    @property
    def has_decoder(self) -> bool:
        return False

    @property
    def has_pole_at_zero(self) -> bool:
        """Whether a y of zero is possible, with a density that the signal can raise without end."""
        return False

    @property
    def is_located(self) -> bool:
        """Whether a signal is in the units of y, and not a logarithm."""
        return False

    def signal_variance(self) -> float | None:
        """A typical squared signal, if the signal is in the units of y and not a logarithm."""
        return None


def unchecked_likelihood(
    own: Observation,
    y: Tensor,
    filler: Tensor,
    inputs: dict[str, Tensor],
    resting: Tensor,
    weight: float | None,
) -> DensityLikelihood:
    fisher = own._fisher if getattr(own, "fisher", None) is not None else None
    weight = own.default_weight(fisher is not None) if weight is None else weight
    observed = ~y.isnan()
    y = torch.where(observed, y, filler)
    return DensityLikelihood(own._density, fisher, inputs, y, filler, observed, resting, weight)


def is_a_plain_density(own: Observation) -> bool:
    """Whether it leaves its binding to this class."""
    kind = type(own)
    return kind.bind is Observation.bind and kind._bound_inputs is Observation._bound_inputs
