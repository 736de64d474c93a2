"""The numbers in a model: how they are given, constrained and shaped."""

from torchbellman.models.quantities.entries import Entries
from torchbellman.models.quantities.sources import Input, Value

__all__ = ["Entries", "Input", "Value"]
