"""Which approximation of the likelihood a fit takes."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.maximisation import GOOD_ENOUGH, MAX_HESSIAN, best_of, maximise
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.restarts import Explored, explore
from torchbellman.fitting.uncertainty import typical_scale
from torchbellman.inference import whole_series
from torchbellman.inference.binding import Bound
from torchbellman.inference.propagation import LEAST_POWER
from torchbellman.maths.linalg import diagonal
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.tables.table import Table

# A cheaper method is right where it is this near to the most exact one: in the log-likelihood,
# and in standard deviations of every state and every parameter.
SAME_LIKELIHOOD, SAME_ESTIMATE = 0.05, 0.03
# A generalised linear model is known by its mode, which is kept up to this many standard errors.
SAME_SHAPE = 0.3
# A maximum is false if a more exact likelihood is this much higher at a mere starting value.
_CONTRADICTED = 3.0
# Its quadrature and its sweeps leave EP's likelihood about this relative error.
_EP_PRECISION = 1e-10


class Maximum(NamedTuple):
    """Where a search ended, the rise that one more step should give, and its values' precision."""

    point: Point
    expected_rise: Tensor
    iterations: int
    eps: float
    explored: Explored | None = None


def is_regression(bound: Bound) -> bool:
    """Whether the model is a generalised linear one: regressors, and no noise in the state."""
    dynamics = bound.problem.dynamics
    has_regressors = bool(bound.model.transition.roles(dynamics.size).fixed)
    return has_regressors and isinstance(dynamics, LinearDynamics) and not dynamics.noise.any()


@torch.no_grad()
def _agree(objective: Objective, x: Tensor, cheap: str, exact: str) -> bool:
    objective.vector.write(x)
    rough = objective.roughly()
    if rough.sample is not objective.sample and not _agree(rough, x, cheap, exact):
        return False
    problems = [(objective.bind(method, objective.sample), method) for method in (cheap, exact)]
    own, other = [whole_series.attempt(*problem) for problem in problems]
    gap = (own.log_likelihood - other.log_likelihood).reshape(len(x), -1).sum(1)
    if not ((own.converged & other.converged).all() and (gap.abs() < SAME_LIKELIHOOD).all()):
        return False
    own, other = [whole_series.attempt(*problem, moments=True) for problem in problems]
    assert own.mean is not None and other.mean is not None and other.cov is not None
    near = SAME_ESTIMATE * diagonal(other.cov).clamp(min=0).sqrt() + 1e-9 * other.mean.abs()
    return bool(((own.mean - other.mean).abs() <= near).all())


def _precision(objective: Objective, eps: float) -> float:
    return max(eps, _EP_PRECISION) if objective.method == "ep" else eps


def _maximise_from(objective: Objective, x: Tensor, eps: float, limit: int, bar: Any) -> Maximum:
    eps = _precision(objective, eps)
    if objective.vector.free().any():
        return Maximum(*maximise(objective, x, eps, limit, bar), eps)
    return Maximum(Point(x, objective.value(x), torch.zeros_like(x)), x.new_zeros(len(x)), 0, eps)


def _is_at_maximum(objective: Objective, maximum: Maximum, exact: str, tolerance: float) -> bool:
    """Whether the `exact` likelihood has its maximum within `tolerance` standard errors of here."""
    cheap, free = objective.method, objective.vector.free()
    if not free.any():
        return True
    if free.sum() > MAX_HESSIAN:
        return False
    scale, objective.method = (
        typical_scale(objective, maximum.point, maximum.eps),
        exact,
    )
    value, gradient = objective(maximum.point.x)
    objective.method = cheap
    return bool(value.isfinite().all() and ((gradient * scale).abs() < tolerance).all())


def _may_mislead(bound: Bound) -> bool:
    """Whether the filter's likelihood is a built-in family's, for which there are better ones."""
    is_built_in = isinstance(bound.problem.likelihood, SignalLikelihood)
    return is_built_in and whole_series.methods_for(bound) != ["bellman"]


