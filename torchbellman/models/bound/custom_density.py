"""The likelihood of any `torch.distributions` object, with derivatives by autograd."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints

from torchbellman.maths.checks import require
from torchbellman.maths.derivatives import gradient_and_value, gradient_hessian_value
from torchbellman.maths.linalg import diagonal, dot, matvec, select, symmetrise
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.observation import NotScalarError, Point, Signal, SmoothLikelihood
from torchbellman.models.densities.distributions import innermost, masked_cov, unchecked
from torchbellman.models.densities.formulas import LOG_2PI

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


def check_support(law: Distribution, state: Tensor, y: Tensor) -> Tensor:
    """Check `y` against the support of `law`, and return values from it that can fill gaps."""
    shape = observation_shape(law, state, y.shape[-1])
    law, y = innermost(law), y.reshape(*y.shape[:2], *shape)
    missing = y.isnan()
    if law.event_shape and not isinstance(law, _GAUSSIAN_VECTORS):
        gaps = missing.flatten(-len(law.event_shape))
        expected = f"all or none of a {type(law).__name__} vector to be missing"
        require(gaps.all(-1) == gaps.any(-1), y, "y", expected)
    support = _support(law)
    filler = _point_in(support, y).detach()
    y = torch.where(missing, filler, y)
    # A support that moves with the state cannot be judged before the state is known.
    if support.is_discrete or not constraints.is_dependent(type(law).support):
        require(support.check(y), y, "y", f"values in the support of {type(law).__name__}")
    return filler.reshape(*y.shape[:2], math.prod(shape))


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
class DensityLikelihood(SmoothLikelihood):
    """`density(state, inputs)` at `y`, which holds `filler` in its gaps.

    Where nothing is observed the density sees `resting`, a state at which it is finite.
    """

    density: Callable[[Tensor, dict[str, Tensor]], Distribution]
    own_fisher: OfState | None
    inputs: dict[str, Tensor]
    y: Tensor
    filler: Tensor
    observed: Tensor
    resting: Tensor
    weight: float

    def __post_init__(self) -> None:
        self.eps = torch.finfo(self.y.dtype).eps

    def _state(self, theta: Tensor) -> Tensor:
        return torch.where(self.observed.any(-1, keepdim=True), theta, self.resting).to(
            self.y.dtype
        )

    def _law(self, theta: Tensor) -> tuple[Distribution, Tensor, Tensor]:
        """The law, y in its shape, and which of its batch entries count."""
        law = self.density(self._state(theta), self.inputs)
        shape = (*self.y.shape[:2], *observation_shape(law, theta, self.y.shape[-1]))
        law, y, observed = innermost(law), self.y.reshape(shape), self.observed.reshape(shape)
        if isinstance(law, _GAUSSIAN_VECTORS):
            law, y = _marginal(law, observed), y * observed
        return law, y, observed

    def _total(self, terms: Tensor, law: Distribution, observed: Tensor, theta: Tensor) -> Tensor:
        if law.event_shape:
            observed = observed.flatten(-len(law.event_shape)).any(-1)
        terms = torch.where(observed, terms, 0.0).to(theta.dtype)
        return terms.flatten(theta.ndim - 1).sum(-1) if terms.ndim >= theta.ndim else terms

    def value(self, theta: Tensor) -> Tensor:
        def compute() -> Tensor:
            law, y, observed = self._law(theta)
            terms = law.log_prob(y)
            if isinstance(law, dist.MultivariateNormal):
                terms = terms + (~observed).sum(-1).to(terms.dtype) * (LOG_2PI / 2)
            return self._total(terms, law, observed, theta)

        return unchecked(compute)

    def expand(self, theta: Tensor, second: bool = True) -> Point:
        if not second:
            score, value = gradient_and_value(self.value, theta)
            return Point(value, score, None)
        score, hessian, value = gradient_hessian_value(self.value, theta)
        return Point(value, score, -symmetrise(hessian))

    def _curvature(self, theta: Tensor) -> Tensor:
        return -symmetrise(gradient_hessian_value(self.value, theta)[1])

    def fisher(self, theta: Tensor) -> Tensor:
        if self.own_fisher is not None:
            seen = self.observed.any(-1)
            whole = self.observed.all(-1) == seen
            require(whole, self.y, "y", "no partly missing step when `fisher` is given")
            fisher = self.own_fisher(self._state(theta), self.inputs).to(theta.dtype)
            size = theta.shape[-1]
            if fisher.shape not in ((size, size), (*theta.shape, size)):
                raise ValueError(
                    f"fisher: expected shape {(*theta.shape, size)}, got {tuple(fisher.shape)}"
                )
            return select(seen, symmetrise(fisher).expand(*theta.shape, size), 0.0)

        def compute() -> Tensor:
            law, _, observed = self._law(theta)

            def divergence(other: Tensor) -> Tensor:
                return self._total(
                    _local_divergence(law, self._law(other)[0]), law, observed, other
                )

            return symmetrise(gradient_hessian_value(divergence, theta)[1])

        return unchecked(compute)

    def information(self, theta: Tensor) -> Tensor:
        if self.weight == 0:
            return self._curvature(theta)
        if self.weight == 1:
            return self.fisher(theta)
        return self.weight * self.fisher(theta) + (1 - self.weight) * self._curvature(theta)

    def absolute_curvature(self, theta: Tensor, point: Point) -> Tensor:
        assert point.curvature is not None
        if theta.shape[-1] == 1:
            return point.curvature.abs()
        # Gershgorin's shift: unlike `eigh` it neither synchronises nor has a fragile derivative.
        own = diagonal(point.curvature)
        others = point.curvature.abs().sum(-1) - own.abs()
        return point.curvature + (torch.maximum(own.abs(), others) - own).diag_embed()

    def skew(self, theta: Tensor, spread: Tensor) -> Tensor:
        def trace(point: Tensor) -> Tensor:
            return (spread * self._curvature(point)).sum((-2, -1))

        return -gradient_and_value(trace, theta)[0] / 2

    def rounding(self, theta: Tensor, point: Point) -> Tensor:
        # The value has its normalising terms in it, which cancel terms of about this size.
        curvature = point.curvature
        hidden = dot(theta, point.score if curvature is None else matvec(curvature, theta)).abs()
        return super().rounding(theta, point) + (4 * self.eps * hidden + 1e3 * self.eps).clamp(
            max=1
        )

    def is_discrete(self) -> bool:
        resting = self.resting.expand(*self.y.shape[:2], -1)
        return _support(unchecked(lambda: self._law(resting)[0])).is_discrete

    def one_by_one(self) -> list[Signal]:
        """With several states, the signal's direction is that of the score at a few of them."""
        seen, size = self.observed.any(-1, keepdim=True), self.resting.shape[-1]
        if size == 1:
            return [Signal(torch.ones_like(self.resting[:1, ..., None]), self, seen)]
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
        resting = dot(row, self.resting)[..., None]

        def density(signal: Tensor, inputs: dict[str, Tensor]) -> Distribution:
            return self.density((self.resting + row * (signal - resting)).to(signal.dtype), inputs)

        own = replace(self, density=density, own_fisher=None, resting=resting.detach(), weight=0.0)
        return [Signal(row[..., None, :], own, seen)]

    def without(self, dropped: Tensor) -> "DensityLikelihood":
        # The data go too: an extreme value could overflow even at the resting state.
        observed = self.observed & ~dropped[..., None]
        return replace(self, y=torch.where(observed, self.y, self.filler), observed=observed)
