"""Seeds, large rates, and the limit on how much a request for draws may take."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbellman.maths.torch_internals import SAMPLERS

MAX_VALUES = 2**29
# Samplers of counts overflow, from 2^32 on a GPU. Above this rate the skewness is below 1e-4.
_NORMAL_FROM = 1e8

_MAKERS = ("rand", "randn", "randint", "randperm", "normal", "poisson", "binomial")
_FILLERS = ("bernoulli", "cauchy", "exponential", "geometric", "log_normal", "normal", "random")
_TAKING_A_GENERATOR = {
    *SAMPLERS,
    *[getattr(torch, name) for name in _MAKERS],
    *[getattr(owner, name) for owner in (torch, Tensor) for name in ("bernoulli", "multinomial")],
    *[getattr(Tensor, f"{name}_") for name in (*_FILLERS, "uniform")],
}
_AS_FILLERS = {
    torch.rand_like: Tensor.uniform_,
    torch.randn_like: Tensor.normal_,
    torch.randint_like: Tensor.random_,
}


class Drawing(TorchFunctionMode):
    """In here this thread draws from `seed`, or with `None` from torch's own stream.

    Distributions take no generator, so it is handed to the functions that they call. No global
    state is touched.
    """

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        self.seed = seed
        self.generators: dict[torch.device, torch.Generator] = {}

    def _generator(self, device: torch.device) -> torch.Generator | None:
        if self.seed is not None and device not in self.generators:
            generator = torch.Generator("cpu" if device.type == "meta" else device)
            self.generators[device] = generator.manual_seed(int(self.seed))
        return self.generators.get(device)

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_draw = function in _TAKING_A_GENERATOR or function in _AS_FILLERS
        if not is_draw or any(isinstance(v, torch.Generator) for v in (*args, *kwargs.values())):
            return function(*args, **kwargs)
        if function in _AS_FILLERS:
            args = (torch.empty_like(args[0], **kwargs), *args[1:])
            function, kwargs = _AS_FILLERS[function], {}
        places = [value.device for value in args if isinstance(value, Tensor)]
        device = places[0] if places else torch.empty(0, device=kwargs.get("device")).device
        sample = _poisson if function is torch.poisson else function
        return sample(*args, **kwargs | {"generator": self._generator(device)})


def _poisson(rate: Tensor, generator: torch.Generator | None) -> Tensor:
    draw, small = partial(torch.poisson, generator=generator), rate < _NORMAL_FROM
    if small.all():
        return draw(rate)
    noise = torch.empty_like(rate).normal_(generator=generator)
    large = (rate * (1 + noise * rate.rsqrt())).round()
    return torch.where(small, draw(torch.where(small, rate, 0.0)), large)


def check_count(count: int, name: str, least: int = 1) -> None:
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < least:
        raise ValueError(f"{name}: expected a whole number from {least} up, got {count!r}")


def check_size(limit: int, limit_name: str = "max_values", **sizes: int) -> None:
    total = math.prod(sizes.values())
    if total > limit:
        factors = " x ".join(f"{size:,} {name}" for name, size in sizes.items())
        raise ValueError(
            f"{factors} make {total:,} values ({total / 2**27:,.1f} GiB), above the limit of "
            f"{limit:,}; ask for fewer, or raise {limit_name}"
        )
