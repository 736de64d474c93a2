"""One signal's density times a Gaussian, and the Gaussian evidence with the same two moments.

The integrals are trapezoid sums in t, where the signal is its mode plus a multiple of sinh(t).
Gauss-Hermite nodes would miss the wall that a zero count puts into a vague prediction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.mode_search import search
from torchbellman.engines.problem import DEPTH, HALVINGS, NODES, WEAK
from torchbellman.engines.solvers import Newton
from torchbellman.maths.evidence import Projection
from torchbellman.maths.tracing import known_true, replaceable
from torchbellman.models.bound.observation import Signal


class Tilted(NamedTuple):
    """The evidence is exp(`slope` x - `precision` x^2 / 2), with x the distance from `centre`.

    `centre` is the product's mean, and `log_mass` its log integral. All are (batch, time, 1).
    """

    centre: Tensor
    slope: Tensor
    precision: Tensor
    log_mass: Tensor


# Of the number of a node: its width, the log density there, and the values to be averaged.
AtNode = Callable[[Tensor], tuple[Tensor, Tensor, list[Tensor]]]


@replaceable
def integrate(at_node: AtNode, peak: Tensor, is_highest: bool) -> tuple[Tensor, list[Tensor]]:
    """The log mass and the means. `peak` is the log density at a mode, maybe the highest."""
    numbers = torch.arange(NODES, dtype=peak.dtype, device=peak.device)
    widths, heights, values = at_node(numbers[:, None, None, None])
    top = peak if is_highest else heights.detach().amax(0)
    weights = widths * (heights - top).exp()
    mass = weights.sum(0)
    return top + mass.log(), [(weights * value).sum(0) / mass for value in values]


class _Rule(NamedTuple):
    """`nodes` gives their distances from the `mode` and their widths; `height` is that of it."""

    mode: Tensor
    height: Tensor
    known: Tensor
    nodes: Callable[[Tensor], tuple[Tensor, Tensor]]


@torch.no_grad()
def _place(
    signal: Signal, mean: Tensor, variance: Tensor, steps: int | None, power: Tensor
) -> _Rule:
    likelihood, known = signal.likelihood, variance <= 1e-20 * mean * mean
    variance = torch.where(known, 1.0, variance)

    def height(s: Tensor) -> Tensor:
        value = power * likelihood.value(s)[..., None] - (s - mean) ** 2 / (2 * variance)
        return value.nan_to_num(-math.inf, math.inf, -math.inf)

    def bend(s: Tensor) -> tuple[Tensor, Tensor]:
        _, score, curvature = likelihood.expand(s)
        assert curvature is not None
        return power * score, power * curvature[..., 0].abs()

    spread = (power * variance)[..., None]
    mode = search(
        likelihood, Projection(mean, spread, spread), Newton(steps=steps), 1e-3
    ).theta.detach()
    mode, peak = torch.where(mode.isfinite() & ~known, mode, mean), signal.peak
    if peak is not None:
        mode = torch.where((height(peak) > height(mode)) & ~known, peak, mode)
    score, curvature = bend(mode)
    known = known | (variance * (curvature + score**2 + 1 / (1 + mode**2)) < 1e-18)
    sd, deep, floor = (1 / variance + curvature).rsqrt(), (2 * DEPTH) ** 0.5, height(mode) - DEPTH
    near, far = sd / 64, (mode - mean).abs() + 1.5 * deep * variance.sqrt()
    near, far = torch.stack([-near, near]), torch.stack([-far, far])
    for _ in range(HALVINGS):
        between = near * (far / near).sqrt()
        inside = height(mode + between) > floor
        near, far = torch.where(inside, between, near), torch.where(inside, far, between)
    middle, inner = torch.zeros_like(mode), 0.45 * far.abs().amin(0).minimum(deep * sd)
    if peak is not None:
        own = 1.5 * bend(peak)[1].rsqrt()
        narrow = (far[0] < peak - mode) & (peak - mode < far[1]) & (own < inner)
        middle, inner = torch.where(narrow, peak - mode, 0.0), torch.where(narrow, own, inner)
    first, last = ((far - middle) / inner).asinh()
    spacing = (last - first) / (NODES - 1)

    @torch.no_grad()
    def nodes(numbers: Tensor) -> tuple[Tensor, Tensor]:
        growth = (first + spacing * numbers).exp()
        gaps = middle + inner * (growth - 1 / growth) / 2
        # A node that overflows would reach the gradient, even with no weight.
        counts = (height(mode + gaps) > floor) & ~known
        widths = torch.where(counts, spacing * inner * (growth + 1 / growth) / 2, known.to(gaps))
        return torch.where(counts, gaps, 0.0).detach(), widths.detach()

    return _Rule(mode.detach(), (floor + DEPTH).detach(), known, nodes)


def tilt(
    signal: Signal,
    mean: Tensor,
    variance: Tensor,
    steps: int | None = None,
    power: Tensor | None = None,
) -> Tilted:
    """For N(`mean`, `variance`) and a `power` of the density. `steps` fixes the mode's search."""
    likelihood, seen = signal.likelihood, signal.observed
    mean, variance = torch.broadcast_tensors(mean, variance, seen)[:2]
    power = torch.ones_like(mean) if power is None else power
    mode, peak, known, nodes = _place(signal, mean.detach(), variance.detach(), steps, power)
    safe = torch.where(known, 1.0, variance)

    def at_node(numbers: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        gaps, widths = nodes(numbers)
        value, scores, _ = likelihood.expand(mode + gaps, second=False)
        heights = power * value[..., None] - (mode - mean + gaps) ** 2 * (0.5 / safe)
        return widths, heights, [gaps, gaps * gaps, power * scores, gaps * (power * scores)]

    is_highest = likelihood.concave and steps is None
    log_mass, (shift, square, typical, product) = integrate(at_node, peak, is_highest)
    second = torch.where(known, 1.0, square - shift * shift)
    # The evidence is also the least-squares line through the score, in which nothing cancels.
    weak, line = (second / safe - 1).abs() < WEAK, (shift * typical - product) / second
    parts = [
        mode + shift,
        torch.where(weak, typical, (mode - mean + shift) / safe),
        torch.where(weak, line, 1 / second - 1 / safe),
        log_mass - (2 * math.pi * safe).log() / 2,
    ]
    if not known_true(~known):
        value, score, curvature = likelihood.expand(torch.where(known, mean, mode))
        assert curvature is not None
        score, curvature = power * score, power * curvature[..., 0]
        at_point = power * value[..., None] + variance * (score**2 - curvature) / 2
        limits = mean, score, curvature, at_point
        parts = [torch.where(known, *pair) for pair in zip(limits, parts, strict=True)]
    return Tilted(
        torch.where(seen, parts[0], mean), *[torch.where(seen, v, 0.0) for v in parts[1:]]
    )
