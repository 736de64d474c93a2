"""dynamax's Kalman filter, and its conditional-moments filter for counts."""

import jax
import jax.numpy as jnp
from dynamax.generalized_gaussian_ssm import (
    EKFIntegrals,
    ParamsGGSSM,
    conditional_moments_gaussian_filter,
)
from dynamax.linear_gaussian_ssm import lgssm_filter
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from tensorflow_probability.substrates.jax.distributions import Poisson

from benchmarks.peers import jax_calls


def _kalman(case, sample):
    def total(parameters, y):
        matrix, noise, design = parameters
        initial = jnp.zeros(case.states), jnp.asarray(sample.long_run)
        model = make_lgssm_params(
            *initial, matrix, noise, design, jnp.asarray(sample.observation_cov)
        )
        return jax.vmap(lambda series: lgssm_filter(model, series).marginal_loglik)(y).sum()

    return total


def gradient(case, sample):
    return jax_calls.value_and_design_gradient(_kalman(case, sample), sample)


def forward(case, sample):
    return jax_calls.value(_kalman(case, sample), sample)


def conditional_moments(case, sample):
    """Another approximation, so there is no answer to compare."""
    matrix, design, y = map(jnp.asarray, (sample.matrix, sample.design, sample.y))
    model = ParamsGGSSM(
        initial_mean=jnp.zeros(case.states),
        initial_covariance=jnp.asarray(sample.long_run),
        dynamics_function=lambda state: matrix @ state,
        dynamics_covariance=jnp.asarray(sample.noise),
        emission_mean_function=lambda state: jnp.exp(design @ state),
        emission_cov_function=lambda state: jnp.diag(jnp.exp(design @ state)),
        emission_dist=lambda mean, _: Poisson(mean),
    )

    def one(series):
        return conditional_moments_gaussian_filter(
            model, EKFIntegrals(), series, num_iter=1
        ).marginal_loglik

    compiled = jax.jit(lambda data: jax.vmap(one)(data).sum())

    def run():
        compiled(y).block_until_ready()
        return ()

    return run
