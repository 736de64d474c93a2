"""Runs the independent blocks of a wide state as further series of a small model.

A batch of B series with G blocks becomes one of B G series, in that order. The blocks are cut
from the quantities, so a diagonal one that varies in time is never made into a matrix.
"""

from typing import Any

import torch
from torch import Tensor

from torchbellman.engines.estimates import ESTIMATES
from torchbellman.engines.fused.sizes import LARGEST
from torchbellman.engines.problem import Problem
from torchbellman.inference.arguments import Arguments, check_carried_cov
from torchbellman.inference.binding import (
    Bound,
    Model,
    Start,
    default_start,
    given_moments,
    with_free_states,
)
from torchbellman.inference.independence import Links, independent_blocks, links_of
from torchbellman.maths.blocks import Blocks
from torchbellman.maths.covariances import Covariances, InBlocks
from torchbellman.maths.linalg import matmul
from torchbellman.maths.timeline import mapped
from torchbellman.maths.tracing import can_read, changed, is_transformed, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood, Likelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.models.call import Call
from torchbellman.models.components.structural import Structural
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.shapes import as_square, as_vector, stated_size
from torchbellman.models.transitions.linear import Given, LinearTransition, MatrixTransition
from torchbellman.results import (
    BlockState,
    CompactFilterResult,
    DiffuseState,
    FilterResult,
    FilterState,
    diffuse_state,
)


