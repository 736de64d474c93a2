"""Timing, tables and the simulated models that the benchmarks share."""

import argparse
import ctypes
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov


def seconds(function, budget=1.5, least=3):
    """The median time of a call, after one that may compile."""
    function()
    times, start = [], time.perf_counter()
    while len(times) < least or time.perf_counter() - start < budget:
        begin = time.perf_counter()
        function()
        times.append(time.perf_counter() - begin)
    return statistics.median(times)


def _status(field):
    line = next(
        line
        for line in Path("/proc/self/status").read_text().splitlines()
        if line.startswith(field)
    )
    return int(line.split()[1]) / 1024


def peak_megabytes(function):
    """The most memory that `function` adds to this process (Linux only)."""
    ctypes.CDLL(None).malloc_trim(0)  # Pages that were freed and kept would hide its use.
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    function()
    return _status("VmHWM") - before


def run_sections(description, *functions):
    """Run those that the command line names, or else all."""
    sections = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    for name in parser.parse_args().sections:
        sections[name]()


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells), flush=True)


class Case(NamedTuple):
    family: str
    series: int
    steps: int
    states: int
    columns: int

    def __str__(self):
        return f"{self.family} {self.series:,} x {self.steps:,}, {self.states}, {self.columns}"


class Sample(NamedTuple):
    """A stationary model, its long-run covariance, and data drawn from it."""

    matrix: np.ndarray
    noise: np.ndarray
    design: np.ndarray
    observation_cov: np.ndarray
    long_run: np.ndarray
    states: np.ndarray
    y: np.ndarray


def spatial_model(size):
    """T and Q of the model in section 9 of Lange (2024)."""
    distance = np.sqrt(3) * np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / 5
    return 0.4 * np.eye(size) + 0.4 * np.eye(size, k=-1), 0.64 * (1 + distance) * np.exp(-distance)


def draw(case, seed=0):
    rng, m, p = np.random.default_rng(seed), case.states, case.columns
    if case.family == "spatial":
        (matrix, noise), design = spatial_model(m), np.eye(m)
    elif m == p == 1:
        matrix, noise, design = np.full((1, 1), 0.98), np.full((1, 1), 0.15**2), np.ones((1, 1))
    else:
        matrix = 0.9 * np.eye(m) + 0.1 * rng.normal(size=(m, m)) / np.sqrt(m)
        matrix *= 0.95 / np.abs(np.linalg.eigvals(matrix)).max()
        noise, design = 0.04 * (np.eye(m) + 0.25), rng.normal(size=(p, m)) / np.sqrt(m)
    long_run = solve_discrete_lyapunov(matrix, noise)
    long_run = (long_run + long_run.T) / 2
    state = rng.normal(size=(case.series, m)) @ np.linalg.cholesky(long_run).T
    states = rng.normal(size=(case.series, case.steps, m)) @ np.linalg.cholesky(noise).T
    for t in range(case.steps):
        state = states[:, t] = state @ matrix.T + states[:, t]
    signal = states @ design.T
    gaussian = case.family == "Gaussian"
    y = signal + rng.normal(size=signal.shape) / 2 if gaussian else rng.poisson(np.exp(signal))
    return Sample(matrix, noise, design, np.eye(p) / 4, long_run, states, y.astype(float))
