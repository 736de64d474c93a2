"""The filter's and the smoother's step as recursions, traced from the other engines' code."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.graph import Node, as_array, assume, constant, elementwise, select
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.unrolling import lifted
from torchbellman.engines import bellman
from torchbellman.engines.fused.lanes.entries import (
    as_tensor,
    entries,
    packed,
    single,
    symmetric,
    variables,
)
from torchbellman.engines.fused.lanes.stand_ins import tracing_a_step
from torchbellman.engines.mode_finder import ModeFinder, attach_implicitly
from torchbellman.engines.problem import (
    CONVERGED,
    DIVERGED,
    FAILED,
    UNCONVERGED,
    Keep,
    Problem,
    evidence_behind,
)
from torchbellman.engines.step import attempt_at_the_mode, attempt_directly
from torchbellman.maths import associative
from torchbellman.maths.evidence import Evidence, Projection, condition
from torchbellman.maths.linalg import diagonal, is_bounded, matvec
from torchbellman.models.bound.observation import GaussianLikelihood, SmoothLikelihood
from torchbellman.models.bound.transition import Linearised

Moments = tuple[Tensor, Tensor]
SMOOTHED = ("mean", "cov", "lag")
SYMMETRIC = ("cov", "transition noise", "noise", "information", "observation cov", "previous cov")
# What dies away is set to zero here, since subnormal numbers are a hundred times slower. It
# keeps its derivative: an entry may be zero only because a correlation starts there.
_FADED = 1e-100


class _Finder(ModeFinder):
    """A lane that fails passes no gradient, so nothing needs to be left out for it."""

    def find(
        self, likelihood: SmoothLikelihood, prior: Projection
    ) -> tuple[Tensor, Tensor, SmoothLikelihood]:
        self.search(likelihood, prior)
        mode = attach_implicitly(likelihood, prior, self.found, 1)
        self.likelihood, self.prior, self.theta = likelihood, prior, mode.theta
        return mode.theta, mode.pull, likelihood


def _update(problem: Problem, mean: Tensor, cov: Tensor) -> tuple[bellman.Update, Node, Node]:
    """Also where it is sound, and where its search converged."""
    seen = problem.likelihood
    if isinstance(seen, GaussianLikelihood):
        seen = replace(seen, cov=symmetric(seen.cov))
    if isinstance(seen, GaussianLikelihood) or problem.estimate == "moments":
        update, sound = attempt_directly(problem, seen, mean, cov)
        return update, single(sound), constant(True)
    finder = _Finder(problem.solver, problem.tolerance)
    update, sound = attempt_at_the_mode(problem, seen, mean, cov, finder)
    converged = constant(True) if problem.solver.steps is None else single(finder.found.converged)
    return update, single(sound & ~finder.failed), converged


def filtering(problem: Problem, keep: Keep, live: Node) -> Recursion:
    """With the guards of `engines.step`. Outputs have the names of a `Trace`'s fields."""
    with tracing_a_step():
        mean, cov = before = variables(problem.dynamics.size)
        dynamics = replace(problem.dynamics, noise=symmetric(problem.dynamics.noise))
        linear, ahead = bellman.predict(dynamics, as_tensor(mean), as_tensor(cov))
        bounded = assume(single(is_bounded(linear.mean, ahead, problem.limit)))
        predicted = [
            elementwise(select, bounded, entries(new), old)
            for new, old in zip((linear.mean, ahead), before, strict=True)
        ]
        update, sound, converged = _update(problem, *map(as_tensor, predicted))
        kept = bounded & assume(sound)
        new_mean, new_cov, value, pull, information = [
            elementwise(select, kept, entries(new), old)
            for new, old in zip(update, [*predicted, 0.0, 0.0, 0.0], strict=True)
        ]
        first = packed(entries(problem.mean), entries(symmetric(problem.cov)))
    step = Recursion(packed(mean, cov), first, packed(new_mean, new_cov), live, failed=~kept)
    if keep == Keep.LIKELIHOOD:
        return replace(
            step, sums={"total": value.item()}, ends={"last mean": mean, "last cov": cov}
        )
    status = select(
        kept, select(converged, CONVERGED, UNCONVERGED), select(bounded, FAILED, DIVERGED)
    )
    step.each = {
        "filtered mean": (new_mean, mean),
        "filtered cov": (new_cov, cov),
        "predicted mean": (predicted[0], mean),
        "predicted cov": (predicted[1], cov),
        "log-likelihood": (value, as_array([0.0], ())),
        "status": (as_array([status], ()), as_array([CONVERGED], ())),
    }
    step.dtypes["status"] = torch.int64
    if keep == Keep.EVIDENCE and not isinstance(problem.likelihood, GaussianLikelihood):
        step.each |= {"pull": (pull, pull * 0), "information": (information, information * 0)}
    return step


