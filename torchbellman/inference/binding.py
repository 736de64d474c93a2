"""Binds a model to the arguments of a call."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbellman.engines.problem import Options, Problem
from torchbellman.engines.solvers import GaussNewton, Newton, Solver
from torchbellman.inference.arguments import (
    Data,
    blank_gaps,
    check_carried_cov,
    checked_inputs,
    checked_state,
)
from torchbellman.models.call import Call
from torchbellman.models.dynamics import Dynamics
from torchbellman.models.family import BuiltIn
from torchbellman.models.levels import Gaussian
from torchbellman.models.observation import Observation, Setting
from torchbellman.models.quantities import as_square, as_vector, stated_size
from torchbellman.models.structural import Structural
from torchbellman.models.transitions import InitialState, LinearTransition, Transition


class Model(NamedTuple):
    """The parts and settings of a layer."""

    transition: Transition
    observation: Observation
    initial: InitialState | None
    wide_sd: Tensor
    weight: float | None
    correct_mean: bool
    solver: Solver
    engine: str
    on_failure: str

    def modules(self) -> list[nn.Module]:
        return [
            part for part in (self.transition, self.observation, self.initial) if part is not None
        ]

    def result_dtype(self, data: Data) -> torch.dtype:
        """float64 if the data or the model have any, else float32: half precision is upcast."""
        given = list(data.inputs.values()) if isinstance(data.inputs, Mapping) else []
        held = [itertools.chain(part.parameters(), part.buffers()) for part in self.modules()]
        floating = False
        for tensor in itertools.chain([data.y], given, *held):
            if isinstance(tensor, Tensor) and tensor.is_floating_point():
                if tensor.dtype == torch.float64:
                    return torch.float64
                floating = True
        return torch.float32 if floating else torch.get_default_dtype()

    def searches_in_python(self, device: torch.device) -> bool:
        """Whether control flow will depend on the data, which no graph can hold."""
        observation, solver = self.observation, self.solver
        closed = isinstance(observation, BuiltIn) and not observation.is_overridden
        if solver.steps is not None or (closed and isinstance(observation, Gaussian)):
            return False
        linear = isinstance(self.transition, LinearTransition | Structural)
        newton = isinstance(solver, Newton) and solver.gradient == "implicit"
        return not (
            closed
            and linear
            and newton
            and device.type == "cpu"
            and self.engine in ("auto", "fused")
        )

    def setting(self, call: Call, mean: Tensor, columns: int | None = None) -> Setting:
        weight = (
            1.0 if self.weight is None and isinstance(self.solver, GaussNewton) else self.weight
        )
        return Setting(call, mean, self.transition.default_design, weight, columns)


@dataclass
class Bound:
    """A problem, with what is needed to turn its run into results."""

    model: Model
    setting: Setting
    problem: Problem
    options: Options
    y: Tensor

    @property
    def dtype(self) -> torch.dtype:
        return self.setting.call.dtype


def bind_states(model: Model, call: Call, state: object) -> tuple[Dynamics, Tensor, Tensor]:
    """The dynamics and the initial moments."""
    name, moments = "initial", None
    if state is not None:
        name, moments = "state", checked_state(state, call)
    elif model.initial is not None:
        moments = model.initial.bind(call)
    dynamics = model.transition.bind(call, None if moments is None else stated_size(*moments))
    if moments is None:
        return dynamics, *model.transition.default_start(
            dynamics, model.wide_sd.to(call.work) ** 2, call
        )
    mean = as_vector(moments[0], dynamics.size, f"{name} mean", call)
    cov = as_square(moments[1], dynamics.size, f"{name} cov")
    return dynamics, mean, cov if state is None else check_carried_cov(cov, dynamics.noise)


def bind(model: Model, data: Data) -> Bound:
    """`data` have all their axes already."""
    batch, steps, _ = data.y.shape
    call = Call(batch, steps, {}, model.result_dtype(data), data.y.device)
    call.inputs = checked_inputs(data.inputs, call, data.lengths)
    y = blank_gaps(data, call)
    dynamics, mean, cov = bind_states(model, call, data.state)
    setting = model.setting(call, mean, y.shape[2])
    problem = Problem(
        dynamics, model.observation.bind(y, setting), mean, cov, data.lengths, batch, steps
    )
    return Bound(model, setting, problem, Options(model.solver, model.correct_mean, call.dtype), y)
