"""Latent dynamics from simulated spike counts, through a neural decoder.

A state rotates in the plane, and each neuron fires at a saturating function of it. Dynamics and
decoder are learned from the spikes alone, and checked against the true state on new trials.

    python -m examples.spikes --config configs/examples/spikes.yaml
"""

import math
from pathlib import Path

import lightning
import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from torch import nn

import torchbellman as tb

PERIOD, DECAY = 25, 0.97


class Decoder(nn.Module):
    def __init__(self, neurons, hidden):
        super().__init__()
        self.log_rate = nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, neurons))

    def forward(self, state):
        return torch.distributions.Poisson(self.log_rate(state).exp())


def true_model(neurons):
    cos, sin = math.cos(2 * math.pi / PERIOD), math.sin(2 * math.pi / PERIOD)
    tuning, threshold = 1.5 * torch.randn(2, neurons), torch.randn(neurons)
    return tb.BellmanFilterLayer(
        tb.LinearTransition(DECAY * torch.tensor([[cos, -sin], [sin, cos]]), 1 - DECAY**2),
        tb.CustomObservation(
            lambda x: torch.distributions.Poisson(0.1 + 3 * (x @ tuning + threshold).sigmoid())
        ),
    )


def main(
    out: Path = Path("runs/spikes"),
    neurons: int = 30,
    trials: int = 48,
    steps: int = 60,
    hidden: int = 16,
    epochs: int = 50,
    lr: float = 0.03,
    seed: int = 0,
    quick: bool = False,
):
    torch.manual_seed(seed)
    trials, steps, epochs = (4, 10, 1) if quick else (trials, steps, epochs)
    truth = true_model(neurons)
    training, new = truth.simulate(steps, trials), truth.simulate(steps, trials)

    # The decoder can absorb any scale of the state, so the noise is fixed. It is not log-concave,
    # so the covariance takes Fisher's information, which is never negative.
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(0.8 * torch.eye(2), 0.06, stable=True, fixed="cov"),
        tb.CustomObservation(Decoder(neurons, hidden)),
        information="fisher",
    )
    module, data = (
        tb.BellmanModule(layer, lr=lr),
        tb.SeriesDataModule(training.y, batch_size=16, seed=seed),
    )
    options = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    lightning.Trainer(max_epochs=epochs, limit_val_batches=0, **options).fit(module, data)

    with torch.no_grad():
        # The state is known only up to an affine map, which least squares undoes.
        found = nn.functional.pad(layer.cpu().smooth(new.y).mean, (0, 1), value=1)
        aligned = found @ torch.linalg.lstsq(found.flatten(0, 1), new.states.flatten(0, 1)).solution
        root = torch.linalg.eigvals(layer.transition.matrix)[0]
        for name, states in (("learned model", aligned), ("true model", truth.smooth(new.y).mean)):
            print(
                f"{name}: explains {1 - (states - new.states).var() / new.states.var():.1%} of "
                "the state's variance"
            )
    print(
        f"period {2 * math.pi / root.angle().abs():.1f} (true {PERIOD}), decay {root.abs():.3f} "
        f"(true {DECAY})"
    )

    figure = Figure(figsize=(8, 5), layout="constrained")
    raster, *rows = figure.subplots(3, sharex=True)
    raster.imshow(new.y[0].T, aspect="auto", cmap="Greys")
    raster.set(title="A new trial: spike counts, and the state behind them", ylabel="neuron")
    for index, axes in enumerate(rows):
        axes.plot(new.states[0, :, index], color="0.2", label="true")
        axes.plot(aligned[0, :, index], label="smoothed")
        axes.set(ylabel=f"state {index + 1}")
    rows[-1].set(xlabel="time bin")
    figure.legend(
        *rows[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "spikes.png", dpi=100)


if __name__ == "__main__":
    auto_cli(main)
