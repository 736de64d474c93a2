"""Runs a problem's filter as a kernel."""

import math
from contextlib import suppress
from typing import Literal

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.graph import SERIES, TIME, Node, constant
from torchbellman.compiler.passes import Job, Tensors
from torchbellman.compiler.program import GuardError
from torchbellman.compiler.recursion import Recursion, split
from torchbellman.engines import loop
from torchbellman.engines.fused import checking, steps
from torchbellman.engines.fused.parts import Parts, by_span
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.sizes import in_blocks
from torchbellman.engines.problem import (
    Keep,
    Problem,
    Run,
    Trace,
    shared_by,
)
from torchbellman.maths.tracing import can_read, known_true

Gaps = Literal["none", "alike"] | None
_FIELDS = Trace._fields[:5]
_SETTLING_FROM = 1_000
_SHAPING_COVARIANCES = (
    *("initial cov", "transition matrix", "transition noise"),
    *("observation design", "observation cov"),
)


def gaps_in(y: Tensor) -> Gaps:
    """Whether all series have the same gaps, if that is quick to know."""
    if not (y.is_cpu and can_read()):
        return None
    if not y.is_floating_point() or not math.isnan(y.detach().sum()):
        return "none"
    return "alike" if known_true(y.isnan() == y[:1].isnan()) else None


def may_settle(keep: Keep, steps: int) -> bool:
    """Whether it is worth seeing if a Kalman filter's covariances stop changing."""
    return keep == Keep.LIKELIHOOD and steps >= _SETTLING_FROM


def gaps_to_share(y: Tensor, keep: Keep) -> Gaps:
    """Those of Gaussian y, if its series may share covariances: with each other, or over time."""
    if len(y) > 1:
        return gaps_in(y)
    return "none" if may_settle(keep, y.shape[1]) and gaps_in(y) == "none" else None


def sharing_covariances(step: Recursion, gaps: Gaps) -> list[Recursion]:
    """Of Gaussian y. With gaps "alike", they are read from the input "gaps"."""

    def equal(a: Node, b: Node) -> Node:
        if a is not b or a.op != "load" or a.detail[0] != "y":
            return graph.equal(a, b)
        pattern = graph.load("gaps", a.detail[1], TIME, a.shape)
        return constant(True) if gaps == "none" else graph.equal(pattern, pattern)

    return split(step.assuming_success().rebuilt(builders={"equal": equal}))


def _filter(parts: Parts, keep: Keep, gaps: Gaps) -> Tensors:
    problem, tensors, arrays = parts.problem, dict(parts.tensors), dict(parts.arrays)
    device, as_signals = problem.mean.device, parts.as_signals
    arrays["y"] = arrays["y"]._replace(scope=SERIES | TIME)
    if gaps == "alike":
        tensors["gaps"] = tensors["y"].detach()[:1]
        arrays["gaps"] = arrays["y"]._replace(scope=TIME)
    for name in ("firsts", "lengths"):
        if name in tensors and gaps is not None:
            arrays[name] = arrays[name]._replace(scope=0)
    order = by_span(problem) if gaps is None else None
    settles = gaps == "none" and may_settle(keep, problem.steps)

    def build(given: Tensors) -> list[Recursion]:
        step = steps.filtering(parts.together(given), keep, problem.mean.dtype, as_signals, settles)
        return [step] if gaps is None else sharing_covariances(step, gaps)

    def reference(given: Tensors) -> Tensors:
        trace, failure = loop.run(parts.for_the_loop(given))
        last = {"last mean": trace.mean[:, -1], "last cov": trace.cov[:, -1]}
        evidence = {"pull": trace.pull, "information": trace.information}
        fields = dict(zip(_FIELDS, trace[:5], strict=True), total=trace.log_likelihood.sum(1))
        return fields | last | evidence | {"failure": failure}

    key = *parts.step_key(), settles, keep, gaps
    job = Job(problem.batch, problem.steps, device, reference, order, parts.dtype)
    job = job._replace(check=checking.check_of(problem, reference, parts.dtype))
    return program_for(key, tensors, arrays, build, in_blocks(problem) or as_signals)(tensors, job)


def _common_gaps(parts: Parts, keep: Keep) -> Gaps:
    """`None` unless the covariances are to be computed once, apart from the means."""
    problem, arrays = parts.problem, parts.arrays
    if not all(name in arrays and not arrays[name].scope & SERIES for name in _SHAPING_COVARIANCES):
        return None
    spans = [span for span in (problem.firsts, problem.lengths) if span is not None]
    if not all(known_true(span == span[:1]) for span in spans):
        return None
    return gaps_to_share(parts.tensors["y"], keep)


def run(problem: Problem, keep: Keep) -> Run:
    parts, found = Parts(problem), None
    if gaps := _common_gaps(parts, keep):
        with suppress(GuardError):
            found = _filter(parts, keep, gaps)
    found = found or _filter(parts, keep, None)
    batch, device = problem.batch, problem.mean.device
    failure = found["failure"] if "failure" in found else torch.full((batch,), -1, device=device)
    if keep == Keep.LIKELIHOOD:
        mean, cov, value = [found[name][:, None] for name in ("last mean", "last cov", "total")]
        fields = [mean, cov, mean, cov, value, torch.zeros_like(failure)[:, None]]
    else:
        fields = [found[name] for name in (*_FIELDS, "status")]
    fields = [shared_by(batch, field) for field in fields]
    fields += found.get("pull", fields[0]), found.get("information", fields[1])
    return Run(Trace(*fields), failure)
