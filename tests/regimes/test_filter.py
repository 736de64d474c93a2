"""The filter and the smoother with regimes, against answers that are known otherwise."""

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import stats

import torchbellman as tb
from tests.regimes.helpers import (
    ENGINES,
    GNP,
    MOVES,
    Logistic,
    by_kim,
    filardo_data,
    forward_backward,
    hamilton,
    matrices_of,
    over_all_paths,
    published,
    random_regimes,
)
from tests.support.helpers import FAMILIES, all_close, array, close, random_layer


def test_hamiltons_published_likelihood_and_chances():
    moves = [[0.754673, 0.245327], [0.095915, 0.904085]]
    ar = 0.013486, -0.057521, -0.246983, -0.212923
    found = hamilton((-0.358811, 1.163516), ar, np.exp(-0.262658).item(), moves).smooth(GNP)
    assert found.filtered.log_likelihood.item() == pytest.approx(-181.26339, abs=1e-5)
    assert found.filtered.observed == len(GNP) - 4
    close(found.filtered.probabilities[4:, 1], published.hamilton_ar4_filtered, 1e-5)
    close(found.probabilities[4:, 1], published.hamilton_ar4_smoothed, 1e-5)
    # The state is y less its regime's mean.
    close(found.mean[:, 0], GNP - found.probabilities @ torch.tensor([-0.358811, 1.163516]), 1e-6)


def test_filardos_published_likelihood_and_chances():
    y, inputs, frame = filardo_data()
    moves = Logistic((4.35941747, -1.6493936), (1.7702123, 0.9945672))
    ar = 0.189474, 0.079344, 0.110944, 0.122251
    found = hamilton((0.517298, -0.865888), ar, np.exp(-0.362469).item(), moves).smooth(y, inputs)
    assert found.filtered.log_likelihood.item() == pytest.approx(-586.5718, abs=1e-4)
    close(found.filtered.probabilities[4:, 0], frame["filtered_0"], 1e-5)
    close(found.probabilities[4:, 0], frame["smoothed_0"], 1e-5)


@pytest.mark.parametrize(("engine", "steps"), [("loop", 40), ("fused", 700)])
def test_with_no_state_it_is_the_forward_algorithm(engine, steps):
    families = [
        tb.Poisson(intercept=[0.0, 1.0]),
        tb.NegativeBinomial(intercept=[1.5, 0.5], concentration=3.0),
        tb.Gaussian(intercept=[6.0, 2.0], cov=[4.0, 1.0]),
    ]
    layer = tb.SwitchingLayer(families, MOVES[3], engine=engine)
    y = layer.simulate(steps, seed=1).y[0].round().abs()
    y[3], y[7, 0] = torch.nan, torch.nan
    laws = (
        stats.poisson(np.exp([0.0, 1.0])).logpmf,
        stats.nbinom(3, 3 / (3 + np.exp([1.5, 0.5]))).logpmf,
        stats.norm([6.0, 2.0], [2.0, 1.0]).logpdf,
    )
    log_densities = np.stack([np.nansum(law(array(y)), 1) for law in laws], 1)
    total, filtered, smoothed, path = forward_backward(MOVES[3], log_densities)
    found = layer.smooth(y)
    all_close([found.filtered.log_likelihood, layer.log_likelihood(y)], [total, total], 1e-11)
    all_close([found.filtered.probabilities, found.probabilities], [filtered, smoothed], 1e-11)
    close(found.filtered.predicted_probabilities[1:], filtered[:-1] @ MOVES[3], 1e-11)
    assert found.regimes.tolist() == path.tolist()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_regime_comes_back_from_a_chance_that_would_underflow(engine):
    families = [tb.Gaussian(intercept=0.0), tb.Gaussian(intercept=40.0)]
    layer = tb.SwitchingLayer(families, torch.eye(2), engine=engine)
    y = torch.tensor([0.0, 0.0, 40.0, 40.0, 40.0])
    expected = np.log(0.5) + stats.norm(40).logpdf(array(y)).sum()
    close(layer.log_likelihood(y), expected)
    assert layer.smooth(y).regimes.tolist() == [1] * 5


