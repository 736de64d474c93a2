"""The effects of regressors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbellman.models.call import Call, absent_input
from torchbellman.models.components.structural import SD, Block, Component
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector, concatenate, shape_error
from torchbellman.models.quantities.sources import Value
from torchbellman.models.transitions.transition import Roles


class Regression(Component):
    """Coefficients, as states, on the entries of `inputs` named by `regressors`.

    Each entry is (batch, time), or (batch, time, signals) to differ by column. With `sd` above
    zero, a number or one for each regressor, the coefficients drift as random walks.
    """

    regressor_size: Tensor

    def __init__(
        self,
        regressors: str | Sequence[str],
        sd: Quantity = 0.0,
        *,
        name: str = "regression",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.regressors = [regressors] if isinstance(regressors, str) else list(regressors)
        if not self.regressors:
            raise ValueError("regressors: expected at least one name")
        self.declare({"sd": (sd, SD, 1)}, fixed)
        # Set by `fit`, so that the prior is equally wide whatever the regressors' units.
        self.register_buffer(
            "regressor_size", torch.ones(len(self.regressors), dtype=torch.float32)
        )

    def wide_root(self, call: Call) -> Tensor:
        return call.eye(len(self.regressors)) / self.regressor_size.to(call.work)

    def roles(self) -> Roles:
        sd, size = self.source("sd"), len(self.regressors)
        still = (sd.start == 0).expand(size).tolist() if isinstance(sd, Value) else [False] * size
        fixed, drifting = [[i for i in range(size) if still[i] == kind] for kind in (True, False)]
        return Roles([], [], fixed, drifting)

    def state_names(self) -> list[str]:
        return self.regressors

    def block(self, call: Call) -> Block:
        sd = as_vector(self.given("sd", call), len(self.regressors), f"{self.name}.sd", call)
        return Block(call.eye(len(self.regressors)), (sd**2).diag_embed())

    def loadings_on_states(self, call: Call) -> Tensor:
        columns = []
        for name in self.regressors:
            if name not in call.inputs:
                raise absent_input(name, call.inputs)
            value = call.inputs[name].to(call.work)
            if value.ndim > 3:
                raise shape_error(f"inputs[{name!r}]", "a number, or one for each signal", value)
            columns.append(value[..., None, None] if value.ndim == 2 else value[..., None])
        signals = max(column.shape[2] for column in columns)
        return concatenate(
            [c.expand(-1, -1, signals, -1) if c.shape[2] == 1 else c for c in columns], 3
        )
