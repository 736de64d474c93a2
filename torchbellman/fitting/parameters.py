"""A layer's learned parameters as one vector, and their names on the natural scale."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbellman.fitting.ranges import Range
from torchbellman.maths.derivatives import gradients_of
from torchbellman.maths.linalg import diagonal
from torchbellman.models.components.component import Component
from torchbellman.models.quantities.constraints import (
    FINITE,
    Covariance,
    Deviation,
    LowerTriangular,
)
from torchbellman.models.quantities.entries import Entries
from torchbellman.models.quantities.named import Quantities
from torchbellman.models.quantities.sources import Value
from torchbellman.switching import SwitchingLayer


class Entry(NamedTuple):
    """A learned parameter. `value` is its quantity, or `None` in a user's own `holder`.

    A search moves the raw parameter itself, unless a prior confines it to a `range`. `regimes`
    are those that have it, if others do not.
    """

    name: str
    parameter: nn.Parameter
    value: Value | None
    holder: nn.Module
    range: Range | None = None
    regimes: tuple[int, ...] = ()

    @property
    def shape(self) -> torch.Size:
        """Of one series' value."""
        return self.parameter.shape if self.value is None else self.value.start.shape

    @property
    def per_series(self) -> bool:
        return self.value is not None and self.value.per_series

    @property
    def is_constrained(self) -> bool:
        constraint = FINITE if self.value is None else self.value.mapping
        return self.range is not None or type(constraint) not in (type(FINITE), LowerTriangular)

    @property
    def has_long_tail(self) -> bool:
        return self.range is None and self.value is not None and self.value.mapping.has_long_tail

    def raw(self, x: Tensor) -> Tensor:
        return x if self.range is None else self.range.raw(x)

    def decode(self, raw: Tensor) -> Tensor:
        return raw if self.value is None else self.value.decode(raw)

    def natural(self, x: Tensor) -> Tensor:
        return self.decode(x) if self.range is None else self.range.natural(x)

    def current(self) -> Tensor:
        """Where the parameter is now, as a point of the search."""
        raw = self.parameter.detach().double()
        return raw if self.range is None else self.range.point(self.decode(raw))

    @torch.no_grad()
    def free(self) -> Tensor:
        """Which raw entries matter: the upper triangle of a covariance, for one, does not."""
        if isinstance(self.value, Entries):
            return self.value.free
        count, device = math.prod(self.shape), self.parameter.device
        probe = torch.linspace(0.1, 0.3, count, dtype=torch.float64, device=device)
        probe = probe.reshape(self.shape)
        # The weights are uneven, since chances add up to one wherever they are.
        return gradients_of(lambda raw: (probe * self.decode(raw)).sum(), probe)[0] != 0

    @property
    def is_symmetric(self) -> bool:
        return self.name.endswith(("cov", "correlation")) and len(self.shape) == 2

    def labels(self, columns: Sequence[str]) -> list[tuple[tuple[int, ...], str]]:
        """The numbers that a summary shows, and what it calls them."""
        indices = itertools.product(*map(range, self.shape))
        return [(index, own) for index in indices if (own := self._label(index, columns))]

    def _label(self, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        if (self.is_symmetric and index[0] < index[1]) or (
            isinstance(self.value, Entries) and self.value.held[index]
        ):
            return None
        if self.value is None or not isinstance(self.holder, Quantities):
            return f"{self.name}{list(index) if index else ''}"
        prefix, dot, quantity = self.name.rpartition(".")
        own = self.holder.label(quantity, index, columns)
        return own and prefix + dot + own


def _places_in_regimes(modules: dict[str, nn.Module]) -> dict[int, tuple[str, tuple[int, ...]]]:
    """For each parameter of a regime: the path of the first layer with it, and its `regimes`."""
    found = {}
    for path, module in modules.items():
        if isinstance(module, SwitchingLayer):
            held = [{id(parameter) for parameter in own.parameters()} for own in module.layers]
            for key in set().union(*held):
                regimes = tuple(k for k, own in enumerate(held) if key in own)
                inner = f"{path}.layers.{regimes[0]}.".removeprefix(".")
                found[key] = inner, () if len(regimes) == len(held) else regimes
    return found


def learned_entries(network: nn.Module) -> list[Entry]:
    modules, entries = dict(network.named_modules()), []
    in_regimes = _places_in_regimes(modules)
    for path, parameter in network.named_parameters():
        place, _, own = path.rpartition(".")
        value = holder = modules[place]
        if isinstance(value, Value):
            place, _, own = place.rpartition("quantities.")
            holder, path = modules[place.removesuffix(".")], place + own
        inner, regimes = in_regimes.get(id(parameter), ("", ()))
        path = path.replace(inner, inner.rpartition("layers.")[0], 1)
        name = f"{holder.name}.{own}" if isinstance(holder, Component) else path
        name = name.replace("quantities.", "")
        name = f"regime_{'_'.join(map(str, regimes))}.{name}" if regimes else name
        if parameter.requires_grad:
            quantity = value if isinstance(value, Value) else None
            entries.append(Entry(name, parameter, quantity, holder, None, regimes))
    return sorted(entries, key=lambda entry: entry.regimes)


class Vector:
    """The points of a search, as (sets, count): one set of parameters, or one for each series.

    Attributes:
        constrained: Which entries go through a map onto some set.
        held: Those that stay as they are; `frozen` are those that do in some sets only.
        lowest: A bound below each entry of each set.
    """

    def __init__(self, entries: list[Entry], sets: int, device: torch.device) -> None:
        self.entries, self.sets = entries, sets
        self.sizes = [math.prod(entry.shape) for entry in entries]
        self.empty = torch.zeros(sets, 0, dtype=torch.float64, device=device)
        self.constrained = self.where(lambda entry: entry.is_constrained)
        self.has_long_tail = self.where(lambda entry: entry.has_long_tail)
        self.held = torch.zeros_like(self.constrained)
        self.frozen = self.held.expand(sets, -1).clone()
        self.lowest = self.empty.new_full(self.frozen.shape, -math.inf)

    def where(self, holds: Callable[[Entry], bool]) -> Tensor:
        """Flags all the entries of those parameters of which this `holds`."""
        pairs = zip(self.entries, self.sizes, strict=True)
        flags = [flag for entry, size in pairs for flag in [holds(entry)] * size]
        return torch.tensor(flags, dtype=torch.bool, device=self.empty.device)

    def is_log_sd(self) -> Tensor:
        """Which entries are the logarithms of standard deviations."""
        flags = self.where(lambda entry: entry.range is None)
        for entry, own in zip(self.entries, self.split(flags), strict=True):
            constraint = entry.value and entry.value.constraint
            own &= isinstance(constraint, Deviation) or entry.name.endswith("observation.scale")
            if isinstance(constraint, Covariance) and own.ndim == 2:
                own &= torch.eye(len(own), dtype=torch.bool, device=own.device)
        return flags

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
        return self.join([entry.current() for entry in self.entries])

    def split(self, vector: Tensor) -> list[Tensor]:
        pieces = zip(self.entries, vector.split(self.sizes, -1), strict=True)
        return [piece.reshape((*vector.shape[:-1], *entry.shape)) for entry, piece in pieces]

    def by_name(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.entries, self.split(vector), strict=True)
        return {entry.name: piece for entry, piece in pieces}

    def raw(self, vector: Tensor) -> Tensor:
        """The parameters at these points, in the same shape."""
        if all(entry.range is None for entry in self.entries):
            return vector
        pieces = zip(self.entries, self.split(vector), strict=True)
        return torch.cat([e.raw(piece).reshape(*vector.shape[:-1], -1) for e, piece in pieces], -1)

    def write(self, vector: Tensor) -> None:
        self.write_raw(self.raw(vector))

    @torch.no_grad()
    def write_raw(self, raw: Tensor) -> None:
        for entry, piece in zip(self.entries, self.split(raw), strict=True):
            entry.parameter.copy_(piece.reshape(entry.parameter.shape))

    @torch.no_grad()
    def natural_jacobian(self, vector: Tensor) -> Tensor:
        """The derivative of the natural values in the raw ones, (sets, count, count)."""
        count = vector.shape[1]

        def own_entries(copies: Tensor) -> Tensor:
            pieces = zip(self.entries, self.split(copies.flatten(0, 1)), strict=True)
            values = [entry.natural(piece).reshape(len(piece), -1) for entry, piece in pieces]
            return diagonal(torch.cat(values, 1).reshape(copies.shape)).sum()

        return gradients_of(own_entries, vector[:, None].expand(-1, count, -1))[0]

    def free(self) -> Tensor:
        return self._felt & ~self.held

    @functools.cached_property
    def _felt(self) -> Tensor:
        masks = [entry.free().reshape(-1) for entry in self.entries]
        return torch.cat([self.constrained[:0], *masks])
