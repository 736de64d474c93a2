"""The smoother of sites as kernels, with first derivatives.

Only a filter is written here. It gives the log of the sites' mass, whose derivatives in their
scores and curvatures are the smoothed means and second moments. So the adjoint that the compiler
derives is the smoother: that of Durbin and Koopman (2012), with no product of two covariances.

A wide start would cost that smoother its digits. So as in de Jong (1991) the start is a known part
plus `root` times a standard normal delta, and the filter carries a column for each entry of delta.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.compiler.passes import Job, Tensors
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines import choice
from torchbellman.engines.fused import mapping, sizes, smoothing, steps
from torchbellman.engines.fused.entries import symmetric
from torchbellman.engines.fused.parts import Inputs
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.problem import Problem, Trace
from torchbellman.engines.sites import Marginals, OfSteps, SignalSites, Sites, Smoother
from torchbellman.maths.evidence import Evidence, condition, condition_cov, project
from torchbellman.maths.linalg import (
    cholesky,
    diagonal,
    dot,
    identity,
    is_positive,
    log_det,
    matmul,
    matvec,
    select,
)
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import SmoothLikelihood


class _Form(NamedTuple):
    """What shapes a filter's step, besides the layout of its inputs."""

    is_concave: bool
    is_diagonal: bool


def _sites_in(step: Step, given: Tensors, form: _Form) -> Sites:
    if "slope" in given:
        signals = SignalSites(given["signal"], given["slope"], given["precision"])
        if "rows" not in given:
            return Sites(signals.centre, signals.slope, torch.diag_embed(signals.precision))
        sites, value = signals.joined(given["rows"], given["centre"])
        step.total("value", value)
        return sites
    curvature = given["curvature"]
    curvature = torch.diag_embed(diagonal(curvature)) if form.is_diagonal else symmetric(curvature)
    return Sites(given["centre"], given["score"], curvature)


def _filter_columns(step: Step, problem: Problem, given: Tensors, form: _Form) -> None:
    """The mean is `columns` times the weights w = (1, delta), and with a force w = (1, delta, 0).

    Given w, the sites have the log mass (w' "quadratic" w - "log_det") / 2.
    """
    sites, loading = _sites_in(step, given, form), given.get("loading")
    start = [problem.mean[..., None]]
    if "root" in given:
        start = [start[0] + matmul(given["root"], given["origin"][..., None]), given["root"]]
    if "force" in given:
        start.append(torch.zeros_like(start[0]))
    columns = step.carry(_side_by_side(start))
    cov = step.carry(symmetric(given["known"]), symmetric=True)
    first, last = identity(columns.shape[-1], columns)[[0, -1]]

    dynamics = replace(problem.dynamics, noise=symmetric(problem.dynamics.noise))
    linear = dynamics.linearise(torch.zeros_like(problem.mean))
    predicted = matmul(linear.matrix, columns) + linear.mean[..., None] * first
    predicted_cov = linear.cov_from(cov)

    prior = project(problem.mean, predicted_cov, loading)
    after = condition_cov(predicted_cov, prior, loading, sites.curvature, False, may_be_wide=False)
    gaps = predicted if loading is None else matmul(loading, predicted)
    gaps, scores = gaps - sites.centre[..., None] * first, sites.score[..., None] * first
    if "force" in given:
        scores = scores + given["force"][..., None] * last
    pulls = matmul(after.resolvent, scores - matmul(sites.curvature, gaps))

    step.becomes(columns, steps.without_the_faded(predicted + matmul(prior.cross.mT, pulls)))
    step.becomes(cov, after.cov)
    quadratic = matmul(gaps.mT, pulls) + matmul(scores.mT, gaps + matmul(prior.spread, pulls))
    step.total("quadratic", quadratic)
    step.total("log_det", log_det(after.system))
    if not form.is_concave:
        step.total("faults", ~is_positive(prior.spread, sites.curvature))


