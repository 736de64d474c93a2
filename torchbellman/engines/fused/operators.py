"""The compiled filter as one operator in a graph of `torch.compile` or `torch.export`.

Exported graphs hold the operator's name, its arguments and the shapes of its results, so none of
those may change. Every array is (batch or 1, time or 1, entries).
"""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.loading import KernelError
from torchbellman.engines import loop
from torchbellman.engines.fused import engine
from torchbellman.engines.problem import Keep, Problem, Run, Trace
from torchbellman.engines.solvers import Newton
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import LinearDynamics

INPUTS = (
    *("matrix", "intercept", "noise", "mean", "cov"),
    *("design", "offset", "y", "first_shape", "second_shape", "weight"),
)
OUTPUTS = (*Trace._fields[:8], "unused", "failure")


class Options(NamedTuple):
    """They pass as a list of floats, in this order. The `unused` ones only hold their places.

    With `every_step`, the filtered moments have a time axis even if only the last are wanted.
    """

    keep: int = 0
    every_step: bool = False
    unused_2: bool = False
    unused_3: bool = False
    limit: float = 0.0
    tolerance: float = 0.0
    steps: int = 0
    fixed_steps: bool = False
    damped: bool = False
    unused_9: bool = False
    unused_10: bool = False
    unused_11: bool = False
    corrects_mean: bool = False
    matches_moments: bool = False

    @classmethod
    def decode(cls, encoded: list[float]) -> "Options":
        pairs = zip(map(type, cls()), encoded, strict=False)
        return cls(*[kind(value) for kind, value in pairs])


def _output_shapes(inputs: list[Tensor], blocks: str, options: Options) -> list[tuple[int, ...]]:
    (batch, steps, p), m = inputs[INPUTS.index("y")].shape, inputs[INPUTS.index("mean")].shape[2]
    q = min(m, p) if blocks else p
    unused = p * m + 1 if not blocks else 8 * p if options.matches_moments else q
    timed = set(OUTPUTS[:6] if options.keep >= Keep.MOMENTS else ())
    if options.keep >= Keep.EVIDENCE:
        timed |= {"pull", "information"}
    if options.every_step:
        timed |= {"mean", "cov", "unused"} if blocks else {"mean", "cov", "unused", "pull"}
    if not blocks:
        timed |= {"information", "unused"}
    widths = m, m * m, m, m * m, 1, 1, q, q * q, unused, 1
    return [
        (batch, steps if name in timed else 1, width)
        for name, width in zip(OUTPUTS, widths, strict=True)
    ]


def _shaped(inputs: list[Tensor], is_gaussian: bool) -> list[Tensor]:
    """With their matrices as such."""
    if len(inputs) != len(INPUTS) or any(value.ndim != 3 for value in inputs):
        raise ValueError(f"inputs: expected {len(INPUTS)} arrays of three axes")
    (batch, steps, p), m = inputs[INPUTS.index("y")].shape, inputs[INPUTS.index("mean")].shape[2]
    first_shape = (p, p) if is_gaussian else (p,)
    shapes = (m, m), (m,), (m, m), (m,), (m, m), (p, m), (p,), (p,), first_shape, (p,), (p,)
    for name, value, shape in zip(INPUTS, inputs, shapes, strict=True):
        entries = torch.Size(shape).numel()
        leads = value.shape[0] in (1, batch) and value.shape[1] in (1, steps)
        if not (leads and value.shape[2] == entries and value.dtype == torch.float64):
            raise ValueError(
                f"{name}: expected float64, shaped ({batch} or 1, {steps} or 1, {entries}), "
                f"got {value.dtype} {tuple(value.shape)}"
            )
    return [value.unflatten(2, shape) for value, shape in zip(inputs, shapes, strict=True)]


