"""A transition and a design put together from components."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbellman.maths.stationary import stationary_cov
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import Call
from torchbellman.models.quantities.constraints import Deviation
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.shapes import as_vector, concatenate
from torchbellman.models.transitions.transition import GaussianTransition, Origin, Roles


class Block(NamedTuple):
    """A component's T and R Q R', each (batch or 1, time or 1, size, size)."""

    matrix: Tensor
    noise: Tensor


class Component(Quantities):
    """A named block of states. Components add up to a `Structural` transition.

    A standard deviation that is left out starts at 0.1, or where `fit` finds it in the data.
    One that is zero stays zero.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        if not name or "." in name:
            raise ValueError(f"name: expected a name without dots, got {name!r}")
        self.name = name

    def state_names(self) -> list[str]:
        raise NotImplementedError

    def block(self, call: Call) -> Block:
        raise NotImplementedError

    def loadings_on_states(self, call: Call) -> Tensor:
        """(batch or 1, time or 1, signals or 1, size). By default, the first state."""
        return call.eye(len(self.state_names()))[:, :, :1]

    def stationary(self) -> list[bool]:
        """Which states start from their stationary law; the others are free."""
        return [False] * len(self.state_names())

    def roles(self) -> Roles:
        """Counted from this component's first state."""
        return Roles([], [], [], [])

    def vague_root(self, call: Call) -> Tensor:
        """As `Transition.vague_root`."""
        return call.eye(len(self.state_names()))

    def wide_root(self, call: Call) -> Tensor:
        return call.eye(len(self.state_names()))

    def number(self, name: str, call: Call) -> Tensor:
        """A scalar quantity, as (batch or 1, time or 1, 1, 1)."""
        return as_vector(self.given(name, call), 1, f"{self.name}.{name}", call)[..., None]

    def __add__(self, other: "Component | Structural") -> "Structural":
        return Structural([self]) + other


class Structural(GaussianTransition):
    """The sum of components, as a transition. A family without a design takes theirs.

    Every column's signal is the sum of the components; only `Factors` differ across columns.

    Example:
        >>> transition = tb.Level() + tb.Seasonal(4, sd=0.0)
        >>> transition.state_names()
        ['level', 'seasonal', 'seasonal_lag1', 'seasonal_lag2']
    """

    def __init__(self, components: Sequence[Component]) -> None:
        super().__init__()
        if not components or not all(isinstance(part, Component) for part in components):
            raise ValueError(f"components: expected a list of components, got {components!r}")
        self.components = nn.ModuleList(components)
        for names in ([part.name for part in components], self.state_names()):
            repeated = sorted({name for name in names if names.count(name) > 1})
            if repeated:
                raise ValueError(f"components: {repeated} occur twice; give one another `name`")

    def parts(self) -> list[Component]:
        return [part for part in self.components if isinstance(part, Component)]

    def __add__(self, other: "Component | Structural") -> "Structural":
        return Structural(
            self.parts() + (other.parts() if isinstance(other, Structural) else [other])
        )

    def __getitem__(self, name: str) -> Component:
        """The component of this name."""
        return {part.name: part for part in self.parts()}[name]

    def state_names(self, size: int = 0) -> list[str]:
        return [name for part in self.parts() for name in part.state_names()]

    def bind(self, call: Call, size: int | None) -> LinearDynamics:
        blocks = [part.block(call) for part in self.parts()]
        matrix, noise = [block_diagonal(list(pieces)) for pieces in zip(*blocks, strict=True)]
        return LinearDynamics(matrix, call.zeros(matrix.shape[-1]), noise)

    def default_start(self, dynamics: Dynamics, call: Call) -> Origin:
        assert isinstance(dynamics, LinearDynamics)
        flags, eye = (
            [flag for part in self.parts() for flag in part.stationary()],
            call.eye(dynamics.size),
        )
        cov = torch.zeros_like(eye)
        if any(flags):
            stationary = torch.stack([eye[..., i] for i, flag in enumerate(flags) if flag]).sum(0)
            inside = stationary[..., None] * stationary[..., None, :]
            cov = stationary_cov(dynamics.matrix[:, :1] * inside, dynamics.noise[:, :1] * inside)
        free = [eye[..., index] for index, flag in enumerate(flags) if not flag]
        return call.zeros(dynamics.size), cov, torch.stack(free, -1) if free else None

    def roles(self, size: int) -> Roles:
        roles, start = Roles([], [], [], []), 0
        for part in self.parts():
            for whole, own in zip(roles, part.roles(), strict=True):
                whole += [start + index for index in own]
            start += len(part.state_names())
        return roles

    def vague_root(self, call: Call, size: int) -> Tensor:
        return block_diagonal([part.vague_root(call) for part in self.parts()])

    def wide_root(self, call: Call, size: int) -> Tensor:
        return block_diagonal([part.wide_root(call) for part in self.parts()])

    def default_design(self, call: Call, signals: int | None) -> Tensor:
        rows = [part.loadings_on_states(call) for part in self.parts()]
        counts = {block.shape[2] for block in rows} - {1}
        if len(counts) > 1:
            raise ValueError(f"components: their loadings are for {sorted(counts)} columns")
        count = counts.pop() if counts else signals or 1
        return concatenate([block.expand(-1, -1, count, -1) for block in rows], 3)


def block_diagonal(blocks: list[Tensor]) -> Tensor:
    if len(blocks) == 1:
        return blocks[0]
    total, start, rows = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        rows.append(pad(block, (start, total - start - block.shape[-1])))
        start += block.shape[-1]
    return concatenate(rows, 2)


SD = Deviation()


def whole_number(value: float, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
        raise ValueError(f"{name}: expected a whole number from {least} up, got {value!r}")
    return int(value)
