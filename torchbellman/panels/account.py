"""What was chosen for a panel and why, in words."""

import numpy as np

from torchbellman.fitting.account import adjustments_frame, describe
from torchbellman.panels import seasons
from torchbellman.panels.candidates import Candidate, candidate_at
from torchbellman.panels.effects import calendar_columns, effect_on
from torchbellman.panels.pool import Panel
from torchbellman.panels.rules import adjustments_of
from torchbellman.panels.series import Kind
from torchbellman.panels.sources import input_names

_WHY = {
    "counts": "of small whole numbers from 0 up: negative binomial, with a log link",
    "positive": "of other numbers above 0: Gaussian, as they are or in logarithms",
    "real": "of numbers of either sign: Gaussian",
}


def _of_effects(kind: Kind, panel: Panel) -> list[str]:
    effects, names = panel.pool.populations[kind].effects, input_names(panel.table)
    lines = []
    if effects.shared:
        pattern = calendar_columns(panel.regressors.groups, effects.shared)[:, -1]
        lines.append(f"They share a pattern in the calendar, of sd {pattern.std():.2g}.")
    if names:
        effect = effect_on(kind, panel.kinds[kind], panel.regressors, effects, kind != "real", 0)
        slopes = effect.inputs.numpy()
        for name, (low, middle, high) in zip(
            names, np.quantile(slopes, [0.1, 0.5, 0.9], 0).T, strict=True
        ):
            scale = "y" if kind == "real" else "log y"
            spread = f", or from {low:.3g} to {high:.3g} by series" if len(slopes) > 1 else ""
            lines.append(f"One more of {name!r} adds {middle:.3g} to {scale}{spread}.")
    return lines


def _of_kind(kind: Kind, panel: Panel) -> list[str]:
    population, periods = panel.pool.populations[kind], panel.pool.terms.periods
    models = [candidate_at(point, kind, periods) for point in population.points]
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
    if population.growth:
        lines.append(f"The panel's growth of {population.growth:.2%} a step has {share('drift')}.")
    if periods:
        lines.append(f"Seasonal patterns that change have {share('seasonal')}.")
    return [f"  {line}" for line in lines + _of_effects(kind, panel)]


def account_of(panel: Panel, total: int) -> str:
    """`panel` may be a sample of the `total` series."""
    table, terms = panel.table, panel.pool.terms
    part = f", of which {len(table.y):,} were read to choose" if total > len(table.y) else ""
    periods = " and ".join(f"{period:.4g}" for period in terms.periods)
    source = "from the calendar" if seasons.calendar_cycles(table) else "from the data, or as given"
    lines = [
        f"{total:,} series{part}, of up to {int(table.lengths.max()):,} steps.",
        f"Seasons of {periods} steps, {source}." if periods else "No seasons.",
    ]
    if terms.holidays:
        place = "-".join(filter(None, map(terms.holidays.get, ("country", "subdivision"))))
        lines.append(f"Holidays of {place}.")
    for kind, series in panel.kinds.items():
        lines += ["", f"{len(series.y):,} series {_WHY[kind]}.", *_of_kind(kind, panel)]
    if empty := (panel.screened.ends == 0).nonzero()[:, 0].tolist():
        lines += ["", f"No data, and so no forecast: {table.name_series(empty)}."]
    lines += ["", "Adjustments:", describe(adjustments_frame(table, adjustments_of(panel)))]
    return "\n".join(lines)
