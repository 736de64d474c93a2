"""The same Poisson Bellman filter in JAX, written for speed."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.special import gammaln

from benchmarks.peers import jax_calls

SMALL = 8


def product(left, right):
    """XLA fuses a broadcast sum, which beats its batched dot on tiny matrices."""
    if max(*left.shape, *right.shape) > 4:
        return left @ right
    return (left[:, :, None] * right).sum(1) if right.ndim == 2 else (left * right).sum(1)


def solve(matrix, right):
    """The solution and the log determinant of a positive definite system."""
    size = len(matrix)
    if size > SMALL:
        factor = cho_factor(matrix, lower=True)
        return cho_solve(factor, right), 2 * jnp.log(jnp.diag(factor[0])).sum()
    table, determinant = jnp.concatenate([matrix, right], 1), 1.0
    for k in range(size):
        row, determinant = table[k] / table[k, k], determinant * table[k, k]
        table = jnp.where((jnp.arange(size) == k)[:, None], row, table - table[:, k, None] * row)
    return table[:, size:], jnp.log(determinant)


def update(centre, precision, rows, y):
    """The mode over theta ~ N(centre, precision^-1), where the signal is rows @ theta or theta."""

    def signal(theta, rows):
        return theta if rows is None else product(rows, theta)

    def hessian(theta, precision, rows):
        rate = jnp.exp(signal(theta, rows))
        return precision + (jnp.diag(rate) if rows is None else product(rows.T * rate, rows))

    def objective(theta, centre, precision, rows):
        s, gap = signal(theta, rows), theta - centre
        return (y * s - jnp.exp(s)).sum() - (gap * product(precision, gap)).sum() / 2

    def slope(theta, centre, precision, rows):
        score = y - jnp.exp(signal(theta, rows))
        return (score if rows is None else product(rows.T, score)) - product(
            precision, theta - centre
        )

    fixed = lax.stop_gradient((centre, precision, rows))

    def iterate(carry):
        theta, value, length, _, count = carry
        gradient = slope(theta, *fixed)
        step = solve(hessian(theta, *fixed[1:]), gradient[:, None])[0][:, 0]
        trial = objective(theta + length * step, *fixed)
        better = trial >= value - 1e-14 * (1 + jnp.abs(value))
        theta, value = (
            jnp.where(better, theta + length * step, theta),
            jnp.where(better, trial, value),
        )
        return theta, value, jnp.where(better, 1.0, length / 2), (gradient * step).sum(), count + 1

    # Convergence is quadratic, so stopping after a step this short matches a tolerance of 1e-9.
    start = fixed[0], objective(fixed[0], *fixed), 1.0, jnp.inf, 0
    mode = lax.while_loop(lambda carry: (carry[3] > 1e-9) & (carry[4] < 200), iterate, start)[0]
    inverse = lax.stop_gradient(solve(hessian(mode, *fixed[1:]), jnp.eye(len(mode)))[0])
    mode = mode + product(inverse, slope(mode, centre, precision, rows))  # The implicit gradient.
    cov, log_det = solve(hessian(mode, precision, rows), jnp.eye(len(mode)))
    return mode, cov, objective(mode, centre, precision, rows) - log_det / 2


def series_log_likelihood(parameters, initial_cov, y, identity_design):
    matrix, noise, design = parameters
    p, m = design.shape

    def step(carry, y_t):
        mean = product(matrix, carry[0])
        cov = product(product(matrix, carry[1]), matrix.T) + noise
        if p >= m:
            precision, log_det = solve(cov, jnp.eye(m))
            mean, cov, value = update(mean, precision, None if identity_design else design, y_t)
        else:
            cross, centre = product(cov, design.T), product(design, mean)
            spread = product(design, cross)
            precision, log_det = solve(spread, jnp.eye(p))
            mode, posterior, value = update(centre, precision, None, y_t)
            gain = product(cross, precision)
            mean = mean + product(gain, mode - centre)
            cov = cov - product(product(gain, spread - posterior), gain.T)
        return (mean, (cov + cov.T) / 2), value - log_det / 2

    return lax.scan(step, (jnp.zeros(m), initial_cov), y)[1].sum() - gammaln(y + 1).sum()


def _total(sample, identity_design):
    def total(parameters, y):
        def one(series):
            return series_log_likelihood(parameters, sample.long_run, series, identity_design)

        return one(y[0]) if len(y) == 1 else jax.vmap(one)(y).sum()

    return total


def gradient(case, sample):
    return jax_calls.value_and_design_gradient(_total(sample, False), sample)


def forward(case, sample):
    return jax_calls.value(_total(sample, case.family == "spatial"), sample)
