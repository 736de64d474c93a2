"""A transition whose mean is any function of the state."""

from collections.abc import Callable

from torch import Tensor, nn

from torchbellman.models.bound.transition import NonlinearDynamics
from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.quantities.constraints import COVARIANCE, FINITE
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import stated_size
from torchbellman.models.transitions.transition import GaussianTransition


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

    @property
    def reads_inputs(self) -> bool:
        return self._takes_inputs

    def bind(self, call: Call, size: int | None) -> NonlinearDynamics:
        cov, selection = self.given("cov", call), self.resolve("selection", call)
        size = stated_size(selection, cov) or size or 1
        dtype = own_dtype(self.dynamics, call.dtype)
        noise = self.state_noise(cov, selection, size)
        return NonlinearDynamics(self._moments, call.inputs, noise, size, dtype)

    def _moments(self, state: Tensor, inputs: Inputs) -> tuple[Tensor, None]:
        return apply_to_state(self.dynamics, self._takes_inputs, state, inputs), None
