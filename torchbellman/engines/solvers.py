"""Settings for the optimisation that each update solves."""

from numbers import Integral
from typing import Literal

Gradient = Literal["implicit", "unrolled"]


class Solver:
    """What all solvers share.

    Args:
        tolerance: Stop when the next step is shorter than this, in posterior standard
            deviations. By default 1e-9 for float64 and 1e-5 for float32.
        max_steps: A solve that has not converged after this many steps has failed.
        steps: Take exactly this many steps and keep the result, converged or not. Control flow
            then never depends on values, as export, compilation and CUDA graphs need.
        sweeps: The number of sweeps that the `scan` engine makes when it cannot test for
            convergence: when it is traced, or has fixed `steps` on a GPU.
        gradient: `"implicit"` differentiates the condition that the mode satisfies;
            `"unrolled"` differentiates the steps taken.
        damped: Shorten a step until it raises the objective.
    """

    def __init__(
        self,
        *,
        tolerance: float | None = None,
        max_steps: int = 200,
        steps: int | None = None,
        sweeps: int = 16,
        gradient: Gradient = "implicit",
        damped: bool = True,
    ) -> None:
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance: expected a positive number, got {tolerance!r}")
        for name, count in (("max_steps", max_steps), ("steps", steps), ("sweeps", sweeps)):
            if count is not None and (not isinstance(count, Integral) or count < 1):
                raise ValueError(f"{name}: expected a whole number from 1 up, got {count!r}")
        if gradient not in ("implicit", "unrolled"):
            raise ValueError(f'gradient: expected "implicit" or "unrolled", got {gradient!r}')
        self.tolerance, self.max_steps, self.steps, self.sweeps = (
            tolerance,
            max_steps,
            steps,
            sweeps,
        )
        self.gradient, self.damped = gradient, damped

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


class Newton(Solver):
    """Newton steps with the observed Hessian and a line search for each series. The default.

    Where the objective is not concave, the negative curvature is reflected, so that every step
    goes uphill. The arguments are those of `Solver`.

    Example:
        >>> solver = tb.Newton(steps=4, gradient="unrolled")
    """


class GaussNewton(Solver):
    """Steps with Fisher's information, which leave out the second derivatives of a mean function.

    On `NonlinearGaussian` this is the iterated extended Kalman filter, and with `steps=1,
    damped=False` the extended one. With `steps`, the covariance and likelihood come from the
    last linearisation, the gradient is that of the steps taken, and a series stops early once a
    step after its first was within `tolerance`. Otherwise as `Solver`.
    """

    def __init__(
        self,
        *,
        tolerance: float | None = None,
        max_steps: int = 500,
        steps: int | None = None,
        sweeps: int = 16,
        gradient: Gradient | None = None,
        damped: bool = True,
    ) -> None:
        super().__init__(
            tolerance=tolerance,
            max_steps=max_steps,
            steps=steps,
            sweeps=sweeps,
            gradient=gradient or ("implicit" if steps is None else "unrolled"),
            damped=damped,
        )


class BFGS(Solver):
    """Quasi-Newton steps from the predicted covariance, with no Hessian or factorisation in them.

    It pays where Hessians are dear: large states seen through a custom density that cannot be
    compiled. Gradients are implicit, and the same as Newton's. The arguments are those of `Solver`.
    """

    def __init__(
        self,
        *,
        tolerance: float | None = None,
        max_steps: int = 1000,
        steps: int | None = None,
        sweeps: int = 16,
    ) -> None:
        super().__init__(tolerance=tolerance, max_steps=max_steps, steps=steps, sweeps=sweeps)
