"""Jumps in a state, which Gaussian noise can explain only by being too large everywhere else."""

import warnings

import torch
from torch.nn.functional import avg_pool1d, max_pool1d

from torchbellman.engines.problem import Path
from torchbellman.inference.binding import Bound
from torchbellman.maths.linalg import diagonal, matvec
from torchbellman.maths.timeline import after_first_to_last
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.tables.table import Table

# A step is a jump if its smoothed disturbance exceeds this many standard deviations of the noise.
# So is a run of steps whose sum does, since zeros leave a jump's time uncertain.
_JUMP, _RUN = 3.0, 5
# They matter if they make up more than this share of the squared disturbances.
_MOST = 0.5


@torch.no_grad()
def warn_of_jumps(table: Table, bound: Bound, path: Path) -> None:
    """After a fit. Series that share their parameters are judged together."""
    model, dynamics, mean = bound.model, bound.problem.dynamics, path.mean
    is_learned = any(parameter.requires_grad for parameter in model.transition.parameters())
    if (
        mean is None
        or mean.shape[1] < 2
        or not (is_learned and isinstance(dynamics, LinearDynamics))
    ):
        return
    expected = matvec(dynamics.matrix, mean.roll(1, 1)) + dynamics.intercept
    variance, seen = diagonal(dynamics.noise), (~bound.y.isnan()).any(-1, keepdim=True)
    is_inside = after_first_to_last(seen)
    # Below this a disturbance is only the rounding of the state.
    is_noisy = variance.sqrt() > 1e-7 * mean.abs().amax((1, 2), keepdim=True)
    sizes = ((mean - expected) / variance.sqrt()).where(is_inside & is_noisy, 0.0)
    squares, runs = sizes.square(), avg_pool1d(sizes.mT, _RUN, 1, _RUN // 2) * _RUN**0.5
    is_in_a_run = max_pool1d(runs.abs(), _RUN, 1, _RUN // 2).mT > _JUMP
    jumps = squares * (is_in_a_run | (sizes.abs() > _JUMP))
    axes = (1,) if len(dynamics.noise) > 1 else (0, 1)
    matter = jumps.sum(axes, keepdim=True) > _MOST * squares.sum(axes, keepdim=True)
    jumps = (jumps * matter)[..., : mean.shape[-1] - model.extra_states]
    flagged = jumps.flatten(1).any(1).nonzero()[:, 0].tolist()
    if flagged:
        series, step, state = map(int, torch.unravel_index(jumps.argmax(), jumps.shape))
        name = model.transition.state_names(jumps.shape[-1])[state]
        where = f" in {table.name_series(flagged)}" if len(flagged) > 1 else ""
        warnings.warn(
            f"a few jumps make up most of the noise of {name}{where}, the largest at "
            f"{table.place(series, step)}; so the forecasts' intervals are likely too wide. Mark a "
            "launch or a break with an Intervention, give outliers a family with heavier tails, or "
            "use auto_fit",
            RuntimeWarning,
            stacklevel=6,
        )
