"""A whole call of a plain model as one kernel: its checks and its binding, and then its filter.

Binding in torch costs a millisecond, which is more than most filters do. So for a model of the
library's own parts, and maybe a user's density, `bind` is traced along with the step, from the raw
parameters on. What `bind` asked of any value becomes a guard. If one does not hold, or a step
fails, the call is made the ordinary way, which then says what is wrong.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler import graph, matrices
from torchbellman.compiler.graph import TIME, Node, UntraceableError, constant
from torchbellman.compiler.loading import KernelError
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.passes import DTYPES, Job, Tensors
from torchbellman.compiler.program import GuardError, Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.compiler.tracing.unrolling import attach, concretely, nodes_of
from torchbellman.engines.fused import checking, programs, signal_by_signal, signals, sizes, steps
from torchbellman.engines.fused import engine as fused
from torchbellman.engines.fused import filtering as fused_filter
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.problem import CONVERGED, Keep, shared_by
from torchbellman.inference import diffuse, filtering, folding
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Bound, Model, begin, bind
from torchbellman.inference.fingerprint import Fingerprint, NotPlainError, with_tensors
from torchbellman.maths import stationary
from torchbellman.maths.torch_internals import has_global_hooks, outside_checkpoint
from torchbellman.maths.tracing import can_read, is_transformed, known_true, replacing
from torchbellman.results import FilterResult, FilterState

# For each kind of call, the programs for each route that `bind` has taken, the latest first. One
# without outputs stands for a route that needs the ordinary call, and so does `None`.
_plans: Memo[list[Program | None]] = Memo()
_MOST_ROUTES = 6
# Binding is traced entry by entry, which beyond so many states or nodes takes too long to compile.
MOST_STATES, _MOST_BOUND = 16, 4_000
# A diffuse start is carried to the end here. Beyond this length it pays to drop it on the way.
_LONGEST_DIFFUSE = 5_000
_PER_STEP = (*steps.MOMENTS, "step_log_likelihood")


@contextmanager
def guarded_by(guards: list[Node]) -> Iterator[None]:
    """For tracing `bind`. What it asks of any value is added to `guards`."""

    def as_it_is(condition: Tensor) -> bool:
        with concretely():
            holds = bool(condition.all())
        node = functools.reduce(Node.__and__, nodes_of(condition).flat, constant(True))
        # Where something is not known of the data, the code that follows allows for either.
        guards.append(node if holds else ~node | bool(node.scope))
        return holds

    def by_a_loop(function: Callable[..., Tensor], in_nodes: Callable[..., Any]) -> Any:
        def stand_in(*given: Tensor) -> Tensor:
            with replacing(None):
                if given[0].shape[-1] == 1:
                    return function(*given)
                with concretely():
                    value = function(*given).clone()
            return attach(value, in_nodes(*[nodes_of(matrix)[0, 0] for matrix in given]))

        return stand_in

    def dies_out(matrix: graph.Nodes) -> Node:
        power = matrices.high_power(matrix, stationary.DOUBLINGS)
        return functools.reduce(
            Node.__and__, [abs(entry) < stationary.FORGOTTEN for entry in power.flat]
        )

    def long_run(matrix: graph.Nodes, noise: graph.Nodes) -> graph.Nodes:
        return matrices.lyapunov(matrix, noise, stationary.DOUBLINGS_WHEN_STABLE)

    loops: dict[Any, Any] = {
        stationary.is_stationary: dies_out,
        stationary.stationary_cov: long_run,
    }
    stand_ins = {function: by_a_loop(function, in_nodes) for function, in_nodes in loops.items()}
    with replacing(stand_ins | {known_true: as_it_is}):
        yield


def _step(bound: Bound, keep: Keep, may_settle: bool) -> Recursion:
    """With the outputs of a `FilterResult`, in their final types."""
    seen, dtype = bound.problem.likelihood, bound.dtype
    with tracing_a_step():
        step = Step()
        carried, trace = steps.filter_step(step, bound.problem)
        value = trace.log_likelihood if seen.offset is None else trace.log_likelihood + seen.offset
        step.total("total", value, dtype=dtype)
        if may_settle:
            steps.note_what_is_remembered(step, bound.problem, trace)
        if keep > Keep.LIKELIHOOD:
            steps.give_moments(step, carried, trace, dtype)
            step.each("step_log_likelihood", value, dtype=dtype)
            step.each("converged", trace.status == CONVERGED, dtype=torch.bool)
            step.total("observed", (~bound.y.isnan()).sum(-1), dtype=torch.int64)
            step.end("last mean", carried[0])
            step.end("last cov", carried[1])
        return step.recursion


def beginning(fingerprint: Fingerprint) -> Tensors:
    """Copies, of one series and one step."""
    arrays = fingerprint.layout()
    if any(array.dtype not in DTYPES for array in arrays.values()):
        raise UntraceableError("the kernels lack one of its dtypes")
    return {
        name: tensor.detach()[(slice(1),) * len(arrays[name].axes)].contiguous().clone()
        for name, tensor in fingerprint.tensors.items()
    }


@contextmanager
def following(fingerprint: Fingerprint, probes: Tensors) -> Iterator[None]:
    """In here, the `probes` stand for the kernel's inputs."""
    arrays = fingerprint.layout()
    with unrolling.unrolling():
        for name, probe in probes.items():
            attach(probe, programs.symbols(name, arrays[name]))
        yield