@pytest.mark.parametrize("engine", ENGINES)
def test_with_a_memory_as_long_as_the_series_it_is_the_sum_over_all_paths(engine):
    layer = random_regimes(memory=4, engine=engine)
    y = layer.simulate(3, seed=2).y[0]
    exact, found = over_all_paths(layer, y), layer.smooth(y)
    close(found.filtered.log_likelihood, exact.log_likelihood, 1e-11)
    all_close([found.probabilities, found.mean, found.cov, found.lag_cov], exact[1:5], 1e-9)
    close(found.filtered.mean[-1], exact.mean[-1], 1e-10)
    assert tuple(found.regimes.tolist()) == exact.likeliest


@pytest.mark.parametrize("seed", range(3))
def test_shorter_memories_are_near_the_sum_over_all_paths(seed):
    y = random_regimes().simulate(8, seed=seed).y[0]
    y[4] = torch.nan
    exact = over_all_paths(random_regimes(), y)
    # The errors of the filter, and then of the smoothed state, which the collapse blurs more.
    cases = ({"method": "imm"}, 2e-2, 0.1), ({}, 1e-2, 0.05), ({"memory": 3}, 1e-3, 0.02)
    for options, error, blur in cases:
        found = random_regimes(**options).smooth(y)
        assert abs(found.filtered.log_likelihood - exact.log_likelihood) < error
        assert abs(array(found.filtered.mean[-1]) - exact.mean[-1]).max() < error
        assert abs(array(found.probabilities) - exact.probabilities).max() < 5 * error
        assert abs(array(found.mean) - exact.mean).max() < blur


@pytest.mark.parametrize(("regimes", "states", "signals"), [(2, 1, 1), (3, 2, 2), (2, 7, 2)])
@pytest.mark.parametrize("engine", ENGINES)
def test_kims_filter(engine, regimes, states, signals):
    layer = random_regimes(["gaussian"] * regimes, states, signals, engine=engine)
    y = layer.simulate(25, seed=0).y[0]
    found = layer(y)
    assert found.engine == engine
    all_close([found.step_log_likelihood, found.probabilities, found.mean], list(by_kim(layer, y)))


@pytest.mark.parametrize("engine", ENGINES)
def test_filterpys_imm(engine):
    options = {"method": "imm", "initial_probabilities": [0.2, 0.5, 0.3], "engine": engine}
    layer, filters = random_regimes(["gaussian"] * 3, 3, 2, **options), []
    for own in layer.layers:
        for part in (own.transition, own.observation):
            part.source("intercept").assign(torch.zeros(()))
        peer = KalmanFilter(3, 2)
        peer.F, _, peer.Q, peer.H, _, peer.R, (peer.x, peer.P) = matrices_of(own)
        filters.append(peer)
    y, imm = (
        layer.simulate(40, seed=0).y[0],
        IMMEstimator(filters, [0.2, 0.5, 0.3], np.array(MOVES[3])),
    )
    found = layer(y)
    for step, row in enumerate(array(y)):
        imm.predict(), imm.update(row)
        all_close(
            [found.probabilities[step], found.mean[step], found.cov[step]],
            [imm.mu, imm.x, imm.P],
            1e-10,
        )


def by_particles(y, matrix, sds, shifts, moves, count=400_000):
    rng, moves = np.random.default_rng(0), np.array(moves)
    regime = (rng.random(count) < moves[0, 1] / (moves[0, 1] + moves[1, 0])).astype(int)
    state = rng.normal(size=count) * sds[regime] / np.sqrt(1 - matrix**2)
    total, found = 0.0, []
    for value in y:
        regime = (rng.random(count) < moves[regime, 1]).astype(int)
        state = matrix * state + sds[regime] * rng.normal(size=count)
        weights = stats.poisson.pmf(value, np.exp(state + shifts[regime]))
        total, weights = total + np.log(weights.mean()), weights / weights.sum()
        found.append((weights @ regime, weights @ state))
        kept = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
        regime, state = regime[kept], state[kept]
    return total, *np.transpose(found)


