"""How the state moves, and where it starts."""

from torchbellman.models.transitions.continuous import ContinuousTransition
from torchbellman.models.transitions.initial import InitialState
from torchbellman.models.transitions.linear import LinearTransition
from torchbellman.models.transitions.nonlinear import NonlinearTransition
from torchbellman.models.transitions.transition import Transition

__all__ = [
    "ContinuousTransition",
    "InitialState",
    "LinearTransition",
    "NonlinearTransition",
    "Transition",
]
