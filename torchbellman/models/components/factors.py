"""Latent factors that several columns share."""

import torch
from torch import Tensor

from torchbellman.models.call import Call
from torchbellman.models.components.structural import Block, Component, whole_number
from torchbellman.models.quantities.constraints import LowerTriangular, Stable
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector, shape_error


class Factors(Component):
    """`count` latent AR(1) factors of unit variance, which `columns` signals load on.

    The `loadings` are (columns, count), with zeros above the diagonal to fix their rotation.
    `persistence` is a number or one for each factor. Give the family an intercept per column.
    """

    def __init__(
        self,
        columns: int,
        count: int = 1,
        *,
        loadings: Quantity = None,
        persistence: Quantity = None,
        name: str = "factor",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.count = whole_number(count, "count", 1)
        self.columns = whole_number(columns, "columns", self.count)
        if loadings is None:
            loadings = (0.1 + 0.2 * torch.eye(self.columns, self.count)).tril()
        persistence = [0.8] * self.count if persistence is None else persistence
        self.declare(
            {
                "loadings": (loadings, LowerTriangular(), 2),
                "persistence": (persistence, Stable(), 1),
            },
            fixed,
        )

    def state_names(self) -> list[str]:
        return [f"{self.name}_{index + 1}" for index in range(self.count)]

    def stationary(self) -> list[bool]:
        return [True] * self.count

    def block(self, call: Call) -> Block:
        persistence = as_vector(self.given("persistence", call), self.count, "persistence", call)
        return Block(persistence.diag_embed(), (1 - persistence**2).diag_embed())

    def loadings_on_states(self, call: Call) -> Tensor:
        loadings = self.given("loadings", call)
        if loadings.shape[2:] != (self.columns, self.count):
            raise shape_error("loadings", f"a {self.columns} x {self.count} matrix", loadings)
        return loadings
