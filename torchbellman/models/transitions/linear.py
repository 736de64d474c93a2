"""The linear Gaussian transition."""

from typing import NamedTuple

from torch import Tensor

from torchbellman.maths.linalg import diagonal
from torchbellman.maths.stationary import stationary_if_any, stationary_moments
from torchbellman.maths.tracing import is_transformed, known_true
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import Call
from torchbellman.models.quantities.constraints import COVARIANCE, FINITE, Stable
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square, as_vector, stated_size
from torchbellman.models.quantities.sources import Value
from torchbellman.models.transitions.transition import GaussianTransition, Origin


class Given(NamedTuple):
    """`matrix` and `noise` as they were given: a number, a diagonal or a matrix."""

    matrix: Tensor
    noise: Tensor
    intercept: Tensor | None
    size: int


class MatrixTransition(GaussianTransition):
    """A linear transition whose quantities are its matrices. `matrix_name` is that behind T."""

    is_linear, matrix_name = True, "matrix"
    stable: bool

    def as_given(self, call: Call, size: int | None) -> Given:
        raise NotImplementedError

    def check_shapes(self) -> None:
        """Those that disagree are better reported at once than at the first call."""
        cov = self.source("cov")
        if isinstance(cov, Value) and not any(map(self.follows_inputs, self.quantities)):
            self.bind(Call.for_state(cov.raw.new_empty(1), None), None)

    def bind(self, call: Call, size: int | None) -> LinearDynamics:
        matrix, noise, intercept, size = self.as_given(call, size)
        return LinearDynamics(
            as_square(matrix, size, "matrix"),
            as_vector(intercept, size, "intercept", call),
            as_square(noise, size, "cov"),
            size > 1 and _is_diagonal(matrix),
        )

    def driven_states(self, size: int) -> list[int]:
        return list(range(size)) if self.follows_inputs("intercept") else []

    def default_start(self, dynamics: Dynamics, call: Call) -> Origin:
        assert isinstance(dynamics, LinearDynamics)
        first = dynamics.matrix[:, :1], dynamics.intercept[:, :1], dynamics.noise[:, :1]
        if self.stable:
            return *stationary_moments(*first), None
        mean, cov, free = stationary_if_any(*first)
        return mean, cov, None if free is None else free[..., None, None] * call.eye(dynamics.size)


class LinearTransition(MatrixTransition):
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
        self.check_shapes()

    def as_given(self, call: Call, size: int | None) -> Given:
        matrix, cov = self.given("matrix", call), self.given("cov", call)
        intercept, selection = self.resolve("intercept", call), self.resolve("selection", call)
        size = stated_size(matrix, selection, intercept, cov) or size or 1
        noise = cov if selection is None else self.state_noise(cov, selection, size)
        return Given(matrix, noise, intercept, size)


def _is_diagonal(matrix: Tensor) -> bool:
    """By its shape; or by its values, if it is constant and so large that they are worth a look."""
    if matrix.ndim < 4:
        return True
    if matrix.requires_grad or is_transformed() or matrix.shape[-1] < 32:
        return False
    return known_true(matrix == diagonal(matrix).diag_embed())
