"""The smoother of sites as tensor operations, on any device and with derivatives of any order."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchbellman.engines.problem import Problem, Run
from torchbellman.engines.sites import Marginals, OfSteps, SignalSites, Sites, Smoother, Stepwise
from torchbellman.maths.associative import delayed, filter_linear, smooth_linear
from torchbellman.maths.evidence import Evidence, project, resolved
from torchbellman.maths.linalg import dot, is_positive, matmul, matvec, select
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.observation import SmoothLikelihood

Moments = tuple[Tensor, Tensor]


def _gathered(found: Stepwise, active: Tensor, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    each = {k: select(active, v, given[k]) if k in given else v for k, v in found.each.items()}
    sums = {name: value.flatten(1).sum(1) for name, value in found.sums.items()}
    return each | sums | {name: value.flatten(1).amax(1) for name, value in found.largest.items()}


class TensorSmoother(Smoother):
    """It works about the path of a filter's `run`, and holds still the series that failed there."""

    has_all_derivatives = True

    def __init__(self, problem: Problem, run: Run) -> None:
        assert isinstance(problem.likelihood, SmoothLikelihood)
        failed, padding = (run.failure >= 0)[:, None], problem.padding()
        self.problem, self.likelihood = problem, problem.likelihood.without(failed)
        self.reference = run.trace.mean.detach(), run.trace.cov.detach()
        self.previous = delayed(problem.mean, self.reference[0])
        self.linear = problem.dynamics.linearise(self.previous)
        held = failed.expand(-1, problem.steps) if padding is None else failed | padding
        if padding is not None or not known_true(~held):
            self.linear = self.linear.holding(held, self.previous)

    def each_step(self, function: OfSteps, active: Tensor, **given: Tensor) -> dict[str, Tensor]:
        return _gathered(function(self.likelihood, **given), active, given)

    def each_signal(self, function: OfSteps, active: Tensor, **given: Tensor) -> dict[str, Tensor]:
        found = []
        for k, signal in enumerate(self.likelihood.one_by_one()):
            columns = {name: v[..., min(k, v.shape[-1] - 1), None] for name, v in given.items()}
            found.append(function(signal, **columns))
        joined = [
            {name: torch.cat([part[name] for part in parts], -1) for name in parts[0]}
            for parts in zip(*found, strict=True)
        ]
        return _gathered(Stepwise(*joined), active, given)

    def _filter(self, sites: Sites) -> tuple[Evidence, Moments, Moments]:
        """The sites as evidence, and the predicted and the filtered moments."""
        linear, problem = self.linear, self.problem
        target = sites.score + matvec(sites.curvature, sites.centre)
        evidence = Evidence(self.likelihood.loading, sites.curvature, target)
        mean, cov = filter_linear(
            linear.matrix, linear.noise, linear.mean, evidence, problem.cov, *self.reference
        )
        revision = matvec(linear.matrix, delayed(problem.mean, mean) - self.previous)
        predicted = linear.mean + revision, linear.cov_from(delayed(problem.cov, cov))
        return evidence, predicted, (mean, cov)

    def _smooth(
        self, evidence: Evidence, predicted: Moments, filtered: Moments
    ) -> tuple[Tensor, Tensor, Tensor]:
        matrix, noise = self.linear.matrix, self.linear.noise
        return smooth_linear(matrix, noise, evidence, predicted, filtered, self.problem.cov)

    def moments(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        return self._smooth(*self._filter(sites))

    def marginals(self, sites: Sites, active: Tensor, with_cov: bool = False) -> Marginals:
        evidence, predicted, filtered = self._filter(sites)
        mean, cov, _ = self._smooth(evidence, predicted, filtered)
        theta, is_proper = project(mean, cov, self.likelihood.loading), active
        if not self.likelihood.concave:
            spread = project(*predicted, self.likelihood.loading).spread
            is_proper = is_positive(spread, sites.curvature).all(1)
        return Marginals(theta.centre - sites.centre, theta.spread, is_proper)

    def signal_marginals(
        self, sites: SignalSites, theta: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        rows = self.likelihood.signal_rows()
        signals = project(*self.moments(sites.joined(rows, theta)[0])[:2], self.likelihood.loading)
        return matvec(rows, signals.centre) - sites.centre, dot(matmul(rows, signals.spread), rows)

    def log_mass(self, sites: Sites, active: Tensor, force: Tensor | None = None) -> Tensor:
        prior = project(*self._filter(sites)[1], self.likelihood.loading)
        system, resolvent = resolved(prior.spread, sites.curvature, noisy=False)
        value = sites.met_by(prior, resolvent, system).log_mass
        if force is not None:
            work = dot(force, self.marginals(sites, active).move)
            value = value + (work - work.detach())
        return value.sum(1)
