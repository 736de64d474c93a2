"""Binds a model with regimes to the arguments of a call."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbellman.engines import scoring
from torchbellman.engines.estimates import needs_mode
from torchbellman.engines.switching.mixing import IMPOSSIBLE, Given, Histories, Mixture
from torchbellman.engines.switching.problem import SwitchingProblem
from torchbellman.inference.arguments import Arguments, as_tensor, checked_inputs, checked_y
from torchbellman.inference.binding import Bound, Model, Start, bind_begun, bind_states
from torchbellman.inference.record import Record
from torchbellman.inference.whole_series import has_scalar_signals
from torchbellman.maths.checks import require
from torchbellman.maths.stationary import stationary_chances
from torchbellman.maths.tracing import is_transformed, known_true, replaceable
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import GAP, Call
from torchbellman.models.components.structural import Structural
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.shapes import concatenate, shape_error
from torchbellman.models.quantities.sources import Value
from torchbellman.results import SwitchingState

States = tuple[Dynamics, Start]


class SwitchingModel(NamedTuple):
    """A model for each regime, and the settings of the layer, which is the `chain`."""

    regimes: tuple[Model, ...]
    chain: Quantities
    method: Any
    memory: int
    presample: int
    engine: str
    on_failure: str
    declined: tuple[str, ...]

    @property
    def record(self) -> Record:
        return self.regimes[0].record

    def modules(self) -> list[nn.Module]:
        return [self.chain]

    def allows(self, rule: str) -> bool:
        return rule not in self.declined

    def with_each(self, **settings: Any) -> "SwitchingModel":
        return self._replace(regimes=tuple(own._replace(**settings) for own in self.regimes))

    def result_dtype(self, data: Arguments) -> torch.dtype:
        dtypes = [own.result_dtype(data) for own in self.regimes]
        dtypes += [parameter.dtype for parameter in self.chain.quantities.parameters()]
        return torch.float64 if torch.float64 in dtypes else dtypes[0]


class Tally(NamedTuple):
    """What a run's results need to know of the data.

    Attributes:
        y: With NaN for all that is not observed.
        counts: As in `Given`.
        seen_before: How many steps with an observation each series has had in earlier calls.
        log_width: What a wide start takes from the likelihood, where it stands in for a flat one.
        dtype: That of the results.
    """

    y: Tensor
    counts: Tensor
    seen_before: Tensor
    log_width: Tensor
    dtype: torch.dtype

    @classmethod
    def of(
        cls, y: Tensor, model: SwitchingModel, seen: Tensor, log_width: Tensor, dtype: torch.dtype
    ) -> "Tally":
        tally = cls(y, y.new_ones(1, 1, dtype=torch.bool), seen, log_width, dtype)
        return tally._replace(counts=tally.seen > model.presample) if model.presample else tally

    @property
    def seen(self) -> Tensor:
        """By each step."""
        return self.seen_before + (~self.y.isnan()).any(-1).cumsum(1)

    @property
    def is_counted(self) -> Tensor:
        """The steps that the likelihood covers."""
        return (~self.y.isnan()).any(-1) & self.counts

    @property
    def observed(self) -> Tensor:
        """How many values of each series it covers."""
        return (~self.y.isnan() & self.counts[..., None]).sum((1, 2))

    def flattening(self) -> Tensor:
        """`log_width`, at each series' first observation."""
        if known_true(self.log_width == 0):
            return self.log_width
        return self.log_width * (self.is_counted & (self.seen == 1))


@dataclass
class SwitchingBound:
    """A problem, with what is needed to turn its run into results.

    `regimes` has each one's own model, bound to the same data.
    """

    model: SwitchingModel
    regimes: list[Bound]
    problem: SwitchingProblem
    tally: Tally

    @property
    def y(self) -> Tensor:
        return self.regimes[0].y

    @property
    def call(self) -> Call:
        return self.regimes[0].call


def moves_of(model: SwitchingModel, call: Call) -> Tensor:
    """The chance of going from each regime to each, as (batch or 1, time or 1, from, to)."""
    moves, count = model.chain.given("probabilities", call), len(model.regimes)
    if moves.shape[2:] != (count, count):
        raise shape_error("probabilities", f"a {count} x {count} matrix", moves)
    return moves / moves.sum(-1, keepdim=True)


