"""What a fit leaves in a layer besides its parameters."""

import json
from typing import NamedTuple

import torch
from torch import Tensor


class Record(NamedTuple):
    """It is stored as the bytes of its JSON, so that it travels in any `state_dict`.

    Attributes:
        method: The likelihood that was maximised, if any was.
        series: After a fit for each series, their names in order, if they had any.
        intercept_state: Whether the fit took the family's intercept as one more coefficient.
        spare: For each set of parameters, how many more values the fit had than it estimated.
        format_1: Whether the layer was stored by format 1, whose start was always the wide prior.
        pooled: Whether the series' parameters and starts come from one learned law.
        frees_driven: Whether the states that inputs drive have a free start.
        powers: For each set of parameters, the power at which EP begins; empty if all are one.
        idle: The places, among all the layer's parameters, of those that the data did not feel.
        timed: Whether its data had `times`, whose unit the parameters are then in.
    """

    method: str | None = None
    series: tuple[str, ...] | None = None
    intercept_state: bool = False
    spare: tuple[int, ...] = ()
    format_1: bool = False
    pooled: bool = False
    frees_driven: bool = False
    powers: tuple[float, ...] = ()
    idle: tuple[int, ...] = ()
    timed: bool = False

    def encode(self, device: torch.device) -> Tensor:
        return torch.tensor(
            list(json.dumps(self._asdict()).encode()), dtype=torch.uint8, device=device
        )

    @classmethod
    def decode(cls, stored: Tensor) -> "Record":
        try:
            record = cls(**json.loads(bytes(stored.to(torch.uint8).tolist())))
        except (TypeError, ValueError) as error:
            raise ValueError(f"record: the layer's stored record is damaged ({error})") from None
        return cls._make(tuple(value) if isinstance(value, list) else value for value in record)


FORMAT_1 = Record("bellman", format_1=True)
