"""Every private name of Lightning that the package uses, each tested in `test_internals.py`."""

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI


def trainer_of(module: LightningModule) -> Trainer | None:
    """The public `trainer` raises if there is none."""
    return module._trainer


class CommandWithoutImports(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """Lightning's own would import and build the classes that a checkpoint names."""
