"""Families for proportions, successes with extra variance, and ordered classes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid, pad

from torchbellman.maths.checks import whole_number
from torchbellman.models.call import Call
from torchbellman.models.densities.bounded_values import FIRST, INNER, LAST
from torchbellman.models.densities.count_laws import BetaBinomialCounts, OrderedClasses, proportions
from torchbellman.models.families.decoders import Decoder
from torchbellman.models.families.discrete import Binomial, are_counts
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.constraints import POSITIVE, Increasing, Whole
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector
from torchbellman.models.quantities.sources import Value, to_tensor


class Beta(Family):
    """Proportions of mean m = sigmoid(s) and variance m (1 - m) / (1 + `concentration`)."""

    formula = "beta"
    shapes = ("concentration",)
    support = "numbers strictly between 0 and 1"
    remedy = " (tb.fit reads 0 and 1 as rounded; here, clamp them, as to 0.9975 for two digits)"

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        concentration: Quantity = 20.0,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(
            design, intercept, decoder, fixed, concentration=(concentration, POSITIVE)
        )

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return proportions(signal, shapes[0])

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return ~((y <= 0) | (y >= 1))

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        return [y.logit(), *shapes]

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        """Single values can be far out in the tails of the logit."""
        return y.lerp(y.nanmean(1, keepdim=True), 0.05).logit()


class BetaBinomial(Family):
    """Successes in `trials`, whose chance is drawn anew at each step as by `Beta`."""

    formula = "beta_binomial"
    is_count = True
    shapes = ("trials", "concentration")
    support, in_support, signal_from = Binomial.support, Binomial.in_support, Binomial.signal_from

    def __init__(
        self,
        design: Quantity = None,
        *,
        trials: Quantity,
        intercept: Quantity = None,
        concentration: Quantity = 20.0,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        shapes = {"trials": (trials, Whole()), "concentration": (concentration, POSITIVE)}
        self._declare_family(design, intercept, decoder, fixed, None, **shapes)

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return BetaBinomialCounts(self.formula, signal, *shapes)


class Ordinal(Family):
    """Ordered classes 0, 1, ..., with P(y > k) = sigmoid(s - `cutpoints`[k]).

    The columns share the cutpoints. The first stays at its start, by default zero, since a level
    or an intercept does its work.

    Example:
        >>> tb.Ordinal(classes=3)(torch.zeros(1)).probs.shape
        torch.Size([1, 3])
    """

    formula = "ordinal"
    support = "class numbers from 0 to one below `classes`"

    def __init__(
        self,
        design: Quantity = None,
        *,
        classes: int,
        intercept: Quantity = None,
        cutpoints: Quantity = None,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self.classes, first = whole_number(classes, "classes", 2), 0.0
        if cutpoints is None:  # Those of equally likely classes.
            cutpoints = (torch.arange(1, classes) / classes).logit()
            cutpoints = cutpoints - cutpoints[0]
        elif isinstance(cutpoints, Value) or not isinstance(cutpoints, torch.nn.Module):
            start = (
                cutpoints.start
                if isinstance(cutpoints, Value)
                else to_tensor("cutpoints", cutpoints)
            )
            if start.shape != (classes - 1,):
                raise ValueError(f"cutpoints: expected {classes - 1}, one fewer than the classes")
            first = float(start[0])
        self._declare_family(
            design, intercept, decoder, fixed, cutpoints=(cutpoints, Increasing(first))
        )

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        return [
            as_vector(self.given("cutpoints", call), self.classes - 1, "cutpoints", call)[
                :, :, None
            ]
        ]

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        gaps, widths = signal[..., None] - shapes[0], shapes[0].diff()
        logits = pad(logsigmoid(gaps), (1, 0)) + pad(logsigmoid(-gaps), (0, 1))
        return OrderedClasses(logits=logits + pad((-(-widths).expm1()).log(), (1, 1)))

    def in_support(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return are_counts(y) & ~(y >= self.classes)

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        """The outer classes get a width too, which only places their guess."""
        cuts, is_own = shapes[0], y[..., None] == torch.arange(self.classes, device=y.device)
        edges = torch.cat([cuts[..., :1] - 2, cuts, cuts[..., -1:] + 2], -1)
        place = (
            0 * y + INNER + (y == 0) * (FIRST - INNER) + (y == self.classes - 1) * (LAST - INNER)
        )
        return [place, (is_own * edges[..., :-1]).sum(-1), (is_own * edges.diff()).sum(-1)]

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        _, lower, width = self.arrange(y, 0, *shapes)
        return 0 * y + lower + width / 2

    def label(self, name: str, index: tuple[int, ...], columns: Sequence[str]) -> str | None:
        return None if (name, index) == ("cutpoints", (0,)) else super().label(name, index, columns)