def warn_if_contradicted(
    objective: Objective, maximum: Maximum, tried: list[Tensor], table: Table
) -> None:
    """For the filter's likelihood when it was asked for by name: it can peak at an absurd place."""
    with torch.no_grad():
        bound = objective.bind("bellman")
    if not (_may_mislead(bound) and bound.y.is_cpu and maximum.point.x.numel()):
        return
    # Laplace's is the cheaper judge, but is worse than the filter's under heavy tails.
    objective.method = (
        "laplace"
        if getattr(bound.problem.likelihood, "concave", True)
        else whole_series.methods_for(bound)[-1]
    )
    best, here = best_of(objective, tried)[1], objective.value(maximum.point.x)
    objective.method = "bellman"
    lost = (here.isfinite() & (here > best + _CONTRADICTED)).nonzero()[:, 0].tolist()
    if lost:
        where = f" for {table.name_series(lost)}" if len(here) > 1 else ""
        warnings.warn(
            f'the maximum of method="bellman" is a false one{where}: a more exact likelihood is '
            f'higher by {float((here - best)[lost].max()):.1f} elsewhere; use method="auto"',
            RuntimeWarning,
            stacklevel=4,
        )


def choose_and_maximise(
    objective: Objective, tried: list[Tensor], restarts: int | None, limit: int, bar: Any
) -> Maximum:
    """Maximise from the best of `tried`, and from `restarts` other points.

    If the objective's method is "auto", this settles it.
    """
    with torch.no_grad():
        bound = objective.bind("bellman")
    own = getattr(bound.problem.likelihood, "eps", 0.0)
    eps = max(own, torch.finfo(bound.dtype).eps)
    methods = whole_series.methods_for(bound) if objective.method == "auto" else [objective.method]
    if len(methods) > 1 and bound.model.start == "diffuse":
        methods.remove("bellman")
    if restarts is None and methods == ["bellman"] and _may_mislead(bound):
        restarts = 0  # They would find its false maxima.

    rough = objective.roughly()
    x = _judge_and_start(rough, methods, tried)
    explored = explore(rough, [x, *tried[:0:-1]], restarts, _precision(rough, eps), limit, bar)
    objective.method, x = rough.method, explored.x
    if rough is not objective and objective.vector.free().any():
        x = _maximise_from(rough, x, 1e-3, limit, bar).point.x
        x = _judge_and_start(objective, methods, [x])
    cheaper = methods[: methods.index(objective.method)]
    maximum = _by_cheapest(objective, bound, cheaper, x, eps, limit - explored.iterations, bar)
    return maximum._replace(iterations=maximum.iterations + explored.iterations, explored=explored)


def _judge_and_start(objective: Objective, methods: list[str], tried: list[Tensor]) -> Tensor:
    """Give the objective the most exact method that has an answer for every series."""
    starts = {}
    for objective.method in reversed(methods):
        starts[objective.method] = best_of(objective, tried)
        if starts[objective.method][1].isfinite().all():
            break
    objective.method = max(starts, key=lambda method: int(starts[method][1].isfinite().sum()))
    x, value = starts[objective.method]
    if value.isinf().all():
        raise ValueError(
            "the filter fails at every starting value, so there is nothing to maximise; "
            "call the layer on the data to see the series and step"
        )
    return x


def _by_cheapest(
    objective: Objective,
    bound: Bound,
    methods: list[str],
    x: Tensor,
    eps: float,
    limit: int,
    bar: Any,
) -> Maximum:
    """By the first of `methods` that agrees with the objective's own, or else by that."""
    exact = objective.method
    regression, spent, cheaper = is_regression(bound), 0, []
    for cheap in reversed(methods):
        if not ((cheap == "laplace") if regression else _agree(objective, x, cheap, exact)):
            break
        cheaper.append(cheap)
    for cheap in reversed(cheaper):
        objective.method = cheap
        maximum = _maximise_from(objective, x, eps, limit, bar)
        if (
            (maximum.expected_rise < GOOD_ENOUGH).all()
            and (regression or _agree(objective, maximum.point.x, cheap, exact))
            and _is_at_maximum(
                objective, maximum, exact, SAME_SHAPE if regression else SAME_ESTIMATE
            )
        ):
            return maximum._replace(iterations=maximum.iterations + spent)
        objective.method, spent = exact, spent + maximum.iterations
        x = best_of(objective, [x, maximum.point.x])[0]
    maximum = _maximise_from(objective, x, eps, limit - spent, bar)
    # Where EP falls back on a lower power its likelihood jumps, and a search can end there.
    may_soften = exact == "ep" and bound.model.allows("ep_power")
    while may_soften and not getattr(bound.problem.likelihood, "concave", True):
        stuck, spent = ~(maximum.expected_rise < GOOD_ENOUGH), spent + maximum.iterations
        if not stuck.any() or spent >= limit or objective.power.min() / 2 < LEAST_POWER:
            return maximum._replace(iterations=spent)
        objective.soften(stuck)
        maximum = _maximise_from(objective, maximum.point.x, eps, limit - spent, bar)
    return maximum._replace(iterations=maximum.iterations + spent)
