"""Runs a problem's filter and smoother in lanes."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Literal

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.graph import SERIES, TIME, Node, constant
from torchbellman.compiler.kernels import Array
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.passes import BACKENDS, Job, Tensors, array_of
from torchbellman.compiler.program import GuardError, Program
from torchbellman.compiler.recursion import Recursion, split
from torchbellman.compiler.tracing import unrolling
from torchbellman.engines import loop
from torchbellman.engines.fused import checking
from torchbellman.engines.fused.lanes import steps
from torchbellman.engines.fused.lanes.parts import Parts, symmetrised
from torchbellman.engines.problem import (
    FAILED,
    Keep,
    Problem,
    Run,
    Trace,
    evidence_of,
    shared_by,
    unexpanded,
)
from torchbellman.maths.associative import (
    delayed,
    later_evidence,
    smoothed_given,
    smoothing_elements,
)
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.observation import GaussianLikelihood

Gaps = Literal["none", "alike"] | None
_programs: Memo[Program] = Memo()
# Where these are not learned, their zeros and ones are structure, which the kernel may count on.
_STRUCTURE = (
    *("transition matrix", "transition intercept", "matrix", "loading"),
    *("observation design", "observation intercept", "observation weight"),
)
_FIELDS = ("filtered mean", "filtered cov", "predicted mean", "predicted cov", "log-likelihood")


def structure_of(tensor: Tensor) -> tuple[int, ...]:
    """For each entry, its value if that is zero or one, and else two."""
    return tuple([int(v) if v in (0, 1) else 2 for v in tensor.flatten().tolist()])


def symbols(name: str, array: Array, structure: tuple[int, ...] | None = None) -> graph.Nodes:
    """The nodes of one series and step of an input."""
    nodes = unrolling.loads(name, (1,) * len(array.axes) + array.shape, array.scope)
    for entry, value in enumerate(structure or ()):
        nodes.flat[entry] = nodes.flat[entry] if value == 2 else constant(value)
    return graph.elementwise(graph.flag, nodes) if array.dtype == torch.bool else nodes


def gaps_in(y: Tensor) -> Gaps:
    """Whether all series have the same gaps, if that is quick to know."""
    if not (y.is_cpu and can_read()):
        return None
    if not y.is_floating_point() or not math.isnan(y.detach().sum()):
        return "none"
    return "alike" if known_true(y.isnan() == y[:1].isnan()) else None


def sharing_covariances(step: Recursion, gaps: Gaps) -> list[Recursion]:
    """Of Gaussian y. With gaps "alike", they are read from the input "gaps"."""

    def equal(a: Node, b: Node) -> Node:
        if a is not b or a.op != "load" or a.detail[0] != "y":
            return graph.equal(a, b)
        pattern = graph.load("gaps", a.detail[1], TIME)
        return constant(True) if gaps == "none" else graph.equal(pattern, pattern)

    return split(step.hopeful().rebuilt(builders={"equal": equal}))


def program_for(
    key: Hashable,
    tensors: Tensors,
    arrays: dict[str, Array],
    build: Callable[[Tensors], list[Recursion]],
) -> Program:
    structures = {
        name: structure_of(tensors[name])
        for name in _STRUCTURE
        if name in arrays and not (arrays[name].scope or tensors[name].requires_grad)
        if tensors[name].is_cpu
    }

    def make() -> Program:
        with unrolling.unrolling():
            nodes = {name: symbols(name, own, structures.get(name)) for name, own in arrays.items()}
            return Program(build({k: unrolling.lifted(v) for k, v in nodes.items()}), arrays)

    whole = key, tuple(arrays.items()), tuple(structures.items())
    return _programs.get(whole, lambda: unrolling.apart(make))


def live_steps(given: Tensors) -> Node:
    live, time = constant(True), graph.step_index()
    if "firsts" in given:
        live &= time >= unrolling.nodes_of(given["firsts"]).item()
    return (
        live & (time < unrolling.nodes_of(given["lengths"]).item()) if "lengths" in given else live
    )


def _filter(parts: Parts, keep: Keep, gaps: Gaps) -> Tensors:
    problem, tensors, arrays = parts.problem, dict(parts.tensors), dict(parts.arrays)
    solver, device, order = problem.solver, problem.mean.device, None
    arrays["y"] = arrays["y"]._replace(scope=SERIES | TIME)
    if gaps == "alike":
        tensors["gaps"], arrays["gaps"] = (
            tensors["y"].detach()[:1],
            arrays["y"]._replace(scope=TIME),
        )
    for name in ("firsts", "lengths"):
        if name in tensors and gaps is not None:
            arrays[name] = arrays[name]._replace(scope=0)
        elif name in tensors and device.type == "cpu":
            order = tensors[name].argsort(stable=True)

    def build(given: Tensors) -> list[Recursion]:
        step = steps.filtering(parts.together(given), keep, live_steps(given))
        step.dtypes |= dict.fromkeys((*_FIELDS, "pull", "information"), problem.mean.dtype)
        return [step] if gaps is None else sharing_covariances(step, gaps)

    def reference(given: Tensors) -> Tensors:
        trace, failure = loop.run(parts.for_the_loop(given))
        last = {"last mean": trace.mean[:, -1], "last cov": trace.cov[:, -1]}
        evidence = {"pull": trace.pull, "information": trace.information}
        fields = dict(zip(_FIELDS, trace[:5], strict=True), total=trace.log_likelihood.sum(1))
        return fields | last | evidence | {"failure": failure}

    searching = solver.steps, solver.max_steps, solver.damped, problem.tolerance, problem.estimate
    is_gaussian = isinstance(problem.likelihood, GaussianLikelihood)
    key = *parts.key, keep, gaps, problem.limit, None if is_gaussian else searching
    job = Job(problem.batch, problem.steps, device, reference, order, parts.dtype)
    job = job._replace(check=checking.check_of(problem, reference, parts.dtype))
    return program_for(key, tensors, arrays, build)(tensors, job)


def _common_gaps(parts: Parts) -> Gaps:
    """`None` unless the series have the same covariances."""
    shaping = (
        "cov",
        "transition matrix",
        "transition noise",
        "observation design",
        "observation cov",
    )
    if parts.problem.batch == 1 or not all(name in parts.arrays for name in shaping):
        return None
    spans = [parts.tensors[name] for name in ("firsts", "lengths") if name in parts.tensors]
    gaps = (
        None
        if any(parts.arrays[name].scope & SERIES for name in shaping)
        else gaps_in(parts.tensors["y"])
    )
    return gaps if gaps and all(known_true(span == span[:1]) for span in spans) else None


def run(problem: Problem, keep: Keep) -> Run:
    parts, found = Parts(problem), None
    if gaps := _common_gaps(parts):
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
        own = {k: v.expand(*leading, *v.shape[1:]) for k, v in symmetrised(given).items()}
        matrix, _, evidence, predicted, filtered = arguments = steps.filtered_again(own)
        later = later_evidence(smoothing_elements(*arguments))
        found = smoothed_given(later, matrix, evidence, predicted, filtered, own["previous cov"])
        return dict(zip(steps.SMOOTHED, found, strict=True))

    program = program_for(
        "smoother", tensors, arrays, lambda given: split(steps.smoothing(given).hopeful())
    )
    check = checking.check_of(problem, reference, trace.mean.dtype)
    found = program(tensors, Job(batch, problem.steps, matrix.device, reference, check=check))
    mean, cov, lag = [_for_each(batch, found[name]) for name in steps.SMOOTHED]
    return mean, cov, lag
