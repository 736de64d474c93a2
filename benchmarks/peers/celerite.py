"""celerite2, whose simplest Gaussian process is an AR(1) state seen through noise."""

import jax
import jax.numpy as jnp

from benchmarks.peers import jax_calls


def _total(case, sample):
    from celerite2.jax import GaussianProcess, terms

    times, variance = jnp.arange(float(case.steps)), sample.observation_cov[0, 0]

    def total(parameters, y):
        matrix, noise, design = [part[0, 0] for part in parameters]
        kernel = terms.RealTerm(a=design**2 * noise / (1 - matrix**2), c=-jnp.log(matrix))
        process = GaussianProcess(kernel, t=times, diag=variance)
        return jax.lax.map(process.log_likelihood, y[..., 0]).sum()

    return total


def gradient(case, sample):
    return jax_calls.value_and_design_gradient(_total(case, sample), sample)
