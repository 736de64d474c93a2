"""The approximate likelihood as a training loss."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchbellman.results import FilterResult


class BellmanLoss(nn.Module):
    """The negative log-likelihood of a `FilterResult`.

    Series that failed are left out, from the count of observed values too.

    Args:
        reduction: `"mean"` is per observed value (zero if there is none), `"sum"` is the total
            and `"none"` gives each series' total.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson())
        >>> tb.BellmanLoss()(layer(torch.tensor([2, 0, 1]))).backward()
    """

    def __init__(self, reduction: Literal["mean", "sum", "none"] = "mean") -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f'reduction: expected "mean", "sum" or "none", got {reduction!r}')
        self.reduction = reduction

    def forward(self, result: FilterResult) -> Tensor:
        losses = torch.where(result.failed, 0.0, -result.log_likelihood)
        if self.reduction == "none":
            return losses
        count = (result.observed * ~result.failed).sum().clamp(min=1)
        return losses.sum() / count if self.reduction == "mean" else losses.sum()
