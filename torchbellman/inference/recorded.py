"""A user's observation model as one call finds it, in a form that `bind` can be traced through."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.passes import Tensors
from torchbellman.engines.fused import traced
from torchbellman.engines.fused.traced import Traced, TracedDensity
from torchbellman.maths.checks import require
from torchbellman.models.bound.custom_density import DensityLikelihood, support_of
from torchbellman.models.call import Call, own_dtype
from torchbellman.models.families.observation import Observation, unchecked_likelihood


class Recording(NamedTuple):
    """`density` takes y with its gaps, and also says whether that lies in the support."""

    density: Traced
    fisher: Traced | None
    weight: float
    has_own_fisher: bool
    dtype: torch.dtype

    def key(self) -> tuple[Any, ...]:
        return self.density.expression, self.fisher and self.fisher.expression, *self[2:]

    def leaves(self) -> Tensors:
        parts = {"density ": self.density, "information ": self.fisher}
        return {k + name: v for k, part in parts.items() if part for name, v in part.leaves.items()}

    def with_leaves(self, given: Tensors) -> "Recording":
        def swapped(function: Traced, prefix: str) -> Traced:
            return Traced(
                function.expression, {name: given[prefix + name] for name in function.leaves}
            )

        fisher = self.fisher and swapped(self.fisher, "information ")
        return self._replace(density=swapped(self.density, "density "), fisher=fisher)


def record(
    observation: Observation,
    y: Tensor,
    inputs: Tensors,
    states: int,
    weight: float | None,
    dtype: torch.dtype,
) -> Recording:
    """For results of this `dtype`."""
    module_dtype = own_dtype(observation, dtype)
    y, resting = y[:1, :1].to(module_dtype), torch.zeros(1, 1, states, dtype=module_dtype)
    seen = unchecked_likelihood(observation, y, y, inputs, resting, weight)

    def terms(law: Any, state: Tensor, y: Tensor) -> list[Tensor]:
        observed = ~y.isnan()
        filler, demands = support_of(law, state, y)
        y = torch.where(observed, y, filler)
        found = replace(seen, density=lambda *_: law, y=y, observed=observed).log_densities(state)
        met = [valid.reshape(*y.shape[:2], -1).all(-1) for valid, _, _ in demands]
        return [found, functools.reduce(torch.logical_and, met)] if met else [found]

    law = functools.partial(traced.law_of, seen)
    density = traced.once(seen, "density", law, terms, state=lambda: resting, y=lambda: y)
    fisher = traced.fisher_of(seen) if seen.weight else None
    return Recording(density, fisher, seen.weight, seen.own_fisher is not None, dtype)


class Recorded(Observation):
    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self.recording = recording
        self.register_buffer("precision", torch.zeros((), dtype=recording.dtype))

    def bind(self, y: Tensor, call: Call) -> DensityLikelihood:
        (expression, leaves), fisher, weight, has_own_fisher, _ = self.recording
        density, *support = [
            Traced(expression.only(k), leaves) for k in range(len(expression.outputs))
        ]
        assert call.resting is not None
        resting = call.resting.detach()
        for check in support:
            (valid,) = check(call.inputs, resting.expand(*y.shape[:2], -1), y=y)
            require(valid, y, "y", "values in the support")
        unused: Any = self.forward
        data = call.inputs, y, torch.full_like(y, torch.nan), ~y.isnan(), resting, weight
        seen = TracedDensity(
            unused, unused if has_own_fisher else None, *data, None, density, fisher
        )
        if fisher and has_own_fisher:
            seen.check_gaps_for_fisher()
        return seen
