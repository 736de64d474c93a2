"""Families for counts and categories."""

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from torchbellman.maths.checks import require
from torchbellman.maths.linalg import select
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.call import Call
from torchbellman.models.densities.count_laws import NegativeBinomialCounts
from torchbellman.models.densities.distributions import Counts
from torchbellman.models.families.decoders import Decoder
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.constraints import POSITIVE, Whole
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import shape_error


def are_counts(y: Tensor) -> Tensor:
    """Where y is a whole number from 0 up, or NaN."""
    excess = y.detach().abs().floor_().sub_(y.detach()).abs_()
    return (
        torch.ones((), dtype=torch.bool, device=y.device)
        if known_true(excess.nansum() == 0)
        else ~(excess > 0)
    )


class Poisson(Family):
    """Counts with the rate exp(s), where the signal is s = `intercept` + `design` @ state.

    Args:
        design: A row for each column of y; a vector is one row. Identity if left out.
        intercept: A number, or one for each column; zero if left out.
        exposure: Multiplies the rate, as a population does; often an `Input`. It is never learned.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> tb.Poisson(intercept=1.0)(torch.zeros(1)).mean
        tensor([2.7183], grad_fn=<ExpBackward0>)
    """

    formula = "poisson"
    is_count = is_unbounded = True
    support = "whole numbers from 0 up"

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        exposure: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed, exposure)

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Poisson(signal.exp())

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return are_counts(y)

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return (y + 0.5).log()


class NegativeBinomial(Poisson):
    """Counts with the mean m = exp(s) and the variance m + m^2 / `concentration`."""

    formula = "negative_binomial"
    shapes = ("concentration",)

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        concentration: Quantity = 4.0,
        exposure: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(
            design, intercept, decoder, fixed, exposure, concentration=(concentration, POSITIVE)
        )

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return NegativeBinomialCounts(shapes[0], logits=signal - shapes[0].log())


class Bernoulli(Family):
    """Zeros and ones with the log odds s."""

    formula = "binomial"
    is_count = True
    support = "0 or 1"

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Bernoulli(logits=signal)

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return are_counts(y) & ~(y > 1)

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        return [y, y.new_ones(1, 1, signals)]

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return 4 * y - 2


class Binomial(Family):
    """Successes with the log odds s in a number of `trials`, which is often an `Input`."""

    formula = "binomial"
    is_count = True
    shapes = ("trials",)
    support = "whole numbers from 0 to the number of trials"

    def __init__(
        self,
        design: Quantity = None,
        *,
        trials: Quantity,
        intercept: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed, trials=(trials, Whole()))

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Binomial(shapes[0], logits=signal)

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return are_counts(y) & ~(y > shapes[0])

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return torch.where(shapes[0] > 0, ((y + 0.5) / (shapes[0] + 1)).logit(), torch.nan)


class Multinomial(Family):
    """Counts of categories, a column for each, with the probabilities softmax(s).

    The likelihood is conditional on the total of the counts that are observed. So `trials`, a
    number for each step, is needed only to simulate and forecast.
    """

    formula = "multinomial"
    support = "whole numbers from 0 up"

    def __init__(
        self,
        design: Quantity = None,
        *,
        trials: Quantity = None,
        intercept: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed, trials=(trials, Whole()))

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        trials = self.resolve("trials", call)
        if trials is not None and trials.shape[2:] not in ((), (1,)):
            raise shape_error("trials", "one number for each step", trials)
        return [] if trials is None else [trials.reshape(trials.shape[:2])]

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return Counts(signal, shapes[0] if shapes else None)

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        if shapes:
            total = y.nansum(-1)
            agrees = torch.where(y.isnan().any(-1), total <= shapes[0], total == shapes[0])
            require(agrees, y, "y", "counts that sum to the number of trials")
        return are_counts(y)

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        return _with_totals(y)

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return (y + 0.5).log() - (y + 0.5).log().nanmean(-1, keepdim=True)


class Categorical(Family):
    """One column of class numbers from 0, with the probabilities softmax(s) over the signals."""

    formula = "multinomial"

    def columns_for(self, signals: int) -> int:
        return 1

    def signals_for(self, columns: int) -> None:
        return None

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Categorical(logits=signal[..., None, :])

    def signal_form(
        self, y: Tensor, call: Call, design: Tensor, intercept: Tensor
    ) -> SignalLikelihood:
        last = design.shape[2] - 1
        expected = f"class numbers from 0 to {last} for Categorical, or NaN"
        require(are_counts(y) & ~(y > last), y, "y", expected)
        return super().signal_form(y, call, design, intercept)

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        return _with_totals((y == torch.arange(signals, device=y.device)).to(y.dtype))

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return (y - y.nanmean(1, keepdim=True)).sign() + 0 * y


def _with_totals(counts: Tensor) -> list[Tensor]:
    """No trials say nothing, so they are missing."""
    total = counts.nansum(-1, keepdim=True).expand_as(counts)
    return [select(total > 0, counts, torch.nan), total]
