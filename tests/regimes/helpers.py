"""Models with regimes, and answers for them that share no code with the library."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg, stats
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as published
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

import torchbellman as tb
from tests.support.helpers import array, random_layer

ENGINES = ["loop", "fused"]
MOVES = {2: [[0.8, 0.2], [0.35, 0.65]], 3: [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.25, 0.0, 0.75]]}
GNP, FED_FUNDS = torch.tensor(np.array(published.rgnp)), torch.tensor(np.array(fedfunds))


def random_regimes(families=("gaussian", "gaussian"), states=2, signals=1, **options):
    layers = [random_layer(name, states, signals, seed) for seed, name in enumerate(families)]
    return tb.SwitchingLayer(layers, MOVES[len(families)], **options)


def hamilton(means=(0.0, 0.0), ar=(0.0,) * 4, sd=1.0, probabilities=None, **options):
    cycle, order = tb.ARMA(list(ar), sd=sd), len(ar)
    layers = [tb.BellmanFilterLayer(cycle, tb.Gaussian(intercept=mean, cov=0.0)) for mean in means]
    return tb.SwitchingLayer(layers, probabilities, memory=order, presample=order, **options)


class Logistic(torch.nn.Module):
    """The chance of going to regime 0, from each regime, is logistic in an input."""

    def __init__(self, bias=(0.0, 0.0), weight=(0.0, 0.0)):
        super().__init__()
        self.bias, self.weight = [torch.nn.Parameter(torch.tensor(v)) for v in (bias, weight)]

    def forward(self, inputs):
        first = (self.bias + self.weight * inputs["x"][..., None]).sigmoid()
        return torch.stack([first, 1 - first], -1)


def filardo_data():
    frame = pd.read_csv(Path(published.__file__).parent / "results" / "mar_filardo.csv")
    y, lead = frame["dlip"].to_numpy()[1:], frame["dmdlleading"].to_numpy()[:-1]
    return torch.tensor(y), {"x": torch.tensor(lead)[None]}, frame.iloc[5:]


def stationary(moves):
    values, vectors = np.linalg.eig(np.transpose(moves))
    leading = vectors[:, np.argmin(abs(values - 1))].real
    return leading / leading.sum()


def matrices_of(layer):
    """T, c, Q, Z, d and H of a linear Gaussian layer, and its initial moments."""
    transition, family = layer.transition, layer.observation
    parts = transition.matrix, transition.intercept, transition.cov
    matrix, intercept, noise = map(array, parts)
    if layer.initial is None:
        mean = np.linalg.solve(np.eye(len(matrix)) - matrix, intercept)
        start = mean, linalg.solve_discrete_lyapunov(matrix, noise)
    else:
        start = array(layer.initial.mean), array(layer.initial.cov)
    return (
        matrix,
        intercept,
        noise,
        *map(array, (family.design, family.intercept, family.cov)),
        start,
    )


class Exact(NamedTuple):
    log_likelihood: float
    probabilities: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    lag_cov: np.ndarray
    likeliest: tuple


def _given_a_path(models, path, y):
    """The log density of y, and the joint law of the states from before the first, given y."""
    mean, cov = models[path[0]][-1]
    size = len(mean)
    for regime in path[1:]:
        matrix, intercept, noise = models[regime][:3]
        cross = matrix @ cov[-size:]
        mean = np.r_[mean, intercept + matrix @ mean[-size:]]
        cov = np.block([[cov, cross.T], [cross, cross[:, -size:] @ matrix.T + noise]])
    design, shift, noise = [[models[regime][k] for regime in path[1:]] for k in (3, 4, 5)]
    seen = ~np.isnan(y.ravel())
    design = np.pad(linalg.block_diag(*design), ((0, 0), (size, 0)))[seen]
    spread = design @ cov @ design.T + linalg.block_diag(*noise)[np.ix_(seen, seen)]
    gap = (y.ravel() - np.concatenate(shift))[seen] - design @ mean
    gain = np.linalg.solve(spread, design @ cov).T
    value = stats.multivariate_normal(cov=spread).logpdf(gap)
    return value, mean + gain @ gap, cov - gain @ design @ cov


def over_all_paths(layer, y):
    """Everything given all of y, by a dense Gaussian for each path of regimes."""
    models, moves, y = list(map(matrices_of, layer.layers)), array(layer.probabilities), array(y)
    paths = np.array(list(itertools.product(range(len(models)), repeat=len(y) + 1)))
    values, means, covs = map(
        np.array, zip(*[_given_a_path(models, s, y) for s in paths], strict=True)
    )
    weights = stationary(moves)[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * np.exp(values)
    total, weights = weights.sum(), weights / weights.sum()
    mean = weights @ means
    gaps = means - mean
    cov = np.einsum("p,pij->ij", weights, covs + gaps[:, :, None] * gaps[:, None])
    cov = cov.reshape(len(y) + 1, -1, len(y) + 1, len(mean) // (len(y) + 1))
    later = np.arange(1, len(y) + 1)
    chances = np.einsum("p,ptk->tk", weights, np.eye(len(models))[paths[:, 1:]])
    likeliest = paths[weights.reshape(len(models), -1).sum(0).argmax(), 1:]
    moments = mean.reshape(len(y) + 1, -1)[1:], cov[later, :, later], cov[later, :, later - 1]
    return Exact(np.log(total), chances, *moments, tuple(likeliest))


def forward_backward(moves, log_densities):
    """The log-likelihood, the filtered and smoothed chances, and Viterbi's path."""
    moves, densities = np.array(moves), np.exp(log_densities)
    chances, total, filtered = stationary(moves), 0.0, []
    for density in densities:
        joint = chances @ moves * density
        total, chances = total + np.log(joint.sum()), joint / joint.sum()
        filtered.append(chances)
    later, smoothed = np.ones(len(moves)), []
    for chances, density in zip(filtered[::-1], densities[::-1], strict=True):
        smoothed.append(chances * later / (chances @ later))
        later = moves @ (density * later)
        later /= later.sum()
    best, pointers = stationary(moves) * densities[0], []
    for density in densities[1:]:
        options = best[:, None] * moves
        pointers.append(options.argmax(0))
        best = options.max(0) * density / options.max()
    path = [best.argmax()]
    for pointer in pointers[::-1]:
        path.append(pointer[path[-1]])
    return total, np.array(filtered), np.array(smoothed[::-1]), np.array(path[::-1])


