"""Observation models that are given as a function of the state."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from torchbellman.models.bound.decoded import DecodedLikelihood, Decoding
from torchbellman.models.bound.observation import Likelihood
from torchbellman.models.bound.trial import tried
from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.families.location import whitened
from torchbellman.models.families.observation import Observation
from torchbellman.models.quantities.constraints import COVARIANCE
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square, as_vector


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

    def _bound_inputs(self, call: Call) -> dict[str, Tensor]:
        # H travels with the inputs, so that the engines cut it in time along with them.
        return {**call.inputs, self._COV: self.given("cov", call)}

    def _density_dtype(self, call: Call) -> torch.dtype:
        return own_dtype(self.function, call.dtype)

    def default_weight(self, has_fisher: bool) -> float:
        return 1.0

    def bind(self, y: Tensor, call: Call) -> Likelihood:
        is_plain = type(self).forward is NonlinearGaussian.forward and not hasattr(self, "fisher")
        if not (call.scores and call.weight == 1 and is_plain):
            return super().bind(y, call)
        # An extended Kalman filter needs only the Jacobian of f, as a family with a decoder does.
        assert call.resting is not None
        decoding = Decoding(self._mean, call.inputs, self._density_dtype(call))
        state = call.resting.expand(*y.shape[:2], -1)
        mean = tried("observation", decoding, state)
        if mean.shape != y.shape:  # Its columns are several axes, or it is to be refused by name.
            return super().bind(y, call)
        decodings, family = whitened(decoding, y, self.given("cov", call), call)
        return DecodedLikelihood(decodings, family, call.resting.detach(), True)

    def _mean(self, state: Tensor, inputs: Inputs) -> Tensor:
        return apply_to_state(self.function, self._function_takes_inputs, state, inputs)

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        inputs, call = inputs or {}, Call.for_state(state, None)
        mean = self._mean(state, inputs)
        cov = inputs.get(self._COV)
        if cov is None:
            cov = self.given("cov", Call.for_state(state, inputs))
        cov, columns = cov.to(mean.dtype), mean.shape[-1]
        leading = (0, 0) if state.ndim < 3 else ...
        if cov.ndim < 4:
            return Normal(mean, as_vector(cov, columns, "cov", call)[leading].sqrt())
        root = torch.linalg.cholesky_ex(as_square(cov, columns, "cov")[leading]).L
        return MultivariateNormal(mean, scale_tril=root)
