"""Training, evaluation and batching with Lightning."""

import os
import subprocess
import sys

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import dropout
from torch.utils.data import DataLoader, TensorDataset

import torchbellman as tb
from tests.support.helpers import DATA, ROOT, all_close, close, scalar_layer, trainer
from tests.support.networks import Counts, Forecaster, ragged_panel
from tests.support.train_in_processes import OPTIMIZERS, train

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore:.*(many workers|val_dataloader|LeafSpec|exists and is not empty)"
    ),
]


@pytest.mark.parametrize(
    ("optimizer", "epochs", "method"),
    [
        ("lbfgs", 6, "bellman"),
        ("lbfgs", 4, "laplace"),
        ("lbfgs", 4, "ep"),
        ("adam", 250, "bellman"),
    ],
)
def test_training_reaches_the_maximum(optimizer, epochs, method):
    y, layer = scalar_layer().simulate(60, 8, seed=0).y, scalar_layer()
    module = tb.BellmanModule(
        layer, optimizer=optimizer, lr=0.05 if optimizer == "adam" else None, method=method
    )
    trainer(max_epochs=epochs).fit(module, tb.SeriesDataModule(y))
    close(
        layer.log_likelihood(y, method=method).sum(),
        tb.fit(scalar_layer(), y, method=method).log_likelihood,
        1e-6,
    )


def test_training_reads_the_start_from_its_own_period_and_leaves_its_method():
    y = torch.poisson(torch.full((2, 30, 1), 1e5))
    layers = [tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Poisson()) for _ in range(2)]
    for layer, held_out in zip(layers, (y[:, 24:], 0 * y[:, 24:]), strict=True):
        data = tb.SeriesDataModule(torch.cat([y[:, :24], held_out], 1), test=6)
        trainer(max_epochs=1).fit(tb.BellmanModule(layer, method="ep"), data)
        close(layer(y).predicted_mean[:, 0].exp(), 1e5, 0.01)
    all_close(*[layer.state_dict().values() for layer in layers], 0.0)
    sparse = torch.tensor([0.0, 0.0, 1.0])
    last = tb.Report(layer, sparse).states()["level_smoothed"].iloc[-1]
    close(layer.forecast(sparse, 1).state_mean[0, 0], last)
    assert last < layer.joint_mode(sparse).mean[-1, 0] - 0.2  # A mean, and not the mode.


def test_series_in_another_order_than_their_parameters_are_refused():
    frame = pd.DataFrame({"a": [1, 3, 2, 5, 4], "b": [9, 20, 14, 40, 30]})
    layer = tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Poisson())
    tb.fit(layer, tb.read_table(frame, columns_as_series=True), per_series=True)
    swapped = tb.SeriesDataModule(tb.read_table(frame[["b", "a"]], columns_as_series=True))
    with pytest.raises(ValueError, match="in the same order"):
        trainer().predict(tb.BellmanModule(layer), swapped)


def test_plain_dataloaders_work():
    y, module = scalar_layer().simulate(10, 4, seed=0).y, tb.BellmanModule(scalar_layer())
    for loader in (DataLoader(y, 3), DataLoader(TensorDataset(y), 2)):
        close(
            trainer().validate(module, loader, verbose=False)[0]["val_loss"],
            tb.BellmanLoss()(module(y)),
        )


def test_validation_and_test_score_only_their_own_steps_with_a_custom_density():
    layer, (y, _, lengths) = scalar_layer(Counts()), ragged_panel()
    data, module = (
        tb.SeriesDataModule(y, lengths=lengths, validation=6, test=0.25, batch_size=3),
        tb.BellmanModule(layer),
    )
    result, seen = layer(y, lengths=lengths), torch.arange(20) < lengths[:, None]
    for run, name, steps in (
        (trainer().validate, "val_loss", slice(9, 15)),
        (trainer().test, "test_loss", slice(15, 20)),
    ):
        close(
            run(module, data, verbose=False)[0][name],
            -result.step_log_likelihood[:, steps].sum() / seen[:, steps].sum(),
        )
    predictions = trainer().predict(module, data)
    close(predictions[0].mean, result.mean[:3])
    close(torch.cat([batch.log_likelihood for batch in predictions]), result.log_likelihood)


