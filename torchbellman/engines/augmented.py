"""One step of de Jong's (1991) augmented filter, for a state with a proper part plus A delta.

The filter runs as if delta were zero. Its means are linear in delta, so the columns of A move as
deviations of those means do, and its log-likelihood is a quadratic in delta:
`right`' delta - delta' `information` delta / 2, with both summed over the steps.
"""

from typing import NamedTuple

from torch import Tensor

from torchbellman.maths.evidence import after_update
from torchbellman.maths.linalg import matmul, matvec


class Augmented(NamedTuple):
    """`columns` is A after the update, and `rows` is Z times A before it."""

    columns: Tensor
    rows: Tensor
    right: Tensor
    information: Tensor


def update(
    columns: Tensor, loading: Tensor | None, gain: Tensor, precision: Tensor, pull: Tensor
) -> Augmented:
    """From the predicted A. The rest is from the filter's own update, as `Conditioned` names it."""
    rows = columns if loading is None else matmul(loading, columns)
    information = matmul(rows.mT, matmul(precision, rows))
    return Augmented(after_update(columns, gain, loading), rows, matvec(rows.mT, pull), information)