class _Cutter:
    """Gives tensors the axes (batch or 1, time or 1, blocks, ...), and notes what it drops."""

    def __init__(self, states: Blocks, signals: Blocks, call: Call) -> None:
        self.states, self.signals, self.call = states, signals, call
        self.is_lossless = torch.ones((), dtype=torch.bool, device=call.device)

    def matrix(self, value: Tensor, rows: Blocks, columns: Blocks) -> Tensor:
        blocks = rows.blocks_of(value, columns)
        # A zero of the model's structure may have been overwritten, as by a `state_dict`.
        self.is_lossless = self.is_lossless & ((blocks != 0).sum() == (value != 0).sum())
        return blocks

    def square(self, value: Tensor, blocks: Blocks, size: int, name: str) -> Tensor:
        if value.ndim > 3 or value.shape[2:] not in ((), (size,)):
            return self.matrix(as_square(value, size, name), blocks, blocks)
        entries = blocks.split(as_vector(value, size, name, self.call))
        return entries.unsqueeze(-1) if blocks.width == 1 else entries.diag_embed()

    def as_series(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        return value.to(dtype).expand(self.call.batch, *value.shape[1:]).movedim(2, 1).flatten(0, 1)


def _may_fold(model: Model, data: Arguments) -> bool:
    family, transition, state = model.observation, model.transition, data.state
    is_plain = type(transition).bind in (MatrixTransition.bind, Structural.bind)
    return (
        model.engine in ("auto", "fused")
        and ESTIMATES[model.estimate].shift is None  # A shift is limited for all states together.
        and is_plain
        and transition.source("selection") is None
        and isinstance(family, Family)
        and family.has_gaussian_signals
        and family.columns_per_signal == 1
        and data.y.shape[2] > 1
        and data.y.numel() > 0
        and not (isinstance(state, DiffuseState) or is_transformed())
    )


def _transition(model: Model, call: Call, size: int | None) -> Given:
    if isinstance(model.transition, MatrixTransition):
        return model.transition.as_given(call, size)
    dynamics = model.transition.bind(call, size)
    assert isinstance(dynamics, LinearDynamics)
    return Given(dynamics.matrix, dynamics.noise, dynamics.intercept, dynamics.size)


def _find_blocks(
    model: Model, call: Call, moving: Given | None, first_cov: Tensor | None, size: int
) -> tuple[Blocks, Blocks] | None:
    """`moving` is left out for components, which know their structure without being bound."""
    transition, family, signals = model.transition, model.observation, call.columns or 0
    design: Links = None
    given, noise = family.resolve("design", call), None
    if family.likelihood_kind == "gaussian":
        noise = family.given("cov", call)
    squares: list[tuple[Any, str, Tensor]] = (
        [] if first_cov is None else [(model.initial, "cov", first_cov)]
    )
    if moving is not None and isinstance(transition, MatrixTransition):
        squares.append((transition, transition.matrix_name, moving.matrix))
        squares.append((transition, "cov", moving.noise))
    # Shapes that disagree are left to the ordinary binding, which names them.
    fits = all(value.shape[2:] in ((), (size,), (size, size)) for *_, value in squares)
    fits = fits and (noise is None or noise.shape[2:] in ((), (signals,), (signals, signals)))
    fits = fits and (given is None or given.shape[2:] in ((), (signals, size)))
    is_diagonal = given.ndim == 2 if given is not None else moving is not None
    if not fits or (is_diagonal and signals != size):
        return None
    if torch.compiler.is_compiling():  # There only shapes can be read.
        others = [value for *_, value in squares] + ([] if noise is None else [noise])
        if not (is_diagonal and moving is not None and all(value.ndim < 4 for value in others)):
            return None
    among_states = [links_of(part.source(name), value) for part, name, value in squares]
    if isinstance(transition, Structural):
        of_transition, design = transition.links(signals)
        among_states.append(of_transition)
    if given is not None:
        design = links_of(family.source("design"), given)
    among_signals = None if noise is None else links_of(family.source("cov"), noise)
    return independent_blocks(size, signals, among_states, design, among_signals)


def _likelihood(family: Any, y: Tensor, call: Call, cut: _Cutter) -> Likelihood:
    design, intercept = family.signal_map(call)
    split, rows = cut.signals.split, cut.matrix(design, cut.signals, cut.states)
    if family.likelihood_kind == "gaussian":
        cov = cut.square(family.given("cov", call), cut.signals, y.shape[2], "cov")
        return GaussianLikelihood(rows, split(intercept), cov, split(y, -1, torch.nan))
    signals = family.signal_form(y, call, design, intercept)
    shapes = [split(value) for value in (signals.first_shape, signals.second_shape, signals.weight)]
    blocks = ((family.formula, cut.signals.width),)
    return SignalLikelihood(
        blocks, rows, split(signals.intercept), split(signals.y, -1, torch.nan), *shapes
    )


def _default_start(
    model: Model, dynamics: LinearDynamics, call: Call, cut: _Cutter
) -> tuple[Start, bool]:
    """The whole model's, so that the result is as without folding; and whether it is stationary."""
    states, first = cut.states, mapped(dynamics, lambda value: value[:, :1])
    is_as_bound = isinstance(model.transition, LinearTransition) and not call.has_times
    if is_as_bound and not model.frees_driven:
        mean, known, free = model.transition.default_start(first, call)
        if free is None:
            return Start(mean, known), True
    whole = states.dense(first.matrix), states.join(first.intercept), states.dense(first.noise)
    start = default_start(model, LinearDynamics(*whole), call)
    mean, known = states.split(start.mean), cut.matrix(start.known, states, states)
    if start.root is None or start.free is None:
        return Start(mean, known), True
    if model.observation.likelihood_kind != "gaussian" or model.is_wide:
        wide = cut.matrix(matmul(start.root, start.root.mT), states, states)
        return Start(mean, known + wide), False
    free = states.split(start.free.sum(-1)).diag_embed()
    return Start(mean, known, free, free), False


def _is_known_in_blocks(state: Any, blocks: Blocks) -> bool:
    if isinstance(state, BlockState) and state.blocks == blocks:
        return True
    return can_read() and not getattr(state[1], "requires_grad", False)


def bind_in_blocks(model: Model, data: Arguments, call: Call, y: Tensor) -> Bound | None:
    """`None` if the model is small or has no blocks."""
    if not _may_fold(model, data):
        return None
    name, moments = given_moments(model, call, data.state)
    size = None if moments is None else stated_size(*moments)
    is_structural = isinstance(model.transition, Structural)
    moving = None if is_structural else _transition(model, call, size)
    size = len(model.transition.state_names(0)) if moving is None else moving.size
    if size <= LARGEST["cpu"][0]:
        return None
    call = model.for_observation(call, call.zeros(size), y.shape[2])
    first_cov = moments[1] if moments is not None and data.state is None else None
    split = _find_blocks(model, call, moving, first_cov, size)
    if split is None or not (data.state is None or _is_known_in_blocks(data.state, split[0])):
        return None
    cut, states, moving = _Cutter(*split, call), split[0], moving or _transition(model, call, size)
    dynamics = LinearDynamics(
        cut.square(moving.matrix, states, size, "matrix"),
        states.split(as_vector(moving.intercept, size, "intercept", call)),
        cut.square(moving.noise, states, size, "cov"),
    )
    if moments is None:
        start, is_narrow = _default_start(model, dynamics, call, cut)
    else:
        mean = states.split(as_vector(moments[0], size, f"{name} mean", call))
        cov = cut.square(moments[1], states, size, f"{name} cov")
        if data.state is not None:
            cov = check_carried_cov(cov[:, 0], dynamics.noise[:, 0]).unsqueeze(1)
        start, is_narrow = Start(mean, cov), model.starts_narrow
    likelihood = _likelihood(model.observation, y, call, cut)
    if not known_true(cut.is_lossless):
        if can_read():
            return None
        start = changed(start, mean=torch.where(cut.is_lossless, start.mean, torch.nan))
    dtype = call.dtype if model.may_narrow and is_narrow else call.work
    parts: Any = [dynamics, likelihood, start.mean, start.known, start.free]
    return _as_series(
        model, call, mapped(parts, lambda part: cut.as_series(part, dtype)), data.lengths, states
    )


def _as_series(
    model: Model, call: Call, parts: list[Any], lengths: Tensor | None, blocks: Blocks
) -> Bound:
    dynamics, likelihood, mean, cov, free = parts
    lengths = None if lengths is None else lengths[:, None].expand(-1, blocks.count).flatten()
    given = dynamics, likelihood, mean, cov, lengths, call.batch * blocks.count, call.steps
    problem = Problem(*given, model.solver, model.estimate, call.dtype)
    return with_free_states(
        Bound(model, call, problem, likelihood.y, Start(mean, cov, free, free), blocks)
    )


def by_series(value: Tensor, blocks: Blocks) -> Tensor:
    """(batch, blocks, ...)."""
    return value.unflatten(0, (-1, blocks.count))


def unfolded_means(mean: Tensor, blocks: Blocks) -> Tensor:
    return blocks.join(by_series(mean, blocks).movedim(1, -2)).contiguous()


def unfolded_covs(cov: Tensor, blocks: Blocks) -> Covariances:
    if torch.compiler.is_compiling():  # A graph drops what nothing uses.
        return blocks.dense(by_series(cov, blocks).movedim(1, 2))
    return InBlocks(by_series(cov, blocks), blocks)


def unfolded_state(state: FilterState, blocks: Blocks) -> FilterState:
    def dense(cov: Tensor) -> Tensor:
        return blocks.dense(by_series(cov, blocks))

    mean, cov = unfolded_means(state.mean, blocks), dense(state.cov)
    if isinstance(state, DiffuseState):
        *squares, equations, width = state.parts
        right = unfolded_means(equations[..., -1], blocks).unsqueeze(-1)
        equations = torch.cat([dense(equations[..., :-1]), right], -1)
        return diffuse_state(mean, cov, *map(dense, squares), equations, width[:: blocks.count])
    if torch.compiler.is_compiling() or (cov.is_cpu and not cov.requires_grad):
        return FilterState(mean, cov)
    marked = BlockState(mean, cov)
    marked.blocks = blocks
    return marked


def unfolded(result: FilterResult, blocks: Blocks) -> FilterResult:
    kind: Any = FilterResult if torch.compiler.is_compiling() else CompactFilterResult
    return kind(
        mean=unfolded_means(result.mean, blocks),
        cov=unfolded_covs(result.cov, blocks),
        predicted_mean=unfolded_means(result.predicted_mean, blocks),
        predicted_cov=unfolded_covs(result.predicted_cov, blocks),
        step_log_likelihood=by_series(result.step_log_likelihood, blocks).sum(1),
        converged=by_series(result.converged, blocks).all(1),
        log_likelihood=by_series(result.log_likelihood, blocks).sum(1),
        state=unfolded_state(result.state, blocks),
        observed=by_series(result.observed, blocks).sum(1),
        failed=by_series(result.failed, blocks).any(1),
        engine=result.engine,
    )
