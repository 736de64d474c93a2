"""A problem as named tensors, and as a problem again once those stand for nodes."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.kernels import Array
from torchbellman.compiler.passes import DTYPES, Tensors, array_of
from torchbellman.engines.fused import traced
from torchbellman.engines.fused.lanes.steps import SYMMETRIC
from torchbellman.engines.fused.traced import INPUT, Traced, TracedDensity, inputs_in
from torchbellman.engines.problem import Problem
from torchbellman.maths.linalg import symmetrise
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import LinearDynamics, NonlinearDynamics

_LINEAR = ("matrix", "intercept", "noise")
_GAUSSIAN = ("design", "intercept", "cov", "y")
_SIGNALS = ("design", "intercept", "y", "first_shape", "second_shape", "weight")


def symmetrised(given: Tensors) -> Tensors:
    return {name: symmetrise(v) if name in SYMMETRIC else v for name, v in given.items()}


class Parts:
    """`key` is all that shapes the step, besides the layout of the `tensors`.

    `dtype` is the least precision in which a kernel may compute.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        is_plain = problem.estimate == "mode" and problem.likelihood.kind != "custom"
        self.dtype = problem.mean.dtype if is_plain else torch.float64
        self.tensors: Tensors = {}
        self.arrays: dict[str, Array] = {}
        self.key: list[Hashable] = []
        self.add("mean", problem.mean)
        self.add("cov", problem.cov)
        self._dynamics, self._likelihood = self._take_dynamics(), self._take_likelihood()
        for name, value in (("firsts", problem.firsts), ("lengths", problem.lengths)):
            if value is not None:
                self.add(name, value, "b")

    def add(self, name: str, tensor: Tensor, axes: str = "bt") -> None:
        whole = self.problem.batch, self.problem.steps
        if any(tensor.shape[k] not in (1, whole[k]) for k in range(len(axes))):
            raise ValueError(f"{name}: expected to lead with {whole} or ones, got {tensor.shape}")
        dtype = tensor.dtype if tensor.dtype in DTYPES else torch.float64
        device = self.problem.mean.device
        if tensor.is_cpu and device.type != "cpu" and not (tensor.ndim or tensor.requires_grad):
            # As the argument of a launch: a CUDA graph allows no upload.
            tensor = torch.full((), tensor.item(), dtype=dtype, device=device)
        # Always through `to`, which is where a device without float64 hands over its copy.
        self.tensors[name] = tensor.to(device, dtype)
        self.arrays[name] = array_of(self.tensors[name], axes)

    def _take_fields(self, part: Any, prefix: str, fields: tuple[str, ...]) -> Callable[..., Any]:
        names = {field: field if field == "y" else prefix + field for field in fields}
        for field, name in names.items():
            self.add(name, getattr(part, field))
        return lambda given: {field: given[name] for field, name in names.items()}

    def _take_traced(
        self, own: Traced, prefix: str, inputs: Tensors
    ) -> Callable[[Tensors], Traced]:
        self.key.append(own.expression)
        for name, leaf in own.leaves.items():
            self.add(prefix + name, leaf, "")
        for key, value in inputs.items():
            if INPUT + key in own.expression.shapes:
                self.add(INPUT + key, value)
        return lambda given: Traced(own.expression, {k: given[prefix + k] for k in own.leaves})

    def _take_dynamics(self) -> Callable[[Tensors], Any]:
        dynamics = self.problem.dynamics
        if isinstance(dynamics, LinearDynamics):
            fields = self._take_fields(dynamics, "transition ", _LINEAR)
            return lambda given: LinearDynamics(**fields(given))
        self.add("transition noise", dynamics.noise)
        own = traced.transition_of(dynamics, self.problem.mean)
        function = self._take_traced(own, "transition ", dynamics.inputs)

        def make(given: Tensors) -> NonlinearDynamics:
            def moments(state: Tensor, inputs: Tensors) -> Any:
                return (*function(given)(inputs, state), None)[:2]

            noise = given["transition noise"]
            return NonlinearDynamics(moments, inputs_in(given), noise, dynamics.size, torch.float64)

        return make

    def _take_likelihood(self) -> Callable[[Tensors], Any]:
        seen, estimate = self.problem.likelihood, self.problem.estimate
        if isinstance(seen, GaussianLikelihood):
            fields = self._take_fields(seen, "observation ", _GAUSSIAN)
            return lambda given: GaussianLikelihood(**fields(given))
        if isinstance(seen, SignalLikelihood):
            self.key.append(blocks := seen.blocks)
            fields = self._take_fields(seen, "observation ", _SIGNALS)

            def signals(given: Tensors) -> SignalLikelihood:
                found = SignalLikelihood(blocks, **fields(given))
                found.eps = torch.finfo(self.dtype).eps  # Nodes stand in tensors of float64.
                return found

            return signals
        assert isinstance(seen, DensityLikelihood)
        fields = self._take_fields(seen, "observation ", ("y", "observed", "resting"))
        density, fisher = self._take_traced(traced.density_of(seen), "density ", seen.inputs), None
        if seen.weight and estimate != "moments":
            fisher = self._take_traced(traced.fisher_of(seen), "information ", seen.inputs)
            if seen.own_fisher is not None:
                seen.check_gaps_for_fisher()
        if estimate == "moments" and self.problem.dynamics.size > 1:
            self.add("direction", seen.signal_row())
        self.key += seen.weight, seen.own_fisher is None

        def make(given: Tensors) -> TracedDensity:
            own = fields(given) | {"y": given["y"].double()}
            found = TracedDensity(
                *(seen.density, seen.own_fisher, inputs_in(given)),
                **own,
                filler=own["y"],
                weight=seen.weight,
                traced_density=density(given),
                traced_fisher=fisher and fisher(given),
                direction=given.get("direction"),
            )
            known = {"density": found.traced_density, "information": found.traced_fisher}
            vars(found)["traced"] = known
            return found

        return make

    def together(self, given: Tensors) -> Problem:
        """The problem with these tensors in the place of its own."""
        parts = {"dynamics": self._dynamics(given), "likelihood": self._likelihood(given)}
        parts |= {name: given.get(name) for name in ("mean", "cov", "firsts", "lengths")}
        batch, steps, _ = given["y"].shape
        return replace(self.problem, batch=batch, steps=steps, **parts)

    def for_the_loop(self, given: Tensors) -> Problem:
        """Likewise, as a kernel reads them: in float64, and with symmetric covariances."""
        wide = {name: v.double() if v.is_floating_point() else v for name, v in given.items()}
        return self.together(symmetrised(wide))
