"""Lets Numba compile `densities.formulas`, by giving it the torch functions there for numbers."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from torchbellman.engines.fused.slots import ASK_CONSTANT, ASK_TERMS
from torchbellman.models.densities import formulas

_LOG_GAMMAS = np.array([math.inf] + [math.lgamma(n) for n in range(1, 1024)])


def _lgamma(x: float) -> float:
    whole = int(x) if 0 < x < len(_LOG_GAMMAS) else 0
    return _LOG_GAMMAS[whole] if whole == x else math.lgamma(x)


def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))


def _logsigmoid(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


def _where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other


def _stand_in(torch_function: Callable[..., Any], scalar: Callable[..., float]) -> None:
    overload(torch_function, strict=False, jit_options={"error_model": "numpy"})(lambda *_: scalar)


_SCALAR: dict[str, Callable[..., float]] = {
    "exp": lambda x: math.exp(x),
    "log": lambda x: math.log(x),
    "log1p": lambda x: math.log1p(x),
    "lgamma": _lgamma,
    "sigmoid": _sigmoid,
    "logsigmoid": _logsigmoid,
    "where": _where,
}
for _name, _scalar in _SCALAR.items():
    _stand_in(getattr(formulas, _name), _scalar)

for _function in list(vars(formulas).values()):
    if inspect.isfunction(_function) and _function.__module__ == formulas.__name__:
        register_jitable(error_model="numpy")(_function)


def answerer(name: str) -> Callable[..., None]:
    """A function of `memory.FORMULA_SIGNATURE` for the formula of this name."""
    terms, constant, guess = formulas.FORMULAS[name][:3]

    def answer(
        what: int, s: float, y: float, first_shape: float, second_shape: float, out: Any
    ) -> None:
        if what == ASK_TERMS:
            out[0], out[1], out[2], out[3], out[4], out[5], out[6] = terms(
                s, y, first_shape, second_shape
            )
        elif what == ASK_CONSTANT:
            out[0] = constant(y, first_shape, second_shape)
        else:
            out[0] = guess(y, first_shape, second_shape)

    return answer
