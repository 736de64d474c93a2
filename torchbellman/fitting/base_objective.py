"""A likelihood as a function of the points of a search, of which it runs many in one call."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbellman.engines.fused import sizes
from torchbellman.engines.problem import Problem
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.parameters import Vector
from torchbellman.inference import filtering
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Model
from torchbellman.inference.switching.binding import SwitchingModel
from torchbellman.maths.linalg import select
from torchbellman.models.quantities.sources import Value

# Up to this many steps in a call, Python's share of it outweighs the kernels'.
FEW_STEPS = 20_000


def rows_of(value: Any, rows: Tensor) -> Any:
    """A value that all series share stays as it is."""
    return value if value is None or len(value) == 1 else value[rows]


def some_series(data: Arguments, rows: Tensor) -> Arguments:
    inputs = {name: rows_of(value, rows) for name, value in (data.inputs or {}).items()}
    return Arguments(
        data.y[rows], inputs, None, None if data.lengths is None else data.lengths[rows]
    )


class BaseObjective(ABC):
    """The negative log-likelihood and its gradient, less any `log_prior`.

    Its points are rows: one for each set of parameters, or several such blocks below each other.
    A row with NaN in it is not run, and has the value infinity.
    """

    log_prior: Callable[[Tensor], Tensor] | None = None
    sample: Tensor | None = None
    is_filtered = False
    takes_copies = False

    def __init__(self, vector: Vector, method: str, problem: Problem) -> None:
        self.vector, self.method = vector, method
        self.batch, self.steps, self.states = problem.batch, problem.steps, problem.dynamics.size
        # The latest likelihoods, by their method and by what asked for them.
        self._last: dict[tuple[str, str], Point] = {}
        self._twin: tuple[Any, list[Value]] | None = None

    @abstractmethod
    def _of_series(self, rows: Tensor | None, twin: Any = None) -> Tensor:
        """Of all series, or of those in `rows`. A `twin` of the model has values for just those."""

    @abstractmethod
    def _model_to_copy(self) -> Any:
        """That of which a twin is made."""

    def can_copy(self, model: Model | SwitchingModel) -> bool:
        """Whether each series of a batch can have its own point, which a user's module cannot."""
        learned = [entry.value for entry in self.vector.entries]
        values = [v for part in model.modules() for v in part.modules() if isinstance(v, Value)]
        return (
            bool(learned)
            and self.vector.sets == self.batch
            and all(value is not None and not value.is_tied for value in learned)
            and all(value in learned for value in values if value.per_series)
            and filtering.is_memoryless(model)
        )

    @property
    def is_small(self) -> bool:
        """Whether several copies of the data take little longer than one."""
        return self.batch * self.steps * self.states**2 <= FEW_STEPS

    def roughly(self) -> "BaseObjective":
        """One that has nearly the same maximum and costs far less, if there is one; else itself."""
        return self

    @contextmanager
    def under(self, log_prior: Callable[[Tensor], Tensor] | None) -> Iterator[None]:
        before, self.log_prior = self.log_prior, log_prior
        try:
            yield
        finally:
            self.log_prior = before

    def _in_place(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """One block of rows, written into the layer."""
        self.vector.write_raw(raw)
        value = self._of_series(self.sample).reshape(len(raw), -1).sum(1)
        if self.sample is not None:
            value = value * (self.batch / len(self.sample))
        return _with_gradient(value, [entry.parameter for entry in self.vector.entries], raw)

    def _as_copies(self, raw: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """Any rows in one call, each on its own copy of its series."""
        count = len(raw)
        if count == 1:
            # A single series would need a kernel of its own.
            raw, series = raw.repeat(2, 1), series.repeat(2)
        if self._twin is None:
            values = [entry.value for entry in self.vector.entries if entry.value is not None]
            self._twin = copy.deepcopy((self._model_to_copy(), values))
        twin, values = self._twin
        for own, piece in zip(values, self.vector.split(raw), strict=True):
            own.raw = nn.Parameter(piece.to(own.raw).contiguous())
        with sizes.counting_once(max(len(raw) / self.vector.sets, 1)):
            found = self._of_series(series, twin)
            value, gradient = _with_gradient(found, [own.raw for own in values], raw)
        return value[:count], gradient[:count]

    def _likelihood(self, raw: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Right in the `wanted` rows."""
        sets, value = self.vector.sets, raw.new_full((len(raw),), torch.inf)
        gradient, rows = torch.zeros_like(raw), wanted.nonzero()[:, 0]
        if self.takes_copies:
            at_once = max(sets, 5 * FEW_STEPS // self.steps)
            for some in rows.split(at_once) if len(rows) else ():
                value[some], gradient[some] = self._as_copies(raw[some], some % sets)
        else:
            for block in (rows // sets).unique().tolist():
                own = slice(block * sets, (block + 1) * sets)
                value[own], gradient[own] = self._in_place(raw[own].nan_to_num())
        return value, gradient

    def _evaluate(self, x: Tensor, purpose: str) -> tuple[Tensor, Tensor]:
        """Rows that are as they were when last asked for this `purpose` are not run again."""
        vector, has_gradient = self.vector, torch.is_grad_enabled()
        last = self._last.get((self.method, purpose))
        last = last if last is not None and last.x.shape == x.shape else None
        blocks = x.unflatten(0, (-1, vector.sets)).maximum(vector.lowest)
        raw = vector.raw(blocks.requires_grad_(has_gradient))
        rows = raw.detach().flatten(0, 1)
        is_sound = ~rows.isnan().any(1)
        # Most searches are done long before the slowest, and no longer move.
        moved = is_sound if last is None else (rows != last.x).any(1) & is_sound
        found = Point(rows, *self._likelihood(rows, moved))
        found = found if last is None else found.where(moved, last)
        self._last[self.method, purpose] = found
        value, gradient = found.value, found.gradient.view_as(blocks)
        if has_gradient and raw is not blocks:
            (gradient,) = torch.autograd.grad(raw, blocks, gradient)
        if self.log_prior is not None:
            prior, slope = _with_gradient(self.log_prior(blocks), [blocks], blocks)
            value, gradient = value - prior.flatten(), gradient - slope
        is_stuck = vector.frozen | ((blocks <= vector.lowest) & (gradient > 0))
        gradient = gradient.masked_fill(is_stuck, 0.0).flatten(0, 1)
        is_sound = is_sound & gradient.isfinite().all(-1) & value.isfinite()
        return torch.where(is_sound, value, torch.inf), select(is_sound, gradient, 0.0)

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where either is not finite, the value is infinity and the gradient zero."""
        return self._evaluate(x, "a search")

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        return self._evaluate(x, "values")[0]

    def values(self, points: Sequence[Tensor]) -> Tensor:
        """At several points, as (points, rows)."""
        return self.value(torch.cat(list(points))).unflatten(0, (len(points), -1))

    @torch.enable_grad()
    def gradients(self, points: Sequence[Tensor]) -> Tensor:
        """At several points, as (points, rows, count)."""
        return self._evaluate(torch.cat(list(points)), "a Hessian")[1].unflatten(
            0, (len(points), -1)
        )


def _with_gradient(value: Tensor, leaves: Sequence[Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    if not value.requires_grad:
        return value.double(), torch.zeros_like(like)
    found = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    gradient = torch.cat([part.reshape(*like.shape[:-1], -1).double() for part in found], -1)
    return value.detach().double(), gradient
