"""Binds a model to the arguments of a call."""

import copy
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbellman.engines.fused import engine as fused
from torchbellman.engines.problem import Problem
from torchbellman.engines.solvers import GaussNewton, Solver
from torchbellman.inference.arguments import (
    Arguments,
    check_carried_cov,
    checked_inputs,
    checked_state,
    checked_y,
)
from torchbellman.inference.diffuse import Diffuse
from torchbellman.inference.record import Record
from torchbellman.inference.sampled import Sampling
from torchbellman.maths.blocks import Blocks
from torchbellman.maths.linalg import diagonal, matmul, matvec, sandwich
from torchbellman.maths.timeline import split_in_time
from torchbellman.maths.tracing import changed
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import Dynamics, LinearDynamics, NonlinearDynamics
from torchbellman.models.bound.trial import tried
from torchbellman.models.call import GAP, STEP_SECONDS, Call
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.structural import Structural
from torchbellman.models.components.trends import Level
from torchbellman.models.families.observation import Observation
from torchbellman.models.quantities.shapes import as_square, as_vector, stated_size
from torchbellman.models.quantities.sources import Value
from torchbellman.models.transitions.initial import InitialState
from torchbellman.models.transitions.transition import Origin, Transition
from torchbellman.results import DiffuseState

STARTS = ("auto", "diffuse", "wide")
# The standard deviation of a log or logit signal's start, before any data have centred it.
VAGUE_SD = 5.0
INTERCEPT_STATE = "observation_intercept"


class Model(NamedTuple):
    """The parts and settings of a layer.

    `fitted_start` is the mean and root that a fit has read from its data. `rows` is as in `Call`.
    `sampling` is there if the likelihood is sampled. `may_narrow` lets the recursion be float32.
    `declined` are the rules of adjustment that are switched off.
    """

    transition: Transition
    observation: Observation
    initial: InitialState | None
    wide_sd: Tensor
    weight: float | None
    estimate: str
    solver: Solver
    engine: str
    on_failure: str
    start: str
    is_wide: bool
    record: Record
    fitted_start: tuple[Tensor, Tensor] | None
    rows: Tensor | None = None
    extra_states: int = 0
    sampling: Sampling | None = None
    may_narrow: bool = False
    frees_driven: bool = False
    declined: tuple[str, ...] = ()

    def allows(self, rule: str) -> bool:
        return rule not in self.declined

    def as_fitted(self) -> "Model":
        """With the state that the fit added for the family's intercept, if it did."""
        if not (self.record.intercept_state and isinstance(self.transition, Structural)):
            return self
        constant = Level(0.0, name=INTERCEPT_STATE).to(self.wide_sd.device)
        return self._replace(transition=self.transition + constant, extra_states=1)

    def unscaled_root(self, call: Call, free: Tensor, logarithmic: bool) -> Tensor:
        """The free states' start with no data to go by: vague if their units are known, or wide."""
        transition, size, sd = self.transition, free.shape[-2], self.wide_sd.to(call.work)
        in_signal_units = (
            isinstance(transition, Structural)
            and not any(isinstance(part, Regression) for part in transition.parts())
            and self.observation.source("design") is None
        )
        if logarithmic and in_signal_units and not self.is_wide:
            return sd.clamp(max=VAGUE_SD) * matmul(transition.vague_root(call, size), free)
        return sd * matmul(transition.wide_root(call, size), free)

    def modules(self) -> list[nn.Module]:
        return [
            part for part in (self.transition, self.observation, self.initial) if part is not None
        ]

    def parameters(self) -> list[Tensor]:
        return list(
            {
                id(parameter): parameter
                for part in self.modules()
                for parameter in part.parameters()
            }.values()
        )

    def shifted(self, offsets: Tensor) -> "Model":
        """A copy, with the `offsets` added to its parameters in their order."""
        parameters = self.parameters()
        pieces = zip(
            parameters, offsets.split([parameter.numel() for parameter in parameters]), strict=True
        )
        copies = {
            id(parameter): parameter + by.reshape(parameter.shape).to(parameter)
            for parameter, by in pieces
        }
        return self.with_parameters(copies)

    def with_parameters(self, by_id: dict[int, Tensor]) -> "Model":
        """A copy with other tensors in the place of some parameters. It shares the rest."""
        held = [
            tensor for part in self.modules() for tensor in (*part.buffers(), *part.parameters())
        ]
        copies: dict[int, Any] = {id(tensor): tensor for tensor in held} | by_id
        return copy.deepcopy(self, copies)

    def result_dtype(self, data: Arguments) -> torch.dtype:
        """float64 if the data or the model have any, else float32: half precision is upcast."""
        inputs = data.inputs if isinstance(data.inputs, Mapping) else {}
        given = [value for name, value in inputs.items() if name not in (GAP, STEP_SECONDS)]
        held = [itertools.chain(part.parameters(), part.buffers()) for part in self.modules()]
        floating = False
        for tensor in itertools.chain([data.y], given, *held):
            if isinstance(tensor, Tensor) and tensor.is_floating_point():
                if tensor.dtype == torch.float64:
                    return torch.float64
                floating = True
        return torch.float32 if floating else torch.get_default_dtype()

    def searches_in_python(self, device: torch.device) -> bool:
        """Whether control flow will depend on the data, which no graph can hold."""
        family = self.observation.likelihood_kind
        searches = self.solver.steps is None and family != "gaussian"
        if self.engine not in ("auto", "fused"):
            return searches
        if fused.obstacle_in_graph(device, self.transition.is_linear, family, self.solver) is None:
            return False
        return searches or self.engine == "fused"

    def for_observation(self, call: Call, mean: Tensor, columns: int | None = None) -> Call:
        by_fisher = self.weight is None and isinstance(self.solver, GaussNewton)
        weight, design = 1.0 if by_fisher else self.weight, self.transition.default_design
        return replace(call, resting=mean, default_design=design, weight=weight, columns=columns)

    @property
    def has_network(self) -> bool:
        """In the recursion: a decoder, or weight matrices that move the state."""
        if self.transition.is_linear:
            return self.observation.has_decoder
        theirs = [module for module in self.transition.modules() if not isinstance(module, Value)]
        return self.observation.has_decoder or any(
            parameter.ndim > 1 for module in theirs for parameter in module.parameters(False)
        )

    @property
    def starts_narrow(self) -> bool:
        """Whether the start is known to leave float32 enough digits, without reading a tensor."""
        if self.initial is None:
            is_stationary = getattr(self.transition, "stable", False) and not self.frees_driven
            return self.observation.has_decoder or is_stationary
        cov = self.initial.source("cov")
        return not isinstance(cov, Value) or cov.starts_small


