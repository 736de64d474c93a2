"""Dense Gaussian processes, and times to try them on."""

import numpy as np
import torch

import torchbellman as tb


def uneven(steps=30, batch=None, seed=0, scale=1.0):
    """With a tie, a tiny gap and a long one."""
    gaps = np.random.default_rng(seed).exponential(size=(batch or 1, steps))
    gaps[:, 3], gaps[:, 5], gaps[:, 8] = 0.0, 1e-7, 9.0
    times = torch.tensor(scale * gaps.cumsum(1))
    return times if batch else times[0]


def matern(order, length, sd):
    def kernel(lag):
        x = (2 * order) ** 0.5 * lag.abs() / length
        return sd**2 * (1 + x * (order > 1) + x * x / 3 * (order > 2)) * (-x).exp()

    return kernel


def dense(cov, y, noise):
    """The log-likelihood, and the posterior's mean and variance. NaN in y is not observed."""
    seen = ~y.isnan()
    among = cov[seen][:, seen] + noise * torch.eye(int(seen.sum()))
    gain = torch.linalg.solve(among, cov[seen]).T
    value = torch.distributions.MultivariateNormal(0 * y[seen], among).log_prob(y[seen])
    return value, gain @ y[seen], (cov - gain @ cov[seen]).diagonal()


def gaussian(transition, noise=0.3, initial=None, **options):
    return tb.BellmanFilterLayer(transition, tb.Gaussian(cov=noise), initial, **options)


def spring(observation=None, **options):
    transition = tb.ContinuousTransition(
        [[-0.1, 1.0], [-2.0, -0.4]], [[0.2, 0.05], [0.05, 0.5]], intercept=[0.1, 0.3], stable=True
    )
    return tb.BellmanFilterLayer(transition, observation or tb.Poisson([[1.0, 0.3]]), **options)
