"""A whole call with regimes as one kernel, in the way of `inference.compiled_call`."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.graph import Node
from torchbellman.compiler.passes import Job, Tensors
from torchbellman.compiler.program import Program
from torchbellman.compiler.tracing import unrolling
from torchbellman.engines.fused import checking
from torchbellman.engines.fused import switching as fused
from torchbellman.engines.problem import Keep
from torchbellman.engines.switching.mixing import IMPOSSIBLE
from torchbellman.engines.switching.problem import Outputs, SwitchingProblem, run_in_torch
from torchbellman.inference import compiled_call
from torchbellman.inference.arguments import Arguments, blanked
from torchbellman.inference.fingerprint import Fingerprint, NotPlainError, with_tensors
from torchbellman.inference.switching import binding
from torchbellman.inference.switching.binding import SwitchingModel, Tally
from torchbellman.maths.tracing import replacing
from torchbellman.models.bound.transition import Dynamics, LinearDynamics


def _forgets(dynamics: Dynamics) -> bool:
    """By its structure. A learned matrix that is zero now still has a gradient."""
    if not isinstance(dynamics, LinearDynamics):
        return False
    return all(graph.is_constant(node, 0) for node in unrolling.nodes_of(dynamics.matrix).flat)


def _bind(
    model: SwitchingModel, data: Arguments, given: Tensors
) -> tuple[SwitchingProblem, Tensor]:
    """Also `Tally.log_width`. Which steps count is given, since one step alone cannot tell."""
    bound = binding.bind(model, data)
    problem = bound.problem
    counts = given.get("counts", problem.given.counts)
    return replace(problem, given=problem.given._replace(counts=counts)), bound.tally.log_width


def _plan(model: SwitchingModel, fingerprint: Fingerprint, keep: Keep) -> Program | None:
    with torch.no_grad():
        probes = compiled_call.beginning(fingerprint)
        small = binding.bind(*with_tensors(model, fingerprint, probes)).problem
    if fused.obstacle(small) is not None or small.first.dynamics.size > compiled_call.MOST_STATES:
        return None
    in_blocks = fused.in_blocks(small)

    def trace() -> Program | None:
        probes, guards = compiled_call.beginning(fingerprint), list[Node]()
        arguments = with_tensors(model, fingerprint, probes)
        with compiled_call.following(fingerprint, probes):
            with compiled_call.guarded_by(guards), replacing({binding.forgets: _forgets}):
                problem, log_width = _bind(*arguments, probes)
            start = [problem.start.log_chances, *sum(problem.start.moments, ())]
            has_more_updates = problem.histories.updates > fused.MOST_UPDATES
            if has_more_updates or not compiled_call.is_worth_compiling(start, in_blocks):
                return None
            with unrolling.keeping_blocks(in_blocks):
                ends = {"log width": log_width}
                step = fused.recursion(problem, [False] * len(problem.regimes), keep, ends)
            return Program([replace(step, guards=guards)], fingerprint.layout())

    return unrolling.apart(trace)


def run(model: SwitchingModel, data: Arguments, keep: Keep) -> tuple[Outputs, Tally] | None:
    """`None` if the call has to be made the ordinary way."""
    is_plain = all(own.sampling is None and own.rows is None for own in model.regimes)
    if not (is_plain and data.state is None and compiled_call.is_usual(model.engine, data)):
        return None
    y = blanked(data.y.detach(), data.mask)
    tally = Tally.of(y, model, torch.zeros(1, 1), torch.zeros(1, 1), model.result_dtype(data))
    try:
        fingerprint = Fingerprint(model)
        described = list(fingerprint.key)
        fingerprint.add_data(data)
        if model.presample:
            fingerprint.add("counts", tally.counts, "bt")
    except NotPlainError:
        return None

    def reference(given: Tensors) -> Tensors:
        given = fingerprint.tensors | given
        now = compiled_call.unchanged(model, described)
        return run_in_torch(_bind(*with_tensors(model, now, given), given)[0])

    def check(compute: checking.Compute, given: Tensors, _: object, *which: frozenset[str]) -> None:
        tolerance = max(compiled_call.tolerance_for(own, fingerprint) for own in model.regimes)
        by_loop = checking.Check(None, reference, tolerance, infinite=-IMPOSSIBLE / 2)
        by_loop(compute, fingerprint.tensors | given, fingerprint.layout(), *which)

    job = Job(len(y), y.shape[1], y.device, reference, check=check)  # type: ignore[arg-type]
    outputs = compiled_call.by_a_route(
        fingerprint, keep, lambda: _plan(model, fingerprint, keep), job
    )
    if outputs is None:
        return None
    return outputs, tally._replace(log_width=outputs.pop("log width").detach()[:, None])