def is_worth_compiling(start: Sequence[Tensor], in_blocks: bool) -> bool:
    """Once `bind` has been traced, and has given these initial values."""
    if in_blocks and graph.count_nodes() > _MOST_BOUND:
        return False
    return not any(node.scope & TIME for part in start for node in nodes_of(part).flat)


class _Kind(NamedTuple):
    """What shapes a call's program, besides its fingerprint."""

    keep: Keep
    is_batch: bool
    gaps: fused_filter.Gaps
    takes_diffuse: bool
    may_settle: bool


def _plan(model: Model, fingerprint: Fingerprint, kind: _Kind) -> Program | None:
    with torch.no_grad():
        small, data = with_tensors(model, fingerprint, beginning(fingerprint))
        small = small._replace(observation=model.observation) if fingerprint.is_custom else small
        if folding.bind_in_blocks(small, data, *begin(small, data)) is not None:
            return None  # Independent blocks are quicker as series of their own.
        problem = bind(small, data).problem
    if fused.obstacle(problem) is not None or problem.dynamics.size > MOST_STATES:
        return None
    if signals.serves(problem, kind.is_batch) or signal_by_signal.serves(problem, kind.is_batch):
        return None
    in_blocks = sizes.in_blocks(problem, kind.is_batch)
    return unrolling.apart(lambda: _trace(model, fingerprint, kind, in_blocks))


def _trace(model: Model, fingerprint: Fingerprint, kind: _Kind, in_blocks: bool) -> Program | None:
    probes, arrays, guards = beginning(fingerprint), fingerprint.layout(), list[Node]()
    model, data = with_tensors(model, fingerprint, probes)
    with following(fingerprint, probes):
        with guarded_by(guards):
            bound = bind(model, data)
        if not is_worth_compiling([bound.problem.mean, bound.problem.cov], in_blocks):
            return None
        diffuse_start = bound.start.diffuse
        if diffuse_start is not None and not kind.takes_diffuse:
            return Program([Recursion(guards=[v for v in guards if not v.scope])], arrays)
        with unrolling.keeping_blocks(in_blocks):
            if diffuse_start is None:
                step = _step(bound, kind.keep, kind.may_settle)
            else:
                step = steps.diffuse_filtering(bound.problem, diffuse_start.pending)
        step, gaps = replace(step, guards=guards + (step.guards or [])), kind.gaps
        stages = (
            [step.assuming_success()]
            if gaps is None
            else fused_filter.sharing_covariances(step, gaps)
        )
        return Program(stages, arrays)


def is_usual(engine: str, data: Arguments) -> bool:
    """Whether nothing about the call itself rules out one kernel."""
    is_watched = has_global_hooks() or torch.overrides.has_torch_function((data.y,))
    if not can_read() or is_transformed() or is_watched:
        return False
    return engine in ("auto", "fused") and data.lengths is None and data.y.numel() > 0


def unchanged(model: Any, described: list[Any]) -> Fingerprint:
    """The model's fingerprint, if it still has this key."""
    now = Fingerprint(model)
    if now.key != described:
        raise RuntimeError("the model has changed since the forward pass")
    return now


def tolerance_for(model: Model, fingerprint: Fingerprint) -> float:
    dtypes = [v.dtype for v in fingerprint.tensors.values() if v.is_floating_point()]
    least = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
    return checking.tolerance_for(least, model.solver.tolerance, model.estimate)


