"""From a block of series to its forecast: the mixture over its candidates, or paths from that."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Chi2

from torchbellman.inference.forecasting import draw_states
from torchbellman.maths.timeline import count_to_end
from torchbellman.panels.candidates import Candidate, candidate_at
from torchbellman.panels.filters import Block, outcome_of, signals_ahead, variance_factor
from torchbellman.panels.learning import TRUST, spread_over
from torchbellman.panels.mixture import PARTS, Mixture, as_the_data, law_of_counts, linked
from torchbellman.panels.screening import is_whole
from torchbellman.panels.series import size_of
from torchbellman.panels.terms import SHORT


def candidates_of(block: Block) -> list[Candidate]:
    return [candidate_at(point, block.kind, block.periods) for point in block.population.points]


def _widths(block: Block, steps: int) -> Tensor:
    known = block.series.y.new_tensor(block.population.widths)
    return known[torch.arange(steps).clamp(max=len(known) - 1)]


def shares_of(block: Block, log_likelihoods: list[Tensor]) -> Tensor:
    """The weight of each candidate in each series."""
    y, population = block.series.y, block.population
    bands = torch.bucketize(size_of(y), y.new_tensor(population.edges))
    values = torch.stack(log_likelihoods, 1).nan_to_num(neginf=-1e300)
    return (y.new_tensor(population.weights).log()[bands] + TRUST[block.kind] * values).softmax(1)


def _knees(block: Block, steps: int) -> Tensor:
    """The largest of the last values, given the effects of each step ahead instead of its own."""
    series, effect = block.series, block.effects.get(True)
    if effect is None:
        return series.y.new_ones(len(series.y), steps)
    plain = series.y / effect.offset[:, : series.y.shape[1]].exp()
    later = count_to_end(~plain.isnan())
    recent = plain.masked_fill(later > max(block.horizon, SHORT), 0.0).nan_to_num().amax(1, True)
    ahead = effect.offset.gather(1, series.lengths[:, None] + torch.arange(steps))
    return (recent * ahead.exp()).clamp(min=float(block.kind == "counts"))


def mixture_of(block: Block) -> Mixture:
    candidates, y, is_count = candidates_of(block), block.series.y, block.kind == "counts"
    values, columns = [], []
    for candidate in candidates:
        outcome = outcome_of(candidate, block)
        mean, variance = signals_ahead(candidate, block, outcome)
        shape = torch.full_like(outcome.df, candidate.concentration) if is_count else outcome.df
        values.append(outcome.log_likelihood)
        columns.append((mean, variance.sqrt(), shape[:, None]))
    chosen = spread_over(shares_of(block, values), PARTS)[:, None]
    centre, scale, shape = [
        torch.stack(part, -1).take_along_dim(chosen, -1) for part in zip(*columns, strict=True)
    ]
    steps = centre.shape[1]
    return Mixture(
        centre,
        scale * _widths(block, steps)[:, None],
        shape,
        is_log=torch.tensor([candidate.is_log for candidate in candidates])[chosen],
        chosen=chosen,
        is_count=torch.full((len(y), 1, 1), is_count),
        is_whole=is_whole(y)[:, None, None],
        least=torch.where((y < 0).any(1), -math.inf, 0.0).double()[:, None, None],
        knee=_knees(block, steps)[..., None],
        base=y.new_zeros(len(y), 1, 1),
        idle=y.new_zeros(len(y), steps, 1),
    )


def _signals(candidate: Candidate, block: Block, rows: Tensor, draws: int) -> Tensor:
    """(draws, rows, steps), of y or its logarithm; for counts, without their own noise."""
    outcome, doubt = outcome_of(candidate, block), block.effects[candidate.is_log].doubt[rows]
    centre, steps = signals_ahead(candidate, block, outcome)[0][rows], doubt.shape[1]
    # The centre has the states' mean and any intercept, so only the moves about it are drawn.
    dynamics = replace(outcome.dynamics, intercept=0 * outcome.dynamics.intercept)
    start = centre.new_zeros(draws, len(rows), 1, dynamics.size)
    moves = draw_states(dynamics, start, outcome.cov[rows, None], steps) @ outcome.design
    of_effects = doubt.sqrt() * torch.randn_like(moves[..., :1])
    if block.kind == "counts":
        return centre + moves + of_effects
    df, sd = outcome.df[rows, None], (outcome.unit * outcome.variance.sqrt())[rows, None]
    sd = sd * variance_factor(candidate, block.series.y[rows], centre).sqrt()
    moves = sd * (moves + torch.randn_like(moves)) + of_effects
    return centre + _widths(block, steps) * moves * (df / Chi2(df).sample((draws,))).sqrt()


def paths_of(block: Block, mixture: Mixture, draws: int) -> Tensor:
    """(draws, series, steps)."""
    (count, steps, _), each = mixture.centre.shape, math.ceil(draws / PARTS)
    paths = torch.empty(each, PARTS, count, steps, dtype=torch.float64)
    for place, candidate in enumerate(candidates_of(block)):
        rows, parts = (mixture.chosen[:, 0] == place).nonzero().T
        if len(rows):
            distinct, places = rows.unique(return_inverse=True)
            values = _signals(candidate, block.take(distinct), places, each)
            knee = mixture.knee[rows, :, 0]
            if block.kind == "counts":
                values = law_of_counts(
                    values, values.new_tensor(candidate.concentration), knee
                ).sample()
            elif candidate.is_log:
                values = linked(values, knee)
            paths[:, parts, rows] = values
    # Each series takes its parts in an order of its own, or they would move together.
    order = torch.rand(each * PARTS, count, 1).argsort(0)[:draws]
    paths = paths.flatten(0, 1).take_along_dim(order, 0)
    if mixture.idle.any():
        paths = paths * (torch.rand_like(paths) >= mixture.idle[..., 0])
    return as_the_data(mixture, paths[..., None])[..., 0]
