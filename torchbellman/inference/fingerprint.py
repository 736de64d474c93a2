"""All that a call of a plain model depends on, as a key and a table of tensors."""

import copy
import functools
from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.compiler.graph import SERIES, TIME, UntraceableError
from torchbellman.compiler.kernels import Array
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.passes import Tensors, array_of
from torchbellman.engines.fused.sizes import LARGEST
from torchbellman.engines.fused.traced import INPUT, inputs_in
from torchbellman.inference import recorded
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Model, bind_states
from torchbellman.inference.switching.binding import SwitchingModel, links_of
from torchbellman.maths.torch_internals import contents_of, outside_checkpoint
from torchbellman.models.call import Call
from torchbellman.models.families.observation import is_a_plain_density
from torchbellman.models.quantities.constraints import Constraint
from torchbellman.models.quantities.sources import Value
from torchbellman.results import FilterState, TimedState

_SIMPLE = {bool, int, float, str, type(None)}
_sizes: Memo[int] = Memo()


class NotPlainError(Exception):
    """The call has something that its fingerprint would not cover."""


@functools.cache
def _is_ours(kind: Any) -> bool:
    return kind.__module__.startswith("torchbellman.") or kind in (nn.ModuleDict, nn.ModuleList)


def _plain(value: Any) -> Hashable:
    kind: Any = type(value)
    if kind is dict:
        value = *value, *value.values()
    elif kind not in (list, tuple):
        if not (_is_ours(kind) and isinstance(value, Constraint)):
            raise NotPlainError
        return kind, *vars(value).values()
    return tuple([part if type(part) in _SIMPLE else _plain(part) for part in value])


class Fingerprint:
    """The model's structure is in `key`, and that of the data in `arrays`."""

    def __init__(self, model: Model | SwitchingModel) -> None:
        self.tensors: Tensors = {}
        self.arrays: dict[str, Array] = {}
        self.names: dict[int, str] = {}
        self.key: list[Any] = [torch.get_default_dtype()]
        self.by_series: list[Any] = []
        self.recording: recorded.Recording | None = None
        self.is_custom = isinstance(model, Model) and is_a_plain_density(model.observation)
        if isinstance(model, Model):
            self._model(model)
            return
        for own in model.regimes:
            self._model(own)
        self._module(model.chain.quantities)
        self.key += model.method, model.memory, model.presample, links_of(model)

    def _model(self, model: Model) -> None:
        self.key += model.weight, model.estimate, model.start, model.is_wide
        self.key += model.record.pooled, model.frees_driven
        self.key += type(model.solver), _plain(vars(model.solver))
        self.by_series += model.fitted_start or ()
        self._hold((model.wide_sd, *(model.fitted_start or ())))
        for part in model.modules():
            if not (self.is_custom and part is model.observation):
                self._module(part)

    def layout(self) -> dict[str, Array]:
        """Of all its tensors."""
        return {name: self.arrays.get(name) or array_of(v, "") for name, v in self.tensors.items()}

    def _module(self, module: nn.Module) -> None:
        kind: Any = type(module)
        contents, key, its_fields = contents_of(module), self.key, vars(module)
        if contents is None or not _is_ours(kind):
            raise NotPlainError
        attributes, tensors, children = contents
        for name in attributes:
            value = its_fields[name]
            if type(value) in _SIMPLE:
                key += name, value
            elif type(value) is not Tensor:
                key += name, _plain(value)
            elif name == "start":  # A starting value, which `bind` does not read.
                key += name, value.shape
            else:  # It has taken the place of a parameter.
                key.append(name)
                self._hold([value])
        if isinstance(module, Value) and module.per_series:
            self.by_series.append(module.raw)
        if tensors:
            self._hold(tensors)
        for name, child in children:
            key.append(name)
            self._module(child)
        key.append(kind)

    def _hold(self, tensors: Iterable[Tensor | None]) -> None:
        for tensor in tensors:
            if tensor is None or id(tensor) in self.names:
                self.key.append(self.names.get(id(tensor)))
            elif type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu:
                self.names[id(tensor)] = name = f"held {len(self.names)}"
                self.tensors[name] = tensor
                # One program serves any number of series.
                is_by_series = self.by_series and any(tensor is other for other in self.by_series)
                self.key += tensor.shape[1:] if is_by_series else tensor.shape, tensor.dtype
            else:
                raise NotPlainError

    def add(self, name: str, tensor: Any, axes: str, scope: int | None = None) -> None:
        if (
            type(tensor) not in (Tensor, nn.Parameter)
            or not tensor.is_cpu
            or tensor.ndim < len(axes)
        ):
            raise NotPlainError
        layout = (
            array_of(tensor, axes)
            if scope is None
            else Array(axes, tensor.shape[2:], scope, tensor.dtype)
        )
        self.tensors[name], self.arrays[name] = tensor, layout

    def add_data(self, data: Arguments) -> None:
        self.add("y", data.y, "bt", SERIES | TIME)
        for tensor in self.by_series:
            if len(tensor) not in (1, len(data.y)):
                raise NotPlainError
            self.add(self.names[id(tensor)], tensor, "b")
        timed = {} if data.mask is None else {"mask": data.mask}
        if data.inputs is not None:
            if type(data.inputs) is not dict or not all(type(key) is str for key in data.inputs):
                raise NotPlainError
            timed |= {INPUT + key: value for key, value in data.inputs.items()}
        for name, value in timed.items():
            self.add(name, value, "bt")
            if any(
                size not in (1, whole)
                for size, whole in zip(value.shape[:2], data.y.shape, strict=False)
            ):
                raise NotPlainError
        if data.state is not None:
            if not (
                type(data.state) in (FilterState, TimedState)
                and isinstance(data.state.mean, Tensor)
            ):
                raise NotPlainError
            axes = "b" * (data.state.mean.ndim > 1)
            for name, value in zip(("state mean", "state cov"), data.state, strict=True):
                self.add(name, value, axes)
            if axes and not len(data.state.mean) == len(data.state.cov) in (1, len(data.y)):
                raise NotPlainError

    def add_density(self, model: Model, data: Arguments) -> None:
        """A user's own is run at every call, and known by its trace."""
        if model.estimate == "moments":  # Its signal is found from the data.
            raise NotPlainError
        (batch, steps, _), inputs = data.y.shape, inputs_in(self.tensors)

        def count_states() -> int:
            call = Call(batch, steps, inputs, torch.float64, data.y.device)
            with outside_checkpoint():
                return bind_states(model, call, data.state)[0].size

        try:
            states = _sizes.get((*self.key, *self.arrays.items()), count_states)
            if states > LARGEST["cpu"][0]:
                raise NotPlainError
            how = states, model.weight, model.result_dtype(data)
            self.recording = recorded.record(model.observation, data.y, inputs, *how)
        except (UntraceableError, ValueError) as error:
            raise NotPlainError from error
        self.key += self.recording.key()
        for name, leaf in self.recording.leaves().items():
            self.add(name, leaf, "")


def with_tensors(model: Any, fingerprint: Fingerprint, given: Tensors) -> tuple[Any, Arguments]:
    """A copy of the call that `own` describes, with other tensors."""
    copies: dict[int, Any] = {
        k: given.get(name, fingerprint.tensors[name]) for k, name in fingerprint.names.items()
    }
    if fingerprint.recording is not None:
        copies[id(model.observation)] = recorded.Recorded(fingerprint.recording.with_leaves(given))
    state = FilterState(given["state mean"], given["state cov"]) if "state mean" in given else None
    data = Arguments(given["y"], inputs_in(given), given.get("mask"), None, state)
    return copy.deepcopy(model, copies), data
