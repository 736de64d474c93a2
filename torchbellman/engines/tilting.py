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
from torchbellman.maths.tracing import known_true, replaceable
from torchbellman.models.bound.observation import Signal


class Tilted(NamedTuple):
    """The evidence is exp(`slope` x - `precision` x^2 / 2), with x the distance from `centre`.

    `centre` is the product's mean, and `log_mass` its log integral. All are (batch, time, 1).
    Only the evidence as a whole has a sure derivative: a kernel holds its centre still.
    """

    centre: Tensor
    slope: Tensor
    precision: Tensor
    log_mass: Tensor


class Product(NamedTuple):
    """A `power` of the signal's density times N(`mean`, `variance`), to `depth` below its top."""

    signal: Signal
    mean: Tensor
    variance: Tensor
    power: Tensor
    depth: Tensor | float

    def height(self, s: Tensor) -> Tensor:
        of_the_data = self.power * self.signal.likelihood.value(s)[..., None]
        value = of_the_data - (s - self.mean) ** 2 * (0.5 / self.variance)
        return value.nan_to_num(-math.inf, math.inf, -math.inf)

    def at_nodes(
        self, mode: Tensor, gaps: Tensor, lean: Tensor, bend: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log of the density times exp(-`lean` gap - `bend` gap^2), and the density's score."""
        value, scores, _ = self.signal.likelihood.expand(mode + gaps, second=False)
        return self.power * value[..., None] - gaps * (lean + gaps * bend), self.power * scores

    def bend(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The density's score, and the size of its curvature."""
        _, score, curvature = self.signal.likelihood.expand(s)
        assert curvature is not None
        return self.power * score, self.power * curvature[..., 0].abs()


class Summit(NamedTuple):
    """A product's mode. It is `known` where the Gaussian is so narrow that it is a point."""

    mode: Tensor
    height: Tensor
    sd: Tensor
    known: Tensor


class Stretch(NamedTuple):
    """Node k lies `middle` + `inner` sinh(`first` + k `spacing`) from the mode."""

    middle: Tensor
    inner: Tensor
    first: Tensor
    spacing: Tensor


@replaceable
def near_the_mode(product: Product, steps: int | None) -> Tensor:
    spread = (product.power * product.variance)[..., None]
    prior = Projection(product.mean, spread, spread)
    return search(product.signal.likelihood, prior, Newton(steps=steps), 1e-3).theta.detach()


def _climb(product: Product, known: Tensor, steps: int | None, is_highest: bool) -> Summit:
    (signal, mean, variance, *_), mode = product, near_the_mode(product, steps)
    mode, peak = torch.where(mode.isfinite() & ~known, mode, mean), signal.peak
    if peak is not None and not is_highest:
        mode = torch.where((product.height(peak) > product.height(mode)) & ~known, peak, mode)
    score, curvature = product.bend(mode)
    known = known | (variance * (curvature + score**2 + 1 / (1 + mode**2)) < 1e-18)
    found = mode, product.height(mode), (1 / variance + curvature).rsqrt(), known
    return Summit(*[part.detach() for part in found])


@torch.no_grad()
def stretch(product: Product, top: Summit) -> Stretch:
    deep, peak, mode = (2 * product.depth) ** 0.5, product.signal.peak, top.mode
    near, far = top.sd / 64, (mode - product.mean).abs() + 1.5 * deep * product.variance.sqrt()
    near, far = torch.stack([-near, near]), torch.stack([-far, far])
    for _ in range(HALVINGS):
        between = near * (far / near).sqrt()
        inside = product.height(mode + between) > top.height - product.depth
        near, far = torch.where(inside, between, near), torch.where(inside, far, between)
    middle, inner = torch.zeros_like(mode), 0.45 * far.abs().amin(0).minimum(deep * top.sd)
    if peak is not None:
        peak_width = 1.5 * product.bend(peak)[1].rsqrt()
        narrow = (far[0] < peak - mode) & (peak - mode < far[1]) & (peak_width < inner)
        middle, inner = (
            torch.where(narrow, peak - mode, 0.0),
            torch.where(narrow, peak_width, inner),
        )
    first, last = ((far - middle) / inner).asinh()
    return Stretch(middle, inner, first, (last - first) / (NODES - 1))


@torch.no_grad()
def nodes_at(numbers: Tensor, product: Product, top: Summit, rule: Stretch) -> list[Tensor]:
    """Their gaps from the mode, and their widths."""
    growth = (rule.first + rule.spacing * numbers).exp()
    gaps = rule.middle + rule.inner * (growth - 1 / growth) / 2
    widths = rule.spacing * rule.inner * (growth + 1 / growth) / 2
    # A node that overflows would reach the gradient, even with no weight.
    counts = (product.height(top.mode + gaps) > top.height - product.depth) & ~top.known
    found = torch.where(counts, gaps, 0.0), torch.where(counts, widths, top.known.to(gaps))
    return [part.detach() for part in found]


@replaceable
def integrate(
    product: Product, top: Summit, lean: Tensor, bend: Tensor, is_highest: bool
) -> tuple[list[Tensor], Tensor | bool]:
    """Of the density times exp(-`lean` x - `bend` x^2), with x the gap from the mode: the log
    mass, and the means of x, x^2, the score, and x times the score. Also where the nodes were
    evenly spaced."""
    numbers = torch.arange(NODES, dtype=lean.dtype, device=lean.device)[:, None, None, None]
    gaps, widths = nodes_at(numbers, product, top, stretch(product, top))
    heights, scores = product.at_nodes(top.mode, gaps, lean, bend)
    highest = heights.detach().amax(0)
    weights = widths * (heights - highest).exp()
    mass, averaged = weights.sum(0), (gaps, gaps * gaps, scores, gaps * scores)
    return [highest + mass.log(), *[(weights * each).sum(0) / mass for each in averaged]], False


@replaceable
def tilt(
    signal: Signal,
    mean: Tensor,
    variance: Tensor,
    steps: int | None = None,
    power: Tensor | None = None,
    depth: Tensor | float = DEPTH,
) -> Tilted:
    """For N(`mean`, `variance`) and a `power` of the density. `steps` fixes the mode's search."""
    likelihood, seen = signal.likelihood, signal.observed
    mean, variance = torch.broadcast_tensors(mean, variance, seen)[:2]
    power = torch.ones_like(mean) if power is None else power
    is_highest = likelihood.concave and steps is None
    with torch.no_grad():
        known = variance <= 1e-20 * mean * mean
        held = Product(
            signal, mean.detach(), torch.where(known, 1.0, variance.detach()), power, depth
        )
        top = _climb(held, known, steps, is_highest)
    mode, known = top.mode, top.known
    safe = torch.where(known, 1.0, variance)
    lean = (mode - mean) * (1 / safe)
    sums, is_even = integrate(held, top, lean, 0.5 / safe, is_highest)
    log_mass, shift, square, typical, product = sums
    second = torch.where(known, 1.0, square - shift * shift)
    # The evidence is also the least-squares line through the score, in which nothing cancels but
    # the errors of even nodes.
    weak, line = ((second / safe - 1).abs() < WEAK) | is_even, (shift * typical - product) / second
    parts = [
        mode + shift,
        torch.where(weak, typical, (mode - mean + shift) / safe),
        torch.where(weak, line, 1 / second - 1 / safe),
        log_mass - (lean * (mode - mean) + (2 * math.pi * safe).log()) / 2,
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
