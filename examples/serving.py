"""Batched and streamed inference from a checkpoint, over 100,000 series in bounded memory.

Histories are filtered a batch at a time, and only each series' last state is kept. New
observations then update all the states at once, and surprising ones raise an alert.

    python -m examples.serving --config configs/examples/serving.yaml
"""

import sys
import time
from pathlib import Path

import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure

import torchbellman as tb

WORLD = tb.BellmanFilterLayer(
    tb.LinearTransition(0.95, 0.02, intercept=0.1), tb.NegativeBinomial(concentration=20.0)
)


def make_checkpoint(path, series):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(0.5, 0.1, intercept=0.0, stable=True),
        tb.NegativeBinomial(),
        estimate="mean",
    )
    tb.fit(layer, WORLD.simulate(200, series).y)
    tb.BellmanModule(layer).save(path)


def known(states):
    """The world's own states, to simulate on from."""
    return tb.FilterState(states, torch.zeros(len(states), 1, 1))


def peak_megabytes():
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main(
    out: Path = Path("runs/serving"),
    series: int = 100_000,
    history: int = 500,
    stream: int = 50,
    batch_size: int = 2000,
    device: str = "cpu",
    seed: int = 0,
    quick: bool = False,
):
    torch.manual_seed(seed)
    series, history, stream, batch_size = (
        (270, 20, 6, 90) if quick else (series, history, stream, batch_size)
    )
    make_checkpoint(out / "model.ckpt", 9 if quick else 50)
    layer = tb.BellmanModule.load_from_checkpoint(out / "model.ckpt", device).layer

    with torch.inference_mode():
        state = tb.FilterState(
            *[
                torch.empty(series, *shape, dtype=torch.float64, device=device)
                for shape in ((1,), (1, 1))
            ]
        )
        truth, memory, busy = torch.empty(series, 1), [], 0.0
        for rows in torch.arange(series).split(batch_size):
            y, states = WORLD.simulate(history, len(rows))  # A database would give these.
            start = time.perf_counter()
            state.mean[rows], state.cov[rows] = layer(y.to(device)).state
            truth[rows], busy = states[:, -1], busy + time.perf_counter() - start
            memory.append(peak_megabytes())
        print(f"filtered {series:,} x {history} steps in {busy:.1f} s")
        print(
            f"peak memory {memory[0]:.0f} MB after the first batch, {memory[-1]:.0f} MB after "
            "the last"
        )

        alerts, busy = [], 0.0
        for step in range(stream):
            y, states = WORLD.simulate(1, series, state=known(truth))
            if step == stream // 2:
                y[: series // 100] *= 10  # A surge in one series of a hundred.
            start = time.perf_counter()
            result = layer.step(y[:, 0].to(device), state=state)
            state, truth, busy = result.state, states[:, 0], busy + time.perf_counter() - start
            alerts.append(int((result.log_likelihood < -10).sum()))
        print(
            f"streamed {stream} steps of all series at {1e3 * busy / stream:.0f} ms a step; "
            f"most alerts in a step: {max(alerts)}"
        )

    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(torch.arange(1, len(memory) + 1) * batch_size, memory)
    left.set(
        title="Peak memory of the process",
        xlabel="series filtered",
        ylabel="MB",
        ylim=(0, 1.2 * memory[-1]),
    )
    right.bar(range(stream), alerts)
    right.set(title="Alerts, with a surge halfway", xlabel="streamed step")
    figure.savefig(out / "serving.png", dpi=100)


if __name__ == "__main__":
    auto_cli(main)