@pytest.mark.parametrize("window", [None, 5])
def test_held_out_steps_never_reach_training(window):
    fitted = []
    for change in (0, 50):
        (y, inputs, lengths), _ = ragged_panel(), torch.manual_seed(0)
        y[:, 14:] += change
        inputs["x"][:, 14:] += change
        module, data = (
            tb.BellmanModule(Forecaster()),
            tb.SeriesDataModule(y, inputs, lengths=lengths, validation=6, window=window),
        )
        assert all(batch["inputs"]["x"].max() < 10 for batch in data.train_dataloader())
        trainer(max_epochs=2, limit_val_batches=0).fit(module, data)
        fitted.append(list(module.parameters()))
    all_close(*fitted, 0)


def test_a_panel_is_cut_at_one_date(tmp_path):
    rows = [("early", year) for year in range(2000, 2006)] + [
        ("late", year) for year in range(2004, 2010)
    ]
    (tmp_path / "panel.csv").write_text(
        "id,year,y\n" + "".join(f"{name},{year},{year}\n" for name, year in rows)
    )
    batch = next(
        iter(
            tb.SeriesDataModule(
                tmp_path / "panel.csv", series="id", validation=5
            ).train_dataloader()
        )
    )
    assert batch["lengths"].tolist() == [5, 1]
    assert batch["y"].nan_to_num().max() == 2004


def test_windows_cover_each_step_once_or_overlap_by_the_stride():
    y = torch.arange(11.0)
    for stride, starts in ((None, [0, 4, 8]), (3, [0, 3, 6, 9])):
        (batch,) = tb.SeriesDataModule(
            y, {"x": y[None]}, window=4, stride=stride
        ).train_dataloader()
        assert batch["y"][:, 0, 0].tolist() == starts
        assert batch["y"].nan_to_num().max() == 10
        assert torch.equal(batch["inputs"]["x"][0], batch["y"][0, :, 0])


def test_a_file_feeds_a_float32_network_through_workers():
    torch.set_default_dtype(torch.float32)
    table = tb.read_table(DATA / "van_drivers.csv", inputs="law")
    table.inputs = {"x": table.inputs["law"]}
    run = trainer(max_epochs=1)
    run.fit(
        tb.BellmanModule(Forecaster()),
        tb.SeriesDataModule(table, window=48, batch_size=2, num_workers=1),
    )
    assert run.global_step == 2
    assert run.callback_metrics["train_loss"].isfinite()


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_training_goes_on_without_a_diverging_series_and_says_so(optimizer):
    y, fitted = torch.randn(4, 12, 1), []
    y[2, 5] = 1e200
    for data in (y[[0, 1, 3]], y):
        module, run = (
            tb.BellmanModule(scalar_layer(tb.GaussianVolatility()), optimizer=optimizer),
            trainer(max_epochs=2),
        )
        if len(data) == 4:
            with pytest.warns(tb.ConvergenceWarning, match="series 2 at step 5"):
                run.fit(module, tb.SeriesDataModule(data))
        else:
            run.fit(module, tb.SeriesDataModule(data))
        assert run.callback_metrics["train_failed"] == len(data) - 3
        fitted.append(list(module.parameters()))
    all_close(*fitted)


