"""Training with Lightning."""

import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import lightning
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from torchbellman.analysis.data import model_for, naming_places
from torchbellman.analysis.starting import start_for_filter
from torchbellman.engines.failure import ConvergenceWarning
from torchbellman.inference import whole_series
from torchbellman.inference.arguments import Data
from torchbellman.inference.binding import bind
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.quantities import Value
from torchbellman.results import FilterResult
from torchbellman.tables.table import Table
from torchbellman.training import checkpoints
from torchbellman.training.data import SeriesDataModule

_SETTINGS = ("optimizer", "lr", "method")


class BellmanModule(LightningModule):
    """Trains a layer, or a network that holds one, on the mean loss per observed value.

    A batch is y, a pair (y, inputs), or a mapping with `y` and any of `inputs`, `mask`, `lengths`
    and `scored` (which steps count, as (batch, time)). Series that fail are left out of that
    step, and counted in `train_failed`.

    Args:
        network: A `BellmanFilterLayer`, or a module called as `network(y, inputs, mask=...,
            lengths=...)` that returns a `FilterResult`, alone or in a tuple or dict. It is given
            only those arguments that it takes. With `None` it comes from `ckpt_path`.
        optimizer: `"adam"`, or `"lbfgs"` with a line search, which wants all data in one batch.
        lr: The learning rate; by default 0.01 for Adam and 1 for L-BFGS.
        method: The likelihood. `"laplace"` and `"ep"` need a bare layer; held-out steps are always
            scored by the filter. The layer keeps the choice, for `Report` and its forecasts.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson())
        >>> module = tb.BellmanModule(layer, optimizer="lbfgs")
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        optimizer: Literal["adam", "lbfgs"] = "adam",
        lr: float | None = None,
        method: Literal["bellman", "laplace", "ep"] = "bellman",
    ) -> None:
        super().__init__()
        if optimizer not in ("adam", "lbfgs"):
            raise ValueError(f'optimizer: expected "adam" or "lbfgs", got {optimizer!r}')
        if method not in whole_series.METHODS:
            raise ValueError(f'method: expected "bellman", "laplace" or "ep", got {method!r}')
        if method != "bellman" and not isinstance(network, BellmanFilterLayer | None):
            raise ValueError(
                f'method: "{method}" needs a bare layer; give it the network as modules for its '
                "quantities"
            )
        self.network = network
        self.optimizer, self.lr, self.method = optimizer, None if lr is None else float(lr), method
        self._before_step: tuple[float, float] | None = None

    @property
    def layer(self) -> BellmanFilterLayer:
        """The first filter layer in the network."""
        for module in self.modules():
            if isinstance(module, BellmanFilterLayer):
                return module
        raise ValueError(
            "network: expected a BellmanFilterLayer, a module that holds one, or a `ckpt_path`"
        )

    def forward(
        self, y: Tensor, inputs: Mapping[str, Tensor] | None = None, **options: Any
    ) -> FilterResult:
        """The network's `FilterResult`. `options` are `mask` and `lengths`."""
        network = self.layer if self.network is None else self.network
        taken = inspect.signature(network.forward).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
        if not takes_any:
            y = _blanked(y, **{name: value for name, value in options.items() if name not in taken})
            options = {name: value for name, value in options.items() if name in taken}
        y, inputs = self._in_own_dtype(y, inputs)
        wants_inputs = inputs or (
            "inputs" in taken and taken["inputs"].default is inspect.Parameter.empty
        )
        output = network(y, inputs, **options) if wants_inputs else network(y, **options)
        found = (
            output.values()
            if isinstance(output, Mapping)
            else output
            if isinstance(output, tuple | list)
            else [output]
        )
        for result in found:
            if isinstance(result, FilterResult):
                return result
        raise ValueError(
            f"network: expected it to return a FilterResult, got {type(output).__name__}"
        )

    def _in_own_dtype(
        self, y: Tensor, inputs: Mapping[str, Tensor] | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Tables are float64, which the layer takes but a user's float32 modules do not."""
        theirs = (
            p.dtype for m in self.modules() if not isinstance(m, Value) for p in m.parameters(False)
        )
        dtype = next(theirs, None)

        def cast(value: Tensor) -> Tensor:
            return value.to(dtype) if dtype is not None and value.is_floating_point() else value

        return cast(y), {name: cast(value) for name, value in (inputs or {}).items()}

    def _totals(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The negative log-likelihood, the number of values in it, and of failed series."""
        y, inputs, options, scored = _unpack(batch)
        if self.method != "bellman" and scored is None:
            data = Data(*self._in_own_dtype(y, inputs), **options)
            values, converged = self.layer._whole_path_likelihood(data, self.method)
            failed = ~converged
            counts = _seen(y, options, values.ndim).sum(-1)
        else:
            result = self(y, inputs, **options)
            values, counts, failed = result.log_likelihood, result.observed, result.failed
            if scored is not None:
                values = (result.step_log_likelihood * scored).sum(-1)
                counts = (_seen(y, options, values.ndim) * scored).sum(-1)
        return -torch.where(failed, 0.0, values).sum(), (counts * ~failed).sum(), failed.sum()

    def _table(self) -> Table | None:
        """The data, if a bare layer gets them from a `SeriesDataModule`. Checks their series."""
        data = getattr(self.trainer, "datamodule", None)
        if self.network is not self.layer or not isinstance(data, SeriesDataModule):
            return None
        if model_for(self.layer, data.table).rows is not None:
            raise ValueError(
                "the layer has parameters for each series, so Lightning needs the series that it "
                "was fitted to, in the same order"
            )
        return data.table

    def on_fit_start(self) -> None:
        """As after `fit`, the layer keeps its method, and a start in the units of the data."""
        table, model = self._table(), self.layer._model()
        start = model.fitted_start
        if table is not None and start is None:
            y, inputs = self._in_own_dtype(
                table.y.to(self.device), {k: v.to(self.device) for k, v in table.inputs.items()}
            )
            ends = self.trainer.datamodule.train_end  # type: ignore[attr-defined]
            with torch.no_grad(), naming_places(table):
                start = start_for_filter(
                    bind(model, Data(y, inputs, None, ends.to(self.device))), False
                )
        record = model.record._replace(method=self.method, intercept_state=False, spare=())
        self.layer._remember(model.record if model.record.format_1 else record, start)

    def on_validation_start(self) -> None:
        self._table()

    on_test_start = on_predict_start = on_validation_start

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._before_step = None

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        is_trial = self._before_step is not None  # L-BFGS comes back here in its line search.
        with warnings.catch_warnings():
            if is_trial:
                warnings.simplefilter("ignore", ConvergenceWarning)
            total, count, failed = self._totals(batch)
        sums, processes = torch.stack([total.detach().double(), count, failed]), 1
        if self._trainer is not None:
            sums, processes = (
                self.trainer.strategy.reduce(sums, reduce_op="sum"),
                self.trainer.world_size,
            )
        overall, count, failed = sums[0] / sums[1].clamp(min=1), sums[1].clamp(min=1), sums[2]
        if self._before_step is not None and failed > self._before_step[1]:
            overall = overall.clamp(min=self._before_step[0] + 1)  # Losing a series is no gain.
        if not is_trial and self._trainer is not None:
            self._before_step = (
                (float(overall), float(failed)) if self.optimizer == "lbfgs" else None
            )
            self.log("train_loss", overall, prog_bar=True, batch_size=1)
            self.log("train_failed", failed, batch_size=1)
        # DDP averages the gradients, and L-BFGS needs the same value in every process.
        share = total * (processes / count)
        return overall + (share - share.detach())

    def _evaluate(self, batch: Any, name: str) -> None:
        total, count, _ = self._totals(batch)
        self.log(
            name, total / count.clamp(min=1), prog_bar=True, batch_size=int(count), sync_dist=True
        )

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._evaluate(batch, "val_loss")

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._evaluate(batch, "test_loss")

    def predict_step(self, batch: Any, batch_idx: int = 0) -> FilterResult:
        y, inputs, options, _ = _unpack(batch)
        return self(y, inputs, **options)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("network: expected something to learn, but every quantity is fixed")
        if self.optimizer == "adam":
            return torch.optim.Adam(parameters, lr=0.01 if self.lr is None else self.lr)
        limits: dict[str, Any] = {
            "max_iter": 5,
            "max_eval": 30,
            "tolerance_grad": 1e-9,
            "tolerance_change": 1e-12,
        }
        return torch.optim.LBFGS(
            parameters, lr=self.lr or 1.0, line_search_fn="strong_wolfe", **limits
        )

    def setup(self, stage: str) -> None:
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = checkpoints.SafeCheckpointIO()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        checkpoint[checkpoints.KEY] = checkpoints.entry_for(
            self.layer if self.network is None else self.network, settings
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.network is None:
            self.network = checkpoints.network_from(checkpoint)
            for name in _SETTINGS:
                setattr(self, name, checkpoint[checkpoints.KEY]["settings"][name])
        if self._trainer is not None and self.trainer.precision == "64-true":
            self.double()  # Lightning converts only after loading, which would round the values.

    def save(self, path: str | Path) -> None:
        """Write a checkpoint without a `Trainer`, as after `fit`. It has no optimiser state."""
        checkpoint = {
            "state_dict": self.state_dict(),
            "pytorch-lightning_version": lightning.__version__,
        }
        self.on_save_checkpoint(checkpoint)
        checkpoints.write(checkpoint, Path(path))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *,
        network: nn.Module | None = None,
        strict: bool = True,
        weights_only: bool = True,
        **settings: Any,
    ) -> Self:
        """The module in a checkpoint, on the CPU unless `map_location` names a device.

        Loading is always `weights_only`, and imports nothing: a class of your own must be
        imported already. A `network` that holds code, such as a lambda, must be passed again.
        """
        checkpoint = checkpoints.read(checkpoint_path)
        network = (
            checkpoints.network_from(checkpoint, checkpoint_path) if network is None else network
        )
        stored = checkpoint[checkpoints.KEY]["settings"]
        module = cls(
            network, **({name: stored[name] for name in _SETTINGS if name in stored} | settings)
        )
        module.load_state_dict(checkpoint["state_dict"], strict=strict)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module


def _unpack(
    batch: Any,
) -> tuple[Tensor, Mapping[str, Tensor] | None, dict[str, Any], Tensor | None]:
    if isinstance(batch, Tensor):
        batch = {"y": batch}
    elif isinstance(batch, tuple | list) and 1 <= len(batch) <= 2:
        batch = dict(zip(("y", "inputs"), batch, strict=False))
    if (
        not isinstance(batch, Mapping)
        or "y" not in batch
        or not isinstance(batch.get("inputs"), Mapping | None)
    ):
        raise ValueError(
            "batch: expected y, a pair (y, inputs by name), or a mapping with the key 'y'"
        )
    options = {name: batch[name] for name in ("mask", "lengths") if batch.get(name) is not None}
    return batch["y"], batch.get("inputs"), options, batch.get("scored")


def _blanked(y: Tensor, mask: Tensor | None = None, lengths: Tensor | None = None) -> Tensor:
    """y with NaN where it is masked or padding."""
    if mask is not None:
        y = torch.where(mask if mask.ndim == y.ndim else mask[..., None], y, torch.nan)
    if lengths is not None:
        y = torch.where(
            (torch.arange(y.shape[1], device=y.device) < lengths[:, None])[..., None], y, torch.nan
        )
    return y


def _seen(y: Tensor, options: dict[str, Tensor], batch_axes: int) -> Tensor:
    """The number of observed values at each step."""
    seen = ~_blanked(y, **options).isnan()
    return seen.sum(-1) if seen.ndim > batch_axes + 1 else seen.long()
