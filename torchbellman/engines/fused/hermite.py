"""The nodes of Gauss and Hermite, and the products of a density and a Gaussian that they serve."""

from typing import Any

import numpy as np

from torchbellman.engines.problem import DEPTH

# In standard deviations. A width is a weight with the Gaussian's own fall taken out.
GAPS, _weights = np.polynomial.hermite_e.hermegauss(16)
WIDTHS = _weights * np.exp(GAPS**2 / 2)


def serves(wildness: Any, variance: Any, prior_variance: Any, depth: Any) -> Any:
    """For a log-concave density whose scale is `wildness`^-1/2, and a product of this `variance`.

    The more of the precision is the density's own, the heavier may its tail be. Within this bound
    the moments under log and logit links are good to 1e-9, at the full `depth`.
    """
    share = variance * (1 / prior_variance)
    return wildness * variance * (depth * depth) < DEPTH**2 * (0.02 + 0.38 * share * share)
