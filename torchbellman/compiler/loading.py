"""Loads a compiler on first use, and gives it up for good if that fails."""

import functools
import gc
import importlib
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class KernelError(RuntimeError):
    """A kernel could not be imported or compiled, or gave wrong numbers."""


class Loader:
    """For the module of this `name`. `cause` says why it was given up, if it was."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cause: str | None = None
        self.module: Any = None

    def give_up(self, error: Exception, trouble: str = "cannot load") -> NoReturn:
        if self.cause is None:
            self.cause = f"{trouble} ({type(error).__name__}: {str(error).strip()[:300]})"
            warnings.warn(
                f'the compiled kernels {self.cause}, so where they would serve, engine="auto" '
                'takes "scan" or "loop", which give the same results more slowly',
                RuntimeWarning,
                stacklevel=2,
            )
        raise KernelError(self.cause) from error

    def load(self) -> Any:
        if self.cause is not None:
            raise KernelError(self.cause)
        if self.module is None:
            try:
                self.module = importlib.import_module(self.name)
            except Exception as error:
                self.give_up(error)
        return self.module

    def obstacle(self) -> str | None:
        """Why its kernels cannot serve, as far as that is known before one is compiled."""
        try:
            self.load()
        except KernelError as error:
            return f"its kernels {error}"
        return None


def choosing_again(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Repeat a call in which a kernel failed to compile. Its choice of engine then differs."""

    @functools.wraps(function)
    def attempt(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for _ in range(2):  # A filter and a smoother may each fail.
            try:
                return function(*arguments, **keywords)
            except KernelError:
                continue
        return function(*arguments, **keywords)

    return attempt


@functools.cache
def announce() -> None:
    """Once in a process."""
    message = "torchbellman: compiling kernels for this model; later runs reuse them"
    logging.getLogger("torchbellman").warning(message)


@contextmanager
def without_collection() -> Iterator[None]:
    """The collector would go through a compiler's millions of objects again and again."""
    if was_collecting := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
