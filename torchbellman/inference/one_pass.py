"""The filter, the smoother and the likelihood as the layer gives them, in the least room."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbellman.engines import scoring
from torchbellman.engines.estimates import needs_mode
from torchbellman.engines.problem import Keep
from torchbellman.inference import filtering, folding, stretches
from torchbellman.inference.arguments import Arguments, as_tensor
from torchbellman.inference.binding import Bound, Model, begin, bind_begun
from torchbellman.inference.filtering import filter_result, is_memoryless, run_filter
from torchbellman.maths.tracing import can_read, changed
from torchbellman.results import CompactSmootherResult, FilterResult, SmootherResult

# Without gradients, `log_likelihood` works through this many values of y at a time.
BLOCK = 2**20


def _bind(model: Model, data: Arguments) -> Bound:
    call, y = begin(model, data)
    scores = scoring.serves(model.solver) and needs_mode(model.estimate)
    # A user's modules run once, whichever way the model is then bound.
    call = replace(call, resolved={}, scores=scores)
    return folding.bind_in_blocks(model, data, call, y) or bind_begun(model, data, call, y)


def _result(bound: Bound, run: filtering.Filtered) -> FilterResult:
    result = filter_result(bound, run)
    return result if bound.blocks is None else folding.unfolded(result, bound.blocks)


def filtered(model: Model, data: Arguments) -> FilterResult:
    bound = _bind(model, data)
    if stretches.are_needed(bound):
        result, failure = stretches.filtered(bound)
        filtering.report_failures(model, failure)
        return result
    return _result(bound, run_filter(bound, Keep.MOMENTS, sampling=model.sampling))


def smoothed(model: Model, data: Arguments) -> SmootherResult:
    bound = _bind(changed(model, may_narrow=model.has_network), data)
    run = run_filter(bound, Keep.EVIDENCE, sampling=model.sampling)
    mean, cov, lag = [moment.to(bound.dtype) for moment in filtering.smooth(bound, run)]
    if bound.blocks is None:
        return SmootherResult(mean, cov, lag, _result(bound, run))
    kind: Any = SmootherResult if torch.compiler.is_compiling() else CompactSmootherResult
    covs = [folding.unfolded_covs(moment, bound.blocks) for moment in (cov, lag)]
    return kind(folding.unfolded_means(mean, bound.blocks), *covs, _result(bound, run))


def _likelihood(bound: Bound) -> tuple[Tensor, Tensor, Any]:
    """Also the first failed steps, and a function that gives the last state."""
    if bound.problem.likelihood.kind == "custom" and stretches.are_needed(bound):
        result, failure = stretches.filtered(bound)
        return result.log_likelihood, failure, lambda: result.state
    run = run_filter(bound, Keep.LIKELIHOOD, True, bound.model.sampling)
    value, blocks = run.detach_failed(run.trace.log_likelihood.sum(1)), bound.blocks
    if blocks is None:
        return value, run.failure, lambda: run.last_state(bound)
    value, failure = folding.by_series(value, blocks).sum(1), run.failure[:: blocks.count]
    return value, failure, lambda: folding.unfolded_state(run.last_state(bound), blocks)


def log_likelihood(model: Model, data: Arguments) -> tuple[Tensor, Tensor]:
    """Each series' log-likelihood in working precision, and its first failed step or -1."""
    if (
        not torch.is_grad_enabled()
        and can_read()
        and data.y.numel() > BLOCK
        and is_memoryless(model)
    ):
        try:
            return _piece_by_piece(model, data)
        except ValueError:
            pass  # The whole raises it again, with the step counted from the start.
    return _likelihood(_bind(model, data))[:2]


def _piece_by_piece(model: Model, data: Arguments) -> tuple[Tensor, Tensor]:
    batch, steps, columns = data.y.shape
    size = max(BLOCK // (batch * columns), 1)
    if not isinstance(data.inputs, (Mapping, type(None))):
        raise ValueError("inputs: expected a mapping")
    inputs = {
        key: as_tensor(value, key, data.y.device) for key, value in (data.inputs or {}).items()
    }
    if any(value.ndim < 2 or value.shape[1] not in (1, steps) for value in inputs.values()):
        raise ValueError("inputs: expected shapes (batch, time, ...)")
    total, failure, state = (
        torch.zeros(()),
        torch.full((batch,), -1, device=data.y.device),
        data.state,
    )
    for start in range(0, steps if data.lengths is None else max(int(data.lengths.max()), 1), size):
        window = slice(start, start + size)
        block = Arguments(
            data.y[:, window],
            {
                key: value[:, window] if value.shape[1] > 1 else value
                for key, value in inputs.items()
            },
            None if data.mask is None else data.mask[:, window],
            None if data.lengths is None else (data.lengths - start).clamp(0, size),
            state,
        )
        value, first, last_state = _likelihood(_bind(model, block))
        total, state = total + value.double(), last_state()
        failure = torch.where((failure < 0) & (first >= 0), first + start, failure)
    return total, failure
