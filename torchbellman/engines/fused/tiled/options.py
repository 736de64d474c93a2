"""What a kernel is told besides its arrays."""

from typing import NamedTuple


class KernelOptions(NamedTuple):
    """Exported programs hold them as a list of floats in this order, so new ones go last.

    Attributes:
        keep: A `Keep`.
        for_gradients: Whether a backward pass may follow.
        shared_cov: Whether all series of a Gaussian model have the same covariances.
        noisy: Whether the smoother's evidence is an observation with noise.
        limit: Moments beyond it count as diverged.
        tolerance: That of Newton's method.
        steps: The most Newton steps.
        fixed_steps: Whether a solve that runs out of steps is kept.
        damped: Whether steps are shortened until they go uphill.
        shortcut: Whether a solve may stop when its next step is sure to be within tolerance.
        concave: Whether every log density is concave in its signal.
        normalised: Whether there is a multinomial block.
        correct_mean: Whether the mode is corrected for skewness.
        moments: Whether evidence is matched to moments, as by EP, and not taken at the mode.
        directions: In how many directions the start of a whole path is vague.
        shapes: How many second shapes each signal has.
    """

    keep: int = 0
    for_gradients: bool = False
    shared_cov: bool = False
    noisy: bool = False
    limit: float = 0.0
    tolerance: float = 0.0
    steps: int = 0
    fixed_steps: bool = False
    damped: bool = False
    shortcut: bool = False
    concave: bool = False
    normalised: bool = False
    correct_mean: bool = False
    moments: bool = False
    directions: int = 0
    shapes: int = 1


def encode(options: KernelOptions) -> list[float]:
    """The form in which they pass through a torch operator."""
    return [float(value) for value in options]


def decode(encoded: list[float]) -> KernelOptions:
    kinds = map(type, KernelOptions())
    return KernelOptions(*[kind(value) for kind, value in zip(kinds, encoded, strict=False)])
