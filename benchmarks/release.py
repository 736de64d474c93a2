"""This checkout's time and memory over those of the first release, in one run.

The release is unpacked from git. The two take turns, each in processes of its own with two threads.
The first release needs Numba, whose compiling takes some minutes the first time.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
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
from benchmarks.peers import ours

RELEASE, ROOT = "11d9a84", Path(__file__).parents[1]
# Each has the series, steps, states and columns.
SEASONAL = [(8, 1000, 13, 1), (2, 1000, 52, 1), (1, 400, 150, 1)]
DENSE = [(1, 2000, 13, 3), (1, 500, 52, 5), (1, 100, 150, 10)]
SMALL = [(1, 200, 1, 1), (1, 5000, 1, 1), (1024, 1000, 1, 1), (256, 200, 4, 2), (1, 200, 13, 1)]


def seasonal(family, series, steps, states, _):
    """A trend and seasons. Each Gaussian series has a gap of its own, so shares no covariances."""
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(steps) * 2 * np.pi / (states - 1)) / 2
    signal = 1 + wave + np.cumsum(rng.normal(size=(series, steps)) * 0.03, 1)
    transition = tb.Trend(0.05, 0.005) + tb.Seasonal(states - 1, sd=0.02)
    if family == "Poisson":
        layer, y = tb.BellmanFilterLayer(transition, tb.Poisson()), rng.poisson(np.exp(signal))
    else:
        layer = tb.BellmanFilterLayer(transition, tb.Gaussian(), tb.InitialState(0.0, 1.0))
        y = signal + 0.3 * rng.normal(size=signal.shape)
        y[range(series), np.arange(series) + steps // 2] = np.nan
    return layer.double(), torch.tensor(y, dtype=torch.float64)[..., None]


def dense(family, *sizes, gap=True):
    layer, y = ours.build(case := Case(family, *sizes), draw(case))
    if family == "Gaussian" and gap:
        y[:, case.steps // 2] = torch.nan  # So that the covariances never settle.
    return layer, y


def task(kind, family, sizes, what):
    builders = {"seasonal": seasonal, "dense": dense}
    layer, y = (
        dense(family, *sizes, gap=False) if kind == "whole" else builders[kind](family, *sizes)
    )
    if what == "smoother":
        return torch.no_grad()(lambda: layer.smooth(y).cov.sum())

    def step():
        value = layer.log_likelihood(y, method=what).sum()
        value.backward()
        return value.detach()

    return step


def panel(kind):
    rng, steps = np.random.default_rng(0), np.arange(96)
    signal = np.cumsum(rng.normal(size=(300, 96)) * 0.05, 1) + np.sin(steps * np.pi / 6) / 3
    noisy = 100 * np.exp(signal + 0.1 * rng.normal(size=signal.shape))
    y = torch.tensor(rng.poisson(np.exp(signal)) if kind == "counts" else noisy)[..., None]
    return lambda: tb.auto_fit(y, horizon=12, season=12, progress=False).forecast().mean.mean()


def first_fit():
    table = tb.read_table(ROOT / "examples" / "data" / "van_drivers.csv", inputs="law")
    transition = tb.Level() + tb.Seasonal(12, sd=0.0) + tb.Regression("law")
    tb.fit(tb.BellmanFilterLayer(transition, tb.Poisson()), table, progress=False)


def work(name, jobs):
    """In a child: for each job its time, its memory, and a number that it gives."""
    torch.set_num_threads(2)
    for job in jobs:
        start = time.perf_counter()
        if name == "first_fit":
            first_fit()
            print(json.dumps([time.perf_counter() - start, 0.0, 0.0]))
            continue
        function = {"task": task, "panel": panel}[name](*job)
        value, first = float(function()), time.perf_counter() - start
        taken = first if name == "panel" else seconds(function, 0.5)
        print(json.dumps([taken, peak_megabytes(function) if name == "task" else 0.0, value]))


@cache
def release():
    folder = Path(tempfile.gettempdir()) / f"torchbellman-{RELEASE}"
    if not folder.exists():
        packed = subprocess.check_output(["git", "archive", RELEASE, "torchbellman"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
    return folder


def measured(name, jobs, turns=2, cold=False):
    """(release and now, jobs, figures): the least of each over the turns."""
    code = "import json, sys; from benchmarks.release import work; work(*json.loads(sys.argv[1]))"
    figures = []
    for _ in range(turns):
        for folder in (release(), ROOT):
            with tempfile.TemporaryDirectory() as empty:
                settings = {"PYTHONPATH": str(ROOT)} | ({"NUMBA_CACHE_DIR": empty} if cold else {})
                printed = subprocess.check_output(
                    [sys.executable, "-W", "ignore", "-c", code, json.dumps([name, jobs])],
                    cwd=folder,
                    env=os.environ | {"TORCHBELLMAN_CACHE_DIR": ""} | settings,
                )
            figures.append([json.loads(line) for line in printed.splitlines()])
    return np.reshape(figures, (turns, 2, len(jobs), 3)).min(0)


def table(title, rows, columns, turns=1):
    """Each cell has the time over the release's, and in brackets the peaks in MB: now and then."""
    jobs = [
        (kind, family, sizes, what) for kind, sizes in rows for family, what in columns.values()
    ]
    before, now = measured("task", jobs, turns)
    np.testing.assert_allclose(now[:, 2], before[:, 2], rtol=1e-5)
    cells = iter(
        f"{a[0] / b[0]:.2f} ({a[1]:.0f}, {b[1]:.0f})" for a, b in zip(now, before, strict=True)
    )
    print_header(title, *columns)
    for kind, (series, steps, states, _) in rows:
        print_row(
            f"{kind}, {states} states, {series:,} x {steps:,}", *[next(cells) for _ in columns]
        )


def large():
    columns = {
        "Kalman filter": ("Gaussian", "bellman"),
        "Its smoother": ("Gaussian", "smoother"),
        "Bellman filter": ("Poisson", "bellman"),
        "Laplace": ("Poisson", "laplace"),
        "EP": ("Poisson", "ep"),
    }
    table("Model", [("seasonal", v) for v in SEASONAL] + [("dense", v) for v in DENSE], columns)


def small():
    columns = {name: ("Poisson", name.lower()) for name in ("Bellman", "Laplace", "EP")}
    table("Counts", [("dense", sizes) for sizes in SMALL], columns, 4)
    rows = [(kind, (1, steps, 5, 2)) for kind in ("whole", "dense") for steps in (5000, 100_000)]
    table("Gaussian, without a gap and with one", rows, {"Filter": ("Gaussian", "bellman")}, 4)


def panels():
    print_header("`auto_fit` on 300 monthly series, first in a process", "Seconds", "Release's")
    for kind in ("counts", "values"):
        before, now = measured("panel", [[kind]])[:, 0, 0]
        print_row(kind, f"{now:.1f}", f"{before:.1f}")


def start():
    print_header("A first fit of counts with 13 states", "Seconds", "Release's")
    for cold in (True, False):
        before, now = measured("first_fit", [[]], 1 if cold else 2, cold)[:, 0, 0]
        print_row("cold cache" if cold else "warm", f"{now:.1f}", f"{before:.1f}")


if __name__ == "__main__":
    run_sections(__doc__, large, small, panels, start)
