"""Trains on a ragged panel in the given number of processes, and saves the parameters."""

import sys

import torch

import torchbellman as tb
from tests.support import helpers
from tests.support.networks import Forecaster, ragged_panel

OPTIMIZERS = ("adam", "lbfgs")


def train(processes, optimizer):
    torch.manual_seed(0)
    module, (y, inputs, lengths) = (
        tb.BellmanModule(Forecaster().double(), optimizer=optimizer),
        ragged_panel(),
    )
    data = tb.SeriesDataModule(y, inputs, lengths=lengths, validation=4, batch_size=4 // processes)
    group = 2 if optimizer == "lbfgs" else 1
    strategy = "ddp" if processes > 1 else "auto"
    trainer = helpers.trainer(
        devices=processes, strategy=strategy, max_epochs=2, accumulate_grad_batches=group
    )
    trainer.fit(module, data)
    return trainer, [*module.state_dict().values(), trainer.callback_metrics["val_loss"]]


if __name__ == "__main__":
    for optimizer in OPTIMIZERS:
        trainer, values = train(2, optimizer)
        trainer.save_checkpoint(f"{sys.argv[1]}/model.ckpt")
        torch.save(values, f"{sys.argv[1]}/{optimizer}_{trainer.global_rank}.pt")
