"""The regimes and the state given all of y, after Kim (1994).

The filter has kept the chance of each history's parents. Taken backwards, those make a Markov chain
of histories, and along each branch the state takes a step of Rauch, Tung and Striebel's smoother.
Here histories lie along the axis after time, and their parents along the next.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.fused.sweeping import Function, sweep
from torchbellman.engines.problem import DIVERGED
from torchbellman.engines.switching.mixing import Mixture, Moments, collapse
from torchbellman.engines.switching.problem import (
    Outputs,
    SwitchingProblem,
    before_each_step,
    mixture_in,
)
from torchbellman.maths.associative import delayed
from torchbellman.maths.evidence import condition_cov, project
from torchbellman.maths.linalg import diagonal, matmul, matvec, sandwich, select


class Smoothed(NamedTuple):
    """The chance of each history and the moments given it; then those of the whole mixture."""

    chances: Tensor
    moments: list[Moments]
    mean: Tensor
    cov: Tensor
    lag_cov: Tensor


class _Regression(NamedTuple):
    """The state before a branch, given the x after it, is N(`offset` + `gain` x, `spread`)."""

    offset: Tensor
    gain: Tensor
    spread: Tensor


def stacked(mixture: Mixture) -> Moments:
    """Its moments along the axis after time."""
    mean, cov = [torch.broadcast_tensors(*parts) for parts in zip(*mixture.moments, strict=True)]
    return torch.stack(mean, 2), torch.stack(cov, 2)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] * right[..., None, :]


def _weighted(weights: Tensor, values: Tensor) -> Tensor:
    return weights[(..., *[None] * (values.ndim - weights.ndim))] * values


class Backwards:
    """For a run that kept its evidence."""

    def __init__(self, problem: SwitchingProblem, outputs: Outputs, engine: str) -> None:
        self.problem, self.outputs, self.histories = problem, outputs, problem.histories
        self.filtered, self.log_shares = mixture_in(outputs, "filtered"), outputs["log shares"]
        padding, status = problem.first.padding(), outputs["status"]
        self.is_live = torch.ones_like(status, dtype=torch.bool) if padding is None else ~padding
        self.is_compiled = engine == "fused"
        self.parents = torch.tensor(self.histories.parents, device=status.device)
        self.numbers = torch.arange(self.histories.count, device=status.device)
        self.is_parent = (self.numbers[:, None] == self.parents.flatten()).to(self.log_shares)

    def _sweep(self, step: Function, first: Outputs, given: Outputs, backwards: bool) -> Outputs:
        def unless_padding(carried: Outputs, now: Outputs) -> Outputs:
            found = step(carried, now)
            return {name: select(now["is live"], found[name], carried[name]) for name in carried}

        key = (step.__name__, self.histories) if self.is_compiled else None
        return sweep(unless_padding, key, first, given | {"is live": self.is_live}, backwards)

    def _back_from(self, step: Function, last: Outputs, given: Outputs) -> tuple[Outputs, Outputs]:
        """What is carried after each step, and before it."""
        before = self._sweep(step, last, given, backwards=True)
        return {k: torch.cat([before[k][:, 1:], last[k]], 1) for k in last}, before

    def _summed_by_parent(self, by_branch: Tensor) -> Tensor:
        flat = by_branch.reshape(*by_branch.shape[:2], self.parents.numel(), -1)
        return (self.is_parent @ flat).reshape(*flat.shape[:2], -1, *by_branch.shape[4:])

    def chances(self) -> tuple[Tensor, Tensor]:
        """Of the histories after each step, and before it."""

        def earlier_chances(carried: Outputs, now: Outputs) -> Outputs:
            return {"chances": self._summed_by_parent(_weighted(carried["chances"], now["shares"]))}

        last = {"chances": self.filtered.log_chances[:, -1:].exp()}
        after, before = self._back_from(earlier_chances, last, {"shares": self.log_shares.exp()})
        return after["chances"], before["chances"]

    def _regression(self, regime: int, mean: Tensor, cov: Tensor) -> _Regression:
        is_held = self.outputs["status"] == DIVERGED
        dynamics = self.problem.regimes[regime].dynamics
        linear = dynamics.linearise(select(~is_held, mean, 0.0)).holding(is_held, mean)
        prior = project(mean, cov, linear.matrix)
        # The prediction's covariance is often singular, so a trace of noise is added to it.
        variances = diagonal(prior.spread + linear.noise).detach().abs()
        ridge = 1e-14 * variances + 1e-24 * variances.amax(-1, keepdim=True) + 1e-100
        after = condition_cov(cov, prior, linear.matrix, linear.noise + ridge.diag_embed(), True)
        return _Regression(mean - matvec(after.gain.mT, linear.mean), after.gain.mT, after.cov)

    def _regressions(self, before: Mixture) -> _Regression:
        branches = [
            self._regression(history % self.histories.regimes, *before.moments[parent])
            for history, parents in enumerate(self.histories.parents)
            for parent in parents
        ]
        parts = [torch.stack(part, 2) for part in zip(*branches, strict=True)]
        return _Regression(*[part.unflatten(2, self.parents.shape) for part in parts])

    def _moments(self, back: _Regression, onward: Tensor) -> Moments:
        """Given each history and all of y. `onward` is a branch's chance given its parent."""

        def earlier_moments(carried: Outputs, now: Outputs) -> Outputs:
            means = now["offset"] + matvec(now["gain"], carried["mean"][:, :, :, None])
            covs = now["spread"] + sandwich(now["gain"], carried["cov"][:, :, :, None])
            mean = self._summed_by_parent(_weighted(now["onward"], means))
            gaps = means - mean[:, :, self.parents]
            cov = self._summed_by_parent(_weighted(now["onward"], covs + _outer(gaps, gaps)))
            return {"mean": mean, "cov": cov}

        mean, cov = stacked(self.filtered)
        last, given = {"mean": mean[:, -1:], "cov": cov[:, -1:]}, back._asdict()
        found = self._back_from(earlier_moments, last, given | {"onward": onward})[0]
        return found["mean"], found["cov"]

    def smoothed(self) -> Smoothed:
        chances, chances_before = self.chances()
        of_branches = _weighted(chances, self.log_shares.exp())
        before = before_each_step(self.problem, self.outputs)
        if self.histories.method == "forward":  # Later data say nothing more of the state.
            means, covs = stacked(self.filtered)
            means_before, within = stacked(before)[0][:, :, self.parents], covs.new_zeros(())
        else:
            back = self._regressions(before)
            onward = of_branches / (chances_before[:, :, self.parents] + 1e-150)
            means, covs = self._moments(back, onward)
            means_before = back.offset + matvec(back.gain, means[:, :, :, None])
            within = _weighted(of_branches, matmul(covs[:, :, :, None], back.gain.mT)).sum((2, 3))
        moments = list(zip(means.unbind(2), covs.unbind(2), strict=True))
        mean, cov = collapse(chances, moments)
        mean_before = _weighted(of_branches, means_before).sum((2, 3), keepdim=True)
        between = _outer((means - mean[:, :, None])[:, :, :, None], means_before - mean_before)
        lag_cov = within + _weighted(of_branches, between).sum((2, 3))
        return Smoothed(chances, moments, mean, cov, select(self.is_live, lag_cov, cov))

    @torch.no_grad()
    def likeliest_path(self) -> Tensor:
        """Of regimes, by Viterbi's algorithm on the chain of histories."""
        regimes, memory = self.histories.regimes, self.histories.memory
        log_shares, log_last = self.log_shares.detach(), self.filtered.log_chances[:, -1:].detach()
        # The regime before the first step is summed over, and not chosen. It is the oldest of a
        # parent in the first steps, and a part of the last history if the series is that short.
        log_shares = torch.cat([0 * log_shares[:, :memory], log_shares[:, memory:]], 1)
        seen = self.numbers % regimes ** self.is_live.sum(1, keepdim=True).clamp(max=memory)
        is_alike = seen[:, :, None] == seen[:, None]
        log_last = torch.where(is_alike, log_last, -torch.inf).logsumexp(-1)[:, None]

        def best_so_far(carried: Outputs, now: Outputs) -> Outputs:
            return {"best": (carried["best"][..., self.parents] + now["shares"]).max(-1).values}

        def best_parent(carried: Outputs, now: Outputs) -> Outputs:
            return {"history": now["parents"].gather(-1, carried["history"].long())}

        first = torch.zeros_like(log_last)
        best = self._sweep(best_so_far, {"best": first}, {"shares": log_shares}, False)["best"]
        chosen = (delayed(first, best)[..., self.parents] + log_shares).argmax(-1)
        given = {"parents": self.parents[self.numbers, chosen].to(best)}
        last = {"history": (best[:, -1:] + log_last).argmax(-1, keepdim=True).to(best)}
        return self._back_from(best_parent, last, given)[0]["history"][..., 0].long() % regimes
