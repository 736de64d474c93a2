"""What the plain layer and the switching one share: how a call reaches their model."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.inference import edge_values
from torchbellman.inference.arguments import (
    Arguments,
    as_tensor,
    checked_inputs,
    warn_of_computed_gaps,
    with_all_axes,
)
from torchbellman.inference.sampling import check_count
from torchbellman.inference.times import timed, warn_if_timeless
from torchbellman.maths.devices import has_float64, on_host, send
from torchbellman.maths.instants import as_array
from torchbellman.maths.tracing import without_synchronisation
from torchbellman.models.call import Array, Call, GivenInputs
from torchbellman.results import (
    FilterResult,
    FilterState,
    Forecast,
    RoundedState,
    SmootherResult,
    at_instant,
    sent,
    without_batch,
)

if TYPE_CHECKING:
    from torchbellman.layer import BellmanFilterLayer

Result = TypeVar("Result")
Filtered = TypeVar("Filtered", bound=FilterResult)
AnyForecast = TypeVar("AnyForecast", bound=Forecast)
_BY_STEP = (
    *("mean", "cov", "probabilities"),
    *("predicted_mean", "predicted_cov", "predicted_probabilities"),
    *("step_log_likelihood", "converged"),
)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r}")


def exact_state(state: Any) -> Any:
    if isinstance(state, RoundedState) and state.exact is not None:
        return at_instant(state.exact, state.instant)
    return state


def steps_ahead(steps: Any, future_times: Array | None) -> int:
    if steps is None and future_times is not None and np.ndim(future_times):
        steps = np.shape(future_times)[-1]
    check_count(steps, "steps")
    return steps


def shaped_like(y: Array, found: AnyForecast) -> AnyForecast:
    """With the axes of an image, if y has those."""
    if len(shape := getattr(y, "shape", ())[2:]) > 1:
        found.mean, found.paths = [v.unflatten(-1, shape) for v in (found.mean, found.paths)]
    return found


class Layer(nn.Module, Generic[Filtered]):
    """A subclass writes `forward`, which gives a `Filtered`."""

    def _model(self) -> Any:
        """Its parts and settings at this moment."""
        raise NotImplementedError

    @property
    def _filters(self) -> list["BellmanFilterLayer"]:
        """The plain layer of each regime, of which there may be just one."""
        raise NotImplementedError

    @property
    def _own_device(self) -> torch.device:
        return self._filters[0].wide_sd.device

    @property
    def _takes_images(self) -> bool:
        return all(own.observation.likelihood_kind == "custom" for own in self._filters)

    def _call(
        self, data: Arguments, compute: Callable[[Any, Arguments], Result], traceable: bool = True
    ) -> Result:
        """Run `compute` on checked data, outside autocast, and drop a batch axis that y lacked."""
        model, compiling, own = self._model(), torch.compiler.is_compiling(), self._own_device
        device = data.y.device if isinstance(data.y, Tensor) else own
        hosted = not (has_float64(device) and has_float64(own))
        if torch.compiler.is_dynamo_compiling() and (
            hosted or not traceable or model.searches_in_python(device)
        ):
            reason = (
                "this search depends on the data; the filter can be traced with Newton(steps=...)"
            )
            return torch.compiler.disable(self._call, reason=reason)(data, compute, traceable)
        if hosted:
            with on_host(self, device, own):
                result = self._call(
                    data._replace(state=exact_state(data.state)), compute, traceable
                )
            return sent(result, device)
        has_fixed_steps = all(own.solver.steps is not None for own in self._filters)
        reads_nothing = traceable and has_fixed_steps and device.type != "cpu" and not compiling
        casting = device.type != "meta" and torch.is_autocast_enabled(device.type)
        with (
            without_synchronisation() if reads_nothing else nullcontext(),
            torch.autocast(device.type, enabled=False) if casting else nullcontext(),
        ):
            is_computed = isinstance(data.y, Tensor) and data.y.requires_grad and not data.y.is_leaf
            data, batched = with_all_axes(data, device, self._takes_images)
            if is_computed:
                warn_of_computed_gaps(data)
            data = timed(data)
            warn_if_timeless(model.record, data.inputs)
            result = compute(model, data)
            filtered = result.filtered if isinstance(result, SmootherResult) else result
            if isinstance(filtered, FilterResult):
                filtered.state = at_instant(filtered.state, data.last_time)
        return result if batched else without_batch(result)

    def _readable(self, data: Arguments) -> Arguments:
        """After a fit, with values at the edge of a family's range read as the fit read them."""
        if (model := self._model()).record.method is not None:
            data, adjusted = edge_values.with_readable_edges(model, data)
            edge_values.warn_of(adjusted)
        return data

    def _call_without_y(
        self, batch: int, steps: int, inputs: GivenInputs | None, state: Any, times: Array | None
    ) -> Call:
        model = self._model()
        call = Call(batch, steps, {}, model.result_dtype(Arguments(None, inputs)), self._own_device)
        like = call.zeros(0).expand(batch, steps, 0)
        inputs = timed(Arguments(like, inputs, state=state, times=times)).inputs
        warn_if_timeless(model.record, inputs)
        call.inputs = checked_inputs(inputs, call, None)
        return call

    def step(
        self,
        y: Array,
        inputs: GivenInputs | None = None,
        *,
        mask: Array | None = None,
        state: FilterState | None = None,
        times: Array | None = None,
    ) -> Filtered:
        """Filter one observation: (batch, columns), (columns,) or a number.

        `inputs` are (batch, 1, ...), and `times` are (batch,) or one for all. The result has no
        time axis; pass its `state` on.
        """
        y = y if isinstance(y, Tensor) else send(as_tensor(y, "y"), self._own_device)
        if y.ndim > 2 and not self._takes_images:
            raise ValueError(
                f"y: expected one step, (batch, columns) or (columns,), got {tuple(y.shape)}"
            )
        time = int(y.ndim >= 2)
        mask = None if mask is None else as_tensor(mask, "mask", y.device).unsqueeze(time)
        if times is not None:
            times = (times if isinstance(times, Tensor) else as_array(times)).reshape(-1, 1)
        # A subclass may have written `forward` without that argument.
        options = {"mask": mask, "state": state} | ({} if times is None else {"times": times})
        result = self(y.unsqueeze(time), inputs, **options)
        by_step = [name for name in _BY_STEP if hasattr(result, name)]
        return replace(result, **{name: getattr(result, name).squeeze(time) for name in by_step})