def first_chances(model: SwitchingModel, call: Call, moves: Tensor) -> Tensor:
    """Of the regimes before the first step."""
    given, count = model.chain.resolve("initial_probabilities", call), len(model.regimes)
    if given is None:  # With times, the first gap is zero, in which nothing moves.
        steady = moves_of(model, call.first_step()) if call.has_times else moves[:, :1]
        return stationary_chances(steady)
    if given.shape[1:] != (1, count):
        raise ValueError(
            f"initial_probabilities: expected shape (batch, 1, {count}), got {tuple(given.shape)}"
        )
    return given / given.sum(-1, keepdim=True)


def log_of(chances: Tensor) -> Tensor:
    is_zero = chances == 0
    return torch.where(is_zero, IMPOSSIBLE, chances.masked_fill(is_zero, 1.0).log())


def log_moves_of(histories: Histories, moves: Tensor) -> Tensor:
    """As `Given` has them."""
    count = histories.regimes
    places = [
        [parent % count * count + history % count for parent in parents]
        for history, parents in enumerate(histories.parents)
    ]
    return log_of(moves).flatten(2)[..., torch.tensor(places, device=moves.device)]


def links_of(model: SwitchingModel) -> tuple[tuple[bool, ...], ...]:
    """Which moves are possible, now or after learning."""
    source, count = model.chain.source("probabilities"), len(model.regimes)
    if not isinstance(source, Value):
        return ((True,) * count,) * count
    known = source.raw if source.pattern is None else source.pattern
    is_open = (known != 0).cpu() | torch.eye(count, dtype=torch.bool)
    return tuple(map(tuple, is_open.tolist()))


def state_identity(model: Model) -> Hashable:
    """Equal for two regimes whose states move and start by the very same modules."""
    transition = model.transition
    parts = transition.parts() if isinstance(transition, Structural) else [transition]
    return *map(id, parts), id(model.initial)


def require_times_to_count(model: SwitchingModel) -> None:
    for own in model.regimes:
        own.transition.require_times_to_count()
    if not model.chain.follows_inputs("probabilities"):
        raise ValueError(
            "times: `probabilities` are those of one step, whatever its gap; give them as a "
            f"module that reads inputs[{GAP!r}]"
        )


def states_of(model: SwitchingModel, call: Call, state: object) -> list[States]:
    """Each regime's. Regimes that share their modules get the same tensors."""
    if call.has_times:
        require_times_to_count(model)
    known: dict[Hashable, States] = {}
    found = []
    for own in model.regimes:
        if (key := state_identity(own)) not in known:
            known[key] = bind_states(own, call, state)
        found.append(known[key])
    require_one_size([dynamics.size for dynamics, _ in found])
    return found


def require_one_size(sizes: list[int]) -> None:
    for regime, size in enumerate(sizes):
        if size != sizes[0]:
            raise ValueError(
                f"layers: expected all regimes to have the same states, but regime 0 has "
                f"{sizes[0]} and regime {regime} has {size}"
            )


