"""The functions under the layer, on plain tensors. All are differentiable.

`predict`, `update` and `stationary_moments` take any leading axes. `bellman_filter` and
`bellman_smoother` take a whole model, whose tensors are each either one value, such as (states,
states) for `matrix`, or have (batch, time) before that, where batch or time may be 1.
"""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths import stationary
from torchbellman.maths.linalg import matvec, sandwich
from torchbellman.models.families.custom import CustomObservation
from torchbellman.models.families.family import Family
from torchbellman.models.families.observation import Observation
from torchbellman.models.quantities.sources import Input
from torchbellman.models.transitions.initial import InitialState
from torchbellman.models.transitions.linear import LinearTransition
from torchbellman.results import FilterResult, FilterState, SmootherResult

__all__ = ["bellman_filter", "bellman_smoother", "predict", "stationary_moments", "update"]

Density = Callable[[Tensor], Distribution]


def predict(
    mean: Tensor, cov: Tensor, matrix: Tensor, noise: Tensor, intercept: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """c + T x and T P T' + R Q R', where `noise` is R Q R'."""
    moved = matvec(matrix, mean)
    return moved if intercept is None else moved + intercept, sandwich(matrix, cov) + noise


def stationary_moments(
    matrix: Tensor, noise: Tensor, intercept: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and covariance that `predict` leaves unchanged."""
    if not stationary.is_stationary(matrix).all():
        raise ValueError("matrix: expected all eigenvalues inside the unit circle")
    intercept = matrix.new_zeros(matrix.shape[:-1]) if intercept is None else intercept
    mean, cov = stationary.stationary_moments(*_same_rank(matrix, intercept[..., None], noise))
    return mean, cov


def _same_rank(matrix: Tensor, intercept: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    matrix, intercept, noise = torch.broadcast_tensors(matrix, intercept, noise)
    return matrix, intercept[..., 0], noise


def update(
    mean: Tensor, cov: Tensor, y: Tensor, observation: Observation | Density, **options: Any
) -> FilterResult:
    """One update of predicted moments, (batch, states) and (batch, states, states), by y.

    `observation` is an observation model or a density, and `options` are the layer's.
    """
    still = torch.eye(mean.shape[-1], dtype=mean.dtype)
    observation = (
        observation if isinstance(observation, Observation) else CustomObservation(observation)
    )
    layer = BellmanFilterLayer(
        LinearTransition(still, 0.0, fixed=True).to(mean.device), observation, **options
    )
    return layer.step(y, state=FilterState(mean, cov))


_AXES = {"matrix": 2, "noise": 2, "cov": 2, "design": 2, "initial_cov": 2, "trials": 0}


def _assemble(
    family: type[Family] | Density, tensors: dict[str, Tensor | None], options: dict[str, Any]
) -> tuple[BellmanFilterLayer, dict[str, Tensor]]:
    inputs = {}
    for name, value in tensors.items():
        if value is not None:
            axes = _AXES.get(name, 1)
            if name.startswith("initial_") and value.ndim == axes + 1:
                value = value[:, None]
            inputs[name] = value[None, None] if value.ndim <= axes else value
    named: dict[str, Any] = {name: Input(name) for name in inputs}
    transition = LinearTransition(
        named.pop("matrix"), named.pop("noise"), intercept=named.pop("intercept", None)
    )
    initial = InitialState(named.pop("initial_mean"), named.pop("initial_cov"))
    if isinstance(family, type) and issubclass(family, Family):
        observation: Observation = family(
            named.pop("design", None), intercept=named.pop("offset", None), **named
        )
    elif named:
        raise ValueError(f"{sorted(named)}: expected these only with a built-in family")
    else:
        observation = CustomObservation(cast(Density, family))
    return BellmanFilterLayer(transition, observation, initial, **options), inputs


def bellman_filter(
    y: Tensor,
    family: type[Family] | Density,
    *,
    matrix: Tensor,
    noise: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    intercept: Tensor | None = None,
    design: Tensor | None = None,
    offset: Tensor | None = None,
    shapes: dict[str, Tensor] | None = None,
    lengths: Tensor | None = None,
    **options: Any,
) -> FilterResult:
    """Filter y under x_t = `intercept` + `matrix` x_{t-1} + N(0, `noise`).

    Args:
        y: As for the layer.
        family: A family's class, such as `Poisson`, or a function from states to a distribution.
        matrix: T.
        noise: R Q R'.
        initial_mean: x_{0|0}, (states,) or (batch, states).
        initial_cov: P_{0|0}, (states, states) or (batch, states, states).
        intercept: c.
        design: The family's design.
        offset: The family's intercept.
        shapes: The family's other quantities by name, such as `cov` for `Gaussian`.
        lengths: As for the layer.
        options: The layer's `information`, `estimate`, `solver`, `engine` and `on_failure`.

    Example:
        >>> one = torch.ones(1, 1)
        >>> model = dict(matrix=one, noise=0.1 * one, initial_mean=one[0], initial_cov=one)
        >>> tb.functional.bellman_filter(torch.tensor([3, 1]), tb.Poisson, **model).mean.shape
        torch.Size([2, 1])
    """
    tensors = {
        "matrix": matrix,
        "noise": noise,
        "intercept": intercept,
        "design": design,
        "offset": offset,
    }
    tensors |= {"initial_mean": initial_mean, "initial_cov": initial_cov, **(shapes or {})}
    layer, inputs = _assemble(family, tensors, options)
    return layer(y, inputs, lengths=lengths)


def bellman_smoother(
    y: Tensor,
    family: type[Family] | Density,
    *,
    shapes: dict[str, Tensor] | None = None,
    lengths: Tensor | None = None,
    **model: Any,
) -> SmootherResult:
    """Filter and smooth. The arguments are those of `bellman_filter`."""
    names = ("matrix", "noise", "initial_mean", "initial_cov")
    if absent := [name for name in names if name not in model]:
        raise TypeError(f"bellman_smoother() is missing the keyword arguments {absent}")
    tensors = {name: model.pop(name, None) for name in (*names, "intercept", "design", "offset")}
    layer, inputs = _assemble(family, tensors | (shapes or {}), model)
    return layer.smooth(y, inputs, lengths=lengths)
