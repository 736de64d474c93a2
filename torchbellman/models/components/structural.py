"""A transition and a design put together from components."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchbellman.maths.stationary import stationary_cov, stationary_mean
from torchbellman.models.bound.transition import Dynamics, LinearDynamics
from torchbellman.models.call import Call
from torchbellman.models.components.component import Component, Matrices
from torchbellman.models.quantities.shapes import concatenate
from torchbellman.models.transitions.transition import GaussianTransition, Origin, Roles


class Structural(GaussianTransition):
    """The sum of components, as a transition. A family without a design takes theirs.

    Every column's signal is the sum of the components. All share those that have no `columns`.

    Example:
        >>> transition = tb.Level() + tb.Seasonal(4, sd=0.0)
        >>> transition.state_names()
        ['level', 'seasonal', 'seasonal_lag1', 'seasonal_lag2']
    """

    is_linear = True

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

    def require_times_to_count(self) -> None:
        for part in self.parts():
            if not part.takes_times:
                raise ValueError(
                    f"times: {part.name} ({type(part).__name__}) moves in whole steps, and has no "
                    "form in continuous time; Matern, Fourier, Cycle and QuasiPeriodic have one"
                )

    def bind(self, call: Call, size: int | None) -> LinearDynamics:
        return self._joined([part.block(call) for part in self.parts()], call)

    def steady_step(self, dynamics: Dynamics, call: Call) -> Dynamics:
        if not call.has_times:
            return dynamics
        first = call.first_step()
        return self._joined([part.steady_block(first) for part in self.parts()], call)

    def _joined(self, blocks: list[Matrices], call: Call) -> LinearDynamics:
        matrix = block_diagonal([block.matrix for block in blocks])
        noise = block_diagonal([block.noise for block in blocks])
        if all(block.intercept is None for block in blocks):
            return LinearDynamics(matrix, call.zeros(matrix.shape[-1]), noise)
        pieces = [call.zeros(own.shape[-1]) if c is None else c for own, _, c in blocks]
        return LinearDynamics(matrix, concatenate(pieces, 2), noise)

    def default_start(self, dynamics: Dynamics, call: Call) -> Origin:
        assert isinstance(dynamics, LinearDynamics)
        flags = [flag for part in self.parts() for flag in part.stationary()]
        eye, mean = call.eye(dynamics.size), call.zeros(dynamics.size)
        cov = torch.zeros_like(eye)
        if any(flags):
            stationary = torch.stack([eye[..., i] for i, flag in enumerate(flags) if flag]).sum(0)
            inside = stationary[..., None] * stationary[..., None, :]
            matrix = dynamics.matrix[:, :1] * inside
            cov = stationary_cov(matrix, dynamics.noise[:, :1] * inside)
            if any(part.has_intercept for part in self.parts()):
                mean = stationary_mean(matrix, dynamics.intercept[:, :1] * stationary)
        free = [eye[..., index] for index, flag in enumerate(flags) if not flag]
        return mean, cov, torch.stack(free, -1) if free else None

    def driven_states(self, size: int) -> list[int]:
        flags = [part.is_driven and own for part in self.parts() for own in part.stationary()]
        return [index for index, flag in enumerate(flags) if flag]

    def links(self, signals: int) -> tuple[np.ndarray, np.ndarray]:
        """As `Component.links`."""
        from scipy.linalg import block_diag

        among, seen = zip(*[part.links(signals) for part in self.parts()], strict=True)
        return block_diag(*among), np.concatenate(seen, 1)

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
