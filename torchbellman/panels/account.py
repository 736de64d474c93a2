"""What was chosen for a panel and why, in words."""

import numpy as np
import torch

from torchbellman.panels import seasons
from torchbellman.panels.candidates import Candidate, candidate_at
from torchbellman.panels.filters import Population
from torchbellman.panels.pool import Pool, regressors_of
from torchbellman.panels.series import Kind, by_kind, cut
from torchbellman.tables.table import Table

_WHY = {
    "counts": "are small whole numbers from 0 up, so they are negative binomial with a log link",
    "positive": "are all above 0, so they are Gaussian as they are or in logarithms",
    "real": "are neither small counts nor all above 0, so they are Gaussian",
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
    kinds, regressors = by_kind(cut(table, pool.memory)), regressors_of(table, pool, 0)
    for kind, series in kinds.items():
        population = pool.populations[kind]
        lines += ["", f"{len(series.y):,} series {_WHY[kind]}."]
        lines += _of_kind(
            kind, population, pool, regressors @ regressors.new_tensor(population.pattern)
        )
    if empty := table.y.isnan().flatten(1).all(1).nonzero()[:, 0].tolist():
        lines += ["", f"No data, and so no forecast: {table.name_series(empty)}."]
    return "\n".join(lines)
