"""What the engines take and give for regimes, and the way through time in torch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbellman.engines.problem import CONVERGED, Keep, Problem, Trace, first_failure
from torchbellman.engines.step import advance
from torchbellman.engines.switching import mixing
from torchbellman.engines.switching.mixing import Given, Histories, Mixed, Mixture, Moments
from torchbellman.maths.associative import delayed
from torchbellman.maths.linalg import select
from torchbellman.maths.timeline import split_in_time

Outputs = dict[str, Tensor]


@dataclass
class SwitchingProblem:
    """A problem for each regime, on the same data. `start` has a time axis of one."""

    regimes: list[Problem]
    histories: Histories
    start: Mixture
    given: Given

    @property
    def first(self) -> Problem:
        """For what all regimes have alike: sizes, lengths and dtype."""
        return self.regimes[0]


def by_name(mixture: Mixture, prefix: str) -> Outputs:
    """Each history's moments stay apart, since a kernel's block holds one matrix."""
    named = {f"{prefix} log chances": mixture.log_chances}
    for history, (mean, cov) in enumerate(mixture.moments):
        named |= {f"{prefix} mean {history}": mean, f"{prefix} cov {history}": cov}
    return named


def mixture_in(named: Outputs, prefix: str) -> Mixture:
    """The way back from `by_name`."""
    log_chances = named[f"{prefix} log chances"]
    histories = range(log_chances.shape[-1])
    moments = [(named[f"{prefix} mean {k}"], named[f"{prefix} cov {k}"]) for k in histories]
    return Mixture(log_chances, moments)


def outputs_of(found: Mixed, histories: Histories, keep: Keep) -> Outputs:
    """What a run keeps of each step, under the names of the results' fields."""
    named = {"step_log_likelihood": found.log_likelihood, "status": found.status}
    for prefix, mixture in (("", found.filtered), ("predicted_", found.predicted)):
        named[f"{prefix}mean"], named[f"{prefix}cov"] = mixture.overall()
        named[f"{prefix}probabilities"] = histories.by_regime(mixture.log_chances.exp())
    if keep == Keep.EVIDENCE:
        named |= by_name(found.filtered, "filtered") | {"log shares": found.log_shares}
    return named


def standing_still(before: Mixture, like: Mixed) -> Mixed:
    """A step in the padding."""
    nothing = torch.zeros_like(like.log_shares), torch.zeros_like(like.log_likelihood)
    return Mixed(before, before, *nothing, torch.full_like(like.status, CONVERGED))


def _unless(is_padding: Tensor, found: Outputs, idle: Outputs) -> Outputs:
    return {name: select(~is_padding, value, idle[name]) for name, value in found.items()}


def for_each_series(mixture: Mixture, batch: int) -> Mixture:
    named = by_name(mixture, "")
    return mixture_in({k: value.expand(batch, *value.shape[1:]) for k, value in named.items()}, "")


def advancing(regimes: Sequence[Problem], padding: Tensor | None) -> mixing.Advance:
    """By the step that `loop` and `scan` take, at all the times that the problems have."""

    def by_its_own_filter(regime: int, moments: Moments) -> Trace:
        own = regimes[regime]
        return advance(own, own.dynamics, own.likelihood, moments, padding)[0]

    return by_its_own_filter


def _step_by_step(problem: Problem) -> list[Problem]:
    ones = [1] * problem.steps
    parts = split_in_time(problem.dynamics, ones), split_in_time(problem.likelihood, ones)
    return [
        replace(problem, dynamics=dynamics, likelihood=likelihood)
        for dynamics, likelihood in zip(*parts, strict=True)
    ]


def run_in_torch(problem: SwitchingProblem) -> Outputs:
    """All of `outputs_of`; each series' "total" and first "failure"; and the "last" mixture."""
    first, histories = problem.first, problem.histories
    ones, mixture, steps = [1] * first.steps, for_each_series(problem.start, first.batch), []
    regimes = zip(*[_step_by_step(own.blanked()) for own in problem.regimes], strict=True)
    rest = split_in_time(list(problem.given), ones), split_in_time(first.padding(), ones)
    for now, given, is_padding in zip(regimes, *rest, strict=True):
        found = mixing.step(histories, advancing(now, is_padding), mixture, Given(*given))
        named = outputs_of(found, histories, Keep.EVIDENCE)
        if is_padding is not None:
            idle = outputs_of(standing_still(mixture, found), histories, Keep.EVIDENCE)
            named = _unless(is_padding, named, idle)
        mixture = mixture_in(named, "filtered")
        steps.append(named)
    whole = {name: torch.cat([named[name] for named in steps], 1) for name in steps[0]}
    return _with_ends(whole, mixture, first_failure(whole["status"]))


def of_no_steps(problem: SwitchingProblem) -> Outputs:
    """The same for data that have no steps, or no series."""
    start, steps = for_each_series(problem.start, problem.first.batch), problem.first.steps
    nothing = 0 * start.log_chances[..., 0]  # A function of the model, for a backward pass.
    idle = Mixed(start, start, nothing, nothing, nothing.long())
    named = outputs_of(idle, problem.histories, Keep.MOMENTS)
    whole = {name: value.expand(-1, steps, *value.shape[2:]) for name, value in named.items()}
    return _with_ends(whole, start, idle.status[:, 0] - 1)


def _with_ends(by_step: Outputs, mixture: Mixture, failure: Tensor) -> Outputs:
    last = {name: value[:, 0] for name, value in by_name(mixture, "last").items()}
    return by_step | last | {"total": by_step["step_log_likelihood"].sum(1), "failure": failure}


def before_each_step(problem: SwitchingProblem, outputs: Outputs) -> Mixture:
    """From a run that kept its evidence. With it, all steps can be taken again at once."""
    start, filtered = by_name(problem.start, ""), by_name(mixture_in(outputs, "filtered"), "")
    return mixture_in({name: delayed(start[name], filtered[name]) for name in start}, "")
