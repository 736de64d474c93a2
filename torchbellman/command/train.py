"""The `fit`, `validate`, `test` and `predict` commands."""

import logging
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser

from torchbellman.command.callback import Outputs
from torchbellman.storage import checkpoints
from torchbellman.tables.writing import within
from torchbellman.training.data import SeriesDataModule
from torchbellman.training.lightning_internals import CommandWithoutImports
from torchbellman.training.module import BellmanModule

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


class _Last(ModelCheckpoint):
    """`last.ckpt`, after every epoch whatever validation does, and as the fit leaves the model."""

    def __init__(self, folder: str | Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not getattr(trainer, "fast_dev_run", False):
            trainer.save_checkpoint(within(str(self.dirpath), "last.ckpt"))


class _Command(CommandWithoutImports):
    def before_instantiate_classes(self) -> None:
        config = self.config[self.config["subcommand"]]
        if config.get("ckpt_path") is None and config.model.network is None:
            raise ValueError(
                "expected a model: give --config with model.network in it, or --ckpt_path"
            )
        if config.get("ckpt_path") not in (None, "last", "best"):
            checkpoints.read(config.ckpt_path)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults({"trainer.enable_model_summary": False, "trainer.log_every_n_steps": 1})

    def instantiate_trainer(self, **overrides: Any) -> Any:
        config = self.config_init[self.config["subcommand"]]["trainer"]
        given = config.get("callbacks") or []
        callbacks = [*(given if isinstance(given, list) else [given]), Outputs()]
        if config.get("enable_checkpointing") is not False:
            callbacks.append(_Last(within(config.get("default_root_dir") or ".", "checkpoints")))
        given_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if config.get("enable_progress_bar") is None and not (given_bar or sys.stdout.isatty()):
            overrides["enable_progress_bar"] = False  # A pipe would get every redrawing.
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
            "description": "Train from a config. For a table, see `analyse -h` or `forecast -h`.",
        },
        save_config_kwargs={"overwrite": True},
        seed_everything_default=0,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
