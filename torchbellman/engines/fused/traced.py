"""A user's density and transition as expressions, which stand in for their code."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.graph import UntraceableError
from torchbellman.compiler.tracing import recording
from torchbellman.compiler.tracing.expression import Expression
from torchbellman.compiler.tracing.recording import probe
from torchbellman.engines.problem import Problem
from torchbellman.maths.tracing import can_read
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.transition import NonlinearDynamics
from torchbellman.models.densities.distributions import unchecked

INPUT = "input "


def inputs_in(given: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(INPUT): v for name, v in given.items() if name.startswith(INPUT)}


class Traced(NamedTuple):
    """`leaves` are the tensors that it holds itself, such as parameters."""

    expression: Expression
    leaves: dict[str, Tensor]

    def __call__(self, inputs: dict[str, Tensor], state: Tensor, **others: Tensor) -> list[Tensor]:
        named = {INPUT + key: value for key, value in inputs.items()}
        return self.expression({**self.leaves, **named, **others, "state": state}, state)


def traces_of(part: Any) -> dict[str, Any]:
    """What has been traced for a bound transition or density, or why it could not be."""
    return vars(part).setdefault("traced", {})


def once(
    part: Any,
    name: str,
    function: Callable[..., Any],
    finish: Callable[..., list[Tensor]] | None = None,
    **arguments: Callable[[], Tensor],
) -> Traced:
    """For each bound `part`. `function` takes its inputs and the `arguments`.

    If it gives a law, `finish` takes that and the `arguments`.
    """
    known = traces_of(part)
    if name not in known:
        probes = {key: probe(value()) for key, value in arguments.items()}
        probes["state"].requires_grad_()  # So that an autograd Function shows itself.
        inputs = {INPUT + key: value for key, value in part.inputs.items()}
        probes |= {key: probe(value) for key, value in inputs.items()}

        def begin(given: dict[str, Tensor]) -> Any:
            return function(inputs_in(given), **{key: given[key] for key in arguments})

        def end(made: Any, given: dict[str, Tensor]) -> list[Tensor]:
            return made if finish is None else finish(made, **{k: given[k] for k in arguments})

        end.__qualname__ = getattr(finish, "__qualname__", name)
        try:
            recorded = Traced(*recording.trace(begin, probes, end))
            for key, value in (recorded.leaves | inputs).items():
                if value.dtype == torch.int64 and key in recorded.expression.shapes and can_read():
                    recording.refuse_large_integers(value)
            known[name] = recorded
        except UntraceableError as error:
            known[name] = f"its {name} cannot be traced: {error}"
    if isinstance(known[name], str):
        raise UntraceableError(known[name])
    return known[name]


def transition_of(dynamics: NonlinearDynamics, start: Tensor) -> Traced:
    def moments(inputs: dict[str, Tensor], state: Tensor) -> list[Tensor]:
        mean, cov = dynamics.function(state, inputs)
        if mean.shape != state.shape:
            raise ValueError("the next state has another shape")
        return [mean] if cov is None else [mean, cov]

    return once(dynamics, "transition", moments, None, state=lambda: start.to(dynamics.dtype))


def law_of(seen: DensityLikelihood, inputs: dict[str, Tensor], state: Tensor, **_: Tensor) -> Any:
    return unchecked(lambda: seen.density(state, inputs))


def _arguments(seen: DensityLikelihood, *states: str) -> dict[str, Any]:
    data = {"y": lambda: seen.y, "observed": lambda: seen.observed}
    return dict.fromkeys(states, lambda: seen.resting.to(seen.y.dtype)) | data


def density_of(seen: DensityLikelihood) -> Traced:
    def terms(law: Any, state: Tensor, y: Tensor, observed: Tensor) -> list[Tensor]:
        return [replace(seen, density=lambda *_: law, y=y, observed=observed).log_densities(state)]

    return once(seen, "density", partial(law_of, seen), terms, **_arguments(seen, "state"))


def fisher_of(seen: DensityLikelihood) -> Traced:
    """The user's own, or the divergences whose Hessian it is."""

    def fisher(inputs: dict[str, Tensor], y: Tensor, observed: Tensor, **at: Tensor) -> Any:
        with_data = replace(seen, inputs=inputs, y=y, observed=observed)
        return [
            with_data.divergences(**at) if seen.own_fisher is None else with_data.given_fisher(**at)
        ]

    states = ("state", "other") if seen.own_fisher is None else ("state",)
    return once(seen, "information", fisher, None, **_arguments(seen, *states))


def expressions_of(problem: Problem) -> list[Expression]:
    """Of all the user's code that its filter runs."""
    dynamics, seen, parts = problem.dynamics, problem.likelihood, []
    if isinstance(dynamics, NonlinearDynamics):
        parts.append(transition_of(dynamics, problem.mean))
    if isinstance(seen, DensityLikelihood):
        parts.append(density_of(seen))
        if seen.weight and problem.estimate != "moments":
            parts.append(fisher_of(seen))
    return [part.expression for part in parts]


def has_kinks(problem: Problem) -> bool:
    return not all(expression.is_smooth_in("state") for expression in expressions_of(problem))


@dataclass
class TracedDensity(DensityLikelihood):
    """`density` and `own_fisher` are never called. `direction` is the row of its one signal."""

    traced_density: Any = None
    traced_fisher: Any = None
    direction: Any = None

    def log_densities(self, state: Tensor) -> Tensor:
        return self.traced_density(self.inputs, state, y=self.y, observed=self.observed)[0]

    def given_fisher(self, state: Tensor) -> Tensor:
        return self.traced_fisher(self.inputs, state)[0]

    def divergences(self, state: Tensor, other: Tensor) -> Tensor:
        return self.traced_fisher(
            self.inputs, state, other=other, y=self.y, observed=self.observed
        )[0]

    def signal_row(self) -> Tensor:
        return super().signal_row() if self.direction is None else self.direction
