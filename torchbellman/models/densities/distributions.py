"""The few distributions that torch lacks, and what the filter asks of any distribution."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints
from torch.overrides import TorchFunctionMode

from torchbellman.maths.checks import is_covariance
from torchbellman.maths.linalg import identity_like, matvec, select, square_root, symmetrise
from torchbellman.maths.torch_internals import validates_arguments
from torchbellman.models.densities.formulas import log_density

Result = TypeVar("Result")
_lock = threading.Lock()
_validation_settings: list[bool] = []


def unchecked(compute: Callable[[], Result]) -> Result:
    """Run `compute` with torch's validation of arguments off.

    A line search tries points where parameters overflow and must see NaN there, not an error.
    The switch is global, so the first thread in turns it off and the last one out restores it.
    """
    if torch.compiler.is_compiling():
        return compute()
    with _lock:
        _validation_settings.append(validates_arguments())
        Distribution.set_default_validate_args(False)
    try:
        return compute()
    finally:
        with _lock:
            Distribution.set_default_validate_args(_validation_settings.pop())


def innermost(law: Any) -> Any:
    while isinstance(law, dist.Independent):
        law = law.base_dist
    return law


class _SingularRoots(TorchFunctionMode):
    """Lets `MultivariateNormal` take a covariance that has no Cholesky factor."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.linalg.cholesky and not (kwargs or {}).get("upper"):
            return square_root(args[0])
        return function(*args, **(kwargs or {}))


def gaussian_moments(make_law: Callable[[], Any]) -> tuple[Tensor, Tensor]:
    """Of a Gaussian law or a pair of its moments. What is no covariance comes out as NaN."""
    try:
        law = innermost(unchecked(make_law))
    except torch.linalg.LinAlgError:
        with _SingularRoots():
            law = innermost(unchecked(make_law))
    if isinstance(law, dist.Normal):
        return law.mean, law.variance.diag_embed()
    if isinstance(law, (dist.MultivariateNormal, dist.LowRankMultivariateNormal)):
        law = law.mean, law.covariance_matrix
    if not (isinstance(law, tuple) and len(law) == 2 and all(isinstance(v, Tensor) for v in law)):
        raise ValueError(
            "transition: expected forward to return a Normal, a MultivariateNormal, or a mean and "
            f"a covariance, got {law!r}"
        )
    mean, cov = law
    square = (mean.shape[-1],) * 2
    if cov.shape[-2:] != square or cov.ndim not in (2, mean.ndim + 1):
        raise ValueError(
            f"transition: expected a covariance shaped {square} or {(*mean.shape, square[0])}, got "
            f"{tuple(cov.shape)}"
        )
    cov = select(is_covariance(cov, torch.finfo(cov.dtype).eps), symmetrise(cov), torch.nan)
    return mean, cov.expand(*mean.shape, -1)


def multivariate_normal(mean: Tensor, cov: Tensor) -> dist.MultivariateNormal:
    """A Gaussian that can be sampled even if `cov` is singular."""
    return dist.MultivariateNormal(mean, scale_tril=square_root(cov), validate_args=False)


def masked_cov(cov: Tensor, observed: Tensor) -> Tensor:
    """`cov` with the unobserved entries made independent, of unit variance."""
    return torch.where(observed[..., None] & observed[..., None, :], cov, identity_like(cov))


def draw_gaussian(mean: Tensor, cov: Tensor) -> Tensor:
    return mean + matvec(square_root(cov), torch.randn_like(mean))


class CorrelatedPairs(Distribution):
    """Pairs of columns with unit variances and correlation tanh(signal / 2); t if `df` is given."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, signal: Tensor, df: Tensor | None = None) -> None:
        self.signal, self.df = signal, df
        super().__init__(signal.shape[:-1], torch.Size([2 * signal.shape[-1]]), False)

    @property
    def mean(self) -> Tensor:
        return self.signal.new_zeros(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        name = "gaussian_dependence" if self.df is None else "student_dependence"
        return log_density(name, self.signal, value[..., 0::2], value[..., 1::2], self.df).sum(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        half = (self.signal / 2).expand(*sample_shape, *self.signal.shape)
        first = torch.randn_like(half)
        pairs = torch.stack([first, half.tanh() * first + torch.randn_like(half) / half.cosh()], -1)
        if self.df is not None:
            df = self.df.expand_as(half)
            pairs = pairs * ((df - 2) / dist.Chi2(df).sample()).sqrt()[..., None]
        return pairs.flatten(-2)


class Counts(Distribution):
    """The multinomial law, with a number of trials that may differ across the batch."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, logits: Tensor, trials: Tensor | None) -> None:
        self.log_probs, self._trials = logits.log_softmax(-1), trials
        super().__init__(logits.shape[:-1], logits.shape[-1:], False)

    @property
    def trials(self) -> Tensor:
        if self._trials is None:
            raise ValueError(
                "trials: expected Multinomial(trials=...) in order to draw or forecast"
            )
        return self._trials

    @property
    def mean(self) -> Tensor:
        return self.trials[..., None] * self.log_probs.exp()

    def log_prob(self, value: Tensor) -> Tensor:
        ways = (value.sum(-1) + 1).lgamma() - (value + 1).lgamma().sum(-1)
        return ways + (value * self.log_probs).sum(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        log_probs = self.log_probs.expand(*sample_shape, *self.log_probs.shape)
        shares = (log_probs - log_probs.flip(-1).logcumsumexp(-1).flip(-1)).exp().clamp(max=1)
        left, counts = self.trials.expand(log_probs.shape[:-1]), []
        for share in shares.unbind(-1):
            counts.append(torch.binomial(left.contiguous(), share.contiguous()))
            left = left - counts[-1]
        return torch.stack(counts, -1)


class SideBySide(Distribution):
    """Independent distributions over consecutive groups of columns."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, parts: Sequence[Distribution], batch_shape: torch.Size) -> None:
        self.parts = parts
        self.widths = [(part.batch_shape + part.event_shape)[-1] for part in parts]
        super().__init__(batch_shape, torch.Size([sum(self.widths)]), False)

    @property
    def mean(self) -> Tensor:
        return torch.cat([part.mean for part in self.parts], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        pieces = zip(self.parts, value.split(self.widths, -1), strict=True)
        terms = [(part.log_prob(piece), part.event_shape) for part, piece in pieces]
        return torch.stack([term if event else term.sum(-1) for term, event in terms]).sum(0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.cat([part.sample(sample_shape) for part in self.parts], -1)
