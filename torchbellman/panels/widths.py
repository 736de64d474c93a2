"""Scales a panel's intervals, at each lead, by how they covered in its last few windows."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbellman.panels import mixture, prediction
from torchbellman.panels.filters import Block
from torchbellman.panels.learning import Sharing
from torchbellman.panels.scores import covered
from torchbellman.panels.series import Kind, Series

_WINDOWS, _BANDS, _LEVEL = 4, 3, 0.85
WIDTHS = (0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0, 2.7)
# No change counts as this many series, and as one window.
_PSEUDO_SERIES = 20


def learn(
    kind: Kind,
    parts: list[Series],
    block_of: Callable[[Kind, Series, int], Block],
    horizon: int,
    share: Sharing,
) -> list[float]:
    """One for each step of the horizon. The spread of counts is their family's, and stays."""
    if kind == "counts":
        return [1.0]
    tasks = [
        (series.take(rows), back)
        for back in range(horizon, _WINDOWS * horizon + 1, horizon)
        for series in parts
        if (rows := series.spans - back >= (2 * series.spans // 3).clamp(min=8)).any()
    ]

    def coverage(task: tuple[Series, int]) -> Tensor:
        """(series, steps, widths)."""
        series, back = task
        y = series.y.gather(1, (series.spans - back)[:, None] + torch.arange(horizon))[..., None]
        forecast = prediction.mixture_of(block_of(kind, series.earlier(back), horizon))
        ranks = [mixture.chances_of(forecast.widened(width), y)[:2] for width in WIDTHS]
        shares = torch.cat([covered(*rank, _LEVEL) for rank in ranks], -1)
        return shares.masked_fill(y.isnan(), np.nan)

    covering = torch.cat([torch.zeros(0, horizon, len(WIDTHS)), *share(coverage, tasks)])
    # Series move together, so few windows say little however many series they have.
    windows, leads, logs = len({back for _, back in tasks}), [], []
    for band in torch.arange(horizon).tensor_split(min(_BANDS, horizon)):
        shares = covering[:, band].nanmean(1)
        count = int(shares[:, 0].isfinite().sum())
        best = np.interp(_LEVEL, shares.nanmean(0).nan_to_num().cummax(0).values, np.log(WIDTHS))
        logs.append(best * count / (count + _PSEUDO_SERIES) * windows / (windows + 1))
        leads.append(float(band.double().mean()))
    return np.exp(np.interp(np.arange(horizon), leads, logs)).tolist()
