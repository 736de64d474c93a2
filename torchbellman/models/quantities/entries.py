"""A vector or matrix of which single entries are held fixed, or tied to each other."""

from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.maths.blocks import Blocks, groups_of
from torchbellman.maths.linalg import diagonal, identity_like
from torchbellman.models.quantities.constraints import (
    FINITE,
    Constraint,
    Correlation,
    Covariance,
    Deviation,
)
from torchbellman.models.quantities.sources import Value

Position = int | Sequence[int]
_SD = Deviation()
# From this size, a covariance's blocks take Cholesky's steps side by side.
_IN_BLOCKS_FROM = 16


class Entries(Value):
    """Stands for any quantity, of which some entries are not learned or are learned as one.

    One that is given for several quantities ties those to each other. In a covariance or a
    correlation, an entry stands for its mirror image too.

    Args:
        start: The starting values, and those of the fixed entries.
        fixed: Positions such as `2` or `(0, 1)`; or `"zeros"` for all that start at zero.
        tied: Groups of positions. The entries of a group must start equal, and stay so.

    Example:
        >>> matrix = tb.Entries([[0.5, 0.1], [0.0, 0.5]], fixed="zeros", tied=[[(0, 0), (1, 1)]])
        >>> tb.LinearTransition(matrix, 0.1).matrix[1, 0].item()
        0.0
    """

    held: Tensor
    leaders: Tensor

    def __init__(
        self,
        start: float | Sequence[Any] | Tensor | np.ndarray,
        *,
        fixed: Literal["zeros"] | Sequence[Position] = (),
        tied: Sequence[Sequence[Position]] = (),
    ) -> None:
        super().__init__("start", start, FINITE, True)
        if isinstance(fixed, str) and fixed != "zeros":
            raise ValueError(f'fixed: expected "zeros" or a list of positions, got {fixed!r}')
        self.fixed = "zeros" if isinstance(fixed, str) else self._positions(fixed, "fixed")
        self.tied = [self._positions(group, "tied") for group in tied]
        self.is_adopted = False
        for name, value in zip(("held", "leaders"), self._layout("start"), strict=True):
            self.register_buffer(name, value, persistent=False)

    def _positions(self, given: Any, name: str) -> list[tuple[int, ...]]:
        shape, found = tuple(self.start.shape), []
        for position in given if isinstance(given, Sequence) else [None]:
            index = tuple(position) if isinstance(position, Sequence) else (position,)
            if len(index) != len(shape) or not all(
                isinstance(i, Integral) and -n <= int(i) < n
                for i, n in zip(index, shape, strict=True)
            ):
                raise ValueError(
                    f"{name}: expected a list of positions in the shape {shape}, got {given!r}"
                )
            found.append(tuple(int(i) % n for i, n in zip(index, shape, strict=True)))
        return found

    @property
    def is_symmetric(self) -> bool:
        return self.ndim == 2 and isinstance(self.constraint, (Covariance, Correlation))

    def _layout(self, name: str) -> tuple[Tensor, Tensor]:
        """Which entries are held; and for each, the flat position of the one that it follows."""
        start = self.start.cpu()
        own = torch.arange(start.numel()).reshape(start.shape)
        leaders = own.minimum(own.mT) if self.is_symmetric else own.clone()
        held = (start == 0) & (self.fixed == "zeros") | self.constraint.held(start)
        for position in () if isinstance(self.fixed, str) else self.fixed:
            held[position] = True
        for group in filter(None, self.tied):
            is_mixed = self.is_symmetric and len({len(set(position)) for position in group}) > 1
            if is_mixed or any(start[position] != start[group[0]] for position in group):
                raise ValueError(
                    f"{name}: expected the tied entries {group} to start equal, and in a "
                    "covariance to be all on its diagonal or all off it"
                )
            members = torch.isin(leaders, torch.stack([leaders[position] for position in group]))
            leaders[members] = leaders[members].min()
        return torch.isin(leaders, leaders[held]), leaders

    def adopt(self, name: str, constraint: Constraint, learned: bool) -> None:
        """Become the quantity `name` of a part."""
        if self.is_adopted:
            if constraint.expected != self.constraint.expected:
                raise ValueError(
                    f"{name}: expected {constraint.expected}, so it cannot be tied to a quantity "
                    f"of {self.constraint.expected}"
                )
            return
        if not constraint.holds(self.start, self.ndim).all():
            raise ValueError(f"{name}: expected {constraint.expected}, got {self.start.tolist()}")
        self.constraint, self.is_adopted = constraint, True
        self.held, self.leaders = [part.to(self.start.device) for part in self._layout(name)]
        self.learned = learned and not bool(self.held.all())
        # Fixed entries are read from here, so that they travel in a `state_dict`.
        self.pattern = self.start.clone() if self.learned else None
        del self.raw
        if not self.learned:
            self.register_buffer("raw", self.start.clone())
            return
        self.raw = nn.Parameter(self.encode(self.start.double()).to(self.start.dtype).clone())
        if not (self.raw.isfinite().all() and self().isfinite().all()):
            raise ValueError(f"{name}: expected Entries of a covariance to start with full rank")

    @property
    def free(self) -> Tensor:
        """The raw entries that are learned."""
        own = torch.arange(self.leaders.numel(), device=self.leaders.device)
        free = ~self.held & (self.leaders == own.reshape(self.leaders.shape))
        return free.mT if self.is_symmetric else free

    def links(self) -> np.ndarray:
        return self._links if self.learned else super().links()

    @cached_property
    def _links(self) -> np.ndarray:
        return (~self._layout("start")[0] | (self.start.cpu() != 0)).numpy()

    @cached_property
    def _blocks(self) -> Blocks:
        """Of a covariance. Blocks that a tie joins off their diagonals count as one."""
        links, leaders = self._links.copy(), self._layout("start")[1].numpy()
        rows, columns = np.nonzero(np.triu(links, 1))
        links[rows, leaders[rows, columns] // len(links)] = True
        groups = groups_of(links)
        return Blocks.of(groups, int(groups.max()) + 1)

    @property
    def mapping(self) -> Constraint:
        is_mapped = self.is_symmetric or self.constraint.is_entrywise(self.ndim)
        return self.constraint if is_mapped else FINITE

    def encode(self, value: Tensor) -> Tensor:
        if not self.is_symmetric:
            return torch.where(self.held, 0.0, self.mapping.encode(value, self.ndim))
        log_sd = _SD.encode(diagonal(value).sqrt(), 1)
        unit = (-log_sd).exp()
        scaled = (value * unit[..., None] * unit[..., None, :]).tril(-1)
        partials = Correlation().encode(scaled + scaled.mT + identity_like(value), 2)
        return partials + log_sd.diag_embed()

    def _settled(self, value: Tensor) -> Tensor:
        assert self.pattern is not None
        flat = value.reshape(*value.shape[: value.ndim - self.ndim], -1)
        followed = flat.index_select(-1, self.leaders.flatten()).reshape(value.shape)
        return torch.where(self.held, self.pattern.to(value), followed)

    def decode(self, raw: Tensor) -> Tensor:
        if not (self.learned and self.is_adopted):
            return raw
        if self.is_symmetric and (raw.shape[-1] < _IN_BLOCKS_FROM or torch.compiler.is_compiling()):
            return _covariance(raw, self._settled)
        if self.is_symmetric:
            blocks = self._blocks

            def settled(cov: Tensor) -> Tensor:
                return blocks.blocks_of(self._settled(blocks.dense(cov)), blocks)

            return blocks.dense(_covariance(blocks.blocks_of(raw, blocks), settled))
        value = self._settled(self.mapping.decode(raw, self.ndim))
        return value if self.mapping is self.constraint else self.constraint.within(value)


def _covariance(raw: Tensor, settled: Callable[[Tensor], Tensor]) -> Tensor:
    """Cholesky's steps, in which a free entry is a partial correlation.

    NaN where the fixed and tied entries leave no covariance.
    """
    cov = settled((2 * diagonal(raw)).exp().diag_embed())
    rows, known = torch.arange(raw.shape[-1], device=raw.device), torch.zeros_like(cov)
    for k in range(raw.shape[-1]):
        left = diagonal(cov - known)
        sd = torch.where((left == 0) | (rows < k), 1.0, left).sqrt()
        wanted = known[..., k] + raw[..., k].tanh() * sd * sd[..., k, None]
        is_new = (rows[:, None] == k) & (rows > k)
        cov = settled(torch.where(is_new, wanted[..., None, :], cov))
        column = (cov - known)[..., k] * (rows >= k) / sd[..., k, None]
        known = known + column[..., None] * column[..., None, :]
    return cov + 0 * known
