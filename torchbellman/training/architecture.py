"""A network's structure as plain data, so that a checkpoint loads from its path alone.

Our own classes are stored as their public constructor arguments, which outlast changes to
their insides. Other modules are stored as their attributes. Rebuilding imports nothing, and
calls no constructor but ours.
"""

import inspect
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

import torchbellman
from torchbellman.engines.solvers import Solver
from torchbellman.models.quantities import Quantities, Value

_CLASSES = {
    name: value
    for name, value in vars(torchbellman).items()
    if isinstance(value, type) and issubclass(value, nn.Module | Solver)
}
_FUNCTIONS = {
    **{f"torch.{name}": getattr(torch, name) for name in ("exp", "relu", "sigmoid", "sin", "tanh")},
    **{name: getattr(nn.functional, name) for name in ("elu", "gelu", "relu", "silu", "softplus")},
}
_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, torch.Size)}
_MAPPINGS = {kind.__name__: kind for kind in (dict, OrderedDict)}


class NotStorableError(ValueError):
    """The network holds something, such as a lambda, that is code and not data."""


def describe(network: nn.Module) -> Any:
    return _Writer().write(network)


def rebuild(description: Any) -> nn.Module:
    return _Reader().read(description)


def _arguments(instance: Any) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for name in inspect.signature(type(instance)).parameters:
        if isinstance(instance, Quantities) and name in instance.constraints:
            source = instance.source(name)
            arguments[name] = source.start if isinstance(source, Value) else source
        else:
            value = getattr(instance, name)
            arguments[name] = list(value) if isinstance(value, nn.ModuleList) else value
    return arguments


class _Writer:
    """Everything but numbers and strings becomes a list that starts with its kind."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str, torch.dtype, torch.device):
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
        if _CLASSES.get(kind.__name__) is kind:
            return ["ours", kind.__name__, self.write(_arguments(value))]
        if isinstance(value, nn.Module) and _is_allowed(kind):
            return ["module", kind.__module__, kind.__qualname__, self.write(value.__getstate__())]
        for name, function in _FUNCTIONS.items():
            if value is function:
                return ["function", name]
        if kind.__module__ == "numpy" and getattr(value, "ndim", 1) == 0:
            return ["number", value.item()]
        raise NotStorableError(
            getattr(value, "__qualname__", f"an object of type {kind.__qualname__}")
        )


def _is_allowed(kind: type) -> bool:
    """Torch's layers and the program's own; other modules of these libraries can run code."""
    library = kind.__module__.partition(".")[0]
    foreign = library not in ("torch", "torchbellman", "lightning", "pytorch_lightning")
    return foreign or kind.__module__.startswith("torch.nn.modules.")


def _defined_modules(base: type = nn.Module) -> Iterator[type]:
    subclasses: list[type] = base.__subclasses__()
    for kind in subclasses:
        yield kind
        yield from _defined_modules(kind)


class _Reader:
    def __init__(self) -> None:
        self.seen: list[Any] = []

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

    def _read_object(self, kind: str, parts: list[Any]) -> Any:
        if kind == "parameter":
            return nn.Parameter(parts[0].clone(), parts[1])
        if kind in ("tensor", "number"):
            return parts[0]
        if kind == "function":
            return _FUNCTIONS[parts[0]]
        if kind == "ours":
            return _CLASSES[parts[0]](**self.read(parts[1]))
        if kind != "module":
            raise KeyError(kind)
        known = {(found.__module__, found.__qualname__): found for found in _defined_modules()}
        found = known.get((parts[0], parts[1]))
        if found is None or not _is_allowed(found):
            raise NotStorableError(
                f"it names the class {parts[0]}.{parts[1]}, which is not an allowed nn.Module that "
                "this program has defined; import it first, or pass `network`"
            )
        module: nn.Module = object.__new__(found)
        if isinstance(module, Quantities):
            Quantities.__init__(module)
        module.__setstate__(self.read(parts[2]))
        return module