class Start(NamedTuple):
    """The initial state is N(`mean`, `known`), plus `width` `root` times a standard normal.

    Attributes:
        free: Picks out the states that `root` moves: those with no stationary law.
        diffuse: Takes the place of `root` in a linear Gaussian model.
        log_volume: Makes the log-likelihood that of a flat prior, where that is meant.
        log_width: What a prior as wide as `width` would take from that again.
        is_given: Whether it is the user's own.
    """

    mean: Tensor
    known: Tensor
    free: Tensor | None = None
    root: Tensor | None = None
    width: Tensor | float = 1.0
    diffuse: Diffuse | None = None
    log_volume: Tensor | float = 0.0
    log_width: Tensor | float = 0.0
    is_given: bool = False

    def cov(self) -> Tensor:
        if self.root is None:
            return self.known
        return self.known + self.width**2 * matmul(self.root, self.root.mT)


@dataclass
class Bound:
    """A problem, with what is needed to turn its run into results.

    With `blocks`, each series of `problem`, `y` and `start` is one block of one of the call's.
    """

    model: Model
    call: Call
    problem: Problem
    y: Tensor
    start: Start
    blocks: Blocks | None = None

    @property
    def dtype(self) -> torch.dtype:
        return self.call.dtype

    @property
    def is_exact(self) -> bool:
        """Whether the filter is Kalman's."""
        linear = isinstance(self.problem.dynamics, LinearDynamics)
        return linear and isinstance(self.problem.likelihood, GaussianLikelihood)

    def with_all_states(self) -> "Bound":
        """The same, with any state that a fit has added counted among the layer's own."""
        return replace(self, model=self.model._replace(extra_states=0))

    def states_from(self, mean: Tensor, *covs: Tensor) -> list[Tensor]:
        """Moments of the states that are computed with, as those of the layer's own states."""
        basis, size = self.call.basis, mean.shape[-1] - self.model.extra_states
        if basis is None:
            return [mean, *covs]
        basis = basis[..., :size, :]
        return [matvec(basis, mean), *[matmul(matmul(basis, cov), basis.mT) for cov in covs]]


def _origin(model: Model, dynamics: Dynamics, call: Call) -> Origin:
    steady = model.transition.steady_step(dynamics, call)
    mean, known, free = model.transition.default_start(steady, call)
    driven = model.transition.driven_states(dynamics.size) if model.frees_driven else []
    if not driven:
        return mean, known, free
    picked = torch.stack([call.eye(dynamics.size)[..., k] for k in driven], -1)
    kept = 1 - picked.sum(-1)
    free = picked if free is None or len(driven) == dynamics.size else torch.cat([free, picked], -1)
    return mean * kept, known * kept[..., None] * kept[..., None, :], free


def default_start(model: Model, dynamics: Dynamics, call: Call) -> Start:
    mean, known, free = _origin(model, dynamics, call)
    if free is None:
        return Start(mean, known)
    observation, fitted = model.observation, model.fitted_start
    if fitted is None or model.is_wide or fitted[0].shape[-1] != dynamics.size:
        logarithmic = observation.likelihood_kind != "custom" and not observation.is_located
        return Start(mean, known, free, model.unscaled_root(call, free, logarithmic))
    centre, root = [
        (part if len(part) == 1 else call.for_batch(part, "the start")).to(call.work)[:, None]
        for part in fitted
    ]
    picking = matmul(free, free.mT)
    if model.record.pooled:  # It is a law that the series were drawn from, and not a vague one.
        spread = sandwich(picking, matmul(root, root.mT))
        return Start(mean + matvec(picking, centre), known + spread, is_given=True)
    return Start(mean + matvec(picking, centre), known, free, matmul(root, free))


