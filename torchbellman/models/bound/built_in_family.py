"""The likelihood of built-in families, from their closed forms in the signal."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchbellman.maths.linalg import diagonal, gram, matmul, matvec, matvec_each, select
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.observation import (
    Kind,
    NotScalarError,
    Point,
    Signal,
    SmoothLikelihood,
)
from torchbellman.models.densities.formulas import FISHER, FORMULAS, SCORE, SECOND, THIRD, VALUE

Blocks = tuple[tuple[str, int], ...]


def _shaped_like(signal: Tensor, term: Tensor | float) -> Tensor:
    """A formula's term need not vary with the signal."""
    if not isinstance(term, Tensor):
        return torch.full_like(signal, term)
    return term if term.shape == signal.shape else term + torch.zeros_like(signal)


class Columns:
    """Formulas applied to their blocks of columns, with harmless values in the gaps.

    A NaN that met a formula would reach the gradient even if its result were masked. A
    traced formula may have several second shapes, which lie side by side for each column.
    `is_whole` says that y has no gaps.
    """

    def __init__(
        self,
        blocks: Blocks,
        y: Tensor,
        first_shape: Tensor,
        second_shape: Tensor,
        is_whole: bool = False,
    ) -> None:
        self.formulas = [FORMULAS[name] for name, _ in blocks]
        self.widths = [width for _, width in blocks]
        self.observed = ~y.isnan()
        self.is_whole = is_whole
        count = second_shape.shape[-1] // y.shape[-1]
        if not self.is_whole:
            each = self.observed if count == 1 else self.observed.repeat_interleave(count, -1)
            second_shape = torch.where(each, second_shape, 3.0)
        y, first = self.filled(y, 1.0), self.filled(first_shape, 3.0)
        second = second_shape.split([count * width for width in self.widths], -1)
        self.data = list(zip(self.split(y), self.split(first), second, strict=True))

    def filled(self, value: Tensor, in_gaps: float) -> Tensor:
        return value if self.is_whole else torch.where(self.observed, value, in_gaps)

    def split(self, value: Tensor, axis: int = -1) -> list[Tensor]:
        return [value] if len(self.widths) == 1 else list(value.split(self.widths, axis))

    def join(self, pieces: list[Tensor], axis: int = -1) -> Tensor:
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, axis)

    def terms(self, signal: Tensor, *wanted: int) -> list[Tensor]:
        """The `wanted` entries of the formulas' terms, which are zero in the gaps."""
        signals, found = self.split(self.filled(signal, 0.0)), []
        for formula, own, data in zip(self.formulas, signals, self.data, strict=True):
            terms = formula.terms(own, *data)
            found.append([_shaped_like(own, terms[k]) for k in wanted])
        return [self.filled(self.join(list(pieces)), 0.0) for pieces in zip(*found, strict=True)]

    def constant(self) -> Tensor:
        pairs = zip(self.formulas, self.data, strict=True)
        terms = [_shaped_like(data[0], own.constant(*data)) for own, data in pairs]
        return self.filled(self.join(terms), 0.0)

    def guess(self) -> Tensor:
        pairs = zip(self.formulas, self.data, strict=True)
        return self.join([formula.guess(*data) for formula, data in pairs])

    def normalise(self, signal: Tensor, design: Tensor) -> tuple[Tensor, Tensor]:
        """Shift the signals of multinomial blocks to their totals, and centre their design."""
        signals, designs = self.split(signal), self.split(design, -2)
        for index, seen in enumerate(self.split(self.observed)):
            if self.formulas[index].normalised:
                log_share = torch.where(seen, signals[index], -1e30).log_softmax(-1)
                signals[index] = log_share + self.data[index][1].log()
                designs[index] = designs[index] - matmul(
                    log_share.exp()[..., None, :], designs[index]
                )
        designs = [block.expand(*signal.shape[:-1], -1, -1) for block in designs]
        return self.join(signals), self.join(designs, -2)


