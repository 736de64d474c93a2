"""Loss and gradient on a GPU: its kernels beside `scan` there, and beside the CPU's kernels."""

import argparse

import torch

from benchmarks.common import Case, draw, print_header, print_row, seconds
from benchmarks.peers import ours

CASES = [
    Case("Poisson", 1, 5000, 1, 1),
    Case("Poisson", 1024, 1000, 1, 1),
    Case("Poisson", 65536, 200, 1, 1),
    Case("Poisson", 4096, 200, 4, 2),
    Case("Gaussian", 4096, 200, 4, 2),
]


def measure(case, sample, device, engine):
    layer, y = ours.build(case, sample, engine=engine)
    layer, y = layer.to(device), y.to(device)
    try:
        value = ours.train_step(layer, y).item()
        return value, seconds(lambda: ours.train_step(layer, y).item())
    except torch.OutOfMemoryError:
        return None, None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--cases", type=int, default=len(CASES), help="how many to run")
    arguments = parser.parse_args()
    print_header(
        "series x steps, states, columns", "ns a step", "`scan` over it", "The CPU over it"
    )
    for case in CASES[: arguments.cases]:
        sample = draw(case)
        value, time = measure(case, sample, arguments.device, "fused")
        ratios = []
        for rival in ((arguments.device, "scan"), ("cpu", "fused")):
            other, theirs = measure(case, sample, *rival)
            if time and theirs:
                torch.testing.assert_close(value, other, rtol=1e-7, atol=0)
            ratios.append(f"{theirs / time:.1f}x" if time and theirs else "no memory")
        print_row(case, f"{1e9 * time / case.series / case.steps:,.1f}" if time else "-", *ratios)


if __name__ == "__main__":
    main()
