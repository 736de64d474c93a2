"""Keeps the code of a user's classes from running while a checkpoint loads.

A file chooses classes and their attributes. So until loading ends, each such object is an
instance of its nearest base class from torch or this package, and has none of its own methods.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torchbellman.engines.solvers import BFGS, GaussNewton, Newton, Solver
from torchbellman.layer import BellmanFilterLayer
from torchbellman.loss import BellmanLoss
from torchbellman.maths.torch_internals import HOOKS, children_of
from torchbellman.models import components, families, transitions
from torchbellman.models.quantities import Entries, Input
from torchbellman.rnn import BellmanRNN
from torchbellman.switching import SwitchingLayer

# The public classes that a network can hold.
OURS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        BellmanFilterLayer,
        BellmanLoss,
        BellmanRNN,
        SwitchingLayer,
        Entries,
        Input,
        BFGS,
        GaussNewton,
        Newton,
    )
} | {
    name: vars(room)[name] for room in (components, families, transitions) for name in room.__all__
}
_LIBRARIES = ("torch", "torchbellman", "lightning", "pytorch_lightning")


class NotStorableError(ValueError):
    """The network holds something, such as a lambda, that is code and not data."""


def is_foreign(kind: Any) -> bool:
    return kind.__module__.partition(".")[0] not in _LIBRARIES


def _is_layer(kind: type) -> bool:
    return kind.__module__.startswith("torch.nn.modules.") and issubclass(kind, nn.Module)


def is_allowed(kind: type) -> bool:
    """Torch's layers and the program's own; other modules of these libraries can run code."""
    is_part = issubclass(kind, nn.Module | Solver) and not hasattr(kind, "__del__")
    return is_part and (is_foreign(kind) or _is_layer(kind))


def trusted_base(kind: type) -> type:
    bases = (*OURS.values(), Solver)
    return next(base for base in kind.__mro__ if base in bases or _is_layer(base))


def check_attributes(kind: type, attributes: dict[str, Any]) -> None:
    """Refuse those by which torch would call one module in the place of another's method."""
    for name, value in attributes.items():
        if name in HOOKS and value:
            raise NotStorableError(f"a hook on {kind.__qualname__}")
        own = inspect.getattr_static(kind, name, None)
        is_method = inspect.isfunction(own) or isinstance(own, staticmethod | classmethod)
        if is_method or hasattr(nn.Module, name) or name.startswith("__"):
            raise NotStorableError(f"an attribute in the place of {kind.__qualname__}.{name}")


def become(instance: Any, kind: type) -> None:
    try:
        object.__setattr__(instance, "__class__", kind)
    except TypeError:
        raise NotStorableError(f"{kind.__qualname__}, which has slots") from None


@contextmanager
def inert(network: nn.Module) -> Iterator[None]:
    kinds, waiting = {}, [network]
    while waiting:
        module = waiting.pop()
        if id(module) not in kinds:
            kinds[id(module)] = module, type(module)
            if is_foreign(type(module)):
                become(module, trusted_base(type(module)))
            waiting += children_of(module)
    try:
        yield
    finally:
        for module, kind in kinds.values():
            become(module, kind)
