"""One step of Kim's (1994) filter, or of Blom and Bar-Shalom's (1988) IMM.

The filter carries a Gaussian for each *history*: the last few regimes, usually just one. A *branch*
leads from a history, its parent, into the next regime. Kim's filter takes a Bellman step along
every branch, and collapses those that end in the same history. IMM collapses first, and so takes
one step for each history.

All tensors lead with (batch, time). Chances are kept as logarithms, so that none underflows.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.problem import CONVERGED, DIVERGED, FAILED, UNCONVERGED, Trace
from torchbellman.maths.linalg import select

# Stands for the logarithm of zero, whose differences and derivatives would be NaN.
IMPOSSIBLE = -1e30

Moments = tuple[Tensor, Tensor]
# One step of this regime's own filter, from these moments.
Advance = Callable[[int, Moments], Trace]


@dataclass(frozen=True)
class Histories:
    """A history's number has its regimes as digits, of which the last is the latest.

    Attributes:
        links: Whether regime i can be followed by regime j.
        memory: How many regimes a history holds.
        method: With "forward", no regime's state depends on the one before, so nothing needs to
            be collapsed. The filter is then the forward algorithm.
    """

    links: tuple[tuple[bool, ...], ...]
    memory: int
    method: Literal["kim", "imm", "forward"]

    @property
    def regimes(self) -> int:
        return len(self.links)

    @property
    def count(self) -> int:
        return self.regimes**self.memory

    @functools.cached_property
    def parents(self) -> list[list[int]]:
        """As many for each history. Those that cannot lead to it only fill up a short list."""
        regimes, found, most = self.regimes, [], 1
        for history in range(self.count):
            own = list(range(history // regimes, self.count, self.count // regimes))
            linked = [parent for parent in own if self.links[parent % regimes][history % regimes]]
            found.append(linked + [parent for parent in own if parent not in linked])
            most = max(most, len(linked))
        return [own[:most] for own in found]

    @property
    def updates(self) -> int:
        """How many Bellman steps one step takes."""
        return self.count * (len(self.parents[0]) if self.method == "kim" else 1)

    def by_regime(self, chances: Tensor) -> Tensor:
        """From the chances of the histories, those of the latest regime."""
        return chances.unflatten(-1, (-1, self.regimes)).sum(-2)


class Mixture(NamedTuple):
    """The log chances of some Gaussians, along a last axis, and the moments of each."""

    log_chances: Tensor
    moments: Sequence[Moments]

    def overall(self) -> Moments:
        return collapse(self.log_chances.exp(), self.moments)

    def by_regime(self, regimes: int) -> "Mixture":
        """Of histories, with those that end in the same regime collapsed."""
        parts = []
        for regime in range(regimes):
            shares, log_chance = normalised(self.log_chances[..., regime::regimes])
            parts.append((log_chance, collapse(shares, self.moments[regime::regimes])))
        return _as_mixture(parts)


class Given(NamedTuple):
    """What a step needs besides the regimes' own models.

    Attributes:
        log_moves: For each history and each of its parents, the log chance of that move.
        offsets: For each regime, the part of its log density that its own step leaves out.
        counts: False where y is to set the state, but to say nothing of the regime.
    """

    log_moves: Tensor
    offsets: Tensor
    counts: Tensor


class Mixed(NamedTuple):
    """A step's outcome. `log_shares` are the chances of each history's parents, given it and y."""

    filtered: Mixture
    predicted: Mixture
    log_shares: Tensor
    log_likelihood: Tensor
    status: Tensor


def normalised(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The share of each weight along the last axis, and the logarithm of their sum."""
    largest = log_weights.detach().max(-1, keepdim=True).values
    weights = (log_weights - largest).exp()
    total = weights.sum(-1, keepdim=True)
    return weights * total.reciprocal(), (largest + total.log())[..., 0]


