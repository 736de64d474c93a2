"""The engines against each other: the headline ratios, and the grid behind `engine="auto"`."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbellman as tb
from benchmarks.common import Case, draw, print_header, print_row, run_sections, seconds
from benchmarks.peers.ours import build, train_step


class Counter(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.operations += 1
        return function(*arguments, **(keywords or {}))


def prepared(case, engine, custom):
    sample = draw(case)
    layer, y = build(case, sample, engine=engine)
    if custom:
        design = torch.from_numpy(sample.design)
        layer.observation = tb.CustomObservation(
            lambda state: torch.distributions.Poisson((state @ design.T).exp())
        )
    return lambda: train_step(layer, y)


def timed(case, engine, custom):
    return seconds(prepared(case, engine, custom), budget=0.5, least=1)


def headlines():
    print_header("a custom density's loss and gradient", "scan, seconds", "loop, seconds", "ratio")
    fast, slow = [timed(Case("Poisson", 1, 5000, 1, 1), name, True) for name in ("scan", "loop")]
    print_row("1 x 5,000", f"{fast:.2f}", f"{slow:.1f}", f"{slow / fast:,.0f}x")
    print_header("steps", "operations that scan dispatches")
    for steps in (512, 8192):
        step = prepared(Case("Poisson", 1, steps, 1, 1), "scan", False)
        with Counter() as counter:
            step()
        print_row(f"{steps:,}", f"{counter.operations:,}")


def grid():
    lengths = (8, 16, 32, 128)
    print_header(
        "loop's time over scan's: series, states", *[f"{steps} steps" for steps in lengths]
    )
    for series, states in (
        (1, 1),
        (256, 1),
        (1024, 1),
        (4096, 1),
        (1, 4),
        (16, 4),
        (64, 4),
        (256, 4),
        (1, 16),
        (4, 16),
        (16, 16),
    ):
        cases = [Case("Poisson", series, steps, states, states) for steps in lengths]
        print_row(
            f"{series}, {states}",
            *[f"{timed(case, 'loop', True) / timed(case, 'scan', True):.1f}" for case in cases],
        )


def main():
    torch.set_num_threads(2)
    run_sections(__doc__, headlines, grid)


if __name__ == "__main__":
    main()
