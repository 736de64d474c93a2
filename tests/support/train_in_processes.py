"""Trains on a ragged panel in the given number of processes, and saves the parameters."""

import sys

import torch
from torch.nn.utils import parameters_to_vector

import torchbellman as tb
from tests.support import helpers
from tests.support.networks import Forecaster, mlp, ragged_panel, stable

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


def train_a_decoder():
    torch.manual_seed(0)
    layer = tb.BellmanFilterLayer(stable(2), tb.Poisson(decoder=mlp(2, 1)), eval_draws=8).double()
    y, _, lengths = ragged_panel()
    data = tb.SeriesDataModule(y[:, :6], lengths=lengths.clamp(max=6), validation=2, batch_size=2)
    trainer = helpers.trainer(devices=2, strategy="ddp", max_epochs=1)
    before = parameters_to_vector(layer.parameters())
    trainer.fit(tb.BellmanModule(layer), data)
    return parameters_to_vector(layer.parameters()) - before, trainer.callback_metrics["val_score"]


if __name__ == "__main__":
    for optimizer in OPTIMIZERS:
        trainer, values = train(2, optimizer)
        trainer.save_checkpoint(f"{sys.argv[1]}/model.ckpt")
        torch.save(values, f"{sys.argv[1]}/{optimizer}_{trainer.global_rank}.pt")
    torch.save(train_a_decoder(), f"{sys.argv[1]}/decoder_{trainer.global_rank}.pt")
