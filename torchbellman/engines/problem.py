"""What every engine takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.solvers import Solver
from torchbellman.maths.evidence import Evidence, project_mean
from torchbellman.maths.linalg import matvec, sandwich
from torchbellman.maths.timeline import split_in_time
from torchbellman.maths.tracing import can_read, changed, is_transformed, known_true
from torchbellman.models.bound.observation import GaussianLikelihood, Likelihood
from torchbellman.models.bound.transition import Dynamics

# How a step went. After FAILED the observation was skipped; after DIVERGED the prediction too.
CONVERGED, UNCONVERGED, FAILED, DIVERGED = range(4)

# A line search accepts a step that gives this share of the rise that its slope promises.
SUFFICIENT_RISE = 1e-4
BACKTRACKS, BACKTRACKS_WHEN_FIXED = 80, 14
# A first step of more squared standard deviations than this, for each signal, is worth a guess.
FAR = 100.0
# A unimodal law has its mean within sqrt(3) standard deviations of its mode.
MAX_SHIFT_SQUARED = 3.0
# Quadrature leaves out what lies this far below the peak of a log density.
DEPTH = 23.0
# The nodes of its general rule, and the halvings that find where that rule ends.
NODES, HALVINGS = 64, 6
# Where an observation changes a variance by less than this share, moments would cancel, and their
# derivatives by the square of that.
WEAK = 1e-2


def step_length(backtrack: int) -> float:
    return 0.5**backtrack if backtrack < 2 else 0.25 ** (backtrack - 1)


class Keep(IntEnum):
    """How much of the run the caller needs."""

    LIKELIHOOD = 0
    MOMENTS = 1
    EVIDENCE = 2


@dataclass
class Problem:
    """A model bound to data. `mean` and `cov` are the initial moments, with a time axis of one.

    The state is held as it is before a series' step `firsts`, and from its step `lengths` on.
    `dtype` is that of the results, which sets the tolerance and the range. `power` is the one that
    EP tries first for each series, if not one. Without `wants_likelihood`, an engine may give any
    finite number in its place.
    """

    dynamics: Dynamics
    likelihood: Likelihood
    mean: Tensor
    cov: Tensor
    lengths: Tensor | None
    batch: int
    steps: int
    solver: Solver
    estimate: str
    dtype: torch.dtype
    firsts: Tensor | None = None
    power: Tensor | None = None
    wants_likelihood: bool = True

    @property
    def tolerance(self) -> float:
        return self.solver.tolerance or (1e-9 if self.dtype == torch.float64 else 1e-5)

    @property
    def limit(self) -> float:
        """Moments beyond this count as diverged, well before their products overflow."""
        return 1e100 if self.dtype == torch.float64 else 1e30

    def padding(self) -> Tensor | None:
        if self.lengths is None and self.firsts is None:
            return None
        times = torch.arange(self.steps, device=self.mean.device)
        early = False if self.firsts is None else times < self.firsts[:, None]
        late = False if self.lengths is None else times >= self.lengths[:, None]
        return torch.as_tensor(early | late)

    def blanked(self) -> "Problem":
        """With no observation in the padding, which the kernels skip by themselves."""
        padding = self.padding()
        if padding is None:
            return self
        return replace(self, likelihood=self.likelihood.without(padding))

    def cut(self, at: int) -> tuple["Problem", "Problem"]:
        """The steps before `at`, and the rest, whose initial moments are yet to be set."""
        sizes = [at, self.steps - at]
        dynamics = split_in_time(self.dynamics, sizes)
        likelihoods = split_in_time(self.likelihood, sizes)
        lengths, firsts = [None if v is None else v - at for v in (self.lengths, self.firsts)]
        head, tail = [
            replace(self, dynamics=moving, likelihood=seen, steps=size)
            for moving, seen, size in zip(dynamics, likelihoods, sizes, strict=True)
        ]
        return head, replace(tail, lengths=lengths, firsts=firsts)

    def start(self) -> tuple[Tensor, Tensor]:
        return self.mean.expand(self.batch, 1, -1), self.cov.expand(self.batch, 1, -1, -1)


class Trace(NamedTuple):
    """The steps of a run, leading with (batch, time).

    The filtered mean is the predicted one plus P Z' `pull`, and `information` is the J of the
    covariance update. Both are in the likelihood's coordinates, and unused if it is Gaussian.
    Where few signals were linearised, `information` is in those, and `loading` is their Jacobian.
    """

    mean: Tensor
    cov: Tensor
    predicted_mean: Tensor
    predicted_cov: Tensor
    log_likelihood: Tensor
    status: Tensor
    pull: Tensor
    information: Tensor
    loading: Tensor | None = None


class Run(NamedTuple):
    """A trace, and the first failed step of each series (or -1).

    Under `Keep.LIKELIHOOD` an engine may cut time to one entry: the last moments, and the sum
    of the log-likelihoods.
    """

    trace: Trace
    failure: Tensor


class Path(NamedTuple):
    """A whole-path method's answer. The smoothed moments are there only if they were asked for.

    `power` is that at which EP has settled for each series, if it may be below one.
    """

    log_likelihood: Tensor
    converged: Tensor
    mean: Tensor | None = None
    cov: Tensor | None = None
    lag_cov: Tensor | None = None
    power: Tensor | None = None

    def moments(self) -> list[Tensor]:
        """All three, or none."""
        return [part for part in (self.mean, self.cov, self.lag_cov) if part is not None]


def first_failure(status: Tensor) -> Tensor:
    failed = status >= FAILED
    return torch.where(failed.any(1), failed.int().argmax(1), -1)


def is_shared(cov: Tensor) -> bool:
    """Whether all series have the same one, as an expanded view."""
    return can_read() and not is_transformed() and cov.stride(0) == 0


def shared_by(batch: int, common: Tensor) -> Tensor:
    """`common` for every series, as a view that `unexpanded` can undo at no cost."""
    if len(common) == batch:
        return common
    whole = common.expand(batch, *common.shape[1:])
    vars(whole)["common"] = common
    return whole


def unexpanded(value: Tensor) -> Tensor:
    """What the series share, once. The gradient of a slice would be as large as the whole."""
    if not is_shared(value):
        return value
    return vars(value)["common"] if "common" in vars(value) else value[:1]


def join_traces(traces: list[Trace]) -> Trace:
    def join(parts: tuple[Tensor, ...]) -> Any:
        if parts[0] is None:
            return None
        if all(part.ndim == 4 and is_shared(part) for part in parts):
            return torch.cat([part[:1] for part in parts], 1).expand(len(parts[0]), -1, -1, -1)
        return torch.cat(parts, 1)

    return Trace(*[join(parts) for parts in zip(*traces, strict=True)])


def stacked(steps: Sequence[tuple[Any, ...]]) -> list[Any]:
    """The fields of steps that have no time axis, each along a new one."""
    fields = zip(*steps, strict=True)
    return [None if parts[0] is None else torch.stack(parts, 1) for parts in fields]


def evidence_of(likelihood: Likelihood, trace: Trace) -> Evidence:
    """The Gaussian evidence under which a linear filter would have taken the same steps."""
    if isinstance(likelihood, GaussianLikelihood):
        if not (is_shared(trace.cov) and known_true(trace.status < FAILED)):
            return likelihood.without(trace.status >= FAILED).evidence()
        y, intercept = likelihood.y, likelihood.intercept
        common = replace(likelihood, y=y[:1], intercept=intercept[:1]).evidence()
        return changed(common, target=torch.where(y.isnan(), 0.0, y - intercept))
    information = trace.information
    if trace.loading is not None:
        information = sandwich(trace.loading.mT, information)
    return evidence_behind(likelihood.loading, trace.mean, trace.pull, information)


def evidence_behind(
    loading: Tensor | None, mean: Tensor, pull: Tensor, information: Tensor
) -> Evidence:
    """That of an update which ended at this filtered `mean`."""
    return Evidence(loading, information, pull + matvec(information, project_mean(mean, loading)))
