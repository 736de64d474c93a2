"""Recursions need float64, so for a device without it, such as Apple's, they run on the CPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "mps") or torch.compiler.is_compiling():
        return device.type != "mps"
    try:
        torch.ones((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def working_dtype(device: torch.device) -> torch.dtype:
    """float32 serves only to read a quantity or a law, outside any recursion."""
    return torch.float64 if has_float64(device) else torch.float32


def send(value: Tensor, device: torch.device) -> Tensor:
    """`value` on `device`, in float32 if that has no float64."""
    narrowed = value.dtype == torch.float64 and not has_float64(device)
    return (value.float() if narrowed else value).to(device)


class _OnHost(TorchFunctionMode):
    """Catches the tensors that a user's function has closed over, as no copy of a module would."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.copies = {id(own): own.cpu() for own in (*module.parameters(), *module.buffers())}

    def _moved(self, value: Any) -> Any:
        # Even on the CPU, `cpu()` would cut a tensor of `torch.func` from its graph.
        if isinstance(value, Tensor) and not value.is_cpu:
            return self.copies[id(value)] if id(value) in self.copies else value.cpu()
        return type(value)(map(self._moved, value)) if type(value) in (list, tuple) else value

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = {name: self._moved(value) for name, value in (kwargs or {}).items()}
        return function(*self._moved(args), **keywords)


@contextmanager
def on_host(module: nn.Module, *devices: torch.device) -> Iterator[None]:
    """If any of `devices` lacks float64, every tensor reads as its copy on the CPU in here.

    Gradients flow back through the copies, and changes to the module's buffers are written back.
    """
    if all(map(has_float64, devices)):
        yield
        return
    mode = _OnHost(module)
    buffers = [(own, mode.copies[id(own)].clone()) for own in module.buffers()]
    with mode:
        yield
    for own, before in buffers:
        if not torch.equal(mode.copies[id(own)], before):
            own.detach().copy_(mode.copies[id(own)])
