"""How much of the time each regime takes, and how long it lasts."""

import pandas as pd
import torch
from torch import Tensor

from torchbellman.inference.switching.binding import SwitchingBound, moves_of
from torchbellman.maths.associative import delayed
from torchbellman.maths.linalg import diagonal
from torchbellman.tables.table import Table


def durations_frame(
    bound: SwitchingBound, chances: Tensor, table: Table, sets: int
) -> pd.DataFrame:
    """From the smoothed `chances`, for all series together or for each.

    Where the chance of leaving a regime varies, it is averaged over the steps spent there.
    """
    regimes, moves = chances.shape[-1], moves_of(bound.model, bound.call)
    leaving = (moves - diagonal(moves).diag_embed()).sum(-1)
    is_real = torch.arange(chances.shape[1], device=chances.device) < table.lengths[:, None]
    before = (delayed(chances[:, :1], chances) + 1e-300) * is_real[..., None]

    def total(values: Tensor) -> Tensor:
        return values.reshape(sets, -1, regimes).sum(1)

    steps = total(chances * is_real[..., None])
    columns = {
        "share": steps / steps.sum(1, keepdim=True),
        "expected_duration": total(before) / total(before * leaving),
    }
    index = pd.RangeIndex(regimes, name="regime")
    if sets > 1:
        names = [table.series_name, index.name]
        index = pd.MultiIndex.from_product([table.series or range(sets), index], names=names)
    return pd.DataFrame({k: value.flatten().cpu().numpy() for k, value in columns.items()}, index)
