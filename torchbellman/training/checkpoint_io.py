"""Has a `Trainer` write and read its checkpoints as `storage` does."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbellman.storage.checkpoints import read, write


class SafeCheckpointIO(TorchCheckpointIO):
    """Checkpoints that a kill cannot leave half written, and that load only as data."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            write(checkpoint, path)

    def load_checkpoint(
        self,
        path: Any,
        map_location: Callable[..., Any] | None = None,
        weights_only: bool | None = None,
    ) -> dict[str, Any]:
        return read(path, map_location or "cpu")
