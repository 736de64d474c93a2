"""The angle of a pendulum from noisy pictures at uneven times, after Schirmer et al. (2022).

An encoder turns each picture into a measurement and its variance, and a layer with a
`ContinuousTransition` smooths them. A bidirectional GRU that is given the gaps gets the same
encoder, head and CPU time. With `--causal=true`, both see only the pictures so far.

    python -m examples.pendulum --config configs/examples/pendulum.yaml
"""

import math
import time
from pathlib import Path
from typing import NamedTuple

import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from torch import nn

import torchbellman as tb

SIDE, SEEN, TICKS, TICK = 24, 50, 1000, 0.005
# In this unit of time the drift's entries are near one, which suits Adam.
UNIT = 0.2


class Films(NamedTuple):
    pictures: torch.Tensor
    times: torch.Tensor
    targets: torch.Tensor

    def take(self, rows):
        return Films(*[part[rows] for part in self])


def draw(angles):
    """A rod from the middle of each picture."""
    axis = torch.linspace(-1, 1, SIDE)
    x, y = [part.flatten() for part in torch.meshgrid(axis, axis, indexing="xy")]
    sin, cos = angles.sin()[..., None], angles.cos()[..., None]
    along = (x * sin + y * cos).clamp(0, 0.9)
    return (-((x - along * sin) ** 2 + (y - along * cos) ** 2) / 0.02).exp()


def film(count):
    """A rod of one metre, let go at any angle. Each picture has its own share of noise, which in
    the worst third leaves nothing of the rod."""
    angle, speed, angles = math.pi * (2 * torch.rand(count) - 1), torch.zeros(count), []
    for _ in range(TICKS):
        push = -3 * 9.81 * angle.sin() - 0.1 * speed
        speed = speed + TICK * push + 0.3 * TICK**0.5 * torch.randn(count)
        angles.append(angle := angle + TICK * speed)
    ticks = torch.rand(count, TICKS).argsort(1)[:, :SEEN].sort(1).values
    angle = torch.stack(angles, 1).gather(1, ticks)
    clarity = (1.5 * torch.rand(count, SEEN) - 0.5).clamp(min=0)
    clarity[:, :5] = 1
    pictures = torch.rand(count, SEEN, SIDE**2).lerp(draw(angle), clarity[..., None])
    return Films(pictures, TICK * ticks.double(), torch.stack([angle.sin(), angle.cos()], -1))


class Encoder(nn.Module):
    def __init__(self, features):
        super().__init__()
        convolutions = nn.Conv2d(1, 8, 4, 2), nn.ReLU(), nn.Conv2d(8, 8, 3, 2), nn.ReLU()
        dense = nn.Linear(200, 32), nn.ReLU(), nn.Linear(32, features), nn.BatchNorm1d(features)
        self.layers = nn.Sequential(*convolutions, nn.Flatten(), *dense)
        self.to(memory_format=torch.channels_last)

    def forward(self, pictures):
        features = self.layers(pictures.reshape(-1, 1, SIDE, SIDE) - 0.3)
        return features.unflatten(0, pictures.shape[:2])


def head(features, hidden):
    first, second = nn.Linear(features, 2 * hidden), nn.Linear(hidden, 2 * hidden)
    return nn.Sequential(first, nn.GLU(), second, nn.GLU(), nn.Linear(hidden, 2))


class Filter(nn.Module):
    """Its state begins as oscillators of several frequencies, whose positions are measured."""

    def __init__(self, hidden, measured, causal):
        super().__init__()
        self.encoder, self.head = Encoder(measured + 1), head(2 * measured + 1, hidden)
        states, frequencies = 2 * measured, torch.linspace(0.6, 2, measured).diag()
        turning = torch.kron(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), frequencies)
        self.causal = causal
        self.layer = tb.BellmanFilterLayer(
            tb.ContinuousTransition(turning - 0.1 * torch.eye(states), [0.1] * states),
            tb.Gaussian(torch.eye(measured, states), cov=tb.Input("variance"), fixed="design"),
            tb.InitialState(0.0, 1.0),
        )

    def forward(self, pictures, times):
        features = self.encoder(pictures)
        variance = (2 * features[..., -1] - 1).clamp(-10, 10).exp()
        infer = self.layer if self.causal else self.layer.smooth
        state = infer(features[..., :-1], {"variance": variance}, times=times / UNIT)
        doubt = state.variance.mean(-1, keepdim=True).log() / 2
        return self.head(torch.cat([state.mean, doubt], -1))


class GRU(nn.Module):
    def __init__(self, hidden, measured, causal):
        super().__init__()
        self.encoder, self.head = Encoder(measured + 3), head(hidden * (1 if causal else 2), hidden)
        self.gru = nn.GRU(measured + 4, hidden, batch_first=True, bidirectional=not causal)

    def forward(self, pictures, times):
        gaps = times.diff(prepend=times[:, :1]).float() / (TICK * TICKS / SEEN)
        return self.head(self.gru(torch.cat([self.encoder(pictures), gaps[..., None]], -1))[0])


def error(model, films):
    return (model(films.pictures, films.times) - films.targets).square().mean()


def train(model, films, seconds, lr, batch_size):
    """For so much CPU time, compiling included, with a learning rate that falls to zero."""
    optimiser, start, steps = torch.optim.Adam(model.parameters()), time.process_time(), []
    while (done := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"], begin = lr * (1 - done), time.process_time()
        optimiser.zero_grad()
        error(model, films.take(torch.randint(len(films.times), (batch_size,)))).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimiser.step()
        steps.append(time.process_time() - begin)
    return len(steps), torch.tensor(steps).median().item()


def plot(models, films, path):
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    strip, axes = figure.subplots(2, height_ratios=[1, 4])
    shown = films.pictures[0, ::3].unflatten(-1, (SIDE, SIDE))
    strip.imshow(torch.cat(list(shown), 1), cmap="gray")
    strip.set(title="Every third picture of a new film", xticks=[], yticks=[])
    axes.plot(films.times[0], films.targets[0, :, 0], "o", color="0.2", label="true")
    for name, model in models.items():
        axes.plot(films.times[0], model(films.pictures, films.times)[0, :, 0], ".-", label=name)
    axes.set(xlabel="seconds", ylabel="sine of the angle")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main(
    out: Path = Path("runs/pendulum"),
    films: int = 2000,
    hidden: int = 64,
    measured: int = 4,
    seconds: float = 40.0,
    lr: float = 0.01,
    batch_size: int = 16,
    causal: bool = False,
    seed: int = 0,
    quick: bool = False,
):
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    films, seconds = (8, 0.5) if quick else (films, seconds)
    training, new = film(films), film(films // 2)
    models = {kind.__name__: kind(hidden, measured, causal) for kind in (Filter, GRU)}
    for name, model in models.items():
        steps, each = train(model, training, seconds, lr, batch_size)
        with torch.no_grad():
            score = 1000 * error(model.eval(), new)
        print(
            f"{name}: 1,000 x squared error {score:.2f}, after {steps} steps of {1e3 * each:.0f} ms"
        )
    out.mkdir(parents=True, exist_ok=True)
    with torch.no_grad():
        plot(models, new.take([0]), out / "pendulum.png")


if __name__ == "__main__":
    auto_cli(main)
