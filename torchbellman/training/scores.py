"""A held-out score that training cannot have exploited, and its distance from the loss."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torchbellman.layer import BellmanFilterLayer

# A loss has parted from the score if it is off by this share of it, and by this many nats a step.
_SHARE, _NATS = 0.02, 0.05


def layers_in(network: nn.Module) -> list[BellmanFilterLayer]:
    return [module for module in network.modules() if isinstance(module, BellmanFilterLayer)]


def is_honest(layer: BellmanFilterLayer) -> bool:
    return layer.likelihood == "sampled" or layer.observation.likelihood_kind == "gaussian"


@contextmanager
def with_settings(layers: list[BellmanFilterLayer], **settings: Any) -> Iterator[None]:
    before = [{name: getattr(layer, name) for name in settings} for layer in layers]
    try:
        for layer in layers:
            vars(layer).update(settings)
        yield
    finally:
        for layer, own in zip(layers, before, strict=True):
            vars(layer).update(own)


def warn_if_parted(stage: str, loss: float, score: float, steps: float, values: float) -> None:
    """From the sums over an epoch, of which `steps` had an observed value."""
    if abs(score - loss) > max(_SHARE * abs(score), _NATS * steps):
        warnings.warn(
            f"{stage}_loss is {loss / values:.4g}, but the model's forecasts score "
            f"{score / values:.4g} ({stage}_score). The loss is an approximation, which training "
            'can exploit; train with likelihood="sampled", and compare models by the score',
            RuntimeWarning,
            stacklevel=2,
        )
