"""A seed decides every draw, and touches no global state."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from torch import distributions as dist

import torchbellman as tb
from tests.support.helpers import FAMILIES, all_close, random_layer, scalar_layer

Y = torch.tensor([3.0, 0, 1, 4])
LAWS = {
    "beta": lambda x: dist.Beta(x.exp(), 2.0),
    "cauchy": lambda x: dist.Cauchy(x, 1.0),
    "laplace": lambda x: dist.Laplace(x, 1.0),
    "geometric": lambda x: dist.Geometric(logits=x),
    "gumbel": lambda x: dist.Gumbel(x, 1.0),
    "von_mises": lambda x: dist.VonMises(x, 2.0),
    "mixture": lambda x: dist.MixtureSameFamily(
        dist.Categorical(logits=torch.cat([x, -x], -1)),
        dist.Poisson(torch.cat([x, 2 * x], -1).exp()),
    ),
}


def assert_seeded(draw):
    before = torch.get_rng_state()
    with mock.patch("torch.cuda.manual_seed_all") as reseed:
        first, again, other = draw(1), draw(1), draw(2)
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before) and not reseed.called


@pytest.mark.parametrize("name", [*FAMILIES, *LAWS])
def test_every_law(name):
    layer = scalar_layer(tb.CustomObservation(LAWS[name])) if name in LAWS else random_layer(name)
    assert_seeded(lambda seed: layer.simulate(20, seed=seed).y)


@pytest.mark.parametrize(
    "draw",
    [
        lambda layer, seed: layer.forecast(Y, 2, draws=9, seed=seed).paths,
        lambda layer, seed: layer.sample_posterior(Y, draws=9, seed=seed).paths,
        lambda layer, seed: layer.log_likelihood(Y, method="importance", draws=9, seed=seed),
        lambda layer, seed: tb.diagnose(layer, Y, draws=9, seed=seed).residuals,
    ],
)
def test_every_method(draw):
    assert_seeded(lambda seed: draw(scalar_layer(), seed))


def test_a_fit_and_a_report_draw_nothing_from_torchs_stream():
    before, layer = torch.get_rng_state(), scalar_layer()
    tb.fit(layer, Y)
    report = tb.Report(layer, Y)
    assert len(report.forecast(2)) + len(report.residuals()) + len(report.fitted()) == 10
    assert torch.equal(torch.get_rng_state(), before)


def test_a_seed_gives_what_torchs_own_stream_gives_from_it():
    torch.manual_seed(5)
    all_close(scalar_layer().simulate(9), scalar_layer().simulate(9, seed=5), 0)


def test_threads_do_not_race():
    layer = scalar_layer()

    def draw(seed):
        torch.rand(100)
        return layer.simulate(200, seed=seed % 2).y

    with ThreadPoolExecutor(4) as pool:
        all_close(pool.map(draw, range(16)), map(draw, range(16)), 0)
