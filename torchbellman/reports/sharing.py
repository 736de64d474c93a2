"""Series that the parameters which a panel shares do not suit."""

import warnings

from torch import Tensor

from torchbellman.tables.table import Table

# Ranks among this many draws are enough to see that a prediction's width is wrong about threefold.
DRAWS = 16
# The root mean squares of their normal scores then, which chance gives once in 10,000 series of
# the fewest values.
_TOO_WIDE, _TOO_NARROW, _FEWEST = 0.5, 1.5, 30


def warn_of_misfits(table: Table, residuals: Tensor) -> None:
    size, is_long = residuals.square().nanmean(1).sqrt(), (~residuals.isnan()).sum(1) >= _FEWEST
    kinds = {"wide": size < _TOO_WIDE, "narrow": size > _TOO_NARROW}
    found = [
        f"far too {kind} for {table.name_series(flagged)}"
        for kind, is_so in kinds.items()
        if (flagged := (is_so & is_long).any(1).nonzero()[:, 0].tolist())
    ]
    if found:
        warnings.warn(
            f"the parameters that all series share make predictions {' and '.join(found)}; fit "
            "with per_series=True or pooled=True",
            RuntimeWarning,
            stacklevel=6,
        )