def _side_by_side(parts: list[Tensor]) -> Tensor:
    """`torch.cat` as products, which a kernel need not take entry by entry."""
    widths = [part.shape[-1] for part in parts]
    places = identity(sum(widths), parts[0]).split(widths)
    return reduce(torch.add, map(matmul, parts, places))


def _filter_moments(step: Step, problem: Problem, given: Tensors, form: _Form) -> None:
    """The plain filter, whose start may be wide, for `smoothing` to go on from."""
    carried, linear, predicted_cov = steps.predicting(step, problem)
    centre, score, curvature = _sites_in(step, given, form)
    evidence = Evidence(given.get("loading"), curvature, score + matvec(curvature, centre))
    mean, pull, after = condition(linear.mean, predicted_cov, evidence)
    step.becomes(carried[0], mean)
    step.becomes(carried[1], after.cov)
    step.each("mean", mean, carried[0])
    step.each("cov", after.cov, carried[1])
    step.each("predicted_mean", linear.mean, carried[0])
    step.each("pull", pull)


class _Delta(NamedTuple):
    """Its posterior, counted from `origin`: the root of its precision, and its mean."""

    root: Tensor
    mean: Tensor
    exists: Tensor

    @classmethod
    def given(cls, quadratic: Tensor, origin: Tensor) -> "_Delta":
        count = origin.shape[-1]
        rows = quadratic[:, 1 : 1 + count]
        root, exists = cholesky(identity(count, origin) - rows[..., 1 : 1 + count])
        return cls(root, torch.cholesky_solve(rows[..., :1] - origin.mT, root)[..., 0], exists)


