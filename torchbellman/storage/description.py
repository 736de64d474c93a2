"""A network's structure as plain data, so that a checkpoint loads from its path alone.

Our own classes are stored as their public constructor arguments, which outlast changes to
their insides. Other modules are stored as their attributes, and subclasses of ours as both.
Rebuilding imports nothing, and runs no code but torch's and ours.
"""

import inspect
import types
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.engines.solvers import Solver
from torchbellman.maths.torch_internals import REGISTERS
from torchbellman.models.components.component import Component
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.sources import Value
from torchbellman.storage.inertness import (
    OURS,
    NotStorableError,
    become,
    check_attributes,
    is_allowed,
    is_foreign,
    trusted_base,
)

_FUNCTIONS = {
    **{f"torch.{name}": getattr(torch, name) for name in ("exp", "relu", "sigmoid", "sin", "tanh")},
    **{name: getattr(nn.functional, name) for name in ("elu", "gelu", "relu", "silu", "softplus")},
}
_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, torch.Size)}
_MAPPINGS = {kind.__name__: kind for kind in (dict, OrderedDict)}
_PLAIN = (type(None), bool, int, float, str, torch.dtype, torch.device)


def describe(network: nn.Module) -> Any:
    return _Writer().write(network)


def rebuild(description: Any) -> nn.Module:
    reader = _Reader()
    network = reader.read(description)
    if not isinstance(network, nn.Module):
        raise TypeError(f"expected a module, got {type(network).__name__}")
    for instance, kind in reader.waiting:
        vars(instance).pop("forward", None)
        become(instance, kind)
    return network


def _arguments(instance: Any, kind: type) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for name, parameter in inspect.signature(kind).parameters.items():
        if isinstance(instance, Component) and name in instance.written:
            arguments[name] = instance.written[name]
        elif isinstance(instance, Quantities) and name in instance.constraints:
            source: Any = instance.source(name)
            if type(source) is Value:
                source = source.raw if source.is_tied else source.start
            arguments[name] = source
        else:
            value = getattr(instance, name, parameter.default)  # Quantities may be left undeclared.
            arguments[name] = list(value) if isinstance(value, nn.ModuleList) else value
    return arguments


def _additions(instance: Any, plain: Any) -> dict[str, Any]:
    """What a subclass's instance has that the `plain` one of our own class lacks."""
    own, others, added = vars(instance), vars(plain), {}
    check_attributes(type(instance), own)
    if isinstance(instance, Quantities) and instance.constraints.keys() != plain.constraints.keys():
        raise NotStorableError(f"the quantities that {type(instance).__qualname__} declares")
    for name, value in own.items():
        if name in REGISTERS:
            added[name] = {key: part for key, part in value.items() if key not in others[name]}
        elif name not in others or (type(value) in (*_PLAIN, set) and value != others[name]):
            added[name] = value
    return added


