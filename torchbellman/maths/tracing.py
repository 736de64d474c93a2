"""When Python may read a tensor's values, and when its control flow must not depend on them."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchbellman.maths.torch_internals import is_under_a_transform

Fields = TypeVar("Fields", bound=tuple[Any, ...])
Function = TypeVar("Function", bound=Callable[..., Any])
# The tags of an operator that reads values, which a CUDA graph must leave out.
READS_VALUES = (torch.Tag.cudagraph_unsafe,)


class _Mode(threading.local):
    synchronise = True
    replacements: Mapping[Any, Any] | None = None


_mode = _Mode()


@contextmanager
def without_synchronisation() -> Iterator[None]:
    """Keep this thread from reading device values, as a CUDA graph demands."""
    before, _mode.synchronise = _mode.synchronise, False
    try:
        yield
    finally:
        _mode.synchronise = before


def replaceable(function: Function) -> Function:
    """For what a kernel does in a way of its own: by a loop, or with its own derivatives."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling() or _mode.replacements is None:
            return function(*arguments, **keywords)
        return _mode.replacements.get(call, function)(*arguments, **keywords)

    return cast(Function, call)


def unreplaced(function: Function) -> Function:
    """A `replaceable` function's own body, for a stand-in to build on."""
    return cast(Function, inspect.unwrap(function))


@contextmanager
def replacing(replacements: Mapping[Any, Any] | None) -> Iterator[None]:
    """In this thread, other functions stand in for `replaceable` ones. `None` ends that."""
    before = _mode.replacements
    _mode.replacements = None if replacements is None else {**(before or {}), **replacements}
    try:
        yield
    finally:
        _mode.replacements = before


def can_read() -> bool:
    """Whether control flow may depend on values."""
    return not torch.compiler.is_compiling() and _mode.synchronise


def is_transformed() -> bool:
    """Whether `torch.func` or forward mode is active; neither can see into a kernel."""
    return not torch.compiler.is_compiling() and is_under_a_transform()


@replaceable
def known_true(condition: Tensor) -> bool:
    """Whether all of `condition` is known to hold, across any `vmap` axes too."""
    return can_read() and bool(torch.func.debug_unwrap(condition).all())


def changed(record: Fields, **fields: Any) -> Fields:
    """A named tuple's `_replace`, which the compiler cannot trace in torch 2.8."""
    kind: Any = type(record)
    pairs = zip(kind._fields, record, strict=True)
    return kind(*[fields.get(name, value) for name, value in pairs])
