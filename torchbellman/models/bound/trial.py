"""The first call of a user's function of the state, which names what cannot work."""

import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Result = TypeVar("Result")
_OF_SIZES = re.compile(
    "cannot be multiplied|must match|size mismatch|invalid for input|normalized_shape|"
    "out of bounds|Expected size|don't multiply up"
)
_RANDOM = re.compile(r"randn?(_like)?|randint(_like)?|(normal|bernoulli|uniform)_?|multinomial")
_DRAWS = "it draws random numbers (by {}), but an update calls it many times as one function"


class _Watching(TorchFunctionMode):
    """An update evaluates the function many times, and differentiates each row by itself."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, operator = kwargs or {}, getattr(function, "__name__", "")
        is_on = kwargs.get("training", False) and kwargs.get("p", 1) > 0
        if is_on and operator == "batch_norm":
            raise ValueError(
                f"{self.name}: batch norm in training mode mixes the series and steps, which the "
                "filter takes one by one; use nn.LayerNorm, or keep that module in eval()"
            )
        if is_on and ("dropout" in operator or operator == "rrelu"):
            raise ValueError(
                f"{self.name}: {_DRAWS.format(operator)}; keep that module in eval(), or pass a "
                "mask in `inputs`. Dropout before and after the layer is fine"
            )
        # With a generator of its own, it may well draw the same numbers at every call.
        if _RANDOM.fullmatch(operator) and kwargs.get("generator") is None:
            message = f"{self.name}: {_DRAWS.format(operator)}; pass the draws in `inputs`"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return function(*args, **kwargs)


def tried(name: str, function: Callable[[Tensor], Result], state: Tensor) -> Result:
    """`function(state)` without a gradient, for the part of the model that has this `name`."""
    with torch.no_grad():
        if torch.compiler.is_compiling():
            return function(state)
        try:
            with _Watching(name):
                return function(state)
        except (RuntimeError, IndexError) as error:
            if not _OF_SIZES.search(str(error)):
                raise
            raise ValueError(
                f"{name}: it cannot take a state of size {state.shape[-1]}, which is what the "
                "transition's quantities and any InitialState give; a number alone for `cov` "
                f"means one state, and a list of n means n. Torch says: {error}"
            ) from error