def _run(model: Model, data: Arguments, keep: Keep) -> Tensors | None:
    batch, count, _ = data.y.shape
    is_sampled = model.sampling is not None and model.observation.likelihood_kind != "gaussian"
    if is_sampled or not is_usual(model.engine, data):
        return None
    try:
        fingerprint = Fingerprint(model)
        described = list(fingerprint.key)
        fingerprint.add_data(data)
        if fingerprint.is_custom:
            fingerprint.add_density(model, data)
    except NotPlainError:
        return None
    gaps = None
    if model.observation.likelihood_kind == "gaussian" and data.mask is None:
        gaps = fused_filter.gaps_to_share(data.y, keep)
        if gaps == "alike":
            fingerprint.add("gaps", data.y.detach()[:1], "bt", TIME)

    def reference(given: Tensors) -> Tensors:
        now = unchanged(model, described)
        now.recording = fingerprint.recording
        bound = bind(*with_tensors(model._replace(engine="loop"), now, fingerprint.tensors | given))
        if bound.start.diffuse is not None:
            return diffuse.sums("loop", bound.problem, bound.start.diffuse)
        result = filtering.filter_result(bound, filtering.run_filter(bound, Keep.MOMENTS, True))
        by_step = {name: getattr(result, name) for name in _PER_STEP}
        return by_step | {
            "total": result.log_likelihood,
            "last mean": result.state.mean,
            "last cov": result.state.cov,
        }

    def check(run: checking.Compute, given: Tensors, _: Any, *which: Any) -> None:
        """On all the call's tensors: `bind` needs even those that the kernel does not read."""
        by_loop = checking.Check(None, reference, tolerance_for(model, fingerprint))
        by_loop(run, fingerprint.tensors | given, fingerprint.layout(), *which)

    takes_diffuse = keep == Keep.LIKELIHOOD and count <= _LONGEST_DIFFUSE
    may_settle = gaps == "none" and fused_filter.may_settle(keep, count)
    kind = _Kind(keep, sizes.fills_the_lanes(batch, count), gaps, takes_diffuse, may_settle)
    job = Job(batch, count, data.y.device, reference, check=check)
    return by_a_route(fingerprint, kind, lambda: _plan(model, fingerprint, kind), job)


def by_a_route(
    fingerprint: Fingerprint, kind: Hashable, plan: Callable[[], Program | None], job: Job
) -> Tensors | None:
    """The outputs of the first program whose guards hold. `plan` makes one for this call."""
    routes = _plans.get((*fingerprint.key, *fingerprint.arrays.items(), kind), list)

    def candidates() -> Iterator[Program | None]:
        yield from list(routes)
        if len(routes) < _MOST_ROUTES:
            try:
                with outside_checkpoint():
                    routes.append(plan())
            except UntraceableError:
                routes.append(None)
            except ValueError:  # The ordinary call will name the cause.
                return
            yield routes[-1]

    for program in candidates():
        try:
            outputs = program and program(
                {name: fingerprint.tensors[name] for name in program.read}, job
            )
        except (GuardError, KernelError) as error:
            if isinstance(error, GuardError) and error.is_steady:
                continue
            return None
        if program is not None and program is not routes[0]:
            routes[:] = program, *[other for other in routes if other is not program]
        return outputs or None
    return None


def log_likelihood(model: Model, data: Arguments) -> Tensor | None:
    outputs = _run(model, data, Keep.LIKELIHOOD)
    if outputs is None or "right" not in outputs:
        return None if outputs is None else outputs["total"]
    value = diffuse.likelihood_from(**outputs)
    return None if value is None else value.to(model.result_dtype(data))


def filter_result(model: Model, data: Arguments) -> FilterResult | None:
    outputs = _run(model, data, Keep.MOMENTS)
    if outputs is None:
        return None
    batch = data.y.shape[0]
    whole = {name: shared_by(batch, value) for name, value in outputs.items()}
    return FilterResult(
        **{name: whole[name] for name in _PER_STEP},
        converged=whole["converged"].contiguous(),
        log_likelihood=whole["total"],
        state=FilterState(whole["last mean"], whole["last cov"].contiguous()),
        observed=whole["observed"],
        failed=torch.zeros(batch, dtype=torch.bool, device=data.y.device),
        engine="fused",
    )