def collapse(shares: Tensor, parts: Sequence[Moments]) -> Moments:
    """The mean and covariance of a mixture of Gaussians."""
    if len(parts) == 1:
        return parts[0]
    weights = shares[..., None].unbind(-2)
    mean = _total([weight * part[0] for weight, part in zip(weights, parts, strict=True)])
    terms = []
    for weight, (own_mean, own_cov) in zip(weights, parts, strict=True):
        gap = own_mean - mean
        terms.append(weight[..., None] * (own_cov + gap[..., :, None] * gap[..., None, :]))
    return mean, _total(terms)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _worst(traces: list[Trace]) -> tuple[Tensor, Tensor]:
    """Where any of these steps failed, and the status that stands for them all."""

    def any_from(status: int) -> Tensor:
        return functools.reduce(torch.logical_or, [trace.status >= status for trace in traces])

    failed, rough = any_from(FAILED), torch.where(any_from(UNCONVERGED), UNCONVERGED, CONVERGED)
    return failed, torch.where(failed, torch.where(any_from(DIVERGED), DIVERGED, FAILED), rough)


def _branches(
    histories: Histories, advance: Advance, before: Mixture, log_priors: list[Tensor]
) -> list[list[Trace]]:
    """The Bellman steps into each history: one from each parent, or one for them all."""
    branches = []
    for history, parents in enumerate(histories.parents):
        starts = [before.moments[parent] for parent in parents]
        if histories.method == "imm":
            starts = [collapse(normalised(log_priors[history])[0], starts)]
        elif histories.method == "forward":
            starts = starts[:1]
        branches.append([advance(history % histories.regimes, start) for start in starts])
    return branches


def _prediction(log_priors: list[Tensor], branches: list[list[Trace]]) -> Mixture:
    """With a Gaussian for each Bellman step, in an order in which the regimes take turns."""
    if len(branches[0]) == 1:
        log_priors = [normalised(log_prior)[1][..., None] for log_prior in log_priors]
    in_turn = [trace for traces in zip(*branches, strict=True) for trace in traces]
    moments = [(trace.predicted_mean, trace.predicted_cov) for trace in in_turn]
    return Mixture(torch.stack(log_priors, -1).flatten(-2), moments)


def _updated(trace: Trace, failed: Tensor) -> Moments:
    mean = select(~failed, trace.mean, trace.predicted_mean)
    return mean, select(~failed, trace.cov, trace.predicted_cov)


def step(histories: Histories, advance: Advance, before: Mixture, given: Given) -> Mixed:
    # The chance of each branch before y is seen: its parent's, times that of the move.
    log_before, log_priors = before.log_chances.unbind(-1), []
    for history, parents in enumerate(histories.parents):
        log_parents = torch.stack([log_before[parent] for parent in parents], -1)
        log_priors.append(log_parents + given.log_moves[..., history, :])

    # If one branch fails, the others cannot be weighed against it, so all of them skip y.
    branches = _branches(histories, advance, before, log_priors)
    failed, status = _worst([trace for traces in branches for trace in traces])
    counts = given.counts & ~failed

    # Bayes' rule, and then one Gaussian for each history again.
    filtered, log_shares = [], []
    for history, traces in enumerate(branches):
        log_density = torch.stack([trace.log_likelihood for trace in traces], -1)
        log_density = log_density + given.offsets[..., history % histories.regimes, None]
        log_joint = log_priors[history] + select(counts, log_density, 0.0)
        shares, log_mass = normalised(log_joint)
        filtered.append((log_mass, collapse(shares, [_updated(own, failed) for own in traces])))
        log_shares.append(log_joint - log_mass[..., None])
    log_masses, moments = _as_mixture(filtered)
    log_likelihood = normalised(log_masses)[1]
    return Mixed(
        Mixture(log_masses - log_likelihood[..., None], moments),
        _prediction(log_priors, branches),
        torch.stack(log_shares, -2),
        torch.where(counts, log_likelihood, 0.0),
        status,
    )


def _as_mixture(parts: list[tuple[Tensor, Moments]]) -> Mixture:
    log_chances, moments = zip(*parts, strict=True)
    return Mixture(torch.stack(log_chances, -1), moments)
