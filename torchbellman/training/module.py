"""Training with Lightning."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Literal, Self

import lightning
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from torchbellman.engines.failure import ConvergenceWarning
from torchbellman.fitting.account import adjustments_frame, describe
from torchbellman.fitting.data import as_data, model_for, naming_places, with_calendar
from torchbellman.fitting.parameters import learned_entries
from torchbellman.fitting.priors import GivenPriors, Priors, as_text
from torchbellman.fitting.regimes.training import start_apart, warn_of_false_regimes
from torchbellman.fitting.starting_values import start_for_regimes
from torchbellman.fitting.suiting import start_in_the_units_of_time, suit_each
from torchbellman.inference import edge_values, whole_series
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.arguments import Arguments, blanked, with_all_axes
from torchbellman.inference.binding import bind
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import has_float64, on_host, send
from torchbellman.models.call import CLOCK_LAG, GAP
from torchbellman.models.quantities.sources import Value
from torchbellman.results import FilterResult
from torchbellman.storage import checkpoints
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.table import Table
from torchbellman.training import randomness, scores
from torchbellman.training.batches import Unpacked, seen_at_each_step, unpack
from torchbellman.training.checkpoint_io import SafeCheckpointIO
from torchbellman.training.data import SeriesDataModule, data_of
from torchbellman.training.lightning_internals import trainer_of
from torchbellman.training.reopening import reopen


class BellmanModule(LightningModule):
    """Trains a layer, or a network that holds one, on the mean loss per observed value.

    A batch is y, a pair (y, inputs), or a mapping with `y` and any of `inputs`, `mask`, `lengths`,
    `times` and `scored` (which steps count, as (batch, time)). Series that fail are left out of
    that step, and counted in `train_failed`. In validation and test they make the loss infinite.
    `val_score` and `test_score` are those losses by the sampled likelihood, which training cannot
    exploit. It warns if they part.

    Args:
        network: A `BellmanFilterLayer` or `SwitchingLayer`; or a module called as `network(y,
            inputs, mask=..., lengths=...)` that returns a `FilterResult`, alone or in a tuple or
            dict. It is given only those arguments that it takes, but must take any `times`. With
            `None` it comes from `ckpt_path`.
        optimizer: `"adam"`, or `"lbfgs"` with a line search, which wants all data in each step:
            as one batch, or by the trainer's `accumulate_grad_batches`.
        lr: The learning rate; by default 0.01 for Adam and 1 for L-BFGS.
        method: The likelihood. `"laplace"` and `"ep"` need a bare layer; held-out steps are always
            scored by the filter. The layer keeps the choice, for `Report` and its forecasts.
        priors: As for `fit`, by name; in a config as text such as `"HalfNormal(0.1)"`. Each step
            takes its batch's share of them.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson())
        >>> module = tb.BellmanModule(layer, optimizer="lbfgs")
    """

    _accumulated: Sequence[Any] = ()
    _held_out_sums: Sequence[Any] = ()
    # Which parameters were held at an edge of their priors, at each evaluation of the last step.
    _at_edges: Sequence[list[bool]] = ()
    _has_warned = False
    priors: dict[str, Any] | None = None

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        optimizer: Literal["adam", "lbfgs"] = "adam",
        lr: float | None = None,
        method: whole_series.Method = "bellman",
        priors: GivenPriors | None = None,
    ) -> None:
        super().__init__()
        if optimizer not in ("adam", "lbfgs"):
            raise ValueError(f'optimizer: expected "adam" or "lbfgs", got {optimizer!r}')
        if method not in whole_series.METHODS:
            raise ValueError(f'method: expected "bellman", "laplace" or "ep", got {method!r}')
        if method != "bellman" and not isinstance(network, BellmanFilterLayer | None):
            raise ValueError(
                f'method: "{method}" needs a bare layer without regimes; give it the network as '
                "modules for its quantities"
            )
        self.network = network
        self.optimizer, self.lr, self.method = optimizer, None if lr is None else float(lr), method
        self._before_step: tuple[float, float] | None = None
        self.priors = None if priors is None else dict(priors)
        if network is not None and priors:  # A wrong name is refused at once.
            Priors({k: v for k, v in priors.items() if v is not None}, learned_entries(network))

    @property
    def layer(self) -> BellmanFilterLayer | SwitchingLayer:
        """The first filter layer in the network."""
        for module in self.modules():
            if isinstance(module, BellmanFilterLayer | SwitchingLayer):
                return module
        raise ValueError(
            "network: expected a BellmanFilterLayer, a module that holds one, or a `ckpt_path`"
        )

    def forward(
        self, y: Tensor, inputs: Mapping[str, Tensor] | None = None, **options: Tensor
    ) -> FilterResult:
        """The network's `FilterResult`. `options` are `mask`, `lengths` and `times`."""
        network = self.layer if self.network is None else self.network
        taken = inspect.signature(network.forward).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
        if not takes_any:
            if "times" in options and "times" not in taken:
                raise ValueError("network: the data have `times`, so its forward must take them")
            y = blanked(y, **{name: value for name, value in options.items() if name not in taken})
            options = {name: value for name, value in options.items() if name in taken}
        y, inputs = self._in_own_dtype(y, inputs)
        # A table adds `clock_lag` unasked, so a network need not take it.
        given = inputs if "inputs" in taken else inputs.keys() - {CLOCK_LAG}
        wants_inputs = given or (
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

    def _by_series(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Each one's negative log-likelihood, its number of values, and whether it failed."""
        y, inputs, options, scored = self._unpack(batch)
        if self.method != "bellman" and scored is None:
            data = Arguments(*self._in_own_dtype(y, inputs), **options)
            values, converged = self.layer._filters[0]._whole_path_likelihood(data, self.method)
            failed = ~converged
            counts = seen_at_each_step(y, options, values.ndim).sum(-1)
        else:
            result = self(y, inputs, **options)
            values, counts, failed = result.log_likelihood, result.observed, result.failed
            if scored is not None:
                values = (result.step_log_likelihood * scored).sum(-1)
                counts = (seen_at_each_step(y, options, values.ndim) * scored).sum(-1)
        place = values.device if has_float64(values.device) else torch.device("cpu")
        return -values.to(place), counts.to(place), failed.to(place)

    def _totals(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Over the series that did not fail; and the number of those that did."""
        values, counts, failed = self._by_series(batch)
        return torch.where(failed, 0.0, values).sum(), (counts * ~failed).sum(), failed.sum()

    def _totals_of_several(self, batches: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """The same with the same gradient, holding one batch's graph at a time."""
        parameters, sums = self._learned(), []
        for batch in batches:
            total, count, failed = self._totals(batch)
            gradients = torch.autograd.grad(total, parameters, materialize_grads=True)
            sums.append(
                (total.detach() + _zero(parameters, gradients).to(total.device), count, failed)
            )
        total, count, failed = [torch.stack(parts).sum() for parts in zip(*sums, strict=True)]
        return total, count, failed

    def _learned(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _log(self, name: str, value: Tensor, **options: Any) -> None:
        self.log(name, send(value, self.device), **options)

    def _transfer(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """For a device without float64, a bare layer's data stay on the CPU, where it computes."""
        if self.network is self.layer and not has_float64(device):
            return batch
        sent = apply_to_collection(batch, Tensor, send, device)
        has_times = isinstance(batch, Mapping) and "times" in batch
        return {**sent, "times": batch["times"]} if has_times else sent  # They need float64.

    def _data(self) -> SeriesDataModule | None:
        """The data module, if it is ours and feeds a bare layer. Checks its series."""
        data = data_of(self.trainer)
        if self.network is not self.layer or data is None:
            return None
        if model_for(self.layer._filters[0], data.table).rows is not None:
            raise ValueError(
                "the layer has parameters for each series, so Lightning needs the series that it "
                "was fitted to, in the same order"
            )
        return data

    def _training_table(self, source: SeriesDataModule) -> Table:
        """The steps that are trained on, as the layer will read them."""
        table, device = source.table, self.layer._own_device
        inputs = {name: value.to(device) for name, value in table.inputs.items()}
        y, inputs = self._in_own_dtype(table.y.to(device), inputs)
        data = Arguments(y, inputs, None, source.train_end.to(device))
        y = edge_values.with_readable_edges(self.layer._model(), data)[0].y
        return replace(table, y=y, inputs=inputs, lengths=data.lengths)

    def _suit_to(self, table: Table, whole: Table) -> list[Adjustment]:
        layer, data = self.layer, as_data(table)
        adjusted = suit_each(layer, [bind(own._model(), data) for own in layer._filters], whole)
        if self.priors:  # The data's values might lie outside a prior.
            return adjusted
        if isinstance(layer, SwitchingLayer):
            return adjusted + start_apart(layer, table)
        return adjusted + (start_in_the_units_of_time(layer, data) if table.is_uneven else [])

    def on_fit_start(self) -> None:
        """As after `fit`, the layer keeps its method, and a start in the units of the data."""
        source, filters = self._data(), self.layer._filters
        start, self._has_warned = filters[0]._model().fitted_start, False
        if source is not None and start is None:
            with torch.no_grad(), naming_places(source.table), on_host(self.layer, self.device):
                table = self._training_table(source)
                if not self.layer._model().record.format_1:
                    self._tell(self._suit_to(table, source.table), source.table)
                start = start_for_regimes([bind(own._model(), as_data(table)) for own in filters])
        for own in filters:
            before = own._model().record
            record = before._replace(method=self.method, intercept_state=False, spare=(), idle=())
            record = record if source is None else record._replace(timed=source.table.is_uneven)
            own._remember(before if before.format_1 else record, start)

    def on_fit_end(self) -> None:
        if isinstance(layer := self.layer, SwitchingLayer) and self.trainer.is_global_zero:
            with on_host(layer, layer._own_device):
                if (source := self._data()) is not None:
                    warn_of_false_regimes(layer, self._training_table(source))

    def _tell(self, adjusted: list[Adjustment], table: Table) -> None:
        if adjusted and self.trainer.is_global_zero:
            text = describe(adjustments_frame(table, adjusted))
            warnings.warn(
                f"the model is adjusted to its data:\n{text}", RuntimeWarning, stacklevel=2
            )

    def _unpack(self, batch: Any) -> Unpacked:
        """For a bare layer, values at the edge of the family's range are read as by `fit`."""
        y, inputs, options, scored = unpack(batch)
        if inputs and GAP in inputs and "times" in options:
            # The gaps are the more exact, but a network knows only of times.
            if self.network is self.layer:
                del options["times"]
            else:
                inputs = {name: value for name, value in inputs.items() if name != GAP}
        if self.network is self.layer and edge_values.apply_to(model := self.layer._model()):
            data = with_all_axes(Arguments(y, inputs, **options), None)[0]
            data, adjusted = edge_values.with_readable_edges(model, data)
            edge_values.warn_of([] if self._has_warned else adjusted)
            y, self._has_warned = data.y.reshape(y.shape), self._has_warned or bool(adjusted)
        return y, inputs, options, scored

    def on_train_start(self) -> None:
        batches = self.trainer.num_training_batches
        if self.optimizer == "lbfgs" and batches > self.trainer.accumulate_grad_batches:
            warnings.warn(
                f"L-BFGS misses the maximum unless each step sees all {batches} batches; raise "
                '`accumulate_grad_batches` or the batch size, or use optimizer="adam"',
                stacklevel=2,
            )

    def on_validation_start(self) -> None:
        self._data()

    on_test_start = on_predict_start = on_validation_start

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._before_step = None

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        trainer = trainer_of(self)
        group = trainer.accumulate_grad_batches if trainer and self.optimizer == "lbfgs" else 1
        if trainer is None or group == 1:
            return self._loss(lambda: self._totals(batch))
        # Lightning's line search would repeat the last batch alone, so that one brings the rest.
        place = batch_idx % group
        self._accumulated = [*self._accumulated[:place], batch]
        is_last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        if place + 1 < group and not is_last:
            return 0 * _zero(self._learned(), self._learned())
        self.zero_grad()
        # Lightning divides the loss by the size of the group.
        return group * self._loss(lambda: self._totals_of_several(self._accumulated))

    def _loss(self, totals: Callable[[], tuple[Tensor, Tensor, Tensor]]) -> Tensor:
        trainer = trainer_of(self)
        self._confine()
        is_trial = self._before_step is not None  # L-BFGS comes back here in its line search.
        # A line search needs the same draws at each of its points.
        steady = scores.layers_in(self) if self.optimizer == "lbfgs" else []
        with warnings.catch_warnings(), scores.with_settings(steady, training=False):
            if is_trial:
                warnings.simplefilter("ignore", ConvergenceWarning)
            total, count, failed = totals()
        sums, processes = torch.stack([total.detach().double(), count, failed]), 1
        if trainer is not None:
            sums, processes = trainer.strategy.reduce(sums, reduce_op="sum"), trainer.world_size
        overall, count, failed = sums[0] / sums[1].clamp(min=1), sums[1].clamp(min=1), sums[2]
        logged = torch.where((sums[1] == 0) & (failed > 0), torch.inf, overall)
        if self._before_step is not None and failed > self._before_step[1]:
            overall = overall.clamp(min=self._before_step[0] + 1)  # Losing a series is no gain.
        if not is_trial and trainer is not None:
            self._before_step = (
                (float(overall), float(failed)) if self.optimizer == "lbfgs" else None
            )
            self._log("train_loss", logged, prog_bar=True, batch_size=1)
            self._log("train_failed", failed, batch_size=1)
        # DDP averages the gradients, and L-BFGS needs the same value in every process.
        share = total * (processes / count)
        return overall + (share - share.detach()) - self._log_prior(count)

    def _priors(self) -> Priors | None:
        if not self.priors or self.network is None:
            return None
        return Priors(self.priors, learned_entries(self.network))

    def _confine(self) -> None:
        """A step may have left a prior's support, whose edge is as far as the parameter can go."""
        if (priors := self._priors()) is not None and self._at_edges:
            priors.confine_parameters()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if (priors := self._priors()) is not None:
            self._at_edges = [*self._at_edges, priors.stop_at_edges()]

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._confine()
        if self.optimizer == "lbfgs" and len(set(map(tuple, self._at_edges))) > 1:
            # Its memory would go on moving the parameters that have since met an edge.
            self.trainer.optimizers[0].state.clear()
        self._at_edges = self._at_edges[-1:]

    def _log_prior(self, count: Tensor) -> Tensor | float:
        """For each observed value of an epoch, of which this step has `count`."""
        if (priors := self._priors()) is None:
            return 0.0
        trainer, steps = trainer_of(self), 1.0
        if trainer is not None:
            if not math.isfinite(trainer.num_training_batches):
                raise ValueError("priors: expected training data whose length is known")
            group = trainer.accumulate_grad_batches if self.optimizer == "lbfgs" else 1
            steps = math.ceil(trainer.num_training_batches / group)
        value = priors.at_parameters()
        if value.isinf() and self._before_step is None:
            raise ValueError(
                f"priors: one of {sorted(priors.laws)} lies outside its prior's support"
            )
        return value.clamp(min=-1e10).to(count.device) / (count * steps)

    def _held_out(self, batch: Any) -> tuple[Tensor, int, Tensor]:
        """The total, the number of values, and that of the series that failed."""
        values, counts, failed = self._by_series(batch)
        failed, count = failed & (counts > 0), int(counts.sum())
        # Left out, a series that the model cannot explain would improve its score.
        total = torch.where(failed, torch.inf, torch.where(counts > 0, values, 0.0)).sum()
        y, _, options, scored = unpack(batch)
        if count == 0 and scored is None:  # An encoder may have turned all the data into NaN.
            count = int(seen_at_each_step(y, options, 0).sum())
            total = total + (torch.inf if count else 0.0)
        return total, count, failed.sum()

    def _sampled(self, batch: Any) -> tuple[Tensor, int]:
        """The total by the sampled likelihood, and the number of steps in it."""
        y, inputs, options, scored = self._unpack(batch)
        with scores.with_settings(
            scores.layers_in(self), likelihood="sampled", on_failure="ignore"
        ):
            result = self(y, inputs, **options)
        steps = result.step_log_likelihood * (1 if scored is None else scored)
        is_lost = result.failed & (steps != 0).any(-1)
        return torch.where(is_lost, torch.inf, -steps.sum(-1)).sum(), int((steps != 0).sum())

    def _evaluate(self, batch: Any, stage: str) -> None:
        total, count, failed = self._held_out(batch)
        score = total
        is_honest = self.method == "bellman" and all(map(scores.is_honest, scores.layers_in(self)))
        if total.isfinite() and not is_honest:
            score, steps = self._sampled(batch)
            self._held_out_sums = [*self._held_out_sums, (float(total), float(score), steps, count)]
        shared = {"batch_size": count, "sync_dist": True}
        self._log(f"{stage}_loss", total / max(count, 1), prog_bar=True, **shared)
        self._log(f"{stage}_score", score / max(count, 1), **shared)
        self._log(f"{stage}_failed", failed.to(total), reduce_fx="sum", **shared)

    def _compare_with_score(self, stage: str) -> None:
        if self._held_out_sums and not self.trainer.sanity_checking:
            scores.warn_if_parted(stage, *map(sum, zip(*self._held_out_sums, strict=True)))
        self._held_out_sums = ()

    def on_validation_end(self) -> None:
        self._compare_with_score("val")

    def on_test_end(self) -> None:
        self._compare_with_score("test")

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._evaluate(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._evaluate(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int = 0) -> FilterResult:
        y, inputs, options, _ = self._unpack(batch)
        return self(y, inputs, **options)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = self._learned()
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
            self.trainer.strategy.checkpoint_io = SafeCheckpointIO()
        self._suit_precision()
        self._add_calendar()
        # Lightning warns of this hook in a module's class, whenever there is a data module.
        owners, hook = (getattr(self.trainer, "datamodule", None), self), "transfer_batch_to_device"
        is_taken = any(is_overridden(hook, owner) for owner in owners)
        if not (is_taken or has_float64(self.trainer.strategy.root_device)):
            setattr(owners[0] or self, hook, self._transfer)

    def _suit_precision(self) -> None:
        trainer = trainer_of(self)
        if trainer is not None and not has_float64(trainer.strategy.root_device):
            self.float()
        elif trainer is not None and trainer.precision == "64-true":
            self.double()  # Lightning converts only after loading, which would round the values.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings = {name: getattr(self, name) for name in checkpoints.SETTINGS}
        if self.priors:
            settings["priors"] = {name: as_text(prior) for name, prior in self.priors.items()}
        checkpoint[checkpoints.KEY] = checkpoints.entry_for(
            self.layer if self.network is None else self.network, settings
        )
        trainer = trainer_of(self)
        if trainer is not None and "optimizer_states" in checkpoint:
            checkpoint[checkpoints.KEY]["random"] = randomness.gather(trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.network is None:
            self.network = checkpoints.network_from(checkpoint)
            for name in checkpoints.SETTINGS:
                setattr(self, name, checkpoint[checkpoints.KEY]["settings"][name])
            self.priors = self.priors or checkpoint[checkpoints.KEY]["settings"].get("priors")
        self._suit_precision()
        trainer, states = trainer_of(self), checkpoint.get(checkpoints.KEY, {}).get("random")
        if trainer is not None and trainer.state.fn == "fit" and states:
            randomness.restore(trainer, states)
        self._add_calendar()

    def _add_calendar(self) -> None:
        trainer = trainer_of(self)
        if trainer is not None and (data := data_of(trainer)) is not None:
            data.table = with_calendar(data.table, self)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint without a `Trainer`, as after `fit`. It has no optimiser state."""
        checkpoint: dict[str, Any] = {
            "state_dict": self.state_dict(),
            "pytorch-lightning_version": lightning.__version__,
        }
        plain = {name: value for name, value in self.hparams.items() if checkpoints.is_plain(value)}
        checkpoint |= {self.CHECKPOINT_HYPER_PARAMS_KEY: plain} if plain else {}
        self.on_save_checkpoint(checkpoint)
        checkpoints.write(checkpoint, path)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | BinaryIO,
        map_location: str | torch.device | None = None,
        *,
        network: nn.Module | None = None,
        strict: bool = True,
        weights_only: bool = True,
        **settings: Any,
    ) -> Self:
        """The module in a checkpoint, on the CPU unless `map_location` names a device.

        Loading is always `weights_only`, and imports nothing: a class of your own must be
        imported already. A `network` that holds code, such as a lambda, must be passed again.
        A subclass gets those of its saved hyperparameters that its constructor names.
        """
        return reopen(cls, checkpoint_path, map_location, network, strict, settings)


def _zero(parameters: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
    """Zero, with these gradients."""
    pairs = zip(parameters, gradients, strict=True)
    return torch.stack(
        [((own - own.detach()) * slope.detach()).sum() for own, slope in pairs]
    ).sum()
