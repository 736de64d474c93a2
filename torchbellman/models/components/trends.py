"""Levels, trends and white noise."""

from torchbellman.maths.exponential import integrated_slope
from torchbellman.models.call import Call
from torchbellman.models.components.by_column import ByColumn, Noise
from torchbellman.models.components.component import Matrices
from torchbellman.models.components.structural import block_diagonal
from torchbellman.models.quantities.constraints import Fraction
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.transitions.transition import Roles


class Level(ByColumn):
    """A random walk, whose steps have the standard deviation `sd`: with `times`, over one unit.

    Args:
        sd: A starting value. If it is zero it stays so. With `columns`, each has its own.
        columns: Give each of this many columns of y its own; by default they all share one.
        noise: With `columns`: `"correlated"`, `"independent"`, or `"shared"` for one shock that
            moves them all, by one amount unless `sd` is a list.
        correlation: The starting correlations of `"correlated"` noise, a number or a matrix.
        name: Tells two of a kind apart.
        fixed: The names of the quantities that are not learned, or `True` for all.

    Example:
        >>> tb.Level(columns=2).state_names()
        ['level_1', 'level_2']
    """

    takes_times, time_powers = True, (("sd", -0.5),)

    def __init__(
        self,
        sd: Quantity = 0.1,
        *,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "level",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.declare(self.noise_quantities(sd, correlation), fixed)

    def own_roles(self) -> Roles:
        return Roles([0], [], [], [])

    def block(self, call: Call) -> Matrices:
        return Matrices(call.eye(self.columns or 1), self.noise_cov(call, call.gaps()))


class WhiteNoise(ByColumn):
    """Noise in the signal that lasts for one step. The arguments are as for `Level`."""

    takes_times = True

    def __init__(
        self,
        sd: Quantity = 0.1,
        *,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "noise",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.is_stationary = True
        self.declare(self.noise_quantities(sd, correlation), fixed)

    def block(self, call: Call) -> Matrices:
        return Matrices(0 * call.eye(self.columns or 1), self.noise_cov(call, call.eye(1)))


class Trend(ByColumn):
    """A level that moves by a slope, both with noise. With `damping`, the slope dies away.

    It includes the level, so it takes the place of `Level`, whose other arguments it shares.
    With `times`, the level is the integral of the slope, and `damping` is for one unit of time.
    """

    takes_times, time_powers = True, (("sd", -0.5), ("slope_sd", -1.5))

    def __init__(
        self,
        sd: Quantity = 0.1,
        slope_sd: Quantity = 0.01,
        *,
        damping: Quantity = None,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        slope_correlation: Quantity = None,
        name: str = "trend",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.declare(
            {
                **self.noise_quantities(sd, correlation),
                **self.noise_quantities(slope_sd, slope_correlation, "slope_"),
                "damping": (damping, Fraction(), 0),
            },
            fixed,
        )

    def own_names(self, name: str) -> list[str]:
        return [name, f"{name}_slope"]

    def stationary(self) -> list[bool]:
        return [False, self.source("damping") is not None] * (self.columns or 1)

    def own_roles(self) -> Roles:
        return Roles([0], [] if self.stationary()[1] else [1], [], [])

    def block(self, call: Call) -> Matrices:
        one, eye = call.eye(1), call.eye(2)
        damping = self.number("damping", call) if self.stationary()[1] else one
        level = call.gaps() * eye * eye[:, :, :1]
        if not call.has_times:
            matrix = block_diagonal([one, damping]) + eye.roll(1, -1).triu()
            slope = eye * eye[:, :, 1:]
        else:
            rate = -damping.log() if self.stationary()[1] else None
            matrix, slope = integrated_slope(call.gaps(), rate)
        noise = self.noise_cov(call, level) + self.noise_cov(call, slope, "slope_")
        return Matrices(self.repeated(matrix, call), noise)
