"""What the Lightning commands check before training, and write after it."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torchbellman.command.outputs import write_report
from torchbellman.fitting.after_training import standard_errors
from torchbellman.fitting.estimates import as_text
from torchbellman.models.call import GAP
from torchbellman.reports.report import Report
from torchbellman.tables.table import Table
from torchbellman.tables.writing import within, write_csv
from torchbellman.training.data import SeriesDataModule, data_of
from torchbellman.training.module import BellmanModule


@torch.no_grad()
def _as_the_layer_sees(module: BellmanModule, table: Table) -> Table:
    """The table with the y and inputs that the network hands to its layer."""
    if module.network is module.layer:
        y, inputs = module._in_own_dtype(table.y, table.inputs)
        return replace(table, y=y, inputs=inputs)
    seen: dict[str, Any] = {}

    def capture(_: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        seen.update(zip(("y", "inputs"), arguments, strict=False), **keywords)

    with module.layer.register_forward_pre_hook(capture, with_kwargs=True):
        inputs = {name: value.to(module.device) for name, value in table.inputs.items()}
        options = {"lengths": table.lengths.to(module.device)}
        if table.is_uneven:
            options["times"] = table.step_times()
            del inputs[GAP]
        module(table.y.to(module.device), inputs, **options)
    if seen["y"].shape != table.y.shape:
        table = replace(table, columns=[f"y_{index}" for index in range(seen["y"].shape[-1])])
    gaps = {} if seen.get("times") is None else {GAP: table.inputs[GAP]}
    return replace(table, y=seen["y"], inputs=dict(seen.get("inputs") or {}) | gaps)


def _data(trainer: Trainer) -> SeriesDataModule:
    data = data_of(trainer)
    assert data is not None
    return data


def _estimates(report: Report, module: BellmanModule, data: SeriesDataModule) -> pd.DataFrame:
    """With standard errors, where training was maximum likelihood on whole series."""
    found = None
    if (
        module.optimizer == "lbfgs"
        and module.network is module.layer
        and data.window is None
        and not module.priors
    ):
        trained_on = replace(report.table, lengths=data.train_end)
        found = standard_errors(module.layer, trained_on, module.method)
    return report.estimates() if found is None else report._estimates(*found)


class Outputs(Callback):
    """Checks the data against the model; after `fit` and `predict`, writes the report."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, BellmanModule)
        table = _data(trainer).table
        if module.network is module.layer and module.device.type == "cpu":
            # Here a fault is named by its own series and date, not by its place in some batch.
            Report(module.layer, _as_the_layer_sees(module, table))

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if stage not in ("fit", "predict") or not trainer.is_global_zero:
            return
        assert isinstance(module, BellmanModule)
        table = _as_the_layer_sees(module.eval(), _data(trainer).table)
        report, folder = Report(module.layer, table), trainer.default_root_dir
        if stage == "fit":
            estimates = _estimates(report, module, _data(trainer))
            print(f"\n{as_text(estimates)}\n")
            write_csv(estimates, within(folder, "estimates.csv"))
        write_report(report, folder)
        print(f"Wrote the results to {folder}")
