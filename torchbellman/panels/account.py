"""What was chosen for a panel and why, in words."""

import warnings

import numpy as np
import torch

from torchbellman.panels import seasons
from torchbellman.panels.candidates import Candidate, candidate_at
from torchbellman.panels.filters import Population
from torchbellman.panels.pool import Pool, regressors_of
from torchbellman.panels.screening import Screened
from torchbellman.panels.series import Kind, by_kind, cut
from torchbellman.tables.table import Table

_WHY = {
    "counts": "of small whole numbers from 0 up: negative binomial, with a log link",
    "positive": "of other numbers above 0: Gaussian, as they are or in logarithms",
    "real": "of numbers of either sign: Gaussian",
}


def _of_kind(kind: Kind, population: Population, pool: Pool, pattern: torch.Tensor) -> list[str]:
    models = [candidate_at(point, kind, bool(pool.seasons)) for point in population.points]
    weights, fields = (
        np.mean(population.weights, 0),
        dict(zip(Candidate._fields, np.array(models).T, strict=True)),
    )

    def share(name: str) -> str:
        return f"{weights @ (fields[name] > 0):.0%}"

    def usual(name: str) -> str:
        low, high = np.quantile(fields[name], [0.1, 0.9], weights=weights, method="inverted_cdf")
        return f"{low:.2g} to {high:.2g}"

    unit = "on the log scale" if kind == "counts" else "times the noise"
    lines = [
        f"Each averages {len(models)} models, by how they fit it and how they fit the panel.",
        f"The level moves by {usual('level')} a step, {unit}.",
        f"By weight, a damped trend has {share('slope')} and passing swings {share('passing')}.",
    ]
    if kind == "counts":
        lines.append(f"The concentration is {usual('concentration')}.")
        lines.append(
            f"Levels start near {np.exp(population.centre):.3g}, and {share('reversion')} "
            "of them drift to a common one."
        )
    if kind == "positive":
        lines.append(f"Logarithms have {share('is_log')} of the weight.")
    if kind != "counts":
        lines.append(
            f"Intervals are {population.width:.2f} times as wide, by how they covered before."
        )
    if pool.seasons:
        size = "none" if not pattern.any() else f"one of sd {pattern.std():.2g}"
        lines.append(f"Seasonal patterns: they share {size}; their own have {share('seasonal')}.")
    return [f"  {line}" for line in lines]


def _spikes(table: Table, found: Screened, chosen: torch.Tensor) -> str:
    places, first = chosen.nonzero().tolist(), (found.ends - chosen.shape[1]).tolist()
    named = "; ".join(table.place(row, first[row] + step) for row, step in places[:3])
    return named + (f"; and {len(places) - 3:,} more" if len(places) > 3 else "")


def warn_of_doubts(table: Table, found: Screened) -> None:
    if empty := (found.ends == 0).nonzero()[:, 0].tolist():
        warnings.warn(f"no data, and so no forecast: {table.name_series(empty)}", stacklevel=3)
    if found.is_spike[:, -1].any():
        is_last = torch.arange(found.y.shape[1]) == found.y.shape[1] - 1
        warnings.warn(
            "a last value is left out as an outlier, though it could begin a new level: "
            + _spikes(table, found, found.is_spike & is_last),
            stacklevel=3,
        )


def account_of(table: Table, pool: Pool, total: int) -> str:
    """`table` may be a sample of the `total` series."""
    part = f", of which {len(table.y):,} were read to choose" if total > len(table.y) else ""
    periods = " and ".join(f"{period:.4g}" for period, _ in pool.seasons)
    source = "from the calendar" if seasons.calendar_cycles(table) else "from the data, or as given"
    lines = [
        f"{total:,} series{part}, of up to {int(table.lengths.max()):,} steps.",
        f"Seasons of {periods} steps, {source}." if periods else "No seasons.",
    ]
    if table.lengths.max() > pool.memory:
        lines.append(f"Only the last {pool.memory:,} steps of each are used.")
    if table.inputs.keys() - {"clock_lag"}:
        lines.append("Its inputs are not used; for regressors, give `fit` a `Regression`.")
    found = pool.screen(table)
    if idle := found.is_idle.any(1).nonzero()[:, 0].tolist():
        lines.append(f"Zeros are forecast apart, by their frequency: {table.name_series(idle)}.")
    if found.is_spike.any():
        lines.append(f"Left out as outliers: {_spikes(table, found, found.is_spike)}.")
    kinds, regressors = by_kind(cut(found)), regressors_of(table, pool, 0)
    for kind, series in kinds.items():
        population = pool.populations[kind]
        lines += ["", f"{len(series.y):,} series {_WHY[kind]}."]
        lines += _of_kind(
            kind, population, pool, regressors @ regressors.new_tensor(population.pattern)
        )
    if empty := (found.ends == 0).nonzero()[:, 0].tolist():
        lines += ["", f"No data, and so no forecast: {table.name_series(empty)}."]
    return "\n".join(lines)