class _Writer:
    """Everything but numbers and strings becomes a list that starts with its kind."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) in _SEQUENCES.values():
            return [type(value).__name__, [self.write(item) for item in value]]
        if type(value) in _MAPPINGS.values():
            return [
                type(value).__name__,
                [[self.write(k), self.write(v)] for k, v in value.items()],
            ]
        if id(value) in self.seen:
            return ["same", self.seen[id(value)][0]]
        description = self._write_object(value)
        self.seen[id(value)] = len(self.seen), value
        return description

    def _write_object(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, nn.Parameter):
            return ["parameter", value.detach().cpu(), value.requires_grad]
        if isinstance(value, Tensor):
            return ["tensor", value.detach().cpu()]
        if OURS.get(kind.__name__) is kind:
            return ["ours", kind.__name__, self.write(_arguments(value, kind))]
        if is_allowed(kind):
            return self._write_other(value, trusted_base(kind))
        for name, function in _FUNCTIONS.items():
            if value is function:
                return ["function", name]
        if kind.__module__ == "numpy" and getattr(value, "ndim", 1) == 0:
            return ["number", value.item()]
        raise NotStorableError(
            getattr(value, "__qualname__", f"an object of type {kind.__qualname__}")
        )

    def _write_other(self, value: Any, base: Any) -> list[Any]:
        kind: Any = type(value)
        names = kind.__module__, kind.__qualname__
        if base.__module__.startswith("torchbellman."):
            try:
                arguments = _arguments(value, base)
                added = _additions(value, base(**arguments))
            except (AttributeError, TypeError, ValueError) as error:
                raise NotStorableError(f"{kind.__qualname__}: {error}") from None
            return ["subclass", *names, self.write(arguments), self.write(added)]
        # Only a class's own `__setstate__` could read what its `__getstate__` gives.
        state = (base if is_foreign(kind.__getstate__) else kind).__getstate__(value)
        check_attributes(kind, state)
        return ["attributes", *names, self.write(state)]


def _defined(base: type) -> Iterator[type]:
    subclasses: list[type] = base.__subclasses__()
    for kind in subclasses:
        yield kind
        yield from _defined(kind)


def _find(module: str, name: str) -> Any:
    known = {(k.__module__, k.__qualname__): k for k in (*_defined(nn.Module), *_defined(Solver))}
    kind = known.get((module, name))
    if kind is None or not is_allowed(kind):
        raise NotStorableError(
            f"it names the class {module}.{name}, which is not an allowed nn.Module that "
            "this program has defined; import it first"
        )
    return kind


class _Reader:
    """Builds a user's objects as their trusted bases, and lists them as `waiting`."""

    def __init__(self) -> None:
        self.seen: list[Any] = []
        self.waiting: list[tuple[Any, type]] = []

    def read(self, description: Any) -> Any:
        if not isinstance(description, list):
            return description
        kind, *parts = description
        if kind in _SEQUENCES:
            return _SEQUENCES[kind]([self.read(item) for item in parts[0]])
        if kind in _MAPPINGS:
            return _MAPPINGS[kind]([(self.read(key), self.read(value)) for key, value in parts[0]])
        if kind == "same":
            return self.seen[parts[0]]
        value = self._read_object(kind, parts)
        self.seen.append(value)
        return value

    def _read_object(self, form: str, parts: list[Any]) -> Any:
        if form == "parameter":
            return nn.Parameter(parts[0].clone(), parts[1])
        if form in ("tensor", "number"):
            return parts[0]
        if form == "function":
            return _FUNCTIONS[parts[0]]
        if form == "ours":
            return OURS[parts[0]](**self.read(parts[1]))
        if form not in ("subclass", "attributes", "module"):
            raise KeyError(form)
        kind = _find(*parts[:2])
        # Format 1 stored a "module" as its own `__getstate__` gave it.
        if form == "module" and is_foreign(kind.__getstate__):
            raise NotStorableError(f"only the code of {kind.__qualname__} can read its state")
        build = _with_additions if form == "subclass" else _from_attributes
        instance = build(kind, *map(self.read, parts[2:]))
        if is_foreign(kind):
            self.waiting.append((instance, kind))
            _show_signature(instance, kind)
        return instance


def _from_attributes(kind: type, attributes: dict[str, Any]) -> nn.Module:
    check_attributes(kind, attributes)
    module: nn.Module = object.__new__(trusted_base(kind))
    if isinstance(module, Quantities):
        Quantities.__init__(module)
    module.__setstate__(attributes)
    return module


def _with_additions(kind: type, arguments: dict[str, Any], added: dict[str, Any]) -> Any:
    check_attributes(kind, added)
    instance = trusted_base(kind)(**arguments)
    for name, value in added.items():
        vars(instance)[name] = vars(instance)[name] | value if name in REGISTERS else value
    return instance


def _show_signature(instance: Any, kind: type) -> None:
    """Our constructors look at whether a module's `forward` takes `inputs`."""

    def forward(*_: Any) -> None:
        raise NotStorableError(f"it would call {kind.__qualname__}")

    own = inspect.getattr_static(kind, "forward", None)
    if inspect.isfunction(own):
        vars(forward)["__signature__"] = inspect.signature(types.MethodType(own, instance))
        vars(instance)["forward"] = forward
