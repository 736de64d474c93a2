"""Loads Numba and the kernels on first use, and gives them up for good if that fails."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar

from torchbellman.maths.torch_internals import constant_when_compiled

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_causes: list[str] = []


class KernelError(RuntimeError):
    """A kernel could not be imported or compiled."""


def give_up(error: Exception) -> NoReturn:
    cause = f"{type(error).__name__}: {str(error).strip()[:300]}"
    _causes.append(cause)
    if _causes[0] is cause:
        warnings.warn(
            f'the compiled kernels cannot load ({cause}), so engine="auto" takes "scan" or '
            '"loop", which give the same results far more slowly',
            RuntimeWarning,
            stacklevel=2,
        )
    raise KernelError(cause) from error


def load_passes() -> Any:
    if _causes:
        raise KernelError(_causes[0])
    try:
        from torchbellman.engines.fused import passes
    except Exception as error:
        give_up(error)
    return passes


@constant_when_compiled
def failure() -> str | None:
    """Why the kernels cannot load, as far as that is known before one is compiled."""
    try:
        load_passes()
    except KernelError as error:
        return str(error)
    return None


def choosing_again(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Repeat a call in which a kernel failed to compile. Its choice of engine then differs."""

    @functools.wraps(function)
    def attempt(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except KernelError:
            return function(*arguments, **keywords)

    return attempt