def augmented(problem: Problem, root: Tensor) -> Recursion:
    """De Jong's filter for a state that takes on `root` times delta at its first step.

    It ends with the log-likelihood at delta = 0, delta's normal equations, and the size of the
    terms that their diagonal was summed from.
    """
    with tracing_a_step():
        size, count = root.shape[-2:]
        (mean, cov), (right, information) = variables(size), variables(count)
        others = as_array([graph.variable() for _ in range((size + 1) * count)], (size + 1, count))
        loading, terms = as_tensor(others[1:]), as_tensor(others[0])
        dynamics = replace(problem.dynamics, noise=symmetric(problem.dynamics.noise))
        linear, ahead = bellman.predict(dynamics, as_tensor(mean), as_tensor(cov))
        update, sound, _ = _update(problem, linear.mean, ahead)
        assert isinstance(problem.likelihood, GaussianLikelihood)
        design = problem.likelihood.evidence().loading
        assert design is not None
        added = root * lifted(graph.number(graph.equal(graph.step_index(), constant(0.0))))
        before = linear.matrix @ loading + added
        rows = design @ before
        weighted = update.information @ rows
        after = before - (design @ ahead).mT @ weighted
        after = after - torch.where(after.abs() < _FADED, after, 0.0).detach()
        reach = design.abs() @ (linear.matrix.abs() @ loading.abs() + added.abs())
        terms = terms + (reach * reach * diagonal(update.information)[..., None]).sum(-2).detach()
        equations = as_tensor(right) + matvec(rows.mT, update.pull), rows.mT @ weighted
        following = [
            *packed(entries(update.mean), entries(update.cov)),
            *packed(entries(equations[0]), information + entries(equations[1])),
            *entries(terms).flat,
            *entries(after).flat,
        ]
        first = packed(entries(problem.mean), entries(symmetric(problem.cov)))
        bounded = single(is_bounded(linear.mean, ahead, problem.limit))
    return Recursion(
        [*packed(mean, cov), *packed(right, information), *others.flat],
        first + [constant(0.0)] * (len(following) - len(first)),
        following,
        sums={"total": single(update.log_likelihood)},
        ends={"right": right, "information": information, "terms": others[0]},
        guards=[bounded & sound],
    )


def filtered_again(given: dict[str, Tensor]) -> tuple[Tensor, Tensor, Evidence, Moments, Moments]:
    """The smoother's arguments, from few of them: computing costs less than fetching."""
    matrix, noise, loading = given["matrix"], given["noise"], given.get("loading")
    ahead, mean = given["predicted mean"], given["filtered mean"]
    if "pull" in given:
        evidence = evidence_behind(loading, mean, given["pull"], given["information"])
    else:
        evidence = Evidence(loading, given["observation cov"], given["target"], noisy=True)
    cov = Linearised(ahead, matrix, noise).cov_from(given["previous cov"])
    return matrix, noise, evidence, (ahead, cov), (mean, condition(ahead, cov, evidence)[2].cov)


def smoothing(given: dict[str, Tensor]) -> Recursion:
    """It carries the score and information of the later steps."""
    with tracing_a_step():
        given = {name: symmetric(v) if name in SYMMETRIC else v for name, v in given.items()}
        matrix, noise, evidence, predicted, filtered = filtered_again(given)
        score, information = variables(matrix.shape[-1])
        later = as_tensor(score[:, None]), as_tensor(information)
        own = associative.smoothing_elements(matrix, noise, evidence, predicted, filtered)
        earlier = associative.combine(own, own._replace(score=later[0], information=later[1]))
        moments = predicted, filtered, given["previous cov"]
        found = map(entries, associative.smoothed_given(later, matrix, evidence, *moments))
        following = packed(entries(earlier.score), entries(earlier.information))
        each = {name: (v, v) for name, v in zip(SMOOTHED, found, strict=True)}
    first = [constant(0.0)] * len(following)
    return Recursion(packed(score, information), first, following, each=each, backwards=True)