def _problem(inputs: list[Tensor], spans: Tensor | None, blocks: str, options: Options) -> Problem:
    """`spans` are each series' length, or its first step and its length."""
    matrix, intercept, noise, mean, cov, design, offset, y, *shapes = _shaped(inputs, not blocks)
    (batch, steps, signals), pairs = y.shape, [block.split(":") for block in blocks.split()]
    formulas = tuple((name, int(width)) for name, width in pairs)
    if formulas and sum(width for _, width in formulas) != signals:
        raise ValueError(f"blocks: expected {signals} signals in all, got {blocks!r}")
    if spans is not None and spans.shape not in ((batch,), (batch, 2)):
        raise ValueError(f"lengths: expected shape ({batch},), got {tuple(spans.shape)}")
    firsts, lengths = spans.unbind(1) if spans is not None and spans.ndim == 2 else (None, spans)
    if not formulas:
        seen: Any = GaussianLikelihood(design, offset, shapes[0], y)
        solver = Newton()
    else:
        seen = SignalLikelihood(formulas, design, offset, y, *shapes)
        count: Any = {"steps" if options.fixed_steps else "max_steps": options.steps}
        solver = Newton(tolerance=options.tolerance, damped=options.damped, **count)
    estimate = "moments" if options.matches_moments else "mean" if options.corrects_mean else "mode"
    dtype = torch.float64 if options.limit > torch.finfo(torch.float32).max else torch.float32
    dynamics = LinearDynamics(matrix, intercept, noise)
    return Problem(
        dynamics, seen, mean, cov, lengths, batch, steps, solver, estimate, dtype, firsts
    )


def _results(
    inputs: list[Tensor], spans: Tensor | None, blocks: str, options: Options
) -> dict[str, Tensor]:
    problem, run = _problem(inputs, spans, blocks, options), None
    if engine.obstacle(problem) is None:
        with suppress(KernelError):
            run = engine.run(problem, Keep(options.keep))
    trace, failure = run or loop.run(problem)
    found = {name: getattr(trace, name) for name in OUTPUTS[:6]}
    if options.keep == Keep.LIKELIHOOD:
        found = {name: value[:, -1:] for name, value in found.items()}
        found["log_likelihood"] = trace.log_likelihood.sum(1, keepdim=True)
    if options.keep == Keep.EVIDENCE and blocks:
        found |= {"pull": trace.pull, "information": trace.information}
    found["failure"] = failure[:, None]
    return {name: value.reshape(*value.shape[:2], -1) for name, value in found.items()}


@torch.library.custom_op("torchbellman::filter", mutates_args=(), device_types="cpu")
def filter_op(
    inputs: list[Tensor], lengths: Tensor | None, blocks: str, options: list[float]
) -> list[Tensor]:
    """`blocks` names each formula with its number of columns, or is empty if y is Gaussian."""
    # An operator runs below autograd, which the check of a new kernel needs.
    with torch.inference_mode(False), torch.no_grad():
        found = _results([v.detach() for v in inputs], lengths, blocks, Options.decode(options))
    outputs = _empty_outputs(inputs, lengths, blocks, options)
    return [
        output.copy_(found[name]) if name in found else output.zero_()
        for name, output in zip(OUTPUTS, outputs, strict=True)
    ]


@filter_op.register_fake
def _empty_outputs(
    inputs: list[Tensor], lengths: Tensor | None, blocks: str, options: list[float]
) -> list[Tensor]:
    shapes = _output_shapes(inputs, blocks, Options.decode(options))
    return [inputs[0].new_empty(shape) for shape in shapes]


