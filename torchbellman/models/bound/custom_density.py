"""The likelihood of any `torch.distributions` object, with derivatives by autograd."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints

from torchbellman.maths.checks import require
from torchbellman.maths.derivatives import gradient_hessian_value
from torchbellman.maths.linalg import dot, identity_like, select, symmetrise
from torchbellman.maths.timeline import mapped
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.by_autograd import ByAutograd
from torchbellman.models.bound.observation import NotScalarError, Signal
from torchbellman.models.densities.distributions import innermost, masked_cov, unchecked
from torchbellman.models.densities.formulas import LOG_2PI
from torchbellman.models.densities.mended_laws import mended_law

OfState = Callable[[Tensor, dict[str, Tensor]], Tensor]
_GAUSSIAN_VECTORS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


def observation_shape(law: Distribution, state: Tensor, columns: int | None = None) -> torch.Size:
    """The shape of one observation under `law`, which must have a batch entry for each state."""
    if not isinstance(law, Distribution):
        raise ValueError(f"observation: expected a torch Distribution, got {type(law).__name__}")
    full, leading = law.batch_shape + law.event_shape, state.shape[:-1]
    shape = full[len(leading) :]
    if full[: len(leading)] != leading or (columns is not None and math.prod(shape) != columns):
        raise ValueError(
            f"y: expected the density of a state shaped {tuple(state.shape)} to be over "
            f"{(*leading, columns or 'columns')}, like y, but it is over {tuple(full)}"
        )
    return shape


def support_of(
    law: Distribution, state: Tensor, y: Tensor
) -> tuple[Tensor, list[tuple[Tensor, Tensor, str]]]:
    """Values that can fill gaps; and what y must satisfy, each with its values and in words."""
    shape, demands = observation_shape(law, state, y.shape[-1]), []
    law, y = innermost(law), y.reshape(*y.shape[:2], *shape)
    missing, name = y.isnan(), type(law).__name__
    if law.event_shape and not isinstance(law, _GAUSSIAN_VECTORS):
        gaps = missing.flatten(-len(law.event_shape))
        demands.append(
            (gaps.all(-1) == gaps.any(-1), y, f"all or none of a {name} vector to be missing")
        )
    support = _support(law)
    filler = _point_in(support, y).detach()
    y = torch.where(missing, filler, y)
    # A support that moves with the state cannot be judged before the state is known.
    if support.is_discrete or not constraints.is_dependent(type(law).support):
        demands.append((support.check(y), y, f"values in the support of {name}"))
    return filler.reshape(*y.shape[:2], math.prod(shape)), demands


def _support(law: Distribution) -> constraints.Constraint:
    try:
        return law.support or constraints.real
    except NotImplementedError:
        return constraints.real


def _point_in(support: constraints.Constraint, like: Tensor) -> Tensor:
    zeros = torch.zeros_like(like)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is constraints.one_hot:
        return zeros + (torch.arange(like.shape[-1], device=like.device) == 0)
    if support is constraints.corr_cholesky:
        return zeros + identity_like(like)
    if support.is_discrete:
        return zeros + getattr(support, "lower_bound", 0)
    return dist.transform_to(support)(zeros)


def _marginal(
    law: dist.MultivariateNormal | dist.LowRankMultivariateNormal, observed: Tensor
) -> Distribution:
    """A Gaussian vector whose unobserved entries are independent standard normals."""
    cov = masked_cov(law.covariance_matrix, observed)
    root = torch.linalg.cholesky_ex(cov).L
    return dist.MultivariateNormal(law.mean * observed, scale_tril=root)


def _local_divergence(p: Distribution, q: Distribution) -> Tensor:
    """A function whose Hessian in q, at q = p, is Fisher's information."""
    if isinstance(p, dist.StudentT) and isinstance(q, dist.StudentT):
        location, scale = (q.loc - p.loc) / p.scale, (q.scale / p.scale).log()
        return ((p.df + 1) * location**2 / 2 + p.df * scale**2) / (p.df + 3)
    try:
        return dist.kl_divergence(p, q)
    except NotImplementedError:
        raise ValueError(
            f"information: torch has no KL divergence for {type(p).__name__}, so Fisher's "
            'information is unknown; give the observation a `fisher`, or use "observed"'
        ) from None


