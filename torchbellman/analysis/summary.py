"""The outcome of a fit."""

from dataclasses import dataclass, field

import pandas as pd
from torch import Tensor

from torchbellman.analysis.estimates import as_text


@dataclass
class Fit:
    """The outcome of `fit`. After a fit for each series, every tensor leads with the series.

    Attributes:
        estimates: The learned quantities by name, on their natural scale.
        standard_errors: From the observed information. NaN on a boundary, where the data do
            not identify the quantity, or if they were not computed.
        on_boundary: Whether an estimate is at the edge of its range, such as a variance of zero.
        log_likelihood: At the estimates, without the steps that go to a wide prior.
        aic: Akaike's criterion.
        bic: Schwarz's criterion.
        observed: The number of values that the log-likelihood covers.
        converged: Whether a maximum was reached.
        iterations: Of L-BFGS.
        method: The likelihood that was maximised.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    on_boundary: dict[str, Tensor]
    log_likelihood: Tensor
    aic: Tensor
    bic: Tensor
    observed: Tensor
    converged: Tensor
    iterations: int
    method: str
    _frame: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimate, and for each fixed regression coefficient."""
        return self._frame.copy()

    def summary(self) -> str:
        count, done = self.converged.numel(), int(self.converged.sum())
        outcome = (
            f"{done} of {count} series converged"
            if count > 1
            else "converged"
            if done
            else "NOT converged"
        )
        totals = [float(value.sum()) for value in (self.log_likelihood, self.aic, self.bic)]
        lines = [
            f"{self.method.capitalize()} likelihood of {int(self.observed.sum()):,} values: "
            f"{outcome} after {self.iterations} iterations",
            "log-likelihood {:.3f}, AIC {:.3f}, BIC {:.3f}".format(*totals),
            "",
            as_text(self._frame),
        ]
        if any(flags.any() for flags in self.on_boundary.values()):
            lines += [
                "",
                "An estimate on the boundary has no standard error; the others take it as known.",
            ]
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()
