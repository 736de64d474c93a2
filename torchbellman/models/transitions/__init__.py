"""How the state moves, and where it starts."""

from torchbellman.models.transitions.initial import InitialState
from torchbellman.models.transitions.linear import LinearTransition
from torchbellman.models.transitions.nonlinear import NonlinearTransition
from torchbellman.models.transitions.transition import Transition

__all__ = ["InitialState", "LinearTransition", "NonlinearTransition", "Transition"]
