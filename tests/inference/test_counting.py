"""Quantiles, ranks and the CRPS of counts by quadrature, against sums over a fine grid."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.support.helpers import FAMILIES, array, close
from tests.support.references import LOG_DENSITIES
from torchbellman.inference import counting
from torchbellman.inference.forecasting import as_counts
from torchbellman.models.call import Call


@pytest.mark.parametrize(
    "family",
    [
        "poisson",
        "negative_binomial",
        "binomial",
        "zero_inflated",
        "hurdle",
        "censored",
        "beta_binomial",
    ],
)
def test_the_walk_equals_brute_force(family):
    mean, sd = torch.tensor([-4.0, 0.1, 1.0, 3.0, 5.0]), torch.tensor([1.5, 1.0, 0.01, 0.5, 0.1])
    y, levels = torch.tensor([3.0, 0, 2, 3, 1]), [0.05, 0.5, 0.95]
    state, cov = mean[None, :, None], sd[None, :, None, None] ** 2
    counts = as_counts(FAMILIES[family](None), Call.for_state(state, None), state, cov)[0]
    grid, values = (
        np.linspace(-7, 7, 281),
        np.arange(
            {"censored": 4}.get(
                family, 8 if "binomial" in family[:13] and family[0] == "b" else 900
            )
        ),
    )
    signals = array(mean[:, None] + sd[:, None] * torch.tensor(grid))
    below = (
        np.exp(LOG_DENSITIES[family](signals[:, None], values[:, None])) @ stats.norm.pdf(grid) / 20
    ).cumsum(1)
    expected = (below[..., None] < levels).sum(1)
    assert (np.abs(array(counting.quantiles(counts, levels)) - expected) <= (expected > 128)).all()
    less, at_most, crps = counting.ranks_and_crps(counts, y)
    close(at_most, below[range(5), array(y).astype(int)], 3e-4)
    close(less, np.pad(below, ((0, 0), (1, 0)))[range(5), array(y).astype(int)], 3e-4)
    close(crps, ((below - (values >= array(y)[:, None])) ** 2).sum(1), 3e-4)


@pytest.mark.parametrize("concentration", [1e8, 5e12, 1e16])
@pytest.mark.parametrize(
    ("build", "is_plain"),
    [
        (lambda k: tb.NegativeBinomial(concentration=k), True),
        (lambda k: tb.ZeroInflated(concentration=k, zero_probability=1e-12), True),
        (lambda k: tb.Censored(concentration=k, limit=40), True),
        (lambda k: tb.BetaBinomial(trials=20, concentration=k), False),
    ],
)
def test_a_concentration_at_its_boundary_gives_the_plain_law(build, is_plain, concentration):
    """A fit ends there whenever the data are not overdispersed."""
    state, y = torch.full((1, 3, 1), 2.0), torch.tensor([3.0, 8.0, 17.0])
    law = stats.poisson(np.exp(2)) if is_plain else stats.binom(20, 1 / (1 + np.exp(-2)))
    counts = as_counts(
        build(concentration), Call.for_state(state, None), state, 0 * state[..., None]
    )[0]
    _, at_most, crps = counting.ranks_and_crps(counts, y)
    close(at_most, law.cdf(y), 1e-6)
    close(crps, ((law.cdf(np.arange(60)) - (np.arange(60) >= array(y)[:, None])) ** 2).sum(1), 1e-5)


def test_a_reports_interval_is_that_of_many_draws():
    y = torch.full((50,), 6.0)
    tb.fit(
        layer := tb.BellmanFilterLayer(tb.Structural([tb.Level(0.2, fixed=True)]), tb.Poisson()), y
    )
    frame, paths = (
        tb.Report(layer, y).forecast(5),
        array(layer.forecast(y, 5, draws=100_000, seed=0).paths[..., 0]),
    )
    for name, level in (("y_lower", 0.05), ("y_upper", 0.95)):
        assert ((paths < frame[name].to_numpy()).mean(0) < level + 0.003).all()
        assert ((paths <= frame[name].to_numpy()).mean(0) > level - 0.003).all()
