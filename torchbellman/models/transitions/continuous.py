"""The linear Gaussian transition in continuous time."""

from torch import Tensor

from torchbellman.maths import exponential
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import Call
from torchbellman.models.quantities.constraints import COVARIANCE, FINITE, StableDrift
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square, as_vector, stated_size
from torchbellman.models.transitions.linear import Given, MatrixTransition


class ContinuousTransition(MatrixTransition):
    """dx = (`drift` x + `intercept`) dt + dW, where dW has the covariance `cov` dt.

    Each step is the exact solution over its gap in `times`; without those, the gaps are one.
    An entry of an `Input` holds throughout the gap that leads into its step.

    Args:
        drift: A number or vector is a diagonal, and stays one.
        cov: Likewise. It may be singular.
        intercept: Zero if left out.
        stable: Keep the real parts of a learned drift's eigenvalues below zero.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> spring = tb.ContinuousTransition([[0.0, 1.0], [-4.0, -0.5]], [0.0, 1.0], stable=True)
        >>> layer = tb.BellmanFilterLayer(spring, tb.Gaussian([[1.0, 0.0]], cov=0.1))
        >>> layer(torch.tensor([0.2, 0.5, -0.1]), times=[0.0, 0.3, 2.1]).mean.shape
        torch.Size([3, 2])
    """

    matrix_name = "drift"
    time_powers = (("drift", -1.0), ("cov", -1.0), ("intercept", -1.0))

    def __init__(
        self,
        drift: Quantity,
        cov: Quantity,
        *,
        intercept: Quantity = None,
        stable: bool = False,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self.stable = stable
        self.declare(
            {
                "drift": (drift, StableDrift() if stable else FINITE, 2),
                "cov": (cov, COVARIANCE, 2),
                "intercept": (intercept, FINITE, 1),
            },
            fixed,
        )
        self.check_shapes()

    def present(self, name: str, value: Tensor, ndim: int) -> Tensor:
        return super().present("matrix" if name == "drift" else name, value, ndim)

    def require_times_to_count(self) -> None:
        pass

    def _rates(self, call: Call, size: int | None) -> Given:
        drift, cov = self.given("drift", call), self.given("cov", call)
        intercept = self.resolve("intercept", call)
        return Given(drift, cov, intercept, stated_size(drift, intercept, cov) or size or 1)

    def _as_matrices(self, rates: Given, call: Call) -> tuple[Tensor, Tensor, Tensor]:
        drift, cov, intercept, size = rates
        squares = as_square(drift, size, "drift"), as_square(cov, size, "cov")
        return *squares, as_vector(intercept, size, "intercept", call)

    def as_given(self, call: Call, size: int | None) -> Given:
        drift, cov, intercept, size = rates = self._rates(call, size)
        gaps = call.gaps()[..., 0, 0]
        if drift.ndim == 4 and size > 1:
            return Given(*exponential.of_any_drift(*self._as_matrices(rates, call), gaps), size)
        drift = as_vector(drift[..., 0] if drift.ndim == 4 else drift, size, "drift", call)
        cov = as_square(cov, size, "cov") if cov.ndim > 3 else as_vector(cov, size, "cov", call)
        intercept = None if intercept is None else as_vector(intercept, size, "intercept", call)
        return Given(*exponential.of_diagonal_drift(drift, cov, intercept, gaps), size)

    def steady_step(self, dynamics: Dynamics, call: Call) -> LinearDynamics:
        call = call.first_step()
        rates = self._as_matrices(self._rates(call, dynamics.size), call)
        matrix, noise, intercept = exponential.with_the_same_long_run(*rates)
        assert intercept is not None
        return LinearDynamics(matrix, intercept, noise)