@pytest.mark.parametrize(
    ("estimate", "errors"), [("mode", (0.3, 0.03, 0.06)), ("moments", (0.1, 0.01, 0.02))]
)
@pytest.mark.slow
def test_counts_against_a_particle_filter(estimate, errors):
    sds, shifts, moves = np.array([0.1, 0.3]), np.array([1.0, 2.0]), [[0.95, 0.05], [0.15, 0.85]]
    layers = [
        tb.BellmanFilterLayer(
            tb.LinearTransition(0.9, sd**2), tb.Poisson(intercept=shift), estimate=estimate
        )
        for sd, shift in zip(sds, shifts, strict=True)
    ]
    layer = tb.SwitchingLayer(layers, moves)
    y = layer.simulate(100, seed=0).y[0, :, 0]
    total, chance, mean = by_particles(array(y), 0.9, sds, shifts, moves)
    found = layer(y)
    gaps = array(found.probabilities[:, 1]) - chance, array(found.mean[:, 0]) - mean
    print(found.log_likelihood - total, [np.sqrt(np.mean(gap**2)) for gap in gaps])
    assert abs(found.log_likelihood - total) < errors[0]
    assert all(np.sqrt(np.mean(gap**2)) < most for gap, most in zip(gaps, errors[1:], strict=True))


def everything(layer, y, **options):
    found = layer.smooth(y, **options)
    run = found.filtered
    gradients = torch.autograd.grad(
        run.log_likelihood.sum() + found.mean.square().sum(),
        [p for name, p in layer.named_parameters() if "probabilities" not in name],
    )
    moments = run.mean, run.cov, run.predicted_mean, run.predicted_cov, *run.state
    return *moments, run.step_log_likelihood, found.mean, found.cov, found.lag_cov, *gradients


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "joint"])
def test_equal_regimes_give_the_plain_layers_numbers(family):
    plain = random_layer(family, 2, 1)
    y, lengths = plain.simulate(8, 3, seed=0).y, torch.tensor([8, 5, 0])
    y[0, 2] = torch.nan
    layer = tb.SwitchingLayer([plain, plain], MOVES[2], engine="loop")
    all_close(everything(layer, y, lengths=lengths), everything(plain, y, lengths=lengths), 1e-7)
    close(layer(y).probabilities[..., 0], 0.35 / 0.55)


def decoded():
    decoder = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))
    transition = tb.LinearTransition([0.8, 0.5], 0.2)
    return tb.BellmanFilterLayer(transition, tb.Poisson(decoder=decoder)).eval()


def custom(states):
    family = tb.CustomObservation(lambda x: torch.distributions.Poisson(x.mean(-1, True).exp()))
    return tb.BellmanFilterLayer(tb.LinearTransition([0.8] * states, 0.2), family)


def nonlinear():
    transition = tb.NonlinearTransition(lambda x: x - 0.3 * x.sin(), 0.1)
    return tb.BellmanFilterLayer(transition, tb.Poisson(), tb.InitialState([0.5], 1.0))


OF_EVERY_KIND = {
    "joint": (lambda: random_layer("joint", 2, 1), "fused"),
    "moments": (lambda: random_layer("bernoulli", 2, 1, estimate="moments"), "fused"),
    "mean": (lambda: random_layer("gamma", 1, 1, estimate="mean"), "fused"),
    "fixed steps": (lambda: random_layer("poisson", 1, 1, solver=tb.Newton(steps=6)), "fused"),
    "blocks": (lambda: random_layer("poisson", 7, 2), "fused"),
    "sampled": (lambda: random_layer("poisson", 2, 1, likelihood="sampled").eval(), "fused"),
    "custom": (lambda: custom(2), "fused"),
    "custom in blocks": (lambda: custom(6), "fused"),
    "nonlinear": (nonlinear, "fused"),
    "decoder": (decoded, "loop"),
}