class Dropping(Forecaster):
    def forward(self, y, inputs, lengths=None):
        return super().forward(y, {"x": dropout(inputs["x"], 0.3, self.training)}, lengths)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize(
    "saving",
    [{}, {"every_n_train_steps": 3}, {"save_on_train_epoch_end": False}, None],
    ids=["epoch", "step", "validation", "afterwards"],
)
def test_resuming_equals_the_unbroken_run(tmp_path, workers, saving):
    def run(epochs, seed=0, **resume):
        torch.manual_seed(seed)
        module, (y, inputs, lengths) = tb.BellmanModule(Dropping()), ragged_panel()
        saver = ModelCheckpoint(tmp_path / str(epochs), "last", **saving or {})
        runner = trainer(max_epochs=epochs, enable_checkpointing=True, callbacks=[saver])
        options = {"lengths": lengths, "validation": 2, "batch_size": 3, "num_workers": workers}
        runner.fit(module, tb.SeriesDataModule(y, inputs, **options), **resume)
        if saving is None:
            runner.save_checkpoint(saver.best_model_path)
        return saver.best_model_path, list(module.parameters())

    all_close(run(4, 1, ckpt_path=run(2)[0])[1], run(4)[1], 1e-12)


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_resuming_with_a_loader_of_the_users_own(tmp_path, optimizer):
    y = scalar_layer().simulate(10, 4, seed=0).y

    def run(epochs, seed=0, **resume):
        torch.manual_seed(seed)
        module = tb.BellmanModule(scalar_layer(), optimizer=optimizer)
        runner = trainer(max_epochs=epochs, enable_checkpointing=True, default_root_dir=tmp_path)
        runner.fit(module, DataLoader(y, 1 if optimizer == "adam" else 4, shuffle=True), **resume)
        return runner.checkpoint_callback.best_model_path, list(module.parameters())

    all_close(run(3, 1, ckpt_path=run(1)[0])[1], run(3)[1], 1e-12)


@pytest.mark.parametrize(("batch_size", "group"), [(2, 4), (3, 5)])
def test_lbfgs_with_accumulated_batches_is_lbfgs_with_one(batch_size, group):
    (y, _, lengths), fitted = ragged_panel(), []
    for size, accumulated in ((None, 1), (batch_size, group)):
        module = tb.BellmanModule(scalar_layer(), optimizer="lbfgs")
        data = tb.SeriesDataModule(y, lengths=lengths, batch_size=size)
        (run := trainer(max_epochs=2, accumulate_grad_batches=accumulated)).fit(module, data)
        fitted.append([*module.parameters(), run.callback_metrics["train_loss"]])
    all_close(*fitted, 1e-7)
    with pytest.warns(UserWarning, match="L-BFGS misses the maximum"):
        trainer(max_epochs=1).fit(module, data)


def test_a_model_that_fails_on_held_out_data_scores_worst():
    y = torch.randn(3, 12, 1)
    y[2, 9] = 1e200
    module = tb.BellmanModule(scalar_layer(tb.GaussianVolatility(), on_failure="ignore"))
    data = tb.SeriesDataModule(y, validation=4, test=1, batch_size=1)
    for run, stage in ((trainer().validate, "val"), (trainer().test, "test")):
        logged = run(module, data, verbose=False)[0]
        assert logged == {
            f"{stage}_loss": torch.inf,
            f"{stage}_score": torch.inf,
            f"{stage}_failed": 1,
        }


def test_a_network_without_inputs_trains_across_a_change_of_the_clocks():
    class Plain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = scalar_layer()

        def forward(self, y):
            return self.layer(y)

    y = pd.Series(1, pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Berlin"))
    (run := trainer(max_epochs=1)).fit(tb.BellmanModule(Plain()), tb.SeriesDataModule(y))
    assert run.callback_metrics["train_loss"].isfinite()


@pytest.mark.slow
def test_two_processes_reach_the_parameters_of_one(tmp_path):
    command = [sys.executable, "-m", "tests.support.train_in_processes", str(tmp_path)]
    subprocess.run(
        command, cwd=ROOT, env=os.environ | {"MASTER_ADDR": "127.0.0.1"}, check=True, timeout=300
    )
    assert len(torch.load(tmp_path / "model.ckpt")["torchbellman"]["random"]) == 2
    torch.set_default_dtype(torch.float32)
    for optimizer in OPTIMIZERS:
        *parameters, validation = train(1, optimizer)[1]
        for rank in (0, 1):
            *found, found_validation = torch.load(tmp_path / f"{optimizer}_{rank}.pt")
            all_close(found, parameters, 1e-8)
            close(found_validation, validation, 1e-6)  # Lightning logs in float32.
    first, second = [torch.load(tmp_path / f"decoder_{rank}.pt") for rank in (0, 1)]
    all_close(first, second, 1e-12)
    assert (first[0] != 0).all()