def start_of(
    model: SwitchingModel, call: Call, moves: Tensor, starts: list[Start], state: object
) -> tuple[Mixture, Tensor, Tensor]:
    """The mixture before the first step; and `seen_before` and `log_width`."""
    regimes, count = len(model.regimes), len(model.regimes) ** model.memory
    if isinstance(state, SwitchingState) and state.parts:
        return _carried_on(state, call, count)
    # Only the latest regime of a history has been drawn yet.
    log_chances = log_of(first_chances(model, call, moves))
    log_chances = torch.nn.functional.pad(log_chances, (0, count - regimes), value=IMPOSSIBLE)
    moments = [(start.mean, start.cov()) for start in starts] * (count // regimes)
    log_widths = [_log_width(start, call) for start in starts]
    log_width = concatenate([own[..., None] for own in log_widths], 2).amin(2)
    return Mixture(log_chances, moments), call.zeros(), log_width


def _log_width(start: Start, call: Call) -> Tensor:
    if start.diffuse is None or start.free is None:
        return call.zeros()
    return start.free.sum((2, 3)) * torch.as_tensor(start.width).log().reshape(1, 1)


def _carried_on(state: SwitchingState, call: Call, count: int) -> tuple[Mixture, Tensor, Tensor]:
    parts = [as_tensor(part, "state").to(call.device, call.work) for part in state.parts]
    is_batched = parts[0].ndim == 2
    log_chances, means, covs, *rest = [v[:, None] if is_batched else v[None, None] for v in parts]
    if log_chances.shape[-1] != count:
        raise ValueError(
            f"state: expected one of a layer with these regimes and this memory, which has "
            f"{count} Gaussians, got {log_chances.shape[-1]}"
        )
    require(~log_chances.isnan(), log_chances, "state", "chances that are numbers")
    moments = list(zip(means.unbind(2), covs.unbind(2), strict=True))
    return Mixture(log_chances, moments), *rest  # type: ignore[return-value]


@replaceable
def forgets(dynamics: Dynamics) -> bool:
    """Whether the state is known not to depend on the one before."""
    if not isinstance(dynamics, LinearDynamics) or is_transformed():
        return False
    return not dynamics.matrix.requires_grad and known_true(dynamics.matrix == 0)


def bind(model: SwitchingModel, data: Arguments) -> SwitchingBound:
    """`data` have all their axes already. A module that regimes share is called once."""
    batch, steps, _ = data.y.shape
    dtype, rows = model.result_dtype(data), model.regimes[0].rows
    call = Call(batch, steps, {}, dtype, data.y.device, rows, resolved={})
    call.inputs = checked_inputs(data.inputs, call, data.lengths)
    y, regimes = checked_y(data, call), []
    for own, states in zip(model.regimes, states_of(model, call, data.state), strict=True):
        scores = scoring.serves(own.solver) and needs_mode(own.estimate)
        regimes.append(bind_begun(own, data, replace(call, scores=scores), y, states))
    return from_regimes(model, regimes, data.state)


def from_regimes(model: SwitchingModel, regimes: list[Bound], state: object) -> SwitchingBound:
    call, y, problems = regimes[0].call, regimes[0].y, [own.problem for own in regimes]
    method: Any = "forward" if all(forgets(own.dynamics) for own in problems) else model.method
    histories, moves = Histories(links_of(model), model.memory, method), moves_of(model, call)
    start, seen, log_width = start_of(model, call, moves, [own.start for own in regimes], state)
    tally = Tally.of(y, model, seen, log_width, call.dtype)
    left_out = [own.likelihood.offset for own in problems]
    offsets = [call.zeros(1) if own is None else own[..., None] for own in left_out]
    given = Given(log_moves_of(histories, moves), concatenate(offsets, 2), tally.counts)
    problem = SwitchingProblem(problems, histories, start, given)
    return SwitchingBound(model, regimes, problem, tally)


def by_moments(bound: SwitchingBound) -> SwitchingModel:
    """Its model with `estimate="moments"` wherever that is more exact, and is compiled.

    The mode's likelihood is rough for small counts and binary data, and has false maxima there.
    """

    def gains(own: Bound) -> bool:
        seen, dynamics = own.problem.likelihood, own.problem.dynamics
        is_known = forgets(dynamics) and known_true(dynamics.noise == 0)
        is_plain = own.model.sampling is None and own.model.estimate == "mode"
        return is_plain and not is_known and has_scalar_signals(own) and seen.signals <= 2  # type: ignore[union-attr]

    regimes = [
        own.model._replace(estimate="moments") if gains(own) else own.model for own in bound.regimes
    ]
    return bound.model._replace(regimes=tuple(regimes))


def bind_by_moments(model: SwitchingModel, data: Arguments) -> SwitchingBound:
    """`bind`, for the model that `by_moments` gives."""
    bound = bind(model, data)
    better = by_moments(bound)
    is_same = all(new is old for new, old in zip(better.regimes, model.regimes, strict=True))
    return bound if is_same else bind(better, data)
