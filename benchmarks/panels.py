"""`auto_fit` with its defaults on ten public panels, beside statsforecast's forecasters.

The folder holds `car_parts.csv` and `hospital.csv`, with a column of months and one for each
series, and the others as `panels/NAME.parquet` with the columns `unique_id`, `ds`, `y` and any
regressors. The manual's page on panels says where they come from. Each series is cut from its own
end, and each window is fitted anew. Every contender has its own process with one thread.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DECILES = np.arange(1, 10) / 10


class Task(NamedTuple):
    """`season` is the peers', and a loss that `is_scaled` is relative to a series' mean change."""

    horizon: int
    windows: int = 1
    season: int = 1
    is_scaled: bool = False


TASKS = {
    "car_parts": Task(12, season=12),
    "hospital": Task(12, season=12),
    "m3_yearly": Task(6),
    "m3_quarterly": Task(8, season=4),
    "tourism_quarterly": Task(8, season=4),
    "covid_deaths": Task(30, season=7),
    "pasta": Task(28, 10, season=7),
    "ili": Task(13, 10, is_scaled=True),
    "pedestrians": Task(48, 7, season=168),
    "orange_juice": Task(8),
}


def read(folder, name):
    """With a row for every period between a series' first and last."""
    if (wide := folder / f"{name}.csv").exists():
        frame = pd.read_csv(wide, index_col=0, parse_dates=True).rename_axis("ds")
        return frame.reset_index().melt("ds", var_name="unique_id", value_name="y")
    rows = pd.read_parquet(folder / "panels" / f"{name}.parquet")
    times, parts = pd.Index(sorted(rows["ds"].unique()), name="ds"), []
    for key, own in rows.set_index("ds").groupby("unique_id", observed=True):
        own = own.reindex(times[(own.index.min() <= times) & (times <= own.index.max())])
        parts.append(own.ffill().assign(y=own["y"], unique_id=key).reset_index())
    return pd.concat(parts, ignore_index=True)


def windows_of(rows, task, earlier):
    """The past and the next rows of the series that have both."""
    left = rows.groupby("unique_id").cumcount(ascending=False)
    for back in range(earlier + task.windows, earlier, -1):
        past = rows[left >= back * task.horizon]
        is_next = (left // task.horizon == back - 1) & rows["unique_id"].isin(
            past.dropna(subset="y")["unique_id"]
        )
        yield past[past["unique_id"].isin(rows["unique_id"][is_next])], rows[is_next]


def ours(past, future, task, with_inputs):
    """The deciles, and whether the 80% and 90% intervals cover, with ties broken at random."""
    import torch

    import torchbellman as tb
    from torchbellman.panels import mixture, scores

    inputs = [name for name in past if name not in ("unique_id", "ds", "y") and with_inputs]
    forecaster = tb.auto_fit(past, horizon=task.horizon, inputs=inputs, progress=False)
    assert forecaster._data.series == list(past["unique_id"].unique())
    law = forecaster.forecast(future=future if inputs else None).mixture
    y = torch.tensor(future["y"].to_numpy(float)).reshape(-1, task.horizon, 1)
    ranks = mixture.chances_of(law, y)[:2]
    covered = [scores.covered(*ranks, level)[~y.isnan()].mean().item() for level in (0.8, 0.9)]
    return mixture.quantiles_of(law, scores.DECILES).numpy(), covered


def peer(past, task, name):
    from statsforecast import models

    found, levels = [], [20, 40, 60, 80]
    keys = [f"lo-{k}" for k in levels[::-1]] + ["mean"] + [f"hi-{k}" for k in levels]
    for _, own in past.groupby("unique_id", sort=False):
        y = own["y"].ffill().dropna().to_numpy(float)
        season = task.season if len(y) > 2 * task.season else 1
        model = models.MSTL([24, season]) if name == "MSTL" else getattr(models, name)(season)
        try:
            ahead = model.forecast(y, task.horizon, level=levels)
        except Exception:  # Such as on a series that is too short for it.
            ahead = dict.fromkeys(keys, np.full(task.horizon, y[-1]))
        found.append(np.stack([ahead[key] for key in keys], 1))
    return np.nan_to_num(found), [np.nan] * 2


def score(quantiles, past, future, task):
    y = future["y"].to_numpy(float).reshape(-1, task.horizon)
    errors = y[..., None] - quantiles
    losses = 2 * np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(-1)
    if not task.is_scaled:
        return np.nansum(losses) / np.nansum(np.abs(y))
    changes = (
        past.groupby("unique_id", sort=False)["y"]
        .agg(lambda own: own.diff().abs().mean())
        .to_numpy()
    )
    return np.nanmean(np.nanmean(losses, 1) / np.where(changes > 0, changes, np.nan))


def contend(folder, name, contender, earlier):
    """Prints the means over the windows: of the score, the coverages and the CPU seconds."""
    warnings.simplefilter("ignore")
    rows, task, found = read(folder, name), TASKS[name], []
    # In the order of a `Table`, which ignores case.
    rows = rows.sort_values("unique_id", key=lambda names: names.str.casefold(), kind="stable")
    for past, future in windows_of(rows, task, earlier):
        began = time.process_time()
        if contender.startswith("auto_fit"):
            quantiles, covered = ours(past, future, task, contender != "auto_fit")
        else:
            quantiles, covered = peer(past, task, contender)
        seconds = time.process_time() - began
        found.append([score(quantiles, past, future, task), *covered, seconds])
    print(json.dumps(np.nanmean(found, 0).tolist()))


def measured(python, *arguments):
    """What `contend` prints, and the peak memory in GB."""
    command = [python, "-m", "benchmarks.panels", *map(str, arguments)]
    single = os.environ | {"OMP_NUM_THREADS": "1"}
    process = subprocess.Popen(command, env=single, stdout=subprocess.PIPE)
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return *json.loads(printed), usage.ru_maxrss / 2**20


def contenders_on(name):
    found = ["auto_fit"] + ["auto_fit with inputs"] * (name in ("pasta", "orange_juice"))
    return (
        found
        + ["SeasonalNaive"]
        + (["MSTL"] if name == "pedestrians" else ["AutoETS", "AutoTheta"])
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path)
    add("--panels", nargs="+", choices=TASKS, default=list(TASKS))
    add("--only", nargs="+", help="some of the contenders")
    add("--earlier", type=int, default=0, help="how many windows to drop from the end first")
    add("--peers", default=sys.executable, help="a Python with statsforecast")
    add("--contend", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contend:
        return contend(options.folder, *options.panels, options.contend, options.earlier)
    from benchmarks.common import print_header, print_row

    print_header("Panel", "Forecaster", "Score", "80% and 90% cover", "CPU seconds a window", "GB")
    for name in options.panels:
        for own in [own for own in contenders_on(name) if own in (options.only or [own])]:
            python = sys.executable if own.startswith("auto_fit") else options.peers
            how = "--panels", name, "--contend", own, "--earlier", options.earlier
            value, *covered, seconds, memory = measured(python, options.folder, *how)
            shares = ", ".join(f"{100 * share:.1f}" for share in covered if not np.isnan(share))
            print_row(name, own, f"{value:.4g}", shares, f"{seconds:.0f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
