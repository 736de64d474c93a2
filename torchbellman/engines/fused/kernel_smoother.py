"""The smoother of sites as kernels, with first derivatives.

Only a filter is written here. It gives the log of the sites' mass, whose derivatives in their
scores and curvatures are the smoothed means and second moments. So the adjoint that the compiler
derives is the smoother: that of Durbin and Koopman (2012), with no product of two covariances.

A wide start would cost that smoother its digits. So the start is a known part plus `root` times a
standard normal delta, which `engines.augmented` keeps apart.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.passes import Job, Tensors
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines import augmented, choice
from torchbellman.engines.fused import mapping, sizes, smoothing, steps
from torchbellman.engines.fused.entries import symmetric
from torchbellman.engines.fused.parts import Inputs, by_span
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.problem import Problem, Trace
from torchbellman.engines.sites import Marginals, OfSteps, SignalSites, Sites, Smoother
from torchbellman.maths.evidence import Evidence, condition, condition_cov, project, project_mean
from torchbellman.maths.linalg import (
    cholesky,
    diagonal,
    dot,
    is_positive,
    matmul,
    matvec,
    plus_identity,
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


def _filter_mass(step: Step, problem: Problem, given: Tensors, form: _Form) -> None:
    """It ends with the log of the sites' mass where delta is `origin`, and delta's equations."""
    sites, loading, first = _sites_in(step, given, form), given.get("loading"), problem.mean
    if "root" in given:
        first = first + matvec(given["root"], given["origin"])
    proper = replace(problem, mean=first, cov=given["known"])
    (mean, cov), linear, predicted_cov = steps.predicting(step, proper)

    prior = project(linear.mean, predicted_cov, loading)
    after = condition_cov(predicted_cov, prior, loading, sites.curvature, False, may_be_wide=False)
    met = sites.met_by(prior, after.resolvent, after.system)
    step.becomes(mean, linear.mean + matvec(prior.cross.mT, met.pull))
    step.becomes(cov, after.cov)
    step.total("log_mass", met.log_mass)
    if not form.is_concave:
        step.total("faults", ~is_positive(prior.spread, sites.curvature))

    if "root" in given:
        columns = step.carry(given["root"])
        predicted = matmul(linear.matrix, columns)
        found = augmented.update(predicted, loading, after.gain, after.precision, met.pull)
        steps.carry_on_columns(step, columns, found)

    if "force" in given:
        # Its work is the derivative of the log mass as the scores gain a multiple of the force.
        # So the filter carries the derivative of its mean too.
        force, shift = given["force"], step.carry(torch.zeros_like(mean))
        ahead = matvec(linear.matrix, shift)
        gap = project_mean(ahead, loading)
        pull = matvec(after.resolvent, force - matvec(sites.curvature, gap))
        step.becomes(shift, steps.without_the_faded(ahead + matvec(prior.cross.mT, pull)))
        step.total("work", dot(gap, met.pull) + dot(force, met.move))
        if "root" in given:
            step.total("work of delta", matvec(found.rows.mT, pull))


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
    def given(cls, found: Tensors, origin: Tensor) -> "_Delta":
        root, exists = cholesky(plus_identity(found["information"]))
        right = found["right"][..., None] - origin.mT
        return cls(root, torch.cholesky_solve(right, root)[..., 0], exists)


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
        self.job = Job(problem.batch, problem.steps, problem.mean.device, order=by_span(problem))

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
        program, tensors = self._program(_filter_mass, given)
        found, (kept,) = program.forward(tensors, self.job, wanted)
        is_proper = given["active"]
        if "faults" in found:
            is_proper = is_proper & (found["faults"] == 0)
        ones = torch.ones_like(found["log_mass"])
        seeds = {"log_mass": ones, "value": ones}
        if self.origin.shape[-1]:
            # With delta integrated out, the derivatives in its equations are its moments.
            root, mean, exists = _Delta.given(found, self.origin)
            squares = torch.cholesky_inverse(root) + mean[:, :, None] * mean[:, None, :]
            seeds |= {"right": mean, "information": -squares / 2}
            is_proper = is_proper & exists
            self.origin = self.origin + select(is_proper, mean.nan_to_num(0, 0, 0), 0.0)[:, None]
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
        program, tensors = self._program(_filter_mass, given)
        found = program(tensors, self.job)
        value, work = found["log_mass"], found.get("work")
        if self.origin.shape[-1]:
            (root, mean, exists), origin = _Delta.given(found, self.origin), self.origin[:, 0]
            explained = dot(mean, found["right"] - origin) - dot(origin, origin)
            value = value + explained / 2 - diagonal(root).log().sum(-1)
            value = torch.where(exists, value, torch.nan)
            work = None if work is None else work + dot(found["work of delta"], mean)
        return value if work is None else value + (work - work.detach())

    @torch.no_grad()
    def moments(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        program, tensors = self._program(_filter_moments, sites._asdict())
        found, problem = program(tensors, self.job), self.problem
        mean, cov, nothing = found["mean"], found["cov"], found["mean"].new_zeros(1, 1)
        evidence = found["pull"], sites.curvature
        trace = Trace(mean, cov, found["predicted_mean"], cov, nothing, nothing, *evidence)
        return smoothing.smooth(problem, *choice.transitions_of(problem, trace), trace)
