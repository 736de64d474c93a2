"""A filter of many states and few signals, as in online learning, a stretch of time at a time.

Only each step's variances and evidence are kept. The evidence is of low rank, and the dense
covariances can be computed from it again.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.engines import scoring
from torchbellman.engines.problem import Keep, Problem, Trace, evidence_of, first_failure
from torchbellman.inference.binding import Bound
from torchbellman.inference.filtering import Filtered, filter_result, run_filter
from torchbellman.maths.covariances import Replayed
from torchbellman.maths.evidence import Evidence
from torchbellman.maths.linalg import LARGE, diagonal
from torchbellman.maths.tracing import can_read, is_transformed
from torchbellman.models.bound.decoded import DecodedLikelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.results import CompactFilterResult, FilterResult

# The entries of the covariances in one stretch.
_ENTRIES = 2**21


def are_needed(bound: Bound) -> bool:
    problem, dynamics, seen = bound.problem, bound.problem.dynamics, bound.problem.likelihood
    if not (can_read() and isinstance(dynamics, LinearDynamics) and dynamics.is_diagonal):
        return False
    is_decoded = isinstance(seen, DecodedLikelihood) and scoring.serves(problem.solver)
    signals = bound.y.shape[2] if seen.kind == "gaussian" else getattr(seen, "signals", 0)
    return (
        (is_decoded or seen.kind != "custom")
        and (problem.batch == 1 or seen.kind != "gaussian")  # Those may share their covariances.
        and dynamics.size >= max(LARGE, 4 * signals)
        and problem.steps > 1
        and problem.batch * problem.steps * dynamics.size**2 > 2 * _ENTRIES
        and dynamics.matrix.shape[1] == 1 == dynamics.noise.shape[1]
        and problem.lengths is None
        and bound.start.diffuse is None
        and not is_transformed()
    )


def _evidence(problem: Problem, trace: Trace) -> Evidence:
    if trace.loading is None:
        return evidence_of(problem.likelihood, trace)
    return Evidence(trace.loading, trace.information, trace.pull)


def filtered(bound: Bound) -> tuple[FilterResult, Tensor]:
    """Also each series' first failed step, which is yet to be reported."""
    rest, dynamics = bound.problem, bound.problem.dynamics
    assert isinstance(dynamics, LinearDynamics)
    batch, length, kept = rest.batch, max(_ENTRIES // (rest.batch * dynamics.size**2), 1), []
    for _ in range(0, rest.steps, length):
        head, rest = rest.cut(length) if rest.steps > length else (rest, rest)
        run = run_filter(replace(bound, problem=head), Keep.EVIDENCE, True, bound.model.sampling)
        trace, (loading, matrix, _, noisy) = run.trace, _evidence(head, run.trace)
        assert loading is not None
        variances = [diagonal(cov).clone() for cov in (trace.cov, trace.predicted_cov)]
        evidence = [part.expand(batch, head.steps, -1, -1) for part in (loading, matrix)]
        means = trace.mean, trace.predicted_mean
        kept.append((*means, trace.log_likelihood, trace.status, *variances, *evidence))
        mean, cov = trace.mean[:, -1:], trace.cov[:, -1:].clone()
        rest = replace(rest, mean=mean, cov=cov)
    mean, ahead, value, status, *variances, loading, matrix = [
        torch.cat(parts, 1) for parts in zip(*kept, strict=True)
    ]
    whole = Trace(mean, cov, ahead, cov, value, status, mean, cov)
    run = Filtered(whole, first_failure(status), run.engine)
    # Copies, since training may change the model before the covariances are asked for.
    model = bound.problem.cov, diagonal(dynamics.matrix), dynamics.noise
    start = [part[:, 0].clone().expand(batch, *part.shape[2:]) for part in model]
    first, scale, noise, loading, matrix = map(run.detach_failed, (*start, loading, matrix))
    fields = vars(filter_result(bound, run))
    for name, variance in zip(("cov", "predicted_cov"), variances, strict=True):
        variance, is_predicted = run.detach_failed(variance).to(bound.dtype), name != "cov"
        fields[name] = Replayed(variance, first, scale, noise, loading, matrix, noisy, is_predicted)
    return CompactFilterResult(**fields), run.failure