@torch.library.custom_op("torchbellman::filter_gradients", mutates_args=(), device_types="cpu")
def gradients_op(
    inputs: list[Tensor],
    cotangents: list[Tensor],
    given: list[int],
    wanted: list[int],
    lengths: Tensor | None,
    blocks: str,
    options: list[float],
) -> list[Tensor]:
    """Of the `wanted` inputs, from the cotangents of the `given` outputs. It filters again."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = [value.detach().requires_grad_(k in wanted) for k, value in enumerate(inputs)]
        found = _results(leaves, lengths, blocks, Options.decode(options))
        is_healthy = found["failure"] < 0
        terms = [
            (found[OUTPUTS[k]] * torch.where(is_healthy, cotangent, 0.0)).sum()
            for k, cotangent in zip(given, cotangents, strict=True)
        ]
        total = sum(terms, torch.zeros((), requires_grad=True))
        gradients = torch.autograd.grad(total, [leaves[k] for k in wanted], materialize_grads=True)
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in gradients]


@gradients_op.register_fake
def _(inputs: list[Tensor], _: Any, __: Any, wanted: list[int], *rest: Any) -> list[Tensor]:
    return [inputs[k].new_empty(inputs[k].shape) for k in wanted]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, ctx.lengths, ctx.blocks, ctx.options = inputs
    keep, names = Options.decode(ctx.options).keep, ["log_likelihood"]
    names += OUTPUTS[:4] if keep >= Keep.MOMENTS else ()
    names += ("pull", "information") if keep >= Keep.EVIDENCE and ctx.blocks else ()
    ctx.differentiable = sorted(map(OUTPUTS.index, names))
    ctx.wanted = [k for k, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.mark_non_differentiable(*[v for k, v in enumerate(output) if k not in ctx.differentiable])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, cotangents: Any) -> tuple[Any, ...]:
    given = [k for k in ctx.differentiable if cotangents[k] is not None]
    arguments = [cotangents[k] for k in given], given, ctx.wanted, ctx.lengths, ctx.blocks
    found = gradients_op(list(ctx.saved_tensors), *arguments, ctx.options)
    gradients = dict(zip(ctx.wanted, found, strict=True))
    return [gradients.get(k) for k in range(len(INPUTS))], None, None, None


filter_op.register_autograd(_backward, setup_context=_remember)


def arguments_for(problem: Problem, keep: Keep) -> tuple[list[Tensor], Tensor | None, str, Any]:
    dynamics, seen, solver = problem.dynamics, problem.likelihood, problem.solver
    assert isinstance(dynamics, LinearDynamics)
    if isinstance(seen, GaussianLikelihood):
        blocks, shapes = "", [seen.cov, seen.intercept.detach(), seen.intercept.detach()]
    else:
        assert isinstance(seen, SignalLikelihood)
        blocks = " ".join([f"{name}:{width}" for name, width in seen.blocks])
        shapes = [seen.first_shape, seen.second_shape, seen.weight]
    prior = dynamics.matrix, dynamics.intercept, dynamics.noise, problem.mean, problem.cov
    inputs = [v.flatten(2).double() for v in (*prior, seen.design, seen.intercept, seen.y, *shapes)]
    spans = problem.lengths
    if problem.firsts is not None:
        ends = torch.full_like(problem.firsts, problem.steps) if spans is None else spans
        spans = torch.stack([problem.firsts, ends], 1)
    options = Options(
        keep=keep.value,
        limit=problem.limit,
        tolerance=problem.tolerance,
        steps=solver.steps or solver.max_steps,
        fixed_steps=solver.steps is not None,
        damped=solver.damped,
        corrects_mean=problem.estimate == "mean",
        matches_moments=problem.estimate == "moments",
    )
    return inputs, spans, blocks, [float(value) for value in options]


def run(problem: Problem, keep: Keep) -> Run:
    """While a graph is traced."""
    if problem.estimate not in ("mode", "mean", "moments"):
        raise ValueError(
            f"estimate: the operator for graphs has no option for {problem.estimate!r}"
        )
    outputs = [v.to(problem.mean.dtype) for v in filter_op(*arguments_for(problem, keep))]
    mean, cov, predicted_mean, predicted_cov, value, status, pull, information, _, failure = outputs
    states, size = mean.shape[2], pull.shape[2]
    trace = Trace(
        mean,
        cov.unflatten(2, (states, states)),
        predicted_mean,
        predicted_cov.unflatten(2, (states, states)),
        value[..., 0],
        status[..., 0],
        pull,
        information.unflatten(2, (size, size)),
    )
    return Run(trace, failure[:, 0, 0].long())
