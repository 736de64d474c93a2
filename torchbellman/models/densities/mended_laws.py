"""Laws of torch's that are smooth where it writes them with a kink, and that training starts at."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn.functional import logsigmoid


class _Binomial(dist.Binomial):
    """Torch's has no curvature at even odds."""

    def log_prob(self, value: Tensor) -> Tensor:
        trials, logits = self.total_count, self.logits
        ways = (trials + 1).lgamma() - (value + 1).lgamma() - (trials - value + 1).lgamma()
        return ways + value * logits + trials * logsigmoid(-logits)


class _GeneralizedPareto(dist.GeneralizedPareto):
    """Torch's has no slope in a concentration of zero."""

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        product = self.concentration * z
        is_small = product.abs() < 1e-3
        far = torch.where(is_small, 1.0, product)
        series = 1 - product * (1 / 2 - product * (1 / 3 - product * (1 / 4 - product / 5)))
        ratio = torch.where(is_small, series, far.log1p() / far)
        return -self.scale.log() - (1 + self.concentration) * z * ratio


def mended_law(law: Any) -> Any:
    kind = type(law)
    if kind is dist.Binomial:
        return _Binomial(law.total_count, logits=law.logits)
    if kind is dist.GeneralizedPareto:
        return _GeneralizedPareto(law.loc, law.scale, law.concentration)
    if kind is dist.Independent:
        return kind(mended_law(law.base_dist), law.reinterpreted_batch_ndims)
    if kind is dist.MixtureSameFamily:
        return kind(law.mixture_distribution, mended_law(law.component_distribution))
    return law
