"""The filter as a layer."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from numbers import Real
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from torchbellman.engines.choice import ENGINES
from torchbellman.engines.estimates import ESTIMATES
from torchbellman.engines.failure import POLICIES
from torchbellman.engines.solvers import GaussNewton, Newton, Solver
from torchbellman.inference import (
    compiled_call,
    filtering,
    forecasting,
    importance,
    one_pass,
    whole_path,
    whole_series,
)
from torchbellman.inference.adjustments import declined_by
from torchbellman.inference.arguments import (
    Arguments,
)
from torchbellman.inference.binding import STARTS, Bound, Model, bind, bind_states
from torchbellman.inference.record import FORMAT_1, Record
from torchbellman.inference.sampled import Sampling
from torchbellman.inference.sampling import MAX_VALUES, Drawing, check_count, check_size
from torchbellman.inference.start_from_data import bind_whole
from torchbellman.inference.times import inputs_ahead
from torchbellman.layer_base import Layer, exact_state, one_of, shaped_like, steps_ahead
from torchbellman.maths.derivatives import refuse_derivative
from torchbellman.maths.devices import on_host, send
from torchbellman.maths.torch_internals import Adapting
from torchbellman.maths.tracing import changed
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.components.component import Component
from torchbellman.models.components.structural import Structural
from torchbellman.models.families.observation import Observation
from torchbellman.models.transitions.initial import InitialState, wide_variance
from torchbellman.models.transitions.transition import Transition
from torchbellman.results import (
    FilterResult,
    FilterState,
    Forecast,
    JointMode,
    PosteriorSample,
    Simulation,
    SmootherResult,
    convert,
    sent,
)

Result = TypeVar("Result")
Method = Literal["bellman", "laplace", "ep", "importance"]


def _fisher_weight(information: object) -> float | None:
    if information is None or information in ("fisher", "observed"):
        return None if information is None else float(information == "fisher")
    if (
        isinstance(information, bool)
        or not isinstance(information, Real)
        or not 0 <= float(information) <= 1
    ):
        raise ValueError(
            'information: expected "fisher", "observed" or a weight from 0 to 1, got '
            f"{information!r}"
        )
    return float(information)


class BellmanFilterLayer(Layer[FilterResult], Adapting):
    """Lange's Bellman filter: a Kalman filter whose update maximises

        log p(y_t | x) - (x - a_t)' P_t^-1 (x - a_t) / 2

    over x, where a_t and P_t are the predicted moments. Every output is differentiable.

    Args:
        transition: How the state moves. A component alone becomes a `Structural` of one part.
        observation: The law of y given the state.
        initial: x_{0|0} and P_{0|0}. If left out, the stationary law of the first step's
            transition where there is one, and otherwise what `start` says.
        information: What the covariance update uses: `"fisher"`, `"observed"` or the weight on
            Fisher's. `None` is Fisher's where the model has it; the families that are not
            log-concave take a weight that keeps the information from being negative.
        estimate: `"mode"`; `"mean"` to correct the mode for the posterior's skewness; or
            `"moments"` to carry the posterior's mean and covariance, found by quadrature.
        solver: `Newton`, `GaussNewton` or `BFGS`. The default is `Newton()`, and for a decoder
            with a sampled likelihood `GaussNewton(steps=6, tolerance=1.0)`.
        engine: `"loop"`, `"fused"`, `"scan"`, or `"auto"` for the fastest that applies.
        on_failure: `"warn"`, `"raise"` or `"ignore"` when an update fails.
        start: For states with no stationary law. `"auto"` is exactly diffuse for `Gaussian`, and
            otherwise vague. `"diffuse"` makes it flat for Laplace and EP too. `"wide"` is a
            prior with mean zero and the standard deviation `wide_sd`, a buffer, which is one
            for a family with a decoder.
        likelihood: `"bellman"` is Lange's approximation at the mode. `"sampled"` integrates each
            step by importance sampling, which training cannot exploit; it is the default for a
            family with a decoder.
        draws: How many states a sampled likelihood draws at each step in training, at random.
        eval_draws: How many it takes after `eval()`, and in a fit. These are always the same.
        adjust: Whether fits, reports and forecasts may adjust awkward data or the model, as
            `Fit.adjustments` then lists. `{"zeros": False}` switches off one such rule.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1, stable=True), tb.Poisson())
        >>> layer(torch.ones(8, 50, 1)).mean.shape
        torch.Size([8, 50, 1])
    """

    wide_sd: Tensor
    start_mean: Tensor | None
    start_root: Tensor | None
    parameter_draws: Tensor | None
    # For those that were pickled without them.
    likelihood, draws, eval_draws = "bellman", 8, 256
    adjust: bool | dict[str, bool] = True

    def __init__(
        self,
        transition: Transition | Component,
        observation: Observation,
        initial: InitialState | None = None,
        *,
        information: Literal["fisher", "observed"] | float | None = None,
        estimate: Literal["mode", "mean", "moments"] = "mode",
        solver: Solver | None = None,
        engine: Literal["auto", "loop", "fused", "scan"] = "auto",
        on_failure: Literal["warn", "raise", "ignore"] = "warn",
        start: Literal["auto", "diffuse", "wide"] = "auto",
        likelihood: Literal["bellman", "sampled"] | None = None,
        draws: int = 8,
        eval_draws: int = 256,
        adjust: bool | Mapping[str, bool] = True,
    ) -> None:
        super().__init__()
        transition = Structural([transition]) if isinstance(transition, Component) else transition
        for name, part, kind in (
            ("transition", transition, Transition),
            ("observation", observation, Observation),
            ("initial", initial, InitialState),
            ("solver", solver, Solver),
        ):
            if not isinstance(part, kind) and (
                part is not None or name in ("transition", "observation")
            ):
                raise ValueError(f"{name}: expected an instance of {kind.__name__}, got {part!r}")
        self.transition, self.observation, self.initial = transition, observation, initial
        if likelihood is None:
            likelihood = "sampled" if observation.has_decoder else "bellman"
        if solver is None:
            # A sampled likelihood is right wherever the search ends, so a rough one will do.
            is_rough = observation.has_decoder and likelihood == "sampled"
            solver = GaussNewton(steps=6, tolerance=1.0) if is_rough else Newton()
        self.information, self.estimate, self.solver = information, estimate, solver
        self.likelihood, self.draws, self.eval_draws = likelihood, draws, eval_draws
        self.engine, self.on_failure, self.start = engine, on_failure, start
        self.adjust = dict(adjust) if isinstance(adjust, Mapping) else adjust
        variance = wide_variance(transition, observation.signal_variance())
        variance = 1.0 if observation.has_decoder else variance  # A network's usual input.
        self.register_buffer("wide_sd", torch.tensor(variance**0.5, dtype=torch.float32))
        self._remember(Record())
        self._model()

    def _remember(self, record: Record, start: tuple[Tensor, Tensor] | None = None) -> None:
        """Keep a fit's record, and the mean and root of the start that it read from its data."""
        self._record: tuple[Any, ...] = tuple(record)
        self.register_buffer("record", record.encode(self.wide_sd.device))
        self.register_buffer("parameter_draws", None)
        for name, value in zip(("start_mean", "start_root"), start or (None, None), strict=True):
            self.register_buffer(
                name, None if value is None else send(value.detach(), self.wide_sd.device).clone()
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_record" not in state:
            self.start = "auto"
            self._remember(FORMAT_1)
        if not hasattr(self, "parameter_draws"):
            self.register_buffer("parameter_draws", None)

    def _adapt_to(self, state_dict: dict[str, Any], prefix: str) -> None:
        if prefix + "wide_sd" in state_dict:
            stored = state_dict.get(prefix + "record")
            mean, root = [state_dict.get(prefix + name) for name in ("start_mean", "start_root")]
            start = None if mean is None or root is None else (mean, root)
            self._remember(FORMAT_1 if stored is None else Record.decode(stored), start)
            state_dict[prefix + "record"] = self.record
            if (draws := state_dict.get(prefix + "parameter_draws")) is not None:
                self.parameter_draws = send(draws, self.wide_sd.device).clone()

    def _model(self) -> Model:
        # Checked at each call, since the settings are plain attributes that users may change.
        one_of("estimate", self.estimate, tuple(ESTIMATES))
        one_of("engine", self.engine, ENGINES)
        one_of("on_failure", self.on_failure, POLICIES)
        one_of("start", self.start, STARTS)
        one_of("likelihood", self.likelihood, ("bellman", "sampled"))
        sampling = None
        if self.likelihood == "sampled":
            check_count(self.draws, "draws")
            check_count(self.eval_draws, "eval_draws")
            sampling = Sampling(self.eval_draws, True)
        parts = self.transition, self.observation, self.initial, self.wide_sd
        mean, root, record = self.start_mean, self.start_root, Record(*self._record)
        return Model(
            *parts,
            _fisher_weight(self.information),
            self.estimate,
            self.solver,
            self.engine,
            self.on_failure,
            self.start,
            self.start == "wide" or record.format_1,
            record,
            None if mean is None or root is None else (mean, root),
            sampling=sampling,
            frees_driven=record.frees_driven or self.start == "diffuse",
            declined=declined_by(self.adjust),
        )

    def _as_a_layer(self, model: Model) -> Model:
        """For one pass of the filter, as a network makes it."""
        is_random = model.sampling is not None and self.training
        sampling = Sampling(self.draws, False) if is_random else model.sampling
        return changed(model, sampling=sampling, may_narrow=True)

    @property
    def _filters(self) -> list["BellmanFilterLayer"]:
        return [self]

    def _whole(self, data: Arguments, compute: Callable[[Bound], Result]) -> Result:
        """For what sees whole series, and so may read its start from them."""
        return self._call(data, lambda model, data: compute(bind_whole(model, data)), False)

    def _whole_path_likelihood(self, data: Arguments, method: str) -> tuple[Tensor, Tensor]:
        """The log-likelihood of each series, and where its method converged."""

        def compute(bound: Bound) -> tuple[Tensor, Tensor]:
            path = whole_series.solve(bound, method)
            return path.log_likelihood.to(bound.dtype), path.converged

        return self._whole(data, compute)

    def forward(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> FilterResult:
        """Filter.

        Args:
            y: (batch, time, columns), (time, columns) or (time,). NaN is missing. For a decoder
                or a custom density, the columns may be several axes, such as an image's.
            inputs: Tensors by name, each (batch, time, ...), where batch or time may be 1.
            mask: True where observed, in the shape of y or without its columns.
            lengths: The number of steps of each series. What lies beyond is never read.
            state: The `state` of an earlier result, to carry on from.
            times: When each step is, as (batch, time) or (time,): numbers, or dates, which count
                in seconds. They never decrease, and the initial state is at the first.
        """

        def compute(model: Model, data: Arguments) -> FilterResult:
            if (result := compiled_call.filter_result(model, data)) is not None:
                return result
            return one_pass.filtered(self._as_a_layer(model), data)

        return self._call(Arguments(y, inputs, mask, lengths, state, times), compute)

    def smooth(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> SmootherResult:
        """Filter, then run the Rauch-Tung-Striebel smoother. The arguments are `forward`'s."""
        return self._call(
            Arguments(y, inputs, mask, lengths, state, times),
            lambda model, data: one_pass.smoothed(self._as_a_layer(model), data),
        )

    def log_likelihood(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        method: Method = "bellman",
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
        draws: int = 1000,
        seed: int | None = None,
    ) -> Tensor:
        """The log-likelihood of each series, keeping no more than it needs.

        `"bellman"` is the filter's approximation, `"laplace"` the one at the joint mode, `"ep"`
        that of expectation propagation, and `"importance"` an estimate from `draws` paths, which
        has no gradient. `sample_posterior` gives its error. All are exact for a linear Gaussian
        model. If the layer's likelihood is `"sampled"`, so is the filter's here, with `draws`.
        """
        one_of("method", method, ("bellman", *whole_path.METHODS, "importance"))
        given = Arguments(y, inputs, mask, lengths, state, times)
        if method in whole_path.METHODS:
            return self._whole_path_likelihood(given, method)[0]

        def compute(model: Model, data: Arguments) -> Tensor:
            if method == "bellman":
                if (value := compiled_call.log_likelihood(model, data)) is not None:
                    return value
                model = self._as_a_layer(model)
                if model.sampling is not None:
                    check_count(draws, "draws")
                    model = changed(
                        model, sampling=Sampling(draws, seed is None and not self.training)
                    )
                with nullcontext() if seed is None else Drawing(seed):
                    value, failure = one_pass.log_likelihood(model, data)
                filtering.report_failures(model, failure)
            else:
                check_count(draws, "draws")
                with Drawing(seed):
                    value = importance.sample_posterior(
                        bind_whole(model, data), draws, False
                    ).log_likelihood
                if torch.is_grad_enabled():
                    message = (
                        'method="importance" has no gradient; train with "bellman" or "laplace"'
                    )
                    value = refuse_derivative(
                        value, one_pass.log_likelihood(model, data)[0], message
                    )
            return value.to(model.result_dtype(data))

        return self._call(given, compute, method == "bellman")

    def joint_mode(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> JointMode:
        """The exact mode of all states given all of y. It needs a linear transition."""

        def compute(bound: Bound) -> JointMode:
            path = whole_series.solve(bound, "laplace", moments=True)
            mean, cov, lag = bound.states_from(*path.moments())
            return convert(JointMode(mean, cov, lag, *path[:2]), bound.dtype)

        return self._whole(Arguments(y, inputs, mask, lengths, state, times), compute)

    def sample_posterior(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        draws: int = 1000,
        seed: int | None = None,
        mask: Array | None = None,
        lengths: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
        max_values: int = MAX_VALUES,
    ) -> PosteriorSample:
        """Whole paths of the state given y, with importance weights. It has no gradient."""
        check_count(draws, "draws")

        def compute(bound: Bound) -> PosteriorSample:
            problem = bound.problem
            check_size(
                max_values,
                draws=draws,
                series=problem.batch,
                steps=problem.steps,
                states=problem.dynamics.size,
            )
            with Drawing(seed):
                return convert(importance.sample_posterior(bound, draws, True), bound.dtype)

        return self._whole(Arguments(y, inputs, mask, lengths, state, times), compute)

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
        differentiable: bool = False,
    ) -> Forecast:
        """The law of the `steps` that follow each series' last.

        `future_inputs` are shaped (batch, `steps`, ...). An entry of `inputs` with a time axis
        of one holds in the future too. After `times` it needs `future_times`, which also give the
        number of steps. To forecast from a `state` alone, give a y of no steps.
        After a fit, the last state comes from the fit's method and start; before, from the filter.
        If the fit kept draws of the parameters, the forecast is the mixture over those.
        If `differentiable`, it has the drawn `states` too, and those and a continuous y's `paths`
        carry gradients.
        """
        count = steps_ahead(steps, future_times)
        check_count(draws, "draws")

        def compute(model: Model, data: Arguments) -> Forecast:
            future = inputs_ahead(data, future_inputs, future_times, count)
            method = model.record.method
            data = self._readable(data)

            def bound_to(own: Model) -> Bound:
                if method is None or state is not None or not data.y.numel():
                    return bind(own, data)
                return bind_whole(own.as_fitted(), data, method != "bellman")

            request = forecasting.Request(
                count, future, draws, max_values, method or "bellman", differentiable
            )
            with Drawing(seed):
                return forecasting.over_draws(model, self.parameter_draws, bound_to, request)

        found = self._call(
            Arguments(y, inputs, mask, lengths, state, times), compute, traceable=False
        )
        return shaped_like(y, found)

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
    ) -> Simulation:
        """Draw `batch` series of y and their states from the model."""
        check_count(steps, "steps")
        check_count(batch, "batch")
        model, device = self._model()._replace(frees_driven=False), self.wide_sd.device
        with on_host(self, device), Drawing(seed):
            call = self._call_without_y(batch, steps, inputs, state, times)
            if call.has_times:
                model.transition.require_times_to_count()
            dynamics, start = bind_states(model, call, exact_state(state))
            check_size(max_values, series=batch, steps=steps, states=dynamics.size)
            drawn = forecasting.simulate(model, call, dynamics, start.mean, start.cov())
        return sent(drawn, device)

    def extra_repr(self) -> str:
        return (
            f"information={self.information!r}, estimate={self.estimate!r}, engine={self.engine!r}"
        )
