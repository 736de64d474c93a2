"""What a kernel is told besides its arrays."""

from typing import NamedTuple


class Settings(NamedTuple):
    """All floats, so that they pass through a torch operator as one list.

    Attributes:
        keep: A `Keep`.
        tape: Whether a backward pass may follow.
        shared: Whether all series of a Gaussian model have the same covariances.
        noisy: Whether the smoother's evidence is in noise form.
        steps: The most Newton steps.
        fixed: Whether a solve that runs out of steps is kept.
        shortcut: Whether a solve may stop when its next step is sure to be within tolerance.
        moments: Whether evidence is matched to moments, as by EP, and not taken at the mode.
        directions: In how many directions the start of a whole path is vague.
    """

    keep: float = 0.0
    tape: float = 0.0
    shared: float = 0.0
    noisy: float = 0.0
    limit: float = 0.0
    tolerance: float = 0.0
    steps: float = 0.0
    fixed: float = 0.0
    damped: float = 0.0
    shortcut: float = 0.0
    concave: float = 0.0
    normalised: float = 0.0
    correct_mean: float = 0.0
    moments: float = 0.0
    directions: float = 0.0
