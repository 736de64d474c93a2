"""From a checkpoint to a `BellmanModule`, or to a subclass with a constructor of its own."""

import inspect
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import nn

from torchbellman.storage import checkpoints
from torchbellman.storage.inertness import inert

Parameters = Mapping[str, inspect.Parameter]


def _stored_arguments(taken: Parameters, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The settings and hyperparameters that a constructor takes."""
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    stored = checkpoint[checkpoints.KEY]["settings"]
    own = checkpoint.get(LightningModule.CHECKPOINT_HYPER_PARAMS_KEY, {})
    names = [name for name in (*checkpoints.SETTINGS, "priors") if takes_any or name in taken]
    settings = {name: stored[name] for name in names if name in stored}
    return settings | {name: own[name] for name in taken if name in own and name != "network"}


def _wants_network_first(taken: Parameters, arguments: dict[str, Any]) -> bool:
    first = next(iter(taken.values()), None)
    if first is None or first.kind is first.VAR_KEYWORD:
        return False
    return first.name not in arguments and first.default in (first.empty, None)


def reopen(
    kind: Any,
    source: Any,
    device: Any,
    network: nn.Module | None,
    strict: bool,
    settings: dict[str, Any],
) -> Any:
    checkpoint, taken = checkpoints.read(source), inspect.signature(kind).parameters
    arguments, given = _stored_arguments(taken, checkpoint) | settings, network

    def found() -> nn.Module:
        return checkpoints.network_from(checkpoint, source) if given is None else given

    if "network" in taken:
        module = kind(network=(network := found()), **arguments)
    elif _wants_network_first(taken, arguments):
        module = kind(network := found(), **arguments)
    elif (module := kind(**arguments)).network is None or given is not None:
        module.network = network = found()
    module.on_load_checkpoint(checkpoint)
    rebuilt, weights = network if given is None else None, checkpoint["state_dict"]
    if rebuilt is not None:
        weights = checkpoints.without_extra_states(weights, "network.")
    with nullcontext() if rebuilt is None else inert(rebuilt):
        module.load_state_dict(weights, strict=strict)
        return module.to(device) if isinstance(device, str | torch.device) else module
