"""How the fused engine's time and memory go with threads, precision, size and outputs."""

import subprocess
import sys

import torch

import torchbellman as tb
from benchmarks.common import (
    Case,
    draw,
    peak_megabytes,
    print_header,
    print_row,
    run_sections,
    seconds,
)
from benchmarks.peers.ours import build, train_step

BATCHES = [
    Case("Poisson", 1024, 1000, 1, 1),
    Case("Poisson", 256, 200, 4, 2),
    Case("Poisson", 64, 200, 8, 32),
]
BATCHES += [Case("Gaussian", 256, 200, 4, 2), Case("Gaussian", 2048, 500, 4, 2)]


def nanoseconds(case, call, dtype=torch.float64, threads=2):
    layer, y = build(case, draw(case))
    layer, y = layer.to(dtype), y.to(dtype)
    torch.set_num_threads(threads)
    return 1e9 * seconds(lambda: call(layer, y)) / case.series / case.steps


def threads_and_precision():
    print_header(
        "loss and gradient",
        "ns a step",
        "gain from a second thread",
        "float32's time over float64's",
    )
    for case in BATCHES:
        base = nanoseconds(case, train_step)
        single, narrow = (
            nanoseconds(case, train_step, threads=1),
            nanoseconds(case, train_step, torch.float32),
        )
        print_row(case, f"{base:,.0f}", f"{single / base:.2f}x", f"{narrow / base:.2f}")


def sparsity():
    torch.manual_seed(0)
    y, times = torch.poisson(torch.full((16, 1000, 1), 5.0, dtype=torch.float64)), []
    print_header(
        "loss and gradient with a fixed T", "seasonal, ns a step", "dense, ns a step", "ratio"
    )
    for period in (13, 52):
        seasonal = torch.eye(period).roll(1, 0)
        for matrix in (seasonal, torch.linalg.qr(torch.randn(period, period)).Q):
            transition = tb.LinearTransition(matrix, 1e-3, fixed="matrix")
            layer = tb.BellmanFilterLayer(
                transition, tb.Poisson(torch.eye(period)[0]), tb.InitialState(0.0, 1.0)
            )
            times.append(1e9 * seconds(lambda layer=layer: train_step(layer, y)) / y.numel())
        print_row(
            f"{period} states",
            f"{times[-2]:,.0f}",
            f"{times[-1]:,.0f}",
            f"{times[-1] / times[-2]:.1f}x",
        )


def one_size(series, steps):
    case = Case("Poisson", 256, 200, 4, 2)
    layer, y = build(case, draw(case))
    train_step(layer, y)
    y = y.repeat(series // 256, steps // 200, 1)
    light = peak_megabytes(torch.no_grad()(lambda: layer.log_likelihood(y)))
    heavy = peak_megabytes(lambda: train_step(layer, y))
    time = seconds(lambda: train_step(layer, y))
    print_row(
        f"{series:,} x {steps:,}",
        f"{1e3 * time:,.0f}",
        f"{y.nbytes / 2**20:.0f}",
        f"{heavy:.0f}",
        f"{light:.0f}",
    )


def growth():
    print_header(
        "Poisson, 4 states, 2 columns",
        "loss and gradient, ms",
        "data, MB",
        "peak with gradients, MB",
        "peak without, MB",
    )
    for size in ((512, 1000), (512, 10_000), (5120, 1000)):
        subprocess.run(
            [sys.executable, "-c", f"from benchmarks.scaling import one_size; one_size{size}"],
            check=True,
        )


def main():
    run_sections(__doc__, threads_and_precision, sparsity, growth)


if __name__ == "__main__":
    main()
