"""The law of a count whose signal is a mixture of Gaussians, by a walk up from zero."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.maths.quadrature import gauss_hermite
from torchbellman.models.densities.distributions import unchecked

# The nodes that suffice while the signal's sd is up to so many of the density's own widths.
_NODES = {0.7: 8, 1.5: 16, 3.0: 40, torch.inf: 128}
# From here on the walk takes strides of this share of the count, over which the law is smooth.
_EXACT_UP_TO, _STRIDE = 128, 1 / 64
_VALUES_AT_ONCE, _LARGEST = 2**18, 1e12
# The chance that scores leave out. It enters the CRPS squared.
_TAIL = 2e-3


class Counts(NamedTuple):
    """Each tensor is (cases, parts). `law` takes signals and `shapes`, with nodes in front.

    `information` is that of a typical large count, which says how narrow the density gets. If the
    law `is_linear`, the signal's part of its log density is linear in the count from one up.
    """

    law: Callable[..., Distribution]
    weights: Tensor
    mean: Tensor
    sd: Tensor
    information: Tensor
    shapes: Sequence[Tensor]
    is_linear: bool

    def take(self, cases: Tensor) -> "Counts":
        weights, mean, sd, information = [part[cases] for part in self[1:5]]
        shapes = [shape[cases] if len(shape) > 1 else shape for shape in self.shapes]
        return Counts(self.law, weights, mean, sd, information, shapes, self.is_linear)


class _Step(NamedTuple):
    """For the cases in `rows`: the chances of less than `least`, and of less than `beyond`."""

    rows: Tensor
    least: float
    beyond: float
    below: Tensor
    upto: Tensor


IsDone = Callable[[_Step], Tensor]


def _log_chance(counts: Counts, rows: Tensor, signal: Tensor, count: float) -> Tensor:
    shapes = [shape[rows] if len(shape) > 1 else shape for shape in counts.shapes]
    return unchecked(lambda: counts.law(signal, *shapes).log_prob(signal.new_tensor(count)))


def _walk_with(counts: Counts, rows: Tensor, size: int, is_done: IsDone) -> Iterator[_Step]:
    nodes, shares = gauss_hermite(size, counts.mean)
    nodes, shares = [part[shares > 1e-9, None, None] for part in (nodes, shares)]
    signal = (counts.mean[rows] + nodes * counts.sd[rows]).clamp(-60, 60)
    weights, zero = shares * counts.weights[rows], signal.new_zeros(1, 1)
    line = [
        _log_chance(counts, rows, signal, k) - _log_chance(counts, rows, zero, k)
        for k in (1, 2)[: 2 * counts.is_linear]
    ]
    held = [weights, signal, *([2 * line[0] - line[1], line[1] - line[0]] if line else [])]
    count, below, left = 0, signal.new_zeros(len(rows)), torch.ones_like(rows, dtype=torch.bool)
    while len(rows) and count < _LARGEST:
        stride = 1 if count < _EXACT_UP_TO else 2 * int(count * _STRIDE / 2) + 1
        middle = count + stride // 2
        if line and count:
            logs = held[2].add(held[3], alpha=middle).add_(_log_chance(counts, rows, zero, middle))
        else:
            logs = _log_chance(counts, rows, held[1], middle)
        upto = below + stride * logs.clamp_(min=-700).exp_().mul_(held[0]).sum(0).sum(1)
        step = _Step(rows, count, count + stride, below, upto)
        yield step._replace(rows=rows[left], below=below[left], upto=upto[left])
        count, below, left = count + stride, upto, left & ~is_done(step) & upto.isfinite()
        if left.sum() < 0.8 * len(left):  # Until then, the copies would cost more than they save.
            rows, below, held = rows[left], below[left], [part[:, left] for part in held]
            left = left[left]


def _walk(counts: Counts, is_done: IsDone) -> Iterator[_Step]:
    sharpness = (counts.sd * counts.information.sqrt()).amax(1).nan_to_num()
    kinds = torch.bucketize(sharpness, sharpness.new_tensor(list(_NODES)))
    for kind, size in enumerate(_NODES.values()):
        rows = (kinds == kind).nonzero()[:, 0]
        rows = rows[(counts.mean + counts.sd)[rows].amax(1).argsort()]
        for some in rows.split(max(_VALUES_AT_ONCE // (size * counts.mean.shape[1]), 1)):
            yield from _walk_with(counts, some, size, is_done)


def quantiles(counts: Counts, probabilities: Sequence[float] | Tensor) -> Tensor:
    """The least counts that have these chances of not being exceeded, (cases, probabilities)."""
    wanted = torch.as_tensor(probabilities, dtype=counts.mean.dtype, device=counts.mean.device)
    wanted = wanted.expand(len(counts.mean), -1)
    answers, most = torch.full_like(wanted, torch.nan), wanted.amax(1)
    for rows, count, beyond, below, upto in _walk(
        counts, lambda block: block.upto >= most[block.rows]
    ):
        share = (wanted[rows] - below[:, None]) / (upto - below)[:, None]
        is_here = (share > 0) & (share <= 1)
        answers[rows] = torch.where(
            is_here, count + (share * (beyond - count)).ceil() - 1, answers[rows]
        )
    return answers


def ranks_and_crps(counts: Counts, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The chances of less than y and of at most y, and the continuous ranked probability score."""
    less, at_most, crps = y.new_ones(len(y)), y.new_ones(len(y)), torch.zeros_like(y)

    def is_done(step: _Step) -> Tensor:
        return (step.upto > 1 - _TAIL) & ((y[step.rows] < step.beyond) | (step.upto > 1 - 1e-7))

    reached = torch.zeros_like(y)
    for rows, count, beyond, below, upto in _walk(counts, is_done):
        observed, each = y[rows], (upto - below) / (beyond - count)
        is_here, start = (
            (count <= observed) & (observed < beyond),
            below + each * (observed - count),
        )
        less[rows] = torch.where(observed >= beyond, upto, torch.where(is_here, start, less[rows]))
        at_most[rows] = torch.where(is_here, start + each, at_most[rows])
        middle, under = (below + each + upto) / 2, (observed - count).clamp(0, beyond - count)
        crps[rows] += under * middle**2 + (beyond - count - under) * (1 - middle) ** 2
        reached[rows] = beyond
    return less.clamp(max=1), at_most.clamp(max=1), crps + (y - reached).clamp(min=0)
