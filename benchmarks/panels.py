"""`auto_fit` on the car parts and hospital panels, as in the GIFT-Eval benchmark, beside AutoETS.

The data are `carparts` and `hospital` in the R package expsmooth (Hyndman, Koehler, Ord and Snyder,
2008). Save each as a CSV file with a column of months, such as 1998-01, and a column for each
series. The last 12 months are forecast from all before. Every contender has its own process with
one thread, and its time includes its imports.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import print_header, print_row

HORIZON, DECILES = 12, np.arange(1, 10) / 10
OURS = """
import sys, numpy as np, torch, torchbellman as tb
from torchbellman.panels import mixture, scores
ahead = tb.auto_fit(sys.argv[1], horizon=12).forecast()
np.save(sys.argv[2], mixture.quantiles_of(ahead.mixture, scores.DECILES))
torch.save(tuple(ahead.mixture), sys.argv[2] + ".pt")
"""
AUTO_ETS = """
import sys, warnings, numpy as np, pandas as pd
from statsforecast.models import AutoETS
warnings.simplefilter("ignore")
found = []
for _, y in pd.read_csv(sys.argv[1], index_col=0).items():
    own = AutoETS(season_length=12).forecast(y.dropna().to_numpy(float), 12, level=[20, 40, 60, 80])
    keys = [f"lo-{k}" for k in (80, 60, 40, 20)] + ["mean"] + [f"hi-{k}" for k in (20, 40, 60, 80)]
    found.append(np.stack([own[key] for key in keys], 1))
np.save(sys.argv[2], found)
"""


def measured(*command):
    """Its CPU seconds and its peak memory in GB."""
    process = subprocess.Popen(
        command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[:2]} failed")
    return f"{usage.ru_utime + usage.ru_stime:.0f}", f"{usage.ru_maxrss / 2**20:.2f}"


def score(quantiles, y):
    errors = y[..., None] - quantiles
    losses = np.maximum(DECILES * errors, (DECILES - 1) * errors)
    return f"{2 * np.nansum(losses) / len(DECILES) / np.nansum(np.abs(y)):.4f}"


def coverage(path, y):
    import torch

    from torchbellman.panels import mixture, scores

    y = torch.tensor(y)[..., None]
    less, at_most, _ = mixture.chances_of(mixture.Mixture(*torch.load(path)), y)
    shares = [scores.covered(less, at_most, level)[~y.isnan()].mean() for level in (0.8, 0.9)]
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def compare(path, folder, options):
    wide = pd.read_csv(path, index_col=0)
    wide = wide.iloc[: len(wide) - options.earlier]
    past, out, y = folder / "past.csv", folder / "out.npy", wide.iloc[-HORIZON:].to_numpy(float).T
    wide.iloc[:-HORIZON].iloc[:, :30].to_csv(past)
    measured(sys.executable, "-c", OURS, past, out)  # Warms the cache.
    wide.iloc[:-HORIZON].to_csv(past)
    cost = measured(sys.executable, "-c", OURS, past, out)
    print_row(path.stem, "`auto_fit`", score(np.load(out), y), coverage(f"{out}.pt", y), *cost)
    if options.peer != "none":
        cost = measured(options.peer, "-c", AUTO_ETS, past, out)
        print_row(path.stem, "AutoETS", score(np.load(out), y), "", *cost)
    if options.copies > 1:
        copies = [wide.iloc[:-HORIZON].add_suffix(f"_{k}") for k in range(options.copies)]
        pd.concat(copies, axis=1).to_csv(past)
        cost = measured(sys.executable, "-c", OURS, past, out)
        print_row(path.stem, f"`auto_fit`, {options.copies} times the series", "", "", *cost)
    if options.analyse:
        model = ["--columns-as-series", "--family", "negative-binomial", "--out", folder]
        command = sys.executable, "-m", "torchbellman", "analyse", path, *model
        print_row(path.stem, "`analyse`", "", "", *[measured(*command) for _ in range(2)][1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--earlier", type=int, default=0, help="months to drop from the end first")
    parser.add_argument(
        "--peer", default=sys.executable, help="a Python with statsforecast, or none"
    )
    parser.add_argument(
        "--copies", type=int, default=1, help="also time this many times the series"
    )
    parser.add_argument("--analyse", action="store_true", help="also time `torchbellman analyse`")
    options = parser.parse_args()
    print_header("Panel", "Forecaster", "Score", "Coverage of 80% and 90%", "CPU seconds", "GB")
    for path in options.tables:
        with tempfile.TemporaryDirectory() as folder:
            compare(path, Path(folder), options)


if __name__ == "__main__":
    main()