class KernelSmoother(Smoother):
    """`known` and `root` are the parts of the problem's initial covariance."""

    has_all_derivatives = False

    def __init__(self, problem: Problem, known: Tensor, root: Tensor) -> None:
        seen = problem.likelihood
        assert isinstance(seen, SmoothLikelihood)
        self.problem, self.likelihood, self.mapper = problem, seen, mapping.Mapper(problem)
        in_signals = isinstance(seen, SignalLikelihood) and seen.in_signal_space
        self.form = _Form(seen.concave, in_signals and not getattr(seen, "normalised", False))
        self.inputs = Inputs(problem.batch, problem.steps, problem.mean.device, torch.float64)
        self.make_prior = self.inputs.add_prior(problem)
        # The gradient in the known part is that in the whole covariance.
        self.inputs.add("known", known.detach() + (problem.cov - problem.cov.detach()))
        if root.shape[-1]:
            self.inputs.add("root", root.detach())
        if seen.loading is not None:
            self.inputs.add("loading", seen.loading)
        # Delta is counted from its last estimate, since a quadratic about zero would cancel.
        self.origin = root.new_zeros(problem.batch, 1, root.shape[-1])
        self.programs: dict[Hashable, Program] = {}
        spans = [span for span in (problem.lengths, problem.firsts) if span is not None]
        order = spans[0].argsort(stable=True) if spans else None
        self.job = Job(problem.batch, problem.steps, problem.mean.device, order=order)

    def each_step(self, function: OfSteps, active: Tensor, **given: Tensor) -> Tensors:
        return self.mapper.each_step(function, active, given)

    def each_signal(self, function: OfSteps, active: Tensor, **given: Tensor) -> Tensors:
        return self.mapper.each_signal(function, active, given)

    def _program(self, trace: Callable[..., None], given: Tensors) -> tuple[Program, Tensors]:
        """Also all its inputs."""
        if self.origin.shape[-1]:
            given = given | {"origin": self.origin}
        tensors, key = self.inputs.tensors | given, (trace, self.form, *given)

        def build(nodes: Tensors) -> list[Recursion]:
            with tracing_a_step():
                problem = self.make_prior(nodes)
                step = Step(steps.live_steps(problem) & nodes.get("active", True))
                trace(step, problem, nodes, self.form)
                return [step.recursion]

        if key not in self.programs:
            arrays = self.inputs.arrays | mapping.arrays_of(given)
            in_blocks = sizes.in_blocks(self.problem)
            self.programs[key] = program_for(key, tensors, arrays, build, in_blocks)
        return self.programs[key], tensors

    def _gradients(self, given: Tensors, wanted: frozenset[str]) -> tuple[Tensors, Tensor]:
        """Of the log mass, with no graph; and where the posterior is proper."""
        program, tensors = self._program(_filter_columns, given)
        found, (kept,) = program.forward(tensors, self.job, wanted)
        is_proper = given["active"]
        if "faults" in found:
            is_proper = is_proper & (found["faults"] == 0)
        # The derivative in the quadratic is half the mean of w w'.
        second_moments = torch.ones_like(found["quadratic"])
        if self.origin.shape[-1]:
            root, mean, exists = _Delta.given(found["quadratic"], self.origin)
            weights = pad(mean, (1, 0), value=1.0)
            second_moments = weights[:, :, None] * weights[:, None, :]
            second_moments[:, 1:, 1:] += torch.cholesky_inverse(root)
            is_proper = is_proper & exists
            self.origin = self.origin + select(is_proper, mean.nan_to_num(0, 0, 0), 0.0)[:, None]
        ones = torch.ones_like(found["log_det"])
        seeds = {"quadratic": second_moments / 2, "log_det": -ones / 2, "value": ones}
        return program.backward([tensors | kept], seeds, wanted, self.job), is_proper

    @torch.no_grad()
    def marginals(self, sites: Sites, active: Tensor, with_cov: bool = False) -> Marginals:
        """Where the sites are diagonal, only the diagonal of the covariance means anything."""
        wanted = frozenset(["score", "curvature"] if with_cov else ["score"])
        gradients, is_proper = self._gradients(sites._asdict() | {"active": active}, wanted)
        move, cov = gradients["score"], None
        if with_cov:
            squares = gradients["curvature"].mul_(-2)
            cov = squares.addcmul_(move[..., None], move[..., None, :], value=-1)
        return Marginals(move, cov, is_proper)

    @torch.no_grad()
    def signal_marginals(
        self, sites: SignalSites, theta: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        given = {"signal": sites.centre, "slope": sites.slope, "precision": sites.precision}
        if self.likelihood.loading is None:
            given |= {"rows": self.likelihood.signal_rows(), "centre": theta}
        wanted = frozenset(["slope", "precision"])
        gradients, _ = self._gradients(given | {"active": active}, wanted)
        move = gradients["slope"]
        variance = gradients["precision"].mul_(-2).addcmul_(move, move, value=-1)
        return move, variance

    def log_mass(self, sites: Sites, active: Tensor, force: Tensor | None = None) -> Tensor:
        given = sites._asdict() | {"active": active} | ({} if force is None else {"force": force})
        program, tensors = self._program(_filter_columns, given)
        found = program(tensors, self.job)
        quadratic, count = found["quadratic"], self.origin.shape[-1]
        value, work = (quadratic[:, 0, 0] - found["log_det"]) / 2, quadratic[:, -1, 0]
        if count:
            (root, mean, exists), origin = _Delta.given(quadratic, self.origin), self.origin[:, 0]
            explained = dot(mean, quadratic[:, 1 : 1 + count, 0] - origin) - dot(origin, origin)
            value = value + explained / 2 - diagonal(root).log().sum(-1)
            value = torch.where(exists, value, torch.nan)
            work = work + dot(quadratic[:, -1, 1 : 1 + count], mean)
        return value if force is None else value + (work - work.detach())

    @torch.no_grad()
    def moments(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        program, tensors = self._program(_filter_moments, sites._asdict())
        found, problem = program(tensors, self.job), self.problem
        mean, cov, nothing = found["mean"], found["cov"], found["mean"].new_zeros(1, 1)
        evidence = found["pull"], sites.curvature
        trace = Trace(mean, cov, found["predicted_mean"], cov, nothing, nothing, *evidence)
        return smoothing.smooth(problem, *choice.transitions_of(problem, trace), trace)