@dataclass
class SignalLikelihood(SmoothLikelihood):
    """Blocks of columns, each with a formula, that see the signal `intercept` + `design` x.

    `y` (NaN where missing), the formulas' two shapes and `weight` (on Fisher's information) have
    one entry for each signal. `offset` holds any log density that the state has no part in.
    """

    kind: ClassVar[Kind] = "built-in"
    blocks: Blocks
    design: Tensor
    intercept: Tensor
    y: Tensor
    first_shape: Tensor
    second_shape: Tensor
    weight: Tensor
    offset: Tensor | None = None

    def __post_init__(self) -> None:
        self.concave = all(FORMULAS[name].concave for name, _ in self.blocks)
        self.normalised = any(FORMULAS[name].normalised for name, _ in self.blocks)
        self.redescending = any(FORMULAS[name].redescending for name, _ in self.blocks)
        self.in_signal_space = self.design.shape[-2] <= self.design.shape[-1]
        self.eps = torch.finfo(self.design.dtype).eps
        self.has_guess = all(FORMULAS[name].has_guess for name, _ in self.blocks)
        self.signals = self.design.shape[-2]
        self._columns: Columns | None = None

    @property
    def loading(self) -> Tensor | None:
        return self.design if self.in_signal_space else None

    @property
    def columns(self) -> Columns:
        # Built on first use, as the fused engine never needs it; with gradients, for later uses.
        if self._columns is None:
            with torch.enable_grad():
                data = self.y, self.first_shape, self.second_shape
                self._columns = Columns(self.blocks, *data, known_true(~self.y.isnan()))
        return self._columns

    def _rows(self) -> Tensor:
        """The signal's derivative in theta."""
        if not self.in_signal_space:
            return self.design
        size = self.design.shape[-2]
        return torch.eye(size, dtype=self.design.dtype, device=self.design.device)

    def _terms(self, theta: Tensor, *wanted: int) -> tuple[Tensor, list[Tensor]]:
        rows, signal = self._rows(), self._signals(theta)
        if self.normalised:
            signal, rows = self.columns.normalise(signal, rows)
        return rows, self.columns.terms(signal, *wanted)

    def value(self, theta: Tensor) -> Tensor:
        return self.value_of_signal(self._signals(theta))

    def value_at_draws(self, theta: Tensor) -> Tensor:
        signal = theta if self.in_signal_space else matvec_each(self.design, theta)
        return self.value_of_signal(signal + self.intercept)

    def value_of_signal(self, signal: Tensor) -> Tensor:
        if self.normalised:
            signal = self.columns.normalise(signal, signal.new_empty(self.signals, 0))[0]
        return self.columns.terms(signal, VALUE)[0].sum(-1)

    def constant(self) -> Tensor:
        return self.columns.constant().sum(-1)

    def expand(self, theta: Tensor, second: bool = True) -> Point:
        rows, (value, score, bend) = self._terms(theta, VALUE, SCORE, SECOND)
        return Point(value.sum(-1), matvec(rows.mT, score), gram(rows, -bend) if second else None)

    def fisher(self, theta: Tensor) -> Tensor:
        rows, (fisher,) = self._terms(theta, FISHER)
        return gram(rows, fisher)

    def information(self, theta: Tensor) -> Tensor:
        rows, (fisher, bend) = self._terms(theta, FISHER, SECOND)
        return gram(rows, self.mixed(fisher, bend))

    def mixed(self, fisher: Tensor, bend: Tensor) -> Tensor:
        """Each signal's information, from Fisher's and the second derivative."""
        return self.weight * fisher - (1 - self.weight) * bend

    def absolute_curvature(self, theta: Tensor, point: Point) -> Tensor:
        rows, (bend,) = self._terms(theta, SECOND)
        return gram(rows, bend.abs())

    def skew(self, theta: Tensor, spread: Tensor) -> Tensor:
        rows, (third,) = self._terms(theta, THIRD)
        variances = diagonal(spread) if rows.ndim == 2 else (matmul(rows, spread) * rows).sum(-1)
        return matvec(rows.mT, third * variances) / 2

    def guess(self, centre: Tensor) -> tuple[Tensor, Tensor]:
        rows, signal = self._rows(), self.columns.guess()
        gap = signal - self.intercept - matvec(rows, centre)
        # The wider the gap, the more the data count, or the compromise could still overflow.
        weights = self.columns.terms(signal, SECOND)[0].abs() * (1 + gap.abs())
        return gram(rows, weights), matvec(rows.mT, weights * gap)

    def around_the_guess(self) -> tuple[Tensor, Point]:
        """Each density as a concave quadratic about the signal that its value suggests.

        It gives a theta, and their sum at that theta.
        """
        rows, signal = self._rows(), self.columns.guess()
        gap = self.columns.filled(signal - self.intercept, 0.0)
        theta = gap if self.in_signal_space else torch.zeros_like(matvec(rows.mT, gap))
        gap = gap - matvec(rows, theta)
        if self.normalised:  # Only differences between a block's signals count.
            gap = self.columns.normalise(signal, gap[..., None])[1][..., 0]
            signal, rows = self.columns.normalise(signal, rows)
        value, score, bend = self.columns.terms(signal, VALUE, SCORE, SECOND)
        score = matvec(rows.mT, score + bend.abs() * gap)
        return theta, Point(value.sum(-1), score, gram(rows, bend.abs()))

    def require_scalar_signals(self) -> None:
        if self.normalised:
            raise NotScalarError(
                'estimate="moments" and method="ep" need one signal for each column, but '
                'Multinomial and Categorical tie theirs together; use "mean" or "laplace"'
            )

    def signal_rows(self) -> Tensor:
        return self._rows()

    def one_by_one(self) -> list[Signal]:
        self.require_scalar_signals()
        rows, unit, signals = self._rows(), self.design.new_ones(1, 1, 1, 1), []
        rows = rows[None, None] if rows.ndim == 2 else rows
        for i, name in enumerate(name for name, width in self.blocks for _ in range(width)):
            data = [
                v.unflatten(-1, (self.signals, -1))[..., i, :]
                for v in (self.intercept, self.y, self.first_shape, self.second_shape, self.weight)
            ]
            own = SignalLikelihood(((name, 1),), unit, *data)
            peak = (own.columns.guess() - own.intercept).detach()
            signals.append(Signal(rows[..., i, None, :], own, ~own.y.isnan(), peak))
        return signals

    def _signals(self, theta: Tensor) -> Tensor:
        return self.intercept + (theta if self.in_signal_space else matvec(self.design, theta))

    def trust(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each signal: its distance to the peak, the curvature there, and the share of that
        with which a redescending density still pulls at `theta`. For the others it is NaN."""
        columns, signal = self.columns, self._signals(theta)
        gap, sharpest = columns.guess() - signal, -columns.terms(columns.guess(), SECOND)[0]
        share = columns.terms(signal, SCORE)[0] / (gap * sharpest)
        share = torch.where(sharpest * gap * gap > 1e-6, share, 1.0)
        pieces = zip(columns.formulas, columns.split(share), strict=True)
        kept = [piece if formula.redescending else piece * torch.nan for formula, piece in pieces]
        return gap, sharpest, columns.join(kept)

    def robustly(self, theta: Tensor) -> Point:
        """`expand`, with each redescending density swapped for a log-concave one with linear
        tails, in the form of reweighted least squares."""
        rows, (value, score, bend) = self._terms(theta, VALUE, SCORE, SECOND)
        gap, sharpest, share = self.trust(theta)
        weights = torch.where(share.isnan(), bend.abs(), sharpest * share.sqrt())
        score = torch.where(share.isnan(), score, weights * gap)
        return Point(value.sum(-1), matvec(rows.mT, score), gram(rows, weights))

    def without(self, dropped: Tensor) -> "SignalLikelihood":
        return replace(self, y=select(~dropped, self.y, torch.nan))
