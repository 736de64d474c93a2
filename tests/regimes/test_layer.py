"""The switching layer's arguments, its state, its failures, and its draws."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.regimes.helpers import (
    ENGINES,
    MOVES,
    Logistic,
    hamilton,
    over_all_paths,
    random_regimes,
    stationary,
)
from tests.support.helpers import all_close, array, close
from torchbellman.compiler.memo import Memo
from torchbellman.engines.fused import programs, steps


def counts(*intercepts, **options):
    return tb.SwitchingLayer([tb.Poisson(intercept=value) for value in intercepts], **options)


def levels(**options):
    layers = [tb.BellmanFilterLayer(tb.Level(sd), tb.Gaussian()) for sd in (0.1, 1.0)]
    return tb.SwitchingLayer(layers, **options)


STREAMED = {
    "counts": lambda: random_regimes(("poisson", "poisson")),
    "a flat start": levels,
    "a presample": lambda: hamilton((-1.0, 1.0), (0.5, -0.2)),
}


@pytest.mark.parametrize("kind", STREAMED)
def test_single_steps_and_pieces_give_the_whole(kind):
    layer, y = STREAMED[kind](), torch.poisson(torch.full((2, 9, 1), 2.0))
    y[1, :2] = torch.nan
    whole, state, steps = layer(y), None, []
    for row in y.unbind(1):
        steps.append(layer.step(row, state=state))
        state = pickle.loads(pickle.dumps(steps[-1].state.detach()))
    for name in ("mean", "cov", "probabilities", "predicted_probabilities", "step_log_likelihood"):
        close(torch.stack([getattr(step, name) for step in steps], 1), getattr(whole, name))
    head = layer(y[0, :1])
    nothing = layer(y[0, :0], state=head.state)
    tail = layer(y[0, 1:], state=nothing.state)
    close(head.log_likelihood + tail.log_likelihood, whole.log_likelihood[0])
    in_pieces = torch.autograd.grad(
        head.log_likelihood + tail.log_likelihood, [*layer.parameters()]
    )
    all_close(in_pieces, torch.autograd.grad(whole.log_likelihood[0], [*layer.parameters()]))


@pytest.mark.parametrize("engine", ENGINES)
def test_lengths_and_masks_are_cuts_and_gaps(engine):
    layer = random_regimes(engine=engine)
    y = layer.simulate(8, 2, seed=0).y
    mask = torch.rand(2, 8) > 0.3
    padded = torch.cat([y[:, :5], torch.full_like(y[:, 5:], 1e300)], 1)
    found = layer.smooth(padded, mask=mask, lengths=[5, 5])
    expected = layer.smooth(y.masked_fill(~mask[..., None], torch.nan)[:, :5])
    for name in ("mean", "cov", "probabilities", "regimes"):
        close(getattr(found, name)[:, :5], getattr(expected, name))
    all_close(found.filtered.state.parts, expected.filtered.state.parts)
    close(found.filtered.probabilities[:, -1], expected.filtered.probabilities[:, -1])
    assert (found.filtered.step_log_likelihood[~mask] == 0).all()


def test_data_without_steps_or_series():
    layer = random_regimes()
    assert layer.smooth(torch.zeros(2, 0, 1)).probabilities.shape == (2, 0, 2)
    assert layer.smooth(torch.zeros(0, 3, 1)).regimes.shape == (0, 3)
    assert layer.log_likelihood(torch.zeros(2, 0, 1)).tolist() == [0, 0]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_step_that_fails_in_one_regime_is_skipped_in_all(engine):
    families = tb.Gaussian(cov=tb.Input("noise")), tb.Gaussian(intercept=1.0)
    layer, y = tb.SwitchingLayer(families, engine=engine), torch.randn(2, 6, 1)
    noise = torch.ones(2, 6).index_put((torch.tensor(1), torch.tensor(3)), torch.tensor(0.0))
    with pytest.warns(tb.ConvergenceWarning, match="series 1 at step 3"):
        found = layer(y, {"noise": noise})
    assert found.failed.tolist() == [False, True]
    assert (~found.converged).nonzero().tolist() == [[1, 3]]
    as_a_gap = layer(y, {"noise": noise}, mask=noise > 0)
    all_close(
        [found.probabilities, found.log_likelihood],
        [as_a_gap.probabilities, as_a_gap.log_likelihood],
    )
    gradients = torch.autograd.grad(found.log_likelihood.sum(), [*layer.parameters()])
    all_close(gradients, torch.autograd.grad(as_a_gap.log_likelihood[0], [*layer.parameters()]))
    layer.on_failure = "raise"
    with pytest.raises(tb.ConvergenceError):
        layer.log_likelihood(y, {"noise": noise})


def test_chances_that_training_has_spoilt_are_named(checks):
    layer = counts(0.0, 1.0)
    layer.source("probabilities").raw.data.fill_(torch.nan)
    with pytest.raises(ValueError, match=r"probabilities.*has training diverged"):
        layer(torch.ones(3))


def plain(size):
    return tb.BellmanFilterLayer(tb.LinearTransition([0.5] * size, 1.0), tb.Gaussian([1.0] * size))


def varying(moves):
    return counts(0.0, 1.0, probabilities=tb.Input("p"))(torch.ones(len(moves)), {"p": moves[None]})


REFUSED = {
    r"row 1 is \[0.5, 0.4\], which adds up to 0.9": lambda: counts(
        0.0, 1.0, probabilities=[[0.9, 0.1], [0.5, 0.4]]
    ),
    r"row 0 is \[1.1, -0.1\]": lambda: counts(0.0, 1.0, probabilities=[[1.1, -0.1], [0.5, 0.5]]),
    r"probabilities.*adds up to one.*step 1, entry 0 has \[0.5, 0.6\]": lambda: varying(
        torch.tensor([MOVES[2], [[0.5, 0.6], [0.5, 0.5]]])
    ),
    r"probabilities: expected a 2 x 2": lambda: varying(torch.tensor([MOVES[3]])),
    r"the shape \(2, 2\) for 2 regimes": lambda: counts(0.0, 1.0, probabilities=MOVES[3]),
    "initial_probabilities.*adds up to 0.6": lambda: counts(
        0.0, 1.0, initial_probabilities=[0.3] * 2
    ),
    "staying is what the others leave": lambda: counts(
        0.0, 1.0, probabilities=tb.Entries(MOVES[2], fixed=[(0, 0)])
    ),
    "regime 0 has 2 and regime 1 has 3": lambda: tb.SwitchingLayer([plain(2), plain(3)]),
    "regime 0 has 1 and regime 1 has 2": lambda: tb.SwitchingLayer(
        [plain(1), tb.BellmanFilterLayer(tb.LinearTransition(tb.Input("t"), 1.0), tb.Gaussian())]
    )(torch.ones(3), {"t": torch.zeros(1, 1, 2)}),
    "two or more": lambda: tb.SwitchingLayer([plain(1)]),
    "a BellmanFilterLayer or a family": lambda: tb.SwitchingLayer([tb.Level(), tb.Level()]),
    "shared: .* got 'level.sd'": lambda: counts(0.0, 1.0, shared="level.sd"),
    "method: expected": lambda: counts(0.0, 1.0, method="gpb"),
    "engine: expected": lambda: counts(0.0, 1.0, engine="scan"),
    "Gaussians to carry": lambda: counts(0.0, 1.0, memory=20),
    "which has 4 Gaussians, got 2": lambda: levels(memory=2)([1.0], state=levels()([1.0]).state),
    "times: `probabilities` are those of one step": lambda: levels()([1.0, 2.0], times=[0.0, 3.0]),
    "same columns": lambda: counts([0.0, 1.0], [1.0] * 3).simulate(3),
    "future_inputs: expected an entry 'x'": lambda: counts(
        0.0, 1.0, probabilities=Logistic()
    ).forecast(torch.ones(3), 2, {"x": torch.ones(1, 3)}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_mistake_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_change_point_needs_its_first_regime_and_keeps_its_zero():
    moves = [[0.9, 0.1], [0.0, 1.0]]
    with pytest.warns(UserWarning, match="leaves regime 0 for good"):
        counts(2.0, 0.0, probabilities=moves)
    layer = counts(2.0, 0.0, probabilities=moves, initial_probabilities=[1.0, 0.0])
    y = torch.tensor([8.0, 6, 9, 1, 0, 5, 1])
    assert layer.smooth(y).regimes.tolist() == [0, 0, 0, 1, 1, 1, 1]
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    tb.BellmanLoss()(layer(y)).backward()
    optimiser.step()
    assert layer.probabilities[1].tolist() == [0, 1] and layer.probabilities[0, 1] > 0.1


def test_entries_fix_and_tie_the_chances_of_moving():
    start = [[0.8, 0.1, 0.1], [0.1, 0.85, 0.05], [0.2, 0.0, 0.8]]
    layer = counts(
        0.0, 1.0, 2.0, probabilities=tb.Entries(start, fixed=[(1, 2)], tied=[[(0, 1), (1, 0)]])
    )
    layer.log_likelihood(layer.simulate(50, seed=0).y).backward()
    torch.optim.SGD(layer.parameters(), 1e-3).step()
    moves = layer.probabilities
    assert moves[0, 1] == moves[1, 0] != 0.1 and moves[1, 2] == 0.05 and moves[2, 1] == 0
    close(moves.sum(1), 1.0)


def test_shared_names_are_taken_from_the_first_layer():
    layers = [tb.BellmanFilterLayer(tb.Level() + tb.Seasonal(3), tb.Gaussian()) for _ in range(2)]
    layer = tb.SwitchingLayer(layers, shared=["seasonal", "observation.cov"])
    assert layers[0].transition["seasonal"] is layers[1].transition["seasonal"]
    assert len(list(layer.parameters())) == 5 == len(list(copy.deepcopy(layer).parameters()))


def test_a_module_that_regimes_share_is_called_once():
    calls = []

    class Noise(torch.nn.Module):
        def forward(self, inputs):
            calls.append(None)
            return inputs["x"].exp()

    transition = tb.LinearTransition(0.5, Noise())
    layers = [tb.BellmanFilterLayer(transition, tb.Poisson(intercept=v)) for v in (0.0, 1.0)]
    tb.SwitchingLayer(layers)(torch.ones(5), {"x": torch.zeros(1, 5)})
    assert len(calls) == 1


def test_chances_that_follow_the_gaps_between_times():
    class Jumps(torch.nn.Module):
        def forward(self, inputs):
            rates = torch.tensor([[-0.2, 0.2], [0.6, -0.6]])
            return torch.linalg.matrix_exp(rates * inputs["times.gap"][..., None, None])

    layer, y = counts(0.0, 2.0, probabilities=Jumps()), torch.tensor([0.0, 7, 9, 1])
    on_a_grid = torch.full((7,), torch.nan).index_put((times := torch.tensor([0, 1, 4, 6]),), y)
    one_step = Jumps()({"times.gap": torch.tensor(1.0)})
    expected = counts(0.0, 2.0, probabilities=one_step).smooth(on_a_grid)
    close(layer.smooth(y, times=times).probabilities, expected.probabilities[times])
    ahead = layer.forecast(y, times=times, future_times=[8])
    close(ahead.probabilities[0], expected.probabilities[-1] @ one_step @ one_step)


def test_float32_layers_give_float32_results_inside_a_compiled_network():
    torch.set_default_dtype(torch.float32)
    layer, y = random_regimes(), torch.randn(2, 6, 1)
    compiled = torch.compile(lambda y: layer(2 * y).probabilities.log(), backend="eager")
    assert compiled(y).dtype == torch.float32
    with torch.inference_mode():
        close(compiled(y), copy.deepcopy(layer).double()(2 * y.double()).probabilities.log(), 1e-5)


def test_a_simulation_has_the_chain_and_each_regimes_law():
    layer = tb.SwitchingLayer([tb.Poisson(intercept=v) for v in (0.0, 1.0, 2.0)], MOVES[3])
    y, _, regimes = layer.simulate(50, 2000, seed=0)
    pairs = torch.bincount((3 * regimes[:, :-1] + regimes[:, 1:]).flatten()).reshape(3, 3)
    close(pairs / pairs.sum(1, keepdim=True), MOVES[3], 0.01)
    close(torch.bincount(regimes[:, 0]) / 2000, stationary(MOVES[3]), 0.03)
    close([y[regimes == k].mean().log() for k in range(3)], [0.0, 1.0, 2.0], 0.02)
    assert torch.equal(y, layer.simulate(50, 2000, seed=0).y)


def test_a_forecast_has_the_moments_of_the_sum_over_all_paths():
    layer = random_regimes(memory=3)
    y = layer.simulate(2, seed=1).y[0]
    found = layer.forecast(y, 3, draws=200_000, seed=0)
    exact = over_all_paths(layer, torch.cat([y, torch.full((3, 1), torch.nan)]))
    all_close(
        [found.probabilities, found.state_mean, found.state_cov], [part[2:] for part in exact[1:4]]
    )
    close(found.paths.mean(0), found.mean, 0.01)
    close(found.regimes.double().mean(0), found.probabilities[:, 1], 0.005)
    alone = layer.forecast(y[:0], 3, state=layer(y).state)
    close(alone.mean, found.mean)


def test_a_hidden_chains_forecast_is_a_mixture_of_its_laws():
    layer = counts(0.0, 2.0, probabilities=MOVES[2])
    found = layer.forecast(y := torch.tensor([1.0, 9.0]), 2, draws=100_000, seed=0)
    chances = array(layer(y).probabilities[-1]) @ np.linalg.matrix_power(MOVES[2], 2)
    close(found.mean[1, 0], chances @ np.exp([0, 2]))
    close(
        (found.paths[:, 1] <= 3).double().mean(),
        chances @ stats.poisson.cdf(3, np.exp([0, 2])),
        0.005,
    )


COVERING = {
    "hamilton": lambda: hamilton((-2.0, 1.0), (0.4, -0.2), 0.7, MOVES[2]),
    "volatility": lambda: random_regimes(("gaussian_volatility", "t_volatility"), 1),
    "durations": lambda: random_regimes(("gamma", "weibull", "exponential")),
}


@pytest.mark.parametrize("kind", COVERING)
def test_forecast_intervals_cover(kind):
    layer = COVERING[kind]()
    y = layer.simulate(35, 1500, seed=0).y
    found = layer.forecast(y[:, :30], 5, draws=500, seed=1)
    for level in (0.5, 0.9):
        lower, upper = found.interval(level)
        covered = ((lower <= y[:, 30:]) & (y[:, 30:] <= upper)).double().mean((0, 2))
        assert ((covered - level).abs() < 3.5 * (level * (1 - level) / 1500) ** 0.5).all()


def test_a_wrong_kernel_is_caught_at_its_first_use_beside_impossible_histories(checks, monkeypatch):
    right = steps.advance

    def wrong(*arguments):
        trace, kept = right(*arguments)
        return trace._replace(log_likelihood=trace.log_likelihood + 0.01), kept

    monkeypatch.setattr(steps, "advance", wrong)
    monkeypatch.setattr(programs, "_programs", Memo())
    layer, y = random_regimes(states=1, memory=2), torch.randn(5)
    with pytest.warns(RuntimeWarning, match="its kernel failed a check"):
        found = layer(y)
    assert found.engine == "loop"
    close(found.log_likelihood, random_regimes(states=1, memory=2, engine="loop").log_likelihood(y))
