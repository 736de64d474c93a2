"""A layer's learned parameters as one vector, and their names on the natural scale."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbellman.models.components.structural import Component
from torchbellman.models.quantities.constraints import FINITE, LowerTriangular
from torchbellman.models.quantities.sources import Value


class Entry(NamedTuple):
    """A learned parameter. `value` is its quantity, or `None` in a user's own module."""

    name: str
    parameter: nn.Parameter
    value: Value | None

    @property
    def shape(self) -> torch.Size:
        """Of one series' value."""
        return self.parameter.shape if self.value is None else self.value.start.shape

    @property
    def is_constrained(self) -> bool:
        constraint = FINITE if self.value is None else self.value.constraint
        return type(constraint) not in (type(FINITE), LowerTriangular)

    def natural(self, raw: Tensor) -> Tensor:
        return raw if self.value is None else self.value.decode(raw)


def learned_entries(network: nn.Module) -> list[Entry]:
    modules, entries = dict(network.named_modules()), []
    for path, parameter in network.named_parameters():
        owner = modules[path.rpartition(".")[0]]
        if not parameter.requires_grad:
            continue
        if isinstance(owner, Value):
            holder, _, quantity = path.removesuffix(".raw").rpartition("quantities.")
            part = modules[holder.removesuffix(".")]
            path = f"{part.name}.{quantity}" if isinstance(part, Component) else holder + quantity
        entries.append(
            Entry(
                path.replace("quantities.", ""),
                parameter,
                owner if isinstance(owner, Value) else None,
            )
        )
    return entries


class Vector:
    """Raw parameters as (sets, count): one set, or one for each series."""

    def __init__(self, entries: list[Entry], sets: int, device: torch.device) -> None:
        self.entries, self.sets = entries, sets
        self.sizes = [math.prod(entry.shape) for entry in entries]
        self.empty = torch.zeros(sets, 0, dtype=torch.float64, device=device)
        flags = [
            entry.is_constrained
            for entry, size in zip(entries, self.sizes, strict=True)
            for _ in range(size)
        ]
        self.constrained = torch.tensor(flags, dtype=torch.bool, device=device)
        self.held = torch.zeros_like(self.constrained)
        # Entries that only some sets must leave as they are.
        self.frozen = self.held.expand(sets, -1).clone()

    def hold(self, value: Value, entries: Tensor) -> None:
        """Leave these entries of a quantity as they are, since others can do their work."""
        for entry, piece in zip(self.entries, self.split(self.held), strict=True):
            if entry.value is value:
                piece.copy_(entries.reshape(piece.shape))

    def join(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat(
            [self.empty, *[tensor.detach().reshape(self.sets, -1).double() for tensor in tensors]],
            1,
        )

    def read(self) -> Tensor:
        return self.join([entry.parameter for entry in self.entries])

    def split(self, vector: Tensor) -> list[Tensor]:
        pieces = zip(self.entries, vector.split(self.sizes, -1), strict=True)
        return [piece.reshape((*vector.shape[:-1], *entry.shape)) for entry, piece in pieces]

    def by_name(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.entries, self.split(vector), strict=True)
        return {entry.name: piece for entry, piece in pieces}

    @torch.no_grad()
    def write(self, vector: Tensor) -> None:
        for entry, piece in zip(self.entries, self.split(vector), strict=True):
            entry.parameter.copy_(piece.reshape(entry.parameter.shape))

    def natural_jacobian(self, vector: Tensor) -> Tensor:
        """The derivative of the natural values in the raw ones, (sets, count, count)."""

        def natural(row: Tensor) -> Tensor:
            pieces = zip(self.entries, self.split(row), strict=True)
            return torch.cat([entry.natural(piece).reshape(-1) for entry, piece in pieces])

        return torch.func.vmap(torch.func.jacrev(natural))(vector)

    def free(self) -> Tensor:
        """Which raw entries matter: the upper triangle of a covariance, for one, does not."""
        return self._felt & ~self.held

    @functools.cached_property
    def _felt(self) -> Tensor:
        masks = []
        for entry in self.entries:
            probe = torch.linspace(
                0.1, 0.3, math.prod(entry.shape), dtype=torch.float64, device=self.empty.device
            )
            total = torch.func.grad(lambda raw, entry=entry: entry.natural(raw).sum())(
                probe.reshape(entry.shape)
            )
            masks.append(total.reshape(-1) != 0)
        return torch.cat([self.constrained[:0], *masks])