@dataclass
class DensityLikelihood(ByAutograd):
    """`density(state, inputs)` at `y`, which holds `filler` in its gaps.

    Where nothing is observed the density sees `resting`, a state at which it is finite. Given
    a `row`, theta is the state's distance along it.
    """

    density: Callable[[Tensor, dict[str, Tensor]], Distribution]
    own_fisher: OfState | None
    inputs: dict[str, Tensor]
    y: Tensor
    filler: Tensor
    observed: Tensor
    resting: Tensor
    weight: float
    row: Tensor | None = None

    def __post_init__(self) -> None:
        self.eps = torch.finfo(self.y.dtype).eps

    def _state(self, theta: Tensor) -> Tensor:
        if self.row is not None:
            theta = self.resting + self.row * (theta - dot(self.row, self.resting)[..., None])
        return torch.where(self.observed.any(-1, keepdim=True), theta, self.resting).to(
            self.y.dtype
        )

    def _law(self, state: Tensor) -> tuple[Distribution, Tensor, Tensor]:
        """The law, y in its shape, and which of its entries count."""
        law, y, observed = self.density(state, self.inputs), self.y, self.observed
        shape = (*y.shape[:2], *observation_shape(law, state, y.shape[-1]))
        if shape != y.shape:
            y, observed = y.reshape(shape), observed.reshape(shape)
        law = innermost(law)
        if isinstance(law, _GAUSSIAN_VECTORS):
            law, y = _marginal(law, observed), y * observed
        return law, y, observed

    def _parts(self, terms: Tensor, law: Distribution, observed: Tensor, state: Tensor) -> Tensor:
        if law.event_shape:
            observed = observed.flatten(-len(law.event_shape)).any(-1)
        terms = torch.where(observed, terms, 0.0)
        extra = terms.ndim - state.ndim
        return (
            terms
            if extra == 0
            else terms.flatten(state.ndim - 1)
            if extra > 0
            else terms[..., None]
        )

    def log_densities(self, state: Tensor) -> Tensor:
        """Of the parts of y that are independent, along a last axis."""

        def compute() -> Tensor:
            law, y, observed = self._law(state)
            terms = mended_law(law).log_prob(y)
            if terms.ndim != len(law.batch_shape):
                raise ValueError(
                    f"observation: expected log_prob in the batch shape of {type(law).__name__}, "
                    f"{tuple(law.batch_shape)}, got {tuple(terms.shape)}"
                )
            if isinstance(law, dist.MultivariateNormal):
                terms = terms + (~observed).sum(-1).to(terms.dtype) * (LOG_2PI / 2)
            return self._parts(terms, law, observed, state)

        return unchecked(compute)

    def divergences(self, state: Tensor, other: Tensor) -> Tensor:
        """Likewise, terms whose Hessian in `other`, at `state`, is Fisher's information."""

        def compute() -> Tensor:
            law, _, observed = self._law(state)
            return self._parts(_local_divergence(law, self._law(other)[0]), law, observed, state)

        return unchecked(compute)

    def value(self, theta: Tensor) -> Tensor:
        return self.log_densities(self._state(theta)).to(theta.dtype).sum(-1)

    def value_at_draws(self, theta: Tensor) -> Tensor:
        # As a longer stretch of time, which a density that joins the state to an input can take.
        count, steps = len(theta), theta.shape[2]

        def repeated(value: Tensor) -> Tensor:
            return torch.cat([value] * count, 1) if value.shape[1] == steps else value

        inputs = {name: repeated(value) for name, value in self.inputs.items()}
        longer = replace(mapped(self, repeated), inputs=inputs)
        values = longer.value(theta.movedim(0, 1).flatten(1, 2))
        return values.unflatten(1, (count, steps)).movedim(1, 0)

    def check_gaps_for_fisher(self) -> None:
        whole = self.observed.all(-1) == self.observed.any(-1)
        require(whole, self.y, "y", "no partly missing step when `fisher` is given")

    def given_fisher(self, state: Tensor) -> Tensor:
        assert self.own_fisher is not None
        fisher, size = self.own_fisher(state, self.inputs), state.shape[-1]
        if fisher.shape not in ((size, size), (*state.shape, size)):
            raise ValueError(
                f"fisher: expected shape {(*state.shape, size)}, got {tuple(fisher.shape)}"
            )
        return symmetrise(fisher).expand(*state.shape, size)

    def fisher(self, theta: Tensor) -> Tensor:
        state = self._state(theta)
        if self.own_fisher is not None:
            self.check_gaps_for_fisher()
            return select(self.observed.any(-1), self.given_fisher(state).to(theta.dtype), 0.0)

        def divergence(other: Tensor) -> Tensor:
            return self.divergences(state, self._state(other)).to(theta.dtype).sum(-1)

        return symmetrise(gradient_hessian_value(divergence, theta)[1])

    @property
    def is_fishers(self) -> bool:
        return self.weight == 1

    def information(self, theta: Tensor) -> Tensor:
        if self.weight == 0:
            return self._curvature(theta)
        if self.weight == 1:
            return self.fisher(theta)
        return self.weight * self.fisher(theta) + (1 - self.weight) * self._curvature(theta)

    def is_discrete(self) -> bool:
        resting = self.resting.expand(*self.y.shape[:2], -1)
        return _support(unchecked(lambda: self._law(resting)[0])).is_discrete

    def one_by_one(self) -> list[Signal]:
        seen = self.observed.any(-1, keepdim=True)
        if self.resting.shape[-1] == 1:
            return [Signal(torch.ones_like(self.resting[:1, ..., None]), self, seen)]
        row = self.signal_row()
        return [
            Signal(row[..., None, :], replace(self, row=row, own_fisher=None, weight=0.0), seen)
        ]

    def signal_row(self) -> Tensor:
        """The direction of the one signal, which is that of the score at a few states."""
        seen, size = self.observed, self.resting.shape[-1]
        angles = torch.arange(1, 3 * size + 1, device=seen.device).reshape(3, 1, 1, size) ** 2
        probes = (self.resting + angles.to(self.resting).cos() / 4).expand(-1, *seen.shape[:2], -1)
        scores = self.expand(probes, second=False).score.nan_to_num(0.0, 0.0, 0.0)
        largest = scores.detach().abs().amax(-1, keepdim=True).argmax(0, keepdim=True)
        row = scores.take_along_dim(largest, 0)[0]
        row = torch.where((row != 0).any(-1, keepdim=True), row, 1.0)
        row = row / row.norm(dim=-1, keepdim=True)
        across = (scores - dot(scores, row)[..., None] * row).norm(dim=-1)
        parallel = (across <= self.eps**0.5 * scores.norm(dim=-1)).all(0)
        needs = 'a density of one linear signal of the state, for estimate="moments" or method="ep"'
        if can_read() and not known_true(parallel):
            raise NotScalarError(f'observation: expected {needs}; use "mean" or "laplace"')
        require(parallel, self.y, "observation", needs)
        return row

    def without(self, dropped: Tensor) -> "DensityLikelihood":
        # The data go too: an extreme value could overflow even at the resting state.
        observed = self.observed & ~dropped[..., None]
        return replace(self, y=torch.where(observed, self.y, self.filler), observed=observed)
