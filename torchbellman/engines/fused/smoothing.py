"""Runs a problem's smoother as a kernel, traced from `maths.associative`."""

import torch
from torch import Tensor

from torchbellman.compiler.passes import BACKENDS, Job, Tensors, array_of
from torchbellman.compiler.recursion import Recursion, split
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines.fused import checking
from torchbellman.engines.fused.entries import symmetric
from torchbellman.engines.fused.filtering import gaps_in
from torchbellman.engines.fused.parts import SYMMETRIC, symmetrised
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.sizes import in_blocks
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.fused.steps import Moments
from torchbellman.engines.problem import (
    FAILED,
    Problem,
    Trace,
    evidence_behind,
    evidence_of,
    unexpanded,
)
from torchbellman.maths import associative
from torchbellman.maths.associative import (
    delayed,
    later_evidence,
    smoothed_given,
    smoothing_elements,
)
from torchbellman.maths.evidence import Evidence, condition
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import Linearised

SMOOTHED = ("mean", "cov", "lag")


def _filtered_again(given: dict[str, Tensor]) -> tuple[Tensor, Tensor, Evidence, Moments, Moments]:
    """The smoother's arguments, from few of them: computing costs less than fetching."""
    matrix, noise, loading = given["matrix"], given["noise"], given.get("loading")
    ahead, mean = given["predicted mean"], given["filtered mean"]
    if "pull" in given:
        evidence = evidence_behind(loading, mean, given["pull"], given["information"])
    else:
        evidence = Evidence(loading, given["observation cov"], given["target"], noisy=True)
    cov = Linearised(ahead, matrix, noise).cov_from(given["previous cov"])
    return matrix, noise, evidence, (ahead, cov), (mean, condition(ahead, cov, evidence)[2].cov)


def _step(given: dict[str, Tensor]) -> Recursion:
    """It carries the score and information of the later steps."""
    with tracing_a_step():
        given = {name: symmetric(v) if name in SYMMETRIC else v for name, v in given.items()}
        matrix, noise, evidence, predicted, filtered = _filtered_again(given)
        step = Step(backwards=True)
        score = step.carry(torch.zeros_like(filtered[0][..., None]))
        information = step.carry(torch.zeros_like(filtered[1]), symmetric=True)
        element = smoothing_elements(matrix, noise, evidence, predicted, filtered)
        earlier = associative.combine(
            element, element._replace(score=score, information=information)
        )
        step.becomes(score, earlier.score)
        step.becomes(information, earlier.information)
        moments = predicted, filtered, given["previous cov"]
        found = smoothed_given((score, information), matrix, evidence, *moments)
        for name, value in zip(SMOOTHED, found, strict=True):
            step.each(name, value)
        return step.recursion


def _for_each(batch: int, value: Tensor) -> Tensor:
    if len(value) == batch:
        return value
    empty = BACKENDS[value.device.type].load().empty
    return empty((batch, *value.shape[1:]), dtype=value.dtype, device=value.device).copy_(value)


def smooth(
    problem: Problem, matrix: Tensor, noise: Tensor, trace: Trace
) -> tuple[Tensor, Tensor, Tensor]:
    seen, batch = problem.likelihood, problem.batch
    loading: Tensor | None
    if isinstance(seen, GaussianLikelihood):
        if gaps_in(seen.y) == "none" and known_true(trace.status < FAILED):
            loading, weight, target = seen.design, seen.cov, seen.y - seen.intercept
        else:
            loading, weight, target, _ = evidence_of(seen, trace)
        tensors = {"observation cov": weight, "target": target}
    else:
        loading, tensors = seen.loading, {"information": trace.information, "pull": trace.pull}
    tensors |= {} if loading is None else {"loading": loading}
    cov = trace.cov if len(problem.cov) > 1 else unexpanded(trace.cov)
    tensors |= {"matrix": matrix, "noise": noise, "previous cov": delayed(problem.cov, cov)}
    tensors |= {"predicted mean": trace.predicted_mean, "filtered mean": trace.mean}
    arrays = {name: array_of(tensor) for name, tensor in tensors.items()}

    def reference(given: Tensors) -> Tensors:
        leading = given["filtered mean"].shape[:1]
        whole = {k: v.expand(*leading, *v.shape[1:]) for k, v in symmetrised(given).items()}
        matrix, _, evidence, predicted, filtered = arguments = _filtered_again(whole)
        later = later_evidence(smoothing_elements(*arguments))
        found = smoothed_given(later, matrix, evidence, predicted, filtered, whole["previous cov"])
        return dict(zip(SMOOTHED, found, strict=True))

    def build(given: Tensors) -> list[Recursion]:
        return split(_step(given).assuming_success())

    program = program_for("smoother", tensors, arrays, build, in_blocks(problem))
    check = checking.check_of(problem, reference, trace.mean.dtype)
    found = program(tensors, Job(batch, problem.steps, matrix.device, reference, check=check))
    mean, cov, lag = [_for_each(batch, found[name]) for name in SMOOTHED]
    return mean, cov, lag
