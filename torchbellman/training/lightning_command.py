"""The `fit`, `validate`, `test` and `predict` commands."""

import logging
import warnings
from pathlib import Path
from typing import Any, NoReturn

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchbellman.training import checkpoints
from torchbellman.training.data import SeriesDataModule
from torchbellman.training.module import BellmanModule
from torchbellman.training.outputs import Outputs

# Lightning's advice on things that are as they should be here.
_NOISE = (
    "does not have many workers",
    "smaller than the logging interval",
    "Checkpoint directory .* exists and is not empty",
    "LeafSpec",
    "tensorboardX",
    "but have no `val_dataloader`",
    "args parameter is intended",
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _Command(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """Lightning would build the classes that a checkpoint names. We only check the file."""
        config = self.config[self.config["subcommand"]]
        if config.get("ckpt_path") is None and config.model.network is None:
            raise ValueError(
                "expected a model: give --config with model.network in it, or --ckpt_path"
            )
        if config.get("ckpt_path") not in (None, "last", "best") and "://" not in str(
            config.ckpt_path
        ):
            checkpoints.read(config.ckpt_path)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({"trainer.enable_model_summary": False, "trainer.log_every_n_steps": 1})

    def instantiate_trainer(self, **overrides: Any) -> Any:
        config = self._get(self.config_init, "trainer")
        given = config.get("callbacks") or []
        callbacks = [*(given if isinstance(given, list) else [given]), Outputs()]
        has_own = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        if not has_own and config.get("enable_checkpointing") is not False:
            folder = Path(config.get("default_root_dir") or ".") / "checkpoints"
            callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        return super().instantiate_trainer(**overrides, callbacks=callbacks)

    def before_validate(self) -> None:
        if not self.datamodule.validation:
            raise ValueError("no steps are held out for validation; set --data.validation")


def run(arguments: list[str]) -> None:
    for message in _NOISE:
        warnings.filterwarnings("ignore", f".*{message}")
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.WARNING)
    _Command(
        BellmanModule,
        SeriesDataModule,
        args=arguments,
        parser_class=_Parser,
        parser_kwargs={
            "prog": "torchbellman",
            "description": "Train from a config. For a table alone, see `torchbellman analyse -h`.",
        },
        save_config_kwargs={"overwrite": True},
        seed_everything_default=0,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
