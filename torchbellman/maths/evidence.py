"""What one observation says about the state, in Gaussian form, and conditioning on it."""

from typing import NamedTuple

from torch import Tensor

from torchbellman.maths.linalg import (
    inverse,
    matmul,
    matvec,
    minus_product,
    plus_identity,
    symmetrise,
)
from torchbellman.maths.tracing import replaceable


class Evidence(NamedTuple):
    """A quadratic log-likelihood in theta = `loading` @ x (`None` is the identity).

    With `noisy`, it is an observation `target` = theta + noise of covariance `matrix`, which
    may be singular. Otherwise it is `target`' theta - theta' `matrix` theta / 2, where the
    information `matrix` may be singular.
    """

    loading: Tensor | None
    matrix: Tensor
    target: Tensor
    noisy: bool = False


class Projection(NamedTuple):
    """Gaussian moments of theta = Z x, with `cross` = Cov(theta, x)."""

    centre: Tensor
    spread: Tensor
    cross: Tensor


class Conditioned(NamedTuple):
    """The posterior covariance, with the pieces that its callers go on to use.

    Attributes:
        cov: The posterior covariance of x.
        gain: The transposed Kalman gain.
        precision: (S + H)^-1, or (I + J S)^-1 J in information form.
        system: The matrix that was inverted, S + H or I + J S.
        resolvent: Its inverse.
    """

    cov: Tensor
    gain: Tensor
    precision: Tensor
    system: Tensor
    resolvent: Tensor


def project_mean(mean: Tensor, loading: Tensor | None) -> Tensor:
    return mean if loading is None else matvec(loading, mean)


def project(mean: Tensor, cov: Tensor, loading: Tensor | None) -> Projection:
    if loading is None:
        return Projection(mean, cov, cov)
    cross = matmul(loading, cov)
    return Projection(matvec(loading, mean), symmetrise(matmul(cross, loading.mT)), cross)


def lift(loading: Tensor | None, matrix: Tensor) -> Tensor:
    """Z' `matrix`."""
    return matrix if loading is None else matmul(loading.mT, matrix)


def lift_vector(loading: Tensor | None, vector: Tensor) -> Tensor:
    return vector if loading is None else matvec(loading.mT, vector)


def after_update(columns: Tensor, gain: Tensor, loading: Tensor | None) -> Tensor:
    """What an update leaves of deviations in the predicted mean: (I - K Z) times `columns`."""
    return columns - matmul(gain.mT, columns if loading is None else matmul(loading, columns))


@replaceable
def refinement(value: Tensor) -> Tensor:
    """Marks a factor of a term that is zero but for rounding. A kernel may take it as constant."""
    return value


def resolved(spread: Tensor, matrix: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
    """The `system` and `resolvent` of `Conditioned`."""
    system = spread + matrix if noisy else plus_identity(matmul(matrix, spread))
    return system, inverse(system)


def condition_cov(
    cov: Tensor,
    prior: Projection,
    loading: Tensor | None,
    matrix: Tensor,
    noisy: bool,
    solved: tuple[Tensor, Tensor] | None = None,
    may_be_wide: bool = True,
) -> Conditioned:
    """Condition `cov` on evidence with this `loading` and `matrix`, never inverting `cov`.

    `solved` is what `resolved` gives, if that is known.
    """
    system, resolvent = solved or resolved(prior.spread, matrix, noisy)
    precision = symmetrise(resolvent if noisy else matmul(resolvent, matrix))
    gain = matmul(precision, prior.cross)
    after = minus_product(cov, prior.cross.mT, gain)
    if may_be_wide:
        # Joseph's form, as a refinement: the plain difference cancels under a wide prior.
        cross_after = matmul(matrix, gain) if noisy else matmul(resolvent.mT, prior.cross)
        error = (after if loading is None else matmul(loading, after)) - cross_after
        after = minus_product(after, refinement(gain.mT), refinement(error))
    return Conditioned(symmetrise(after), gain, precision, system, resolvent)


def condition(mean: Tensor, cov: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor, Conditioned]:
    """The posterior mean, the score u of the evidence at the prior mean, and the covariance."""
    loading, matrix, target, noisy = evidence
    prior = project(mean, cov, loading)
    after = condition_cov(cov, prior, loading, matrix, noisy)
    residual = target - (prior.centre if noisy else matvec(matrix, prior.centre))
    score = matvec(after.resolvent, residual)
    return mean + matvec(prior.cross.mT, score), score, after
