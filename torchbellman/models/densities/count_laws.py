"""The distributions of overdispersed and altered counts, and of ordered classes."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from torchbellman.models.densities.altered_counts import reaching
from torchbellman.models.densities.formulas import FORMULAS, log_density


class NegativeBinomialCounts(dist.NegativeBinomial):
    """torch's own `log_prob` loses its digits as the law nears Poisson's."""

    def log_prob(self, value: Tensor) -> Tensor:
        constant = FORMULAS["negative_binomial"].constant(value, self.total_count, 0.0)
        return (
            constant + value * logsigmoid(self.logits) + self.total_count * logsigmoid(-self.logits)
        )


class _ByFormula(Distribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.nonnegative_integer

    def __init__(self, name: str, *arguments: Tensor) -> None:
        self.name, (self.signal, self.first, self.second) = (
            name,
            torch.broadcast_tensors(*arguments),
        )
        super().__init__(self.signal.shape, torch.Size(), False)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_density(self.name, self.signal, value, self.first, self.second)

    def _uniform(self, sample_shape: Any) -> Tensor:
        return torch.rand_like(self.signal.expand(*sample_shape, *self.batch_shape))


class _Altered(_ByFormula):
    @property
    def _is_poisson(self) -> bool:
        return self.name.endswith("poisson")

    @property
    def _plain(self) -> Any:
        return FORMULAS["poisson" if self._is_poisson else "negative_binomial"]

    def _draw(self, concentration: Tensor, mean: Tensor, sample_shape: Any = ()) -> Tensor:
        if self._is_poisson:
            return torch.poisson(mean.expand(*sample_shape, *mean.shape))
        return torch.poisson(
            mean * dist.Gamma(concentration, concentration, False).sample(sample_shape)
        )


class ZeroInflatedCounts(_Altered):
    @property
    def mean(self) -> Tensor:
        return self.signal.exp() * (-self.second).sigmoid()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        counts = self._draw(self.first, self.signal.exp(), sample_shape)
        return torch.where(self._uniform(sample_shape) < self.second.sigmoid(), 0.0, counts)


class HurdleCounts(_Altered):
    def _positive(self, signal: Tensor) -> Tensor:
        return -self._plain.terms(signal, 0.0, self.first, 0.0)[0].expm1()

    @property
    def mean(self) -> Tensor:
        signal = self.signal.clamp(min=-100)
        return signal.exp() / self._positive(signal) * (-self.second).sigmoid()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """The time of the first event, given that there is one; and then the later events."""
        signal, k = self.signal.clamp(min=-100), self.first
        waited = -(-self._uniform(sample_shape) * self._positive(signal)).log1p()
        spent = waited if self._is_poisson else k * (waited / k).expm1()
        left = (signal.exp() - spent).clamp(min=0) * (k + 1) / (k + spent)
        counts = 1 + self._draw((k + 1).expand_as(left), left)
        return torch.where(self._uniform(sample_shape) < self.second.sigmoid(), 0.0, counts)


class CensoredCounts(_Altered):
    @property
    def mean(self) -> Tensor:
        signal, k, limit = self.signal.clamp(-100, 100), self.first, self.second.clamp(min=1)
        log_chance, log_slope, _ = reaching(self._plain, signal, k, limit)
        below = -signal.exp() * log_chance.expm1() - log_slope.exp() * (1 + signal.exp() / k)
        return (below + limit * log_chance.exp()).minimum(self.second)

    def log_prob(self, value: Tensor) -> Tensor:
        own = log_density(self.name, self.signal, value, self.first, self.second.clamp(min=1))
        return torch.where(value > self.second, -torch.inf, torch.where(self.second > 0, own, 0.0))

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        mean = self.signal.clamp(max=100).exp()
        return self._draw(self.first, mean, sample_shape).minimum(self.second)


class BetaBinomialCounts(_ByFormula):
    @property
    def mean(self) -> Tensor:
        return self.first * self.signal.sigmoid()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        chance = proportions(self.signal, self.second).sample(sample_shape)
        return torch.binomial(self.first.expand_as(chance).contiguous(), chance.contiguous())


def proportions(signal: Tensor, concentration: Tensor) -> dist.Beta:
    return dist.Beta(concentration * signal.sigmoid(), concentration * (-signal).sigmoid(), False)


class OrderedClasses(dist.Categorical):
    """Their order gives the class numbers a mean."""

    @property
    def mean(self) -> Tensor:
        return (self.probs * torch.arange(self.probs.shape[-1], device=self.probs.device)).sum(-1)
