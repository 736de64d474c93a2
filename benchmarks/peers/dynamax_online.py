"""dynamax's extended Kalman filter over a network's weights, in float32."""

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter


def learner(network, hidden, start, x, y, noise):
    """It keeps the filtered means alone."""
    size, data = len(start), [jnp.asarray(part.numpy()) for part in (y, x)]
    model = ParamsNLGSSM(
        initial_mean=jnp.asarray(start.numpy()),
        initial_covariance=jnp.eye(size),
        dynamics_function=lambda weights, row: weights,
        dynamics_covariance=jnp.zeros((size, size)),
        emission_function=lambda weights, row: network(weights, row, jnp.tanh, hidden),
        emission_covariance=noise * jnp.eye(1),
    )

    @jax.jit
    def means(y, x):
        return extended_kalman_filter(model, y, x, output_fields=["filtered_means"]).filtered_means

    return lambda: means(*data).block_until_ready()
