"""The calls that are timed, for a log-likelihood in JAX of ((T, Q, Z), y)."""

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def _compiled(function, sample):
    parameters = jax.device_put((sample.matrix, sample.noise, sample.design))
    compiled, y = jax.jit(function), jnp.asarray(sample.y)
    return lambda: jax.block_until_ready(compiled(parameters, y))


def value(total, sample):
    return _compiled(lambda *arguments: (total(*arguments),), sample)


def value_and_design_gradient(total, sample):
    both = _compiled(jax.value_and_grad(total), sample)

    def run():
        found, gradients = both()
        return found, gradients[2]

    return run