def by_kim(layer, y):
    """Kim's (1994) filter as the paper has it: each step's log-likelihood, chances and mean."""
    models, moves = list(map(matrices_of, layer.layers)), array(layer.probabilities)
    chances, moments, found = stationary(moves), [model[-1] for model in models], []
    for row in array(y):
        weights, means, covs = chances[:, None] * moves, [], []
        for (i, (mean, cov)), (j, model) in itertools.product(
            enumerate(moments), enumerate(models)
        ):
            matrix, intercept, noise, design, shift, error, _ = model
            mean, cov = intercept + matrix @ mean, matrix @ cov @ matrix.T + noise
            spread, gap = design @ cov @ design.T + error, row - shift - design @ mean
            gain = cov @ design.T @ np.linalg.inv(spread)
            weights[i, j] *= stats.multivariate_normal(cov=spread).pdf(gap)
            means.append(mean + gain @ gap), covs.append(cov - gain @ design @ cov)
        means, covs = [np.reshape(v, (*moves.shape, *v[0].shape)) for v in (means, covs)]
        chances, shares = weights.sum(0) / weights.sum(), weights / weights.sum(0)
        centres = np.einsum("ij,ijk->jk", shares, means)
        spreads = covs + (means - centres)[..., None] * (means - centres)[..., None, :]
        moments = list(zip(centres, np.einsum("ij,ijkl->jkl", shares, spreads), strict=True))
        found.append((np.log(weights.sum()), chances, chances @ centres))
    return map(np.array, zip(*found, strict=True))
