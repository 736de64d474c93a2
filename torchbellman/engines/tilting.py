"""One signal's density times a Gaussian, and the Gaussian evidence with the same two moments.

The integrals are trapezoid sums in t, where the signal is its mode plus a multiple of sinh(t).
Gauss-Hermite nodes would miss the wall that a zero count puts into a vague prediction.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.mode_search import search
from torchbellman.engines.problem import DEPTH, HALVINGS, NODES, WEAK
from torchbellman.engines.solvers import Newton
from torchbellman.maths.evidence import Projection
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.observation import Signal


class Tilted(NamedTuple):
    """The evidence is exp(`slope` x - `precision` x^2 / 2), with x the distance from `centre`.

    `centre` is the product's mean, and `log_mass` its log integral. All are (batch, time, 1).
    """

    centre: Tensor
    slope: Tensor
    precision: Tensor
    log_mass: Tensor


@torch.no_grad()
def _nodes(
    signal: Signal, mean: Tensor, variance: Tensor, steps: int | None, power: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A mode, the nodes' distances from it and their log widths, and where the signal is known."""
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
    t = first + spacing * torch.arange(NODES, device=mean.device)[:, None, None, None]
    gaps, log_widths = middle + inner * t.sinh(), (spacing * inner * t.cosh()).log()
    # A node that overflows would reach the gradient, even with no weight.
    counts = height(mode + gaps) > floor
    log_widths = torch.where(known, 0.0, torch.where(counts, log_widths, -math.inf))
    return mode, torch.where(counts & ~known, gaps, 0.0), log_widths, known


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
    found = _nodes(signal, mean.detach(), variance.detach(), steps, power)
    mode, gaps, log_widths, known = [part.detach() for part in found]
    safe = torch.where(known, 1.0, variance)
    value, scores, _ = likelihood.expand(mode + gaps, second=False)
    value, scores = power * value[..., None], power * scores
    log_weights = log_widths + value - (mode - mean + gaps) ** 2 / (2 * safe)
    log_mass, weights = log_weights.logsumexp(0), log_weights.softmax(0)
    shift, typical = (weights * gaps).sum(0), (weights * scores).sum(0)
    second = torch.where(known, 1.0, (weights * (gaps - shift) ** 2).sum(0))
    # The evidence is also the least-squares line through the score, in which nothing cancels.
    weak = (second / safe - 1).abs() < WEAK
    line = -(weights * (gaps - shift) * (scores - typical)).sum(0) / second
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
