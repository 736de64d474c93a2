"""A layer whose model switches between regimes."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Literal

import torch
from torch import Tensor, nn

from torchbellman.engines.failure import POLICIES
from torchbellman.engines.problem import Keep
from torchbellman.engines.switching.choice import ENGINES
from torchbellman.inference.adjustments import declined_by
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import bind_states
from torchbellman.inference.forecasting import Request
from torchbellman.inference.sampling import MAX_VALUES, Drawing, check_count
from torchbellman.inference.switching import filtering, forecasting
from torchbellman.inference.switching.binding import (
    SwitchingModel,
    bind,
    bind_by_moments,
    require_one_size,
)
from torchbellman.inference.times import inputs_ahead
from torchbellman.layer import BellmanFilterLayer
from torchbellman.layer_base import Layer, exact_state, one_of, shaped_like, steps_ahead
from torchbellman.maths.devices import on_host
from torchbellman.models.call import Array, Call, GivenInputs
from torchbellman.models.components.structural import Structural
from torchbellman.models.components.trends import WhiteNoise
from torchbellman.models.families.observation import Observation
from torchbellman.models.quantities.chances import Chances, check_chances
from torchbellman.models.quantities.named import Fixed, Quantities, Quantity
from torchbellman.models.quantities.sources import Value
from torchbellman.results import (
    FilterState,
    SwitchingForecast,
    SwitchingResult,
    SwitchingSimulation,
    SwitchingSmootherResult,
    sent,
)

# The most Gaussians that a filter may carry.
_MOST_HISTORIES = 4096


def _as_layer(given: object) -> BellmanFilterLayer:
    if isinstance(given, Observation):  # Its one state is always zero.
        return BellmanFilterLayer(WhiteNoise(0.0, name="state"), given)
    if not isinstance(given, BellmanFilterLayer):
        raise ValueError(f"layers: expected a BellmanFilterLayer or a family each, got {given!r}")
    return given


def _usual_moves(count: int) -> Tensor:
    """They differ a little, or Adam could never part regimes that start alike."""
    staying = torch.linspace(0.95, 0.9, count)[:, None]
    return torch.where(torch.eye(count) == 1, staying, (1 - staying) / max(count - 1, 1))


def _place_of(layer: BellmanFilterLayer, name: str) -> tuple[nn.Module, str]:
    """The module that holds what a fit calls `name`, and its key there."""
    places: dict[str, tuple[nn.Module, str]] = {
        key: (layer, key) for key, _ in layer.named_children()
    }
    if isinstance(transition := layer.transition, Structural):
        for index, component in enumerate(transition.parts()):
            places.setdefault(component.name, (transition.components, str(index)))
    if name in places:
        return places[name]
    part, _, quantity = name.partition(".")
    if part in places and quantity in (holder := getattr(*places[part])).quantities:
        return holder.quantities, quantity
    raise ValueError(
        'shared: expected names that all layers have, such as "transition", "observation.cov", '
        f'"level" or "level.sd", got {name!r}'
    )


class SwitchingLayer(Layer[SwitchingResult], Quantities):
    """A model whose regime follows a Markov chain. The regime at t moves the state into t, and
    gives the law of y there. Every output is differentiable, but for the likeliest path.

    Args:
        layers: One for each regime, over the same states. They may differ in any quantity or in
            their family, and share the modules that they are given in common. A family alone is a
            regime with no continuous state.
        probabilities: Entry (i, j) is the chance of going from regime i to j. An `Input` or a
            module gives (batch, time, regimes, regimes). Those that start at zero stay so. By
            default they are learned, from regimes that last 10 to 20 steps.
        initial_probabilities: Of the regimes before the first step. If left out, the stationary
            law of the first step's `probabilities`. The state starts as its regime's layer says.
        method: `"kim"` updates each pair of regimes, and `"imm"` each regime once.
        memory: For how many of the last regimes the state is kept apart. Each further one is more
            exact, and multiplies the work by the number of regimes.
        presample: So many first observations only set the state. They count neither in the
            likelihood nor for the chances of the regimes.
        shared: What all layers are to take from the first, by the names that a fit gives it,
            such as `"transition"`, `"observation.cov"` or `"level.sd"`.
        fixed: The names of the chances that are not learned, or `True` for both.
        engine: `"loop"`, `"fused"` or `"auto"`; by default that of the first layer.
        on_failure: As for a layer; by default that of the first.
        adjust: As for a layer, for the rules that concern regimes.

    Example:
        >>> layer = tb.SwitchingLayer([tb.Poisson(intercept=0.0), tb.Poisson(intercept=2.0)])
        >>> layer.smooth(torch.tensor([1, 0, 9, 7, 2])).regimes
        tensor([0, 0, 1, 1, 0])
    """

    def __init__(
        self,
        layers: Sequence[BellmanFilterLayer | Observation],
        probabilities: Quantity = None,
        *,
        initial_probabilities: Quantity = None,
        method: Literal["kim", "imm"] = "kim",
        memory: int = 1,
        presample: int = 0,
        shared: str | Sequence[str] = (),
        fixed: Fixed = (),
        engine: Literal["auto", "loop", "fused"] | None = None,
        on_failure: Literal["warn", "raise", "ignore"] | None = None,
        adjust: bool | Mapping[str, bool] = True,
    ) -> None:
        super().__init__()
        if not isinstance(layers, (Sequence, nn.ModuleList)) or len(layers) < 2:
            raise ValueError(f"layers: expected a list of two or more, got {layers!r}")
        self.layers = nn.ModuleList(map(_as_layer, layers))
        self.shared = [shared] if isinstance(shared, str) else list(shared)
        for name in self.shared:
            common = getattr(*_place_of(self._filters[0], name))
            for own in self._filters[1:]:
                setattr(*_place_of(own, name), common)
        count = len(layers)
        moves = _usual_moves(count) if probabilities is None else probabilities
        check_chances("probabilities", moves, (count, count))
        check_chances("initial_probabilities", initial_probabilities, (count,))
        chances = {
            "probabilities": (moves, Chances(2), 2),
            "initial_probabilities": (initial_probabilities, Chances(1), 1),
        }
        self.declare(chances, fixed)
        self.method, self.memory, self.presample = method, memory, presample
        self.engine, self.on_failure = engine, on_failure
        self.adjust = dict(adjust) if isinstance(adjust, Mapping) else adjust
        self._check_sizes()
        self._warn_of_passing_regimes()

    @property
    def _filters(self) -> list[BellmanFilterLayer]:
        return [own for own in self.layers if isinstance(own, BellmanFilterLayer)]

    def _check_sizes(self) -> None:
        """At once, as far as they are known without inputs or a start."""
        call, sizes = Call.for_state(torch.empty(1, device=self._own_device), None), []
        for own in self._model().regimes:
            if isinstance(own.transition, Structural):
                sizes.append(len(own.transition.state_names()))
                continue
            parts = [part for part in (own.transition, own.initial) if part is not None]
            if any(part.follows_inputs(name) for part in parts for name in part.quantities):
                return
            with torch.no_grad(), suppress(ValueError):
                sizes.append(bind_states(own, call, None)[0].size)
        if len(sizes) == len(self.layers):
            require_one_size(sizes)

    def _warn_of_passing_regimes(self) -> None:
        moves = self.source("probabilities")
        if not isinstance(moves, Value) or self.source("initial_probabilities") is not None:
            return
        reaches = (moves.start > 0) | torch.eye(len(self.layers), device=moves.start.device).bool()
        for between in range(len(reaches)):
            reaches = reaches | (reaches[:, between, None] & reaches[between])
        if passing := (reaches & ~reaches.T).any(1).nonzero()[:, 0].tolist():
            warnings.warn(
                f"probabilities: the chain leaves regime {passing[0]} for good, so from its "
                "stationary law it is never there; give `initial_probabilities`",
                stacklevel=3,
            )

    def _model(self) -> SwitchingModel:
        # Checked at each call, since the settings are plain attributes that users may change.
        regimes = tuple(own._model() for own in self._filters)
        engine, on_failure = (
            self.engine or regimes[0].engine,
            self.on_failure or regimes[0].on_failure,
        )
        one_of("method", self.method, ("kim", "imm"))
        one_of("engine", engine, ENGINES)
        one_of("on_failure", on_failure, POLICIES)
        check_count(self.memory, "memory")
        check_count(self.presample, "presample", 0)
        if len(regimes) ** self.memory > _MOST_HISTORIES:
            raise ValueError(
                f"memory: {len(regimes)} regimes over {self.memory} steps make more than "
                f"{_MOST_HISTORIES:,} Gaussians to carry"
            )
        settings = self.method, self.memory, self.presample, engine, on_failure
        return SwitchingModel(regimes, self, *settings, declined_by(self.adjust))

    def _as_a_layer(self, model: SwitchingModel) -> SwitchingModel:
        """For one pass of the filter, as a network makes it."""
        regimes = map(BellmanFilterLayer._as_a_layer, self._filters, model.regimes)
        return model._replace(regimes=tuple(regimes))

    def forward(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> SwitchingResult:
        """Filter. The arguments are as for `BellmanFilterLayer`."""

        def compute(model: SwitchingModel, data: Arguments) -> SwitchingResult:
            run = filtering.bind_and_run(self._as_a_layer(model), data, Keep.MOMENTS)
            return filtering.filter_result(run)

        return self._call(Arguments(y, inputs, mask, lengths, state, times), compute, False)

    def smooth(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> SwitchingSmootherResult:
        """The regimes and the state given all of y, and the likeliest path of regimes."""

        def compute(model: SwitchingModel, data: Arguments) -> SwitchingSmootherResult:
            bound = bind(self._as_a_layer(model), data)
            return filtering.smoother_result(bound, filtering.run_filter(bound, Keep.EVIDENCE))

        return self._call(Arguments(y, inputs, mask, lengths, state, times), compute, False)

    def log_likelihood(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> Tensor:
        """The filter's log-likelihood of each series, keeping no more than it needs."""

        def compute(model: SwitchingModel, data: Arguments) -> Tensor:
            run = filtering.bind_and_run(self._as_a_layer(model), data, Keep.LIKELIHOOD)
            return run("total").to(run.tally.dtype)

        return self._call(Arguments(y, inputs, mask, lengths, state, times), compute, False)

    def forecast(
        self,
        y: Array,
        steps: int | None = None,
        inputs: GivenInputs | None = None,
        *,
        future_inputs: GivenInputs | None = None,
        future_times: Array | None = None,
        draws: int = 2000,
        seed: int | None = None,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
        max_values: int = MAX_VALUES,
    ) -> SwitchingForecast:
        """The law of the regimes, states and y in the `steps` that follow each series' last.

        The arguments are as for `BellmanFilterLayer`.
        """
        count = steps_ahead(steps, future_times)
        check_count(draws, "draws")

        def compute(model: SwitchingModel, data: Arguments) -> SwitchingForecast:
            future = inputs_ahead(data, future_inputs, future_times, count)
            request = Request(count, future, draws, max_values, "bellman")
            with Drawing(seed):
                as_fitted = bind_by_moments if model.record.method == "ep" else bind
                return forecasting.forecast(as_fitted(model, self._readable(data)), request)

        data = Arguments(y, inputs, mask, lengths, state, times)
        return shaped_like(y, self._call(data, compute, False))

    @torch.no_grad()
    def simulate(
        self,
        steps: int,
        batch: int = 1,
        inputs: GivenInputs | None = None,
        *,
        seed: int | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
        max_values: int = MAX_VALUES,
    ) -> SwitchingSimulation:
        """Draw `batch` series of y, with their states and regimes."""
        check_count(steps, "steps")
        check_count(batch, "batch")
        model, device = self._model().with_each(frees_driven=False), self._own_device
        with on_host(self, device), Drawing(seed):
            call = self._call_without_y(batch, steps, inputs, state, times)
            drawn = forecasting.simulate(model, call, exact_state(state), max_values)
        return sent(drawn, device)

    def extra_repr(self) -> str:
        return f"method={self.method!r}, memory={self.memory}, presample={self.presample}"