@pytest.mark.parametrize("kind", OF_EVERY_KIND)
def test_equal_regimes_of_every_kind_on_the_default_engine(kind):
    build, engine = OF_EVERY_KIND[kind]
    plain = build()
    y, layer = plain.simulate(8, 2, seed=0).y, tb.SwitchingLayer([plain, plain])
    assert layer(y).engine == engine
    all_close(everything(layer, y), everything(plain, y), 1e-6)
    close(layer.log_likelihood(y), layer(y).log_likelihood)


@pytest.mark.parametrize("parts", [tb.Level, lambda: tb.Trend() + tb.Seasonal(4)])
def test_free_states_have_the_diffuse_likelihood_but_for_the_width_of_their_start(parts):
    plain, y = tb.BellmanFilterLayer(parts(), tb.Gaussian()), torch.randn(2, 30, 1).cumsum(1)
    layer = tb.SwitchingLayer([plain, plain])
    found, expected = layer.smooth(y), plain.smooth(y)
    close(found.filtered.log_likelihood, expected.filtered.log_likelihood, 1e-6)
    close(layer.log_likelihood(y), expected.filtered.log_likelihood, 1e-6)
    all_close([found.mean, found.cov], [expected.mean, expected.cov], 1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "imm"}, {"memory": 2, "presample": 2}])
def test_the_engines_agree_on_a_ragged_batch_with_gaps(options):
    layer = random_regimes(("poisson", "negative_binomial"), **options)
    y, lengths = layer.simulate(9, 5, seed=0).y, torch.tensor([9, 4, 0, 1, 7])
    y[0, :2], y[4, 3] = torch.nan, torch.nan

    def compute(engine):
        layer.engine = engine
        found = layer.smooth(y, lengths=lengths)
        chances = found.probabilities, found.filtered.probabilities
        loss = tb.BellmanLoss()(found.filtered) + chances[0][..., 0].sum() + found.cov.sum()
        gradients = torch.autograd.grad(loss, list(layer.parameters()))
        return found.mean, found.regimes, *chances, *found.filtered.state.parts, *gradients

    all_close(compute("fused"), compute("loop"), 1e-7)


@pytest.mark.slow
def test_a_long_series_is_smoothed_in_kernels_as_in_torch():
    layer = random_regimes(states=1)
    y = layer.simulate(320, 2, seed=0).y

    def compute(engine):
        layer.engine = engine
        found = layer.smooth(y, lengths=[320, 200])
        total = found.mean.square().sum() + found.probabilities[..., 0].sum() + found.lag_cov.sum()
        gradients = torch.autograd.grad(total, list(layer.parameters()))
        return found.mean, found.cov, found.probabilities, found.regimes, *gradients

    all_close(compute("fused"), compute("loop"))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_first_and_second_derivatives_are_those_of_finite_differences(engine):
    layer = random_regimes(("poisson", "gaussian"), states=1, engine=engine)
    y, (names, values) = torch.tensor([1.0, 0, 4, 2]), zip(*layer.named_parameters(), strict=True)

    def outputs(*given):
        found = torch.func.functional_call(layer, dict(zip(names, given, strict=True)), y)
        return found.log_likelihood + found.probabilities[-1, 0] + found.mean[-1, 0]

    assert torch.autograd.gradcheck(outputs, values, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, values, fast_mode=True)
    slopes = torch.func.grad(lambda given: outputs(*given))(tuple(v.detach() for v in values))
    all_close(slopes, torch.autograd.grad(outputs(*values), values))
