"""The approximate likelihood as a training loss."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchbellman.maths.checks import advise
from torchbellman.results import FilterResult


class BellmanLoss(nn.Module):
    """The negative log-likelihood of a `FilterResult`.

    Series that failed are left out, from the count of observed values too. If that leaves
    nothing, the loss is infinite, with a gradient of zero.

    Args:
        reduction: `"mean"` is per observed value (zero, with a warning, if there is none),
            `"sum"` is the total and `"none"` gives each series' total.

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
        count = (result.observed * ~result.failed).sum()
        losses = torch.where(result.failed & (count == 0), torch.inf, losses)
        if losses.is_cpu and result.converged.numel():  # On a device it would wait for the value.
            advise(
                result.observed.sum() > 0, "no value of y was observed, so the loss says nothing"
            )
        if self.reduction == "none":
            return losses
        return losses.sum() / count.clamp(min=1) if self.reduction == "mean" else losses.sum()
