"""Partial pooling: the series' raw parameters and starts come from Gaussians that are learned.

The method is empirical Bayes. Each round finds the series' posterior modes, replaces their
likelihoods by quadratics there, and runs EM on those.
"""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbellman.fitting import choice_of_method
from torchbellman.fitting.choice_of_method import Maximum
from torchbellman.fitting.maximisation import best_of, maximise
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Vector
from torchbellman.fitting.uncertainty import curvature_at
from torchbellman.inference import whole_series
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.start_from_data import read_start, starts_from_data
from torchbellman.maths.linalg import (
    diagonal,
    eigen,
    matvec,
    pseudo_inverse,
    square_root,
    symmetrise,
)

FEWEST = 4
_ROUNDS, _START_STEPS, _EM_STEPS = 4, 3, 200
# The spread of a constrained raw entry is taken to be about this, as if from one more series.
_USUAL_SPREAD = 0.5


class Population:
    """The raw entries are independent, with these means and variances."""

    def __init__(self, vector: Vector, x: Tensor) -> None:
        self.vector, self.is_own = vector, vector.free()
        self.mean, spread = x.median(0).values, x.var(0) if x.numel() else x[0]
        self.variance = torch.where(vector.constrained, spread + 1, 9 * spread + self.mean**2 + 1)
        self.share = torch.ones_like(x)

    def log_density(self, x: Tensor) -> Tensor:
        return -((x - self.mean) ** 2 / self.variance * self.is_own).sum(-1) / 2

    def learn(self, x: Tensor, curvature: Tensor, is_sound: Tensor) -> None:
        """From posterior modes under the present values, and the curvatures there."""
        own, scale = self.is_own.to(x), self.variance.sqrt()
        # In units of the present spread, where the prior's curvature is the identity.
        gaps = ((x - self.mean) / scale * own)[is_sound]
        scaled = (curvature * (scale * own)[:, None] * (scale * own))[is_sound].nan_to_num()
        values, vectors = eigen(scaled - own.diag())
        information = (vectors * values.clamp(min=0)[:, None]) @ vectors.mT
        pull, count = matvec(information, gaps) + gaps, len(gaps)
        mean, variance = 0 * own, torch.ones_like(own)
        imagined = _USUAL_SPREAD**2 / self.variance * self.vector.constrained + 1e-4
        for _ in range(_EM_STEPS):
            cov = torch.linalg.inv(information + (1 / variance).diag())
            found = matvec(cov, pull + mean / variance)
            mean = found.mean(0)
            variance = (((found - mean) ** 2 + diagonal(cov)).sum(0) + imagined) / count
        self.share[is_sound] = (1 - diagonal(cov) / variance).clamp(0, 1)
        # The quadratics hold only nearby.
        moved = torch.where(self.vector.constrained, (mean * scale).clamp(-1.5, 1.5), mean * scale)
        self.mean, self.variance = self.mean + moved * own, self.variance * variance.clamp(0.02, 9)

    def to_frame(self, columns: list[str]) -> pd.DataFrame:
        """Each quantity where its raw entries are at their 10%, 50% and 90% points."""
        points = self.mean + self.variance.sqrt() * self.is_own * self.mean.new_tensor(
            [[-1.2816], [0], [1.2816]]
        )
        rows: dict[str, list[float]] = {}
        for entry, raw in zip(self.vector.entries, self.vector.split(points), strict=True):
            values = entry.natural(raw).detach().sort(0).values.movedim(0, -1)
            rows |= {name: values[index].tolist() for index, name in entry.labels(columns)}
        frame = pd.DataFrame.from_dict(rows, "index", columns=["10%", "50%", "90%"])
        return frame.rename_axis("parameter")


def first_start(bound: Bound) -> tuple[Tensor, Tensor] | None:
    """A vague one for all the series, as a mean and a root."""
    found = read_start(bound, pooled=True) if starts_from_data(bound) else None
    return None if found is None else found.in_the_states()


@torch.no_grad()
def _learn_start(objective: Objective) -> None:
    """One step of EM. A seasonal state has a mean only if all series begin in the same season."""
    model, bound = objective.model, objective.bind(objective.method)
    path, problem = whole_series.attempt(bound, objective.method, moments=True), bound.problem
    assert path.mean is not None and path.cov is not None
    is_sound = path.converged & (~bound.y.isnan()).flatten(1).any(1)
    linear = problem.dynamics.linearise(problem.mean)
    matrix, ahead, spread = (
        linear.matrix[:, :1],
        linear.mean[:, :1],
        linear.cov_from(problem.cov)[:, :1],
    )
    unit = torch.where(diagonal(spread) > 0, diagonal(spread), 1.0).rsqrt()
    unit = unit[..., None] * unit[..., None, :]
    gain = problem.cov @ matrix.mT @ (pseudo_inverse(spread * unit) * unit)
    means = (problem.mean + matvec(gain, path.mean[:, :1] - ahead))[is_sound, 0]
    covs = (problem.cov + gain @ (path.cov[:, :1] - spread) @ gain.mT)[is_sound, 0]
    centre, count = means.mean(0), len(means)
    if not objective.is_aligned:
        steady = [k for role in model.transition.roles(len(centre)) for k in role]
        centre = centre * torch.isin(torch.arange(len(centre)), torch.tensor(steady)).to(centre)
    gaps = means - centre
    cov = symmetrise(covs.mean(0) + gaps.T @ gaps / max(count - 2, 1))
    if count >= FEWEST:
        objective.use_start(centre[None], square_root(cov)[None])


def maximise_pooled(
    objective: Objective, tried: list[Tensor], limit: int, bar: Any
) -> tuple[Maximum, Population]:
    """It leaves the population's density in the objective, and the learned start in its model."""
    vector, given = objective.vector, objective.log_prior
    with torch.no_grad():
        start = first_start(bind(objective.model, objective.data))
    if start is not None:
        objective.use_start(*start)
    method, objective.method = (
        objective.method,
        "bellman" if objective.method == "auto" else objective.method,
    )
    x = best_of(objective, tried)[0]
    population, objective.method = Population(vector, x), method

    def log_prior(points: Tensor) -> Tensor:
        return population.log_density(points) + (0.0 if given is None else given(points))

    objective.log_prior = log_prior
    maximum = choice_of_method.choose_and_maximise(objective, [x], 0, min(limit, 15), bar)
    point, spent = maximum.point, maximum.iterations
    for later in reversed(range(_ROUNDS)):
        curvature = curvature_at(objective, point, maximum.eps)
        population.learn(point.x, curvature, point.value.isfinite())
        vector.write(point.x)
        for _ in range(_START_STEPS * (start is not None)):
            _learn_start(objective)
        eps = max(maximum.eps, 1e-4) if later else maximum.eps
        point, rise, iterations = maximise(objective, point.x, eps, max(limit - spent, 1), bar)
        spent += iterations
    return Maximum(point, rise, spent, maximum.eps), population
