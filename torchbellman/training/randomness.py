"""Torch's random state in each process, so that dropout goes on after resuming as it would have."""

import torch
from lightning.pytorch import Trainer
from torch import Tensor

States = dict[str, Tensor]


def gather(trainer: Trainer) -> list[States]:
    """All processes must call it, as they all save a checkpoint."""
    device, own = trainer.strategy.root_device, {"cpu": torch.get_rng_state()}
    if get_state := getattr(getattr(torch, device.type, None), "get_rng_state", None):
        own[device.type] = get_state(device)
    everyone = [own] * trainer.world_size
    if trainer.world_size > 1 and torch.distributed.is_initialized():
        torch.distributed.all_gather_object(everyone, own)
    return everyone


def restore(trainer: Trainer, everyone: list[States]) -> None:
    """With another number of processes the run differs anyway, so nothing is restored."""
    if len(everyone) != trainer.world_size:
        return
    device, own = trainer.strategy.root_device, everyone[trainer.global_rank]
    torch.set_rng_state(own["cpu"].cpu())
    if device.type != "cpu" and device.type in own:
        getattr(torch, device.type).set_rng_state(own[device.type].cpu(), device)
