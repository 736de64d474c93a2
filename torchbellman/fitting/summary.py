"""The outcome of a fit."""

from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd
from torch import Tensor

from torchbellman.fitting.account import COLUMNS, describe
from torchbellman.fitting.estimates import HELD, as_text
from torchbellman.inference.whole_series import Method

_TITLES = {"bellman": "Bellman", "laplace": "Laplace", "ep": "EP", "moments": "Moment-matching"}


@dataclass
class Fit:
    """The outcome of `fit`. After a fit for each series, every tensor leads with the series.

    Attributes:
        estimates: The learned quantities by name, on their natural scale.
        standard_errors: From the observed information. NaN on a boundary, where the data do
            not identify the quantity, or if they were not computed.
        on_boundary: Whether an estimate is at the edge of its range, such as a variance of zero.
        log_likelihood: At the estimates, with those initial states that have no stationary law
            at theirs too. It covers all of y, so it compares between any two models.
        aic: Akaike's criterion, which counts those states as parameters.
        bic: Schwarz's criterion, likewise.
        observed: The number of values that the log-likelihood covers.
        converged: Whether a maximum was reached.
        iterations: Of L-BFGS.
        method: The likelihood that was maximised: `"bellman"`, `"laplace"` or `"ep"`; with
            regimes, `"bellman"` or `"moments"`.
        diffuse_log_likelihood: With a diffuse start, the likelihood that was maximised, as
            statsmodels and KFAS give it. It does not compare between different sets of states.
        conditional_log_likelihood: For an `ARIMA` with differences, that of the values after those
            which pin down the start. It is the one that ARIMA programs give.
        population: After a `pooled` fit, how each quantity is spread over the panel's series. The
            criteria then count a parameter by the share of it that its own series decides.
        maxima: How many the searches have found within 10 of the highest log-likelihood.
        adjustments: All that was done to the data or the model unasked, with the columns `series`,
            `times`, `what`, `why` and `switch`. The first two are `None` where all are meant.
        regimes: For a `SwitchingLayer`, each regime's share of the steps and its expected duration.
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
    method: Method | Literal["moments"]
    _frame: pd.DataFrame = field(repr=False)
    diffuse_log_likelihood: Tensor | None = None
    conditional_log_likelihood: Tensor | None = None
    population: pd.DataFrame | None = None
    maxima: Tensor | None = None
    adjustments: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))
    # Of what was maximised, with any priors. It compares between fits of one model.
    _height: Tensor | None = field(default=None, repr=False)
    regimes: pd.DataFrame | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"adjustments": pd.DataFrame(columns=COLUMNS)} | state)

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
            f"{_TITLES[self.method]} likelihood of {int(self.observed.sum()):,} values: "
            f"{outcome} after {self.iterations} iterations",
            "log-likelihood {:.3f}, AIC {:.3f}, BIC {:.3f}".format(*totals),
        ]
        for kind in ("diffuse", "conditional"):
            if (value := getattr(self, f"{kind}_log_likelihood")) is not None:
                lines.append(f"{kind} log-likelihood {float(value.sum()):.4f}")
        if self.population is not None:
            lines += ["", "Over the panel:", as_text(self.population)]
        lines += ["", as_text(self._frame)]
        if self.regimes is not None:
            lines += ["", as_text(self.regimes)]
        if any(flags.any() for flags in self.on_boundary.values()):
            lines += [
                "",
                "An estimate on the boundary has no standard error; the others take it as known.",
            ]
        if (self._frame["note"] == HELD).any():
            lines += [
                "",
                f"A coefficient that is {HELD} is larger by the data alone, and may have no bound.",
            ]
        if self.maxima is not None and (several := int((self.maxima > 1).sum())):
            which = f"For {several:,} series the" if count > 1 else "The"
            lines += [
                "",
                f"{which} likelihood has several maxima. More `restarts` may find a higher one.",
            ]
        if len(self.adjustments):
            lines += ["", "Adjustments:", describe(self.adjustments)]
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary()
