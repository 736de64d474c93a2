"""A problem as a kernel's named inputs, and as a problem again once those stand for nodes."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.kernels import Array
from torchbellman.compiler.passes import DTYPES, Tensors, array_of
from torchbellman.engines.fused import signals, traced
from torchbellman.engines.fused.traced import INPUT, Traced, TracedDensity, inputs_in
from torchbellman.engines.problem import Problem
from torchbellman.maths.linalg import symmetrise
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood, Likelihood
from torchbellman.models.bound.transition import LinearDynamics, NonlinearDynamics

# Makes a part of the problem from the inputs, or from tensors that take their place.
Maker = Callable[[Tensors], Any]
SYMMETRIC = (
    *("initial cov", "transition noise", "observation cov"),
    *("noise", "information", "previous cov"),
)
_GAUSSIAN = ("design", "intercept", "cov", "y")
_SIGNALS = ("design", "intercept", "y", "first_shape", "second_shape", "weight")


def symmetrised(given: Tensors) -> Tensors:
    return {name: symmetrise(v) if name in SYMMETRIC else v for name, v in given.items()}


def by_span(problem: Problem) -> Tensor | None:
    """The order in which series that share a register begin and end near each other."""
    spans = [span for span in (problem.lengths, problem.firsts) if span is not None]
    return spans[0].argsort(stable=True) if spans and problem.mean.is_cpu else None


class Inputs:
    """Collects `tensors` and their layout. `key` is whatever else shapes the step.

    `dtype` is the least precision in which a kernel may compute. `as_signals` says that a custom
    density will be traced in the form of a built-in family.
    """

    as_signals = False

    def __init__(self, batch: int, steps: int, device: torch.device, dtype: torch.dtype) -> None:
        self.leading, self.device, self.dtype = (batch, steps), device, dtype
        self.tensors: Tensors = {}
        self.arrays: dict[str, Array] = {}
        self.key: list[Hashable] = []

    def add(self, name: str, tensor: Tensor, axes: str = "bt") -> None:
        whole, device = self.leading, self.device
        if any(tensor.shape[k] not in (1, whole[k]) for k in range(len(axes))):
            raise ValueError(f"{name}: expected to lead with {whole} or ones, got {tensor.shape}")
        dtype = tensor.dtype if tensor.dtype in DTYPES else torch.float64
        if tensor.is_cpu and device.type != "cpu" and not (tensor.ndim or tensor.requires_grad):
            # As the argument of a launch: a CUDA graph allows no upload.
            tensor = torch.full((), tensor.item(), dtype=dtype, device=device)
        # Always through `to`, which is where a device without float64 hands over its copy.
        self.tensors[name] = tensor.to(device, dtype)
        self.arrays[name] = array_of(self.tensors[name], axes)

    def _add_fields(self, part: Any, prefix: str, fields: tuple[str, ...]) -> Maker:
        names = {field: field if field == "y" else prefix + field for field in fields}
        for field, name in names.items():
            self.add(name, getattr(part, field))
        return lambda given: {field: given[name] for field, name in names.items()}

    def _add_function(self, function: Traced, prefix: str, inputs: Tensors) -> Maker:
        expression, leaves = function
        self.key.append(expression)
        for name, leaf in leaves.items():
            self.add(prefix + name, leaf, "")
        for name, value in inputs.items():
            if INPUT + name in expression.shapes:
                self.add(INPUT + name, value)
        return lambda given: Traced(expression, {name: given[prefix + name] for name in leaves})

    def _add_nonlinear(self, dynamics: NonlinearDynamics, start: Tensor) -> Maker:
        self.add("transition noise", dynamics.noise)
        transition = traced.transition_of(dynamics, start)
        function = self._add_function(transition, "transition ", dynamics.inputs)

        def make(given: Tensors) -> NonlinearDynamics:
            def moments(state: Tensor, inputs: Tensors) -> Any:
                mean, *noise = function(given)(inputs, state)
                return mean, noise[0] if noise else None

            noise = given["transition noise"]
            return NonlinearDynamics(moments, inputs_in(given), noise, dynamics.size, torch.float64)

        return make

    def add_prior(self, problem: Problem) -> Callable[[Tensors], Problem]:
        """The start, the transition and the span of each series: all but the likelihood."""
        dynamics = problem.dynamics
        self.add("initial mean", problem.mean)
        self.add("initial cov", problem.cov)
        if isinstance(dynamics, LinearDynamics):
            names = [name for name, value in vars(dynamics).items() if isinstance(value, Tensor)]
            fields = self._add_fields(dynamics, "transition ", tuple(names))
        else:
            nonlinear = self._add_nonlinear(dynamics, problem.mean)
        for name, span in (("firsts", problem.firsts), ("lengths", problem.lengths)):
            if span is not None:
                self.add(name, span, "b")

        def make(given: Tensors) -> Problem:
            is_linear = isinstance(dynamics, LinearDynamics)
            return replace(
                problem,
                dynamics=type(dynamics)(**fields(given)) if is_linear else nonlinear(given),
                mean=given["initial mean"],
                cov=given["initial cov"],
                firsts=given.get("firsts"),
                lengths=given.get("lengths"),
            )

        return make

    def add_likelihood(self, seen: Likelihood, estimate: str = "mode") -> Maker:
        if isinstance(seen, GaussianLikelihood):
            fields = self._add_fields(seen, "observation ", _GAUSSIAN)
            return lambda given: GaussianLikelihood(**fields(given))
        if isinstance(seen, DensityLikelihood):
            return self._add_density(seen, estimate)
        assert isinstance(seen, SignalLikelihood)
        self.key.append(seen.blocks)
        fields = self._add_fields(seen, "observation ", _SIGNALS)

        def make(given: Tensors) -> SignalLikelihood:
            likelihood = SignalLikelihood(seen.blocks, **fields(given))
            likelihood.eps = torch.finfo(self.dtype).eps  # Nodes stand in tensors of float64.
            return likelihood

        return make

    def _add_density(self, seen: DensityLikelihood, estimate: str) -> Maker:
        fields = self._add_fields(seen, "observation ", ("y", "observed", "resting"))
        density, fisher = self._add_function(traced.density_of(seen), "density ", seen.inputs), None
        if seen.weight and estimate != "moments":
            fisher = self._add_function(traced.fisher_of(seen), "information ", seen.inputs)
            if seen.own_fisher is not None:
                seen.check_gaps_for_fisher()
        if estimate == "moments" and seen.resting.shape[-1] > 1 and not self.as_signals:
            self.add("direction", seen.signal_row())
        self.key += seen.weight, seen.own_fisher is None

        def make(given: Tensors) -> TracedDensity:
            data = fields(given) | {"y": given["y"].double()}
            likelihood = TracedDensity(
                *(seen.density, seen.own_fisher, inputs_in(given)),
                **data,
                filler=data["y"],
                weight=seen.weight,
                traced_density=density(given),
                traced_fisher=fisher and fisher(given),
                direction=given.get("direction"),
            )
            known = {"density": likelihood.traced_density, "information": likelihood.traced_fisher}
            traced.traces_of(likelihood).update(known)
            return likelihood

        return make


class Parts(Inputs):
    """The inputs of a whole problem."""

    def __init__(self, problem: Problem) -> None:
        is_plain = problem.estimate == "mode" and problem.likelihood.kind != "custom"
        dtype = problem.mean.dtype if is_plain else torch.float64
        super().__init__(problem.batch, problem.steps, problem.mean.device, dtype)
        self.as_signals = signals.serves(problem)
        self.problem, self._prior = problem, self.add_prior(problem)
        self._likelihood = self.add_likelihood(problem.likelihood, problem.estimate)

    def step_key(self) -> tuple[Hashable, ...]:
        """All that shapes its filter's step, besides the layout of the inputs."""
        problem, solver = self.problem, self.problem.solver
        search = solver.steps, solver.max_steps, solver.damped, problem.tolerance, problem.estimate
        is_gaussian = isinstance(problem.likelihood, GaussianLikelihood)
        return *self.key, self.as_signals, problem.limit, None if is_gaussian else search

    def together(self, given: Tensors) -> Problem:
        """The problem with these tensors in the place of its own."""
        batch, steps, _ = given["y"].shape
        likelihood = self._likelihood(given)
        return replace(self._prior(given), likelihood=likelihood, batch=batch, steps=steps)

    def for_the_loop(self, given: Tensors) -> Problem:
        """Likewise, as a kernel reads them: in float64, and with symmetric covariances."""
        wide = {name: v.double() if v.is_floating_point() else v for name, v in given.items()}
        return self.together(symmetrised(wide))
