"""Observation models that are given as a function of the state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from torchbellman.maths.checks import advise, whole_number
from torchbellman.models.bound.decoded import DecodedLikelihood, Decoding
from torchbellman.models.bound.observation import Likelihood
from torchbellman.models.bound.trial import tried
from torchbellman.models.call import Call, Inputs, apply_to_state, own_dtype, takes_inputs
from torchbellman.models.families.location import whitened
from torchbellman.models.families.observation import Law, Observation
from torchbellman.models.quantities.constraints import COVARIANCE
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square, as_vector


class CustomObservation(Observation):
    """Any density, with derivatives by autograd.

    Args:
        density: A function or module of `state`, or of `state` and `inputs`, that returns a
            `torch.distributions.Distribution` over y. A module's parameters are learned.
        fisher: A function of the same arguments that returns Fisher's information, shaped
            (..., states, states). With it, `information` defaults to Fisher's.

    Example:
        >>> counts = tb.CustomObservation(lambda state: torch.distributions.Poisson(state.exp()))
    """

    def __init__(
        self,
        density: nn.Module | Callable[..., Distribution],
        *,
        fisher: nn.Module | Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.density, self.fisher = density, fisher
        self._density_takes_inputs = takes_inputs(density)
        self._fisher_takes_inputs = fisher is not None and takes_inputs(fisher)

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        return apply_to_state(self.density, self._density_takes_inputs, state, inputs or {})

    def _fisher(self, state: Tensor, inputs: Inputs) -> Tensor:
        assert self.fisher is not None
        return apply_to_state(self.fisher, self._fisher_takes_inputs, state, inputs)


def _full_turns(angles: Sequence[int] | Mapping[int, float]) -> dict[int, float]:
    if not isinstance(angles, Sequence | Mapping):
        raise ValueError(f"angles: expected a list of columns, or a turn for each, got {angles!r}")
    turns = angles if isinstance(angles, Mapping) else dict.fromkeys(angles, 2 * math.pi)
    if not all(isinstance(turn, Real) and 0 < float(turn) < math.inf for turn in turns.values()):
        raise ValueError(f"angles: expected full turns above zero, got {angles!r}")
    return {whole_number(column, "angles", 0): float(turn) for column, turn in turns.items()}


def _advise_of_angles(y: Tensor) -> None:
    """A column that stays within one turn, and somewhere leaps by nearly all of it."""
    sizes = y.diff(dim=1).abs().nan_to_num()
    leap, is_mostly_calm = sizes.amax(1), sizes.mean(1) < sizes.amax(1) / 4
    extent = y.nan_to_num(-math.inf).amax(1) - y.nan_to_num(math.inf).amin(1)
    in_radians, in_degrees = [(leap > 0.9 * turn) & (extent <= turn) for turn in (2 * math.pi, 360)]
    advise(
        ~((in_radians | in_degrees) & is_mostly_calm),
        "a column of y leaps by almost a full turn. If it is an angle, name it in the `angles` of "
        "NonlinearGaussian, or the filter will lose its way there; if not, give `angles=[]`",
    )


class NonlinearGaussian(Observation):
    """y = f(x) + N(0, H). With `GaussNewton` the filter is the iterated extended Kalman filter.

    Args:
        function: f, a module or function of `state`, or of `state` and `inputs`.
        cov: H, positive definite. A number or vector is a diagonal, and stays one.
        angles: The columns of y that are angles in radians, such as `[1]`; or each with its full
            turn, such as `{1: 360}`. Their errors are taken the short way round.
        fixed: `True` or `["cov"]` to keep H as it is.

    Example:
        >>> distance = tb.NonlinearGaussian(lambda x: x.norm(dim=-1, keepdim=True), cov=0.1)
    """

    _COV, _Y = "torchbellman.cov", "torchbellman.y"
    angles: dict[int, float] | None = None  # For those that were pickled without it.

    def __init__(
        self,
        function: nn.Module | Callable[..., Tensor],
        *,
        cov: Quantity = 1.0,
        angles: Sequence[int] | Mapping[int, float] | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self.function, self.angles = function, None if angles is None else _full_turns(angles)
        self._function_takes_inputs = takes_inputs(function)
        self.declare({"cov": (cov, COVARIANCE, 2)}, fixed)

    def nearest_turn(self, values: Tensor, near: Tensor) -> Tensor:
        if not self.angles:
            return values
        columns, others = list(values.unbind(-1)), near.to(values.dtype).unbind(-1)
        for column, turn in self.angles.items():
            if column >= len(columns):
                raise ValueError(f"angles: expected columns below {len(columns)}, got {column}")
            own, other = columns[column], others[column]
            turns = ((other - own) / turn).detach().round()
            columns[column] = own + turn * torch.where(other == other, turns, 0.0)
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def law(self, call: Call) -> Law:
        """Draws of one step's angle lie side by side, even where the function jumps by a turn."""
        if not self.angles:
            return super().law(call)

        def with_first_draw(state: Tensor) -> Distribution:
            first = state[(0,) * (state.ndim - 3)].to(self._density_dtype(call))
            near = self._mean(first, call.inputs).detach()
            return Observation.law(self, replace(call, inputs=call.inputs | {self._Y: near}))(state)

        return with_first_draw

    def _bound_inputs(self, call: Call) -> dict[str, Tensor]:
        # H travels with the inputs, so that the engines cut it in time along with them.
        return {**call.inputs, self._COV: self.given("cov", call)}

    def _density_dtype(self, call: Call) -> torch.dtype:
        return own_dtype(self.function, call.dtype)

    def default_weight(self, has_fisher: bool) -> float:
        return 1.0

    def bind(self, y: Tensor, call: Call) -> Likelihood:
        if self.angles:  # The mean is moved to the turn that y is in.
            call = replace(call, inputs=call.inputs | {self._Y: y.detach().nan_to_num()})
        elif self.angles is None and y.is_cpu and y.shape[1] > 1:
            _advise_of_angles(y.detach())
        is_plain = type(self).forward is NonlinearGaussian.forward and not hasattr(self, "fisher")
        if not (call.scores and call.weight == 1 and is_plain):
            return super().bind(y, call)
        # An extended Kalman filter needs only the Jacobian of f, as a family with a decoder does.
        assert call.resting is not None
        decoding = Decoding(self._mean, call.inputs, self._density_dtype(call))
        state = call.resting.expand(*y.shape[:2], -1)
        mean = tried("observation", decoding, state)
        if mean.shape != y.shape:  # Its columns are several axes, or it is to be refused by name.
            return super().bind(y, call)
        decodings, family = whitened(decoding, y, self.given("cov", call), call)
        return DecodedLikelihood(decodings, family, call.resting.detach(), True)

    def _mean(self, state: Tensor, inputs: Inputs) -> Tensor:
        mean = apply_to_state(self.function, self._function_takes_inputs, state, inputs)
        return self.nearest_turn(mean, inputs[self._Y]) if self._Y in inputs else mean

    def forward(self, state: Tensor, inputs: Inputs | None = None) -> Distribution:
        inputs, call = inputs or {}, Call.for_state(state, None)
        mean = self._mean(state, inputs)
        cov = inputs.get(self._COV)
        if cov is None:
            cov = self.given("cov", Call.for_state(state, inputs))
        cov, columns = cov.to(mean.dtype), mean.shape[-1]
        leading = (0, 0) if state.ndim < 3 else ...
        if cov.ndim < 4:
            return Normal(mean, as_vector(cov, columns, "cov", call)[leading].sqrt())
        root = torch.linalg.cholesky_ex(as_square(cov, columns, "cov")[leading]).L
        return MultivariateNormal(mean, scale_tril=root)