def given_moments(
    model: Model, call: Call, state: object
) -> tuple[str, tuple[Tensor, Tensor] | None]:
    """The user's own start, if there is one, and what a message calls it."""
    if state is not None:
        return "state", checked_state(state, call)
    return "initial", None if model.initial is None else model.initial.bind(call)


def bind_states(model: Model, call: Call, state: object) -> tuple[Dynamics, Start]:
    name, moments = given_moments(model, call, state)
    dynamics = model.transition.bind(call, None if moments is None else stated_size(*moments))
    if moments is None:
        return dynamics, default_start(model, dynamics, call)
    mean = as_vector(moments[0], dynamics.size, f"{name} mean", call)
    cov = as_square(moments[1], dynamics.size, f"{name} cov")
    cov = cov if state is None else check_carried_cov(cov, dynamics.noise)
    return dynamics, Start(mean, cov, is_given=True)


def blurred(bound: Bound, start: Start) -> Tensor:
    """The proper part of a diffuse start, with some noise on the free states too.

    That changes nothing in the limit, but keeps y given delta from being known exactly.
    """
    dynamics, free = bound.problem.dynamics, start.free
    assert isinstance(dynamics, LinearDynamics) and free is not None
    noise, power = dynamics.noise[:, :1], dynamics.matrix[:, :1]
    if bound.call.has_times:  # The first gap is zero.
        noise = dynamics.noise.detach().sum(1, keepdim=True) / max(dynamics.noise.shape[1], 1)
    elif not isinstance(bound.model.transition, Structural):
        for _ in range((bound.call.states - 1).bit_length()):  # Noise may take steps to reach y.
            noise, power = noise + sandwich(power, noise), matmul(power, power)
    return start.known + (diagonal(noise) * free.sum(-1)).diag_embed()


def with_start(bound: Bound, start: Start) -> Bound:
    if start.root is not None and bound.is_exact and not bound.model.is_wide:
        assert isinstance(start.width, Tensor)
        cov = blurred(bound, start)
        start = changed(start, diffuse=Diffuse.along(start.root, start.width))
    else:
        cov = start.cov()
    return replace(bound, start=start, problem=replace(bound.problem, mean=start.mean, cov=cov))


def bind(model: Model, data: Arguments) -> Bound:
    """`data` have all their axes already."""
    return bind_begun(model, data, *begin(model, data))


def begin(model: Model, data: Arguments) -> tuple[Call, Tensor]:
    """The call and y, both checked."""
    batch, steps, _ = data.y.shape
    call = Call(batch, steps, {}, model.result_dtype(data), data.y.device, model.rows)
    if model.may_narrow and model.has_network and model.starts_narrow:
        call.work = call.dtype
    call.inputs = checked_inputs(data.inputs, call, data.lengths)
    if call.has_times:
        model.transition.require_times_to_count()
    return call, checked_y(data, call)


def bind_begun(
    model: Model,
    data: Arguments,
    call: Call,
    y: Tensor,
    states: tuple[Dynamics, Start] | None = None,
) -> Bound:
    """`states` is what `bind_states` gives, if that is known."""
    dynamics, start = states or bind_states(model, call, data.state)
    if isinstance(dynamics, NonlinearDynamics) and y.numel():
        first = split_in_time(dynamics, [1, call.steps - 1])[0]
        tried("transition", first.moments, start.mean.expand(call.batch, 1, -1))
    call = model.for_observation(call, start.mean, y.shape[2])
    parts = dynamics, model.observation.bind(y, call), start.mean, start.known, data.lengths
    problem = Problem(*parts, call.batch, call.steps, model.solver, model.estimate, call.dtype)
    bound = Bound(model, call, problem, y, start)
    if bound.is_exact and isinstance(data.state, DiffuseState) and data.state.parts:
        kept = [part.to(y) for part in data.state.parts]
        cov, *rest = [part[:, None] if part.ndim == 3 else part[None, None] for part in kept]
        return replace(
            bound, problem=replace(problem, cov=cov), start=changed(start, diffuse=Diffuse(*rest))
        )
    return with_free_states(bound)


def with_free_states(bound: Bound) -> Bound:
    """With the start of the states that have no stationary law in its problem, if there are any."""
    start, model = bound.start, bound.model
    if start.root is None:
        return bound
    if bound.is_exact and not model.is_wide:
        width = model.wide_sd.to(bound.y).reshape(1, 1, 1, 1)
        start = changed(start, root=start.free, width=width)
    return with_start(bound, start)
