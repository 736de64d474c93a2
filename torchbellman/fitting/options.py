"""What `fit` hands to the search for either kind of layer, and what it gets back."""

from typing import Any, NamedTuple

from torchbellman.fitting.priors import GivenPriors
from torchbellman.fitting.restarts import Explored
from torchbellman.fitting.summary import Fit
from torchbellman.inference.adjustments import Adjustment


class Options(NamedTuple):
    """The arguments of `fit`. `limit` is the most iterations, and `bar` shows their progress."""

    method: str
    per_series: bool
    pooled: bool
    from_data: bool
    priors: GivenPriors
    uncertainty: bool | None
    with_errors: bool
    restarts: int | None
    limit: int
    bar: Any


class Outcome(NamedTuple):
    fit: Fit
    explored: Explored | None
    adjustments: list[Adjustment]
