"""Levels and trends."""

from torchbellman.models.call import Call
from torchbellman.models.components.structural import SD, Block, Component, block_diagonal
from torchbellman.models.quantities.constraints import Fraction
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.transitions.transition import Roles


class Level(Component):
    """A random walk, whose steps have the standard deviation `sd`."""

    def __init__(self, sd: Quantity = 0.1, *, name: str = "level", fixed: Fixed = ()) -> None:
        super().__init__(name)
        self.declare({"sd": (sd, SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        return [self.name]

    def roles(self) -> Roles:
        return Roles([0], [], [], [])

    def block(self, call: Call) -> Block:
        return Block(call.eye(1), self.number("sd", call) ** 2)


class Trend(Component):
    """A level that moves by a slope, both with noise. With `damping`, the slope dies away.

    It includes the level, so it takes the place of `Level`.
    """

    def __init__(
        self,
        sd: Quantity = 0.1,
        slope_sd: Quantity = 0.01,
        *,
        damping: Quantity = None,
        name: str = "trend",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.declare(
            {
                "sd": (sd, SD, 0),
                "slope_sd": (slope_sd, SD, 0),
                "damping": (damping, Fraction(), 0),
            },
            fixed,
        )

    def state_names(self) -> list[str]:
        return [self.name, f"{self.name}_slope"]

    def stationary(self) -> list[bool]:
        return [False, self.source("damping") is not None]

    def roles(self) -> Roles:
        return Roles([0], [] if self.stationary()[1] else [1], [], [])

    def block(self, call: Call) -> Block:
        damping = self.number("damping", call) if self.stationary()[1] else call.eye(1)
        matrix = block_diagonal([call.eye(1), damping]) + call.eye(2).roll(1, -1).triu()
        return Block(
            matrix, block_diagonal([self.number("sd", call), self.number("slope_sd", call)]) ** 2
        )
