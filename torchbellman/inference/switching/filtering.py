"""Runs a bound model with regimes, and shapes the filter's and the smoother's results."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.loading import choosing_again
from torchbellman.engines.problem import CONVERGED, FAILED, Keep, Run, Trace, first_failure
from torchbellman.engines.switching import choice, mixing
from torchbellman.engines.switching.mixing import Mixed, Mixture, Moments
from torchbellman.engines.switching.problem import (
    Outputs,
    advancing,
    before_each_step,
    mixture_in,
    of_no_steps,
)
from torchbellman.engines.switching.smoothing import Backwards, stacked
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.filtering import detach_failed, report_failures
from torchbellman.inference.sampled import Sampling, with_sampled_likelihood
from torchbellman.inference.switching import compiled_call
from torchbellman.inference.switching.binding import SwitchingBound, SwitchingModel, Tally, bind
from torchbellman.models.bound.observation import SmoothLikelihood
from torchbellman.results import SwitchingResult, SwitchingSmootherResult, SwitchingState

_MOMENTS_AND_CHANCES = (
    *("mean", "cov", "probabilities"),
    *("predicted_mean", "predicted_cov", "predicted_probabilities"),
)


class Filtered(NamedTuple):
    """The `outputs` of `switching.problem.run_in_torch`, or those of them that were asked for."""

    outputs: Outputs
    engine: str
    tally: Tally

    @property
    def failure(self) -> Tensor:
        return self.outputs["failure"]

    def __call__(self, name: str) -> Tensor:
        """An output, with no gradient through the series that failed."""
        return detach_failed(self.outputs[name], self.failure)


def taken_again(bound: SwitchingBound, outputs: Outputs, samplings: list[Sampling | None]) -> Mixed:
    """All the steps of a run that kept its evidence, with these regimes' likelihoods sampled."""
    problem = bound.problem
    regimes = [own.blanked() for own in problem.regimes]
    by_its_own_filter = advancing(regimes, problem.first.padding())

    def advance(regime: int, moments: Moments) -> Trace:
        trace, seen = by_its_own_filter(regime, moments), regimes[regime].likelihood
        if (sampling := samplings[regime]) is None or not isinstance(seen, SmoothLikelihood):
            return trace
        return with_sampled_likelihood(seen, Run(trace, outputs["failure"]), sampling).trace

    before = before_each_step(problem, outputs)
    return mixing.step(problem.histories, advance, before, problem.given)


def _sampled(bound: SwitchingBound, outputs: Outputs) -> Outputs:
    again = taken_again(bound, outputs, [own.model.sampling for own in bound.regimes])
    is_lost = bound.tally.is_counted & (again.status >= FAILED)
    status = torch.where(is_lost, FAILED, outputs["status"])
    changed = {"step_log_likelihood": again.log_likelihood, "failure": first_failure(status)}
    return outputs | changed | {"status": status}


def _finished(run: Filtered, model: SwitchingModel, quiet: bool) -> Filtered:
    """With a likelihood that is exactly zero in gaps, and that of a flat start."""
    outputs, tally = dict(run.outputs), run.tally
    if "step_log_likelihood" in outputs:
        steps = outputs["step_log_likelihood"] + tally.flattening()
        outputs["step_log_likelihood"] = steps = torch.where(tally.is_counted, steps, 0.0)
        outputs["total"] = steps.sum(1)
    else:
        outputs["total"] = outputs["total"] + tally.flattening().sum(1)
    # Chances that are not numbers fail no update, but spoil a series from its first step.
    outputs["failure"] = torch.where(outputs["total"].isnan(), 0, outputs["failure"])
    if not quiet:
        report_failures(model, outputs["failure"])
    return run._replace(outputs=outputs)


@choosing_again
def run_filter(bound: SwitchingBound, keep: Keep, quiet: bool = False) -> Filtered:
    if not bound.y.numel():
        return Filtered(of_no_steps(bound.problem), "loop", bound.tally)
    is_sampled = any(
        own.model.sampling is not None and isinstance(own.problem.likelihood, SmoothLikelihood)
        for own in bound.regimes
    )
    engine = choice.choose(bound.model.engine, bound.problem)
    outputs = choice.run(engine, bound.problem, Keep.EVIDENCE if is_sampled else keep)
    outputs = _sampled(bound, outputs) if is_sampled else outputs
    return _finished(Filtered(outputs, engine, bound.tally), bound.model, quiet)


def bind_and_run(
    model: SwitchingModel, data: Arguments, keep: Keep, quiet: bool = False
) -> Filtered:
    """In one kernel, if that can be."""
    if (found := compiled_call.run(model, data, keep)) is None:
        return run_filter(bind(model, data), keep, quiet)
    return _finished(Filtered(found[0], "fused", found[1]), model, quiet)


def last_mixture(run: Filtered) -> Mixture:
    """With a time axis of one."""
    names = [name for name in run.outputs if name.startswith("last ")]
    return mixture_in({name: run(name)[:, None] for name in names}, "last")


def _last_state(run: Filtered) -> SwitchingState:
    mixture, batch = last_mixture(run), len(run.tally.y)
    state = SwitchingState(*[moment[:, 0] for moment in mixture.overall()])
    seen = run.tally.seen_before + (~run.tally.y.isnan()).any(-1).sum(1, keepdim=True)
    parts = mixture.log_chances, *stacked(mixture), seen, run.tally.log_width
    state.parts = tuple(part[:, 0].expand(batch, *part.shape[2:]).clone() for part in parts)
    return state


def filter_result(run: Filtered) -> SwitchingResult:
    dtype = run.tally.dtype
    return SwitchingResult(
        **{name: run(name).to(dtype) for name in (*_MOMENTS_AND_CHANCES, "step_log_likelihood")},
        converged=run.outputs["status"] == CONVERGED,
        log_likelihood=run("total").to(dtype),
        state=_last_state(run),
        observed=run.tally.observed,
        failed=run.failure >= 0,
        engine=run.engine,
    )


def smoother_result(bound: SwitchingBound, run: Filtered) -> SwitchingSmootherResult:
    """From a run that kept its evidence."""
    filtered = filter_result(run)
    if not bound.y.numel():
        moments, no_path = (filtered.mean, filtered.cov, filtered.cov), filtered.converged.long()
        return SwitchingSmootherResult(*moments, filtered, filtered.probabilities, no_path)
    backwards = Backwards(bound.problem, run.outputs, run.engine)
    found = backwards.smoothed()
    chances = bound.problem.histories.by_regime(found.chances)
    mean, cov, lag_cov, chances = [
        detach_failed(part, run.failure).to(bound.call.dtype)
        for part in (found.mean, found.cov, found.lag_cov, chances)
    ]
    return SwitchingSmootherResult(
        mean, cov, lag_cov, filtered, chances, backwards.likeliest_path()
    )
