"""What Laplace's approximation and EP are made of.

Both replace each observation by a Gaussian stand-in, its site. They then take turns between two
things: smoothing the linear model that the sites make, and updating each site from its marginal.
A `Smoother` does the first, and runs the torch code of the second.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchbellman.maths.evidence import Projection
from torchbellman.maths.linalg import dot, gram, log_det, matvec
from torchbellman.models.bound.observation import SmoothLikelihood


class Sites(NamedTuple):
    """exp(`score`' x - x' `curvature` x / 2) at each step, where x is theta less `centre`."""

    centre: Tensor
    score: Tensor
    curvature: Tensor

    def met_by(self, prior: Projection, resolvent: Tensor, system: Tensor) -> "Met":
        """`prior` is the prediction of theta, and the rest is what `evidence.resolved` gives."""
        gap = prior.centre - self.centre
        pull = matvec(resolvent, self.score - matvec(self.curvature, gap))
        move = gap + matvec(prior.spread, pull)
        return Met(pull, move, (dot(gap, pull) + dot(self.score, move) - log_det(system)) / 2)


class Met(NamedTuple):
    """A prediction times a site: the update's pull, the filtered theta less the site's centre, and
    the log of the site's mean under the prediction."""

    pull: Tensor
    move: Tensor
    log_mass: Tensor


class SignalSites(NamedTuple):
    """One for each signal: exp(`slope` x - `precision` x^2 / 2), with x its gap from `centre`."""

    centre: Tensor
    slope: Tensor
    precision: Tensor

    def joined(self, rows: Tensor, theta: Tensor) -> tuple[Sites, Tensor]:
        """Their product at each step as one site about `theta`, and the log of its value there."""
        gap = matvec(rows, theta) - self.centre
        score = matvec(rows.mT, self.slope - self.precision * gap)
        value = dot(gap, self.slope - self.precision * gap / 2)
        return Sites(theta, score, gram(rows, self.precision)), value


class Marginals(NamedTuple):
    """The smoothed law of theta given all sites: its mean less their centre, and its covariance.

    `is_proper` says of each series that the sites leave its posterior a Gaussian law.
    """

    move: Tensor
    cov: Tensor | None
    is_proper: Tensor


class Stepwise(NamedTuple):
    """What a function of single steps gives: values for `each` step, and numbers of which each
    series gets the `sums` over its steps, or the `largest`."""

    each: Mapping[str, Tensor] = {}
    sums: Mapping[str, Tensor] = {}
    largest: Mapping[str, Tensor] = {}


# It takes a likelihood or a signal, and then named tensors that lead with (batch, time) or ones.
# It must not read their values, and must depend on nothing else: a kernel is traced from it.
OfSteps = Callable[..., Stepwise]


class Smoother(ABC):
    """For one problem. The results mean nothing in a series that is not `active`, but that an
    output for each step then keeps the value of the input with its name."""

    likelihood: SmoothLikelihood
    # If not, only `log_mass` and the functions of steps have a derivative, and only a first one.
    has_all_derivatives: ClassVar[bool]

    @abstractmethod
    def each_step(self, function: OfSteps, active: Tensor, **given: Tensor) -> dict[str, Tensor]:
        """All the results of `function`, by their names."""

    @abstractmethod
    def each_signal(self, function: OfSteps, active: Tensor, **given: Tensor) -> dict[str, Tensor]:
        """Likewise for each scalar `Signal`. A last axis has an entry for each, or one for all."""

    @abstractmethod
    def marginals(self, sites: Sites, active: Tensor, with_cov: bool = False) -> Marginals: ...

    @abstractmethod
    def signal_marginals(
        self, sites: SignalSites, theta: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each signal's mean less its site's centre, and its variance. `theta` is a path nearby."""

    @abstractmethod
    def log_mass(self, sites: Sites, active: Tensor, force: Tensor | None = None) -> Tensor:
        """The log of the sites' mean under the prior: the linear model's log-likelihood.

        With a `force` on each theta, its gradient gains that of their product with the means.
        """

    @abstractmethod
    def moments(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        """The smoothed means, covariances and lag-one covariances of the state."""


class WholePathMethod(ABC):
    """Making one finds its sites, from any `first` ones, in the series that are `active`.

    Attributes:
        converged: The series in which it found them.
        power: For each series, the power of its sites that it matched, if that may be below one.
    """

    # What it is called in a warning, and whether it needs the data as scalar `Signal`s.
    title: ClassVar[str]
    needs_signals: ClassVar[bool] = False
    converged: Tensor
    power: Tensor | None = None

    @abstractmethod
    def __init__(self, smoother: Smoother, first: Sites, active: Tensor, power: Tensor | None): ...

    @abstractmethod
    def answer(self, smoother: Smoother, with_moments: bool) -> tuple[Tensor, Sites]:
        """The log-likelihood, and the sites whose moments are the posterior's.

        Both have the derivatives that this `smoother` allows, in the tensors of its problem.
        """
