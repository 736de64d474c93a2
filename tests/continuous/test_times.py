"""`times=` on the calls of the layer, of `BellmanRNN` and of Lightning."""

import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import torchbellman as tb
from tests.continuous.helpers import dense, gaussian, matern, spring, uneven
from tests.support.helpers import all_close, close, outputs, trainer

LAYERS = {
    "counts": spring,
    "diffuse": lambda: gaussian(tb.Trend() + tb.Matern(0.5, 2.0)),
    "process": lambda: gaussian(tb.Matern(1.5, 2.0)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_steps_and_chunks_carry_the_time(name):
    layer, times = LAYERS[name](), uneven(12, 3) + 1.7e9
    y = torch.poisson(torch.full((3, 12, 1), 2.0))
    whole, state, total = layer(y, times=times), None, 0
    for t in range(12):
        result = layer.step(y[:, t], state=state, times=times[:, t])
        state, total = (
            pickle.loads(pickle.dumps(result.state.detach())),
            total + result.log_likelihood,
        )
    all_close((*state, total), (*whole.state, whole.log_likelihood))
    assert torch.equal(state.time, times[:, -1])
    head = layer.smooth(y[0, :5], times=times[0, :5]).filtered
    close(layer(y[0, 5:], times=times[0, 5:], state=head.state).mean, whole.mean[0, 5:])


def test_each_series_has_its_own_times_and_its_padding_is_never_read():
    layer, times, lengths = spring(), uneven(12, 3), torch.tensor([12, 7, 0])
    y = torch.poisson(torch.full((3, 12, 1), 2.0))
    padded = times.clone()
    padded[1, 7:], padded[2] = 0.0, torch.nan
    first = layer(y, times=padded, lengths=lengths)
    later = layer(y, times=times + 100, state=first.state)
    for row, count in enumerate(lengths.tolist()):
        both = torch.cat([times[row, :count], times[row] + 100])
        alone = layer(torch.cat([y[row, :count], y[row]]), times=both)
        close(first.log_likelihood[row] + later.log_likelihood[row], alone.log_likelihood)
    close(layer(y, times=times[0], lengths=lengths).state.time[:2], times[0, [11, 6]])


NANOSECONDS = np.array([0, 0, 1_000, 3_000, 10**9, 10**9 + 1, 10**17, 10**17 + 2_000])


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (np.datetime64("2024-03-01", "ns") + NANOSECONDS, 1.0),
        (
            pd.Series(pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + pd.to_timedelta(NANOSECONDS)),
            1.0,
        ),
        (pd.to_timedelta(NANOSECONDS), 1.0),
        (torch.tensor(NANOSECONDS + 1_709_251_200 * 10**9), 1e9),
        ((NANOSECONDS + 1_709_251_200 * 10**9).tolist(), 1e9),
    ],
)
def test_gaps_from_a_nanosecond_to_years_lose_no_digits(times, unit):
    lags = torch.tensor(np.subtract.outer(NANOSECONDS, NANOSECONDS) / 1e9)
    cov, y = matern(1.5, 2e-6, 1.0)(lags) + matern(2.5, 2e8, 1.0)(lags), torch.randn(8)
    layer = gaussian(tb.Matern(1.5, 2e-6 * unit) + tb.Matern(2.5, 2e8 * unit, name="slow"), 0.01)
    head = layer(y[:3], times=times[:3])
    tail = layer(y[3:], times=times[3:], state=head.state)
    close(head.log_likelihood + tail.log_likelihood, dense(cov, y, 0.01)[0], 1e-9)


def test_epoch_seconds_in_a_float32_model():
    torch.set_default_dtype(torch.float32)
    layer, y = gaussian(tb.Matern(1.5, "3h")), torch.randn(30)
    seconds = (uneven(scale=3600) * 64).round() / 64
    found = layer(y, times=(seconds + 1.7e9).tolist())
    assert found.mean.dtype == torch.float32
    hours = gaussian(tb.Matern(1.5, 3.0))(y, times=seconds / 3600)
    close(found.mean, hours.mean, 1e-5)
    for rounded in ((seconds + 1.7e9).float(), (seconds + 1.7e9).float().numpy()):
        with pytest.raises(ValueError, match=r"times: expected float64 .* series 0, step 0"):
            layer(y, times=rounded)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("3h", 10800), ("1h 30min", 5400), ("1.5 days", 129600), ("1Y", 31557600), ("20ms", 0.02)]
    + [("2W", 1209600), (datetime.timedelta(minutes=2), 120), (pd.Timedelta("5us"), 5e-6)],
)
def test_lengths_with_units_are_seconds(text, seconds):
    assert tb.Matern(1.5, text).length.item() == pytest.approx(seconds, rel=1e-12)


def test_the_initial_state_is_at_the_first_time():
    layer = gaussian(tb.Level(3.0), initial=tb.InitialState(2.0, 0.5))
    found = layer(torch.full((2,), torch.nan), times=[100.0, 102.0])
    close(found.predicted_cov.flatten(), [0.5, 18.5])
    given = tb.FilterState(torch.tensor([2.0]), torch.tensor([[0.5]])).at(99.0)
    close(layer.step(torch.nan, times=100.0, state=given).cov, [[9.5]])


def test_forecasts_are_the_dense_ones():
    layer, times, y = gaussian(tb.Matern(2.5, 4.0, 1.3)), uneven(), torch.randn(30)
    y[25:] = torch.nan
    _, mean, variance = dense(matern(2.5, 4.0, 1.3)(times[:, None] - times), y, 0.3)
    found = layer.forecast(y[:25], times=times[:25], future_times=times[25:])
    all_close((found.mean[:, 0], found.gaussian_sd[:, 0] ** 2), (mean[25:], variance[25:] + 0.3))
    state = layer(y[:25], times=times[:25]).state
    close(layer.forecast(y[:0], 5, state=state, future_times=times[25:]).mean, found.mean)


def test_simulated_and_drawn_paths_have_the_dense_law():
    layer, times = gaussian(tb.Matern(1.5, 3.0)), uneven(10)
    cov = matern(1.5, 3.0, 1.0)(times[:, None] - times)
    drawn = layer.simulate(10, 20_000, times=times, seed=0)
    assert (drawn.states[..., 0].T.cov() - cov).abs().max() < 0.05
    paths = layer.sample_posterior(drawn.y[0], times=times, draws=20_000, seed=0).paths[..., 0]
    _, mean, variance = dense(cov, drawn.y[0, :, 0], 0.3)
    all_close((paths.mean(0), paths.var(0)), (mean, variance), 0.015)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([[0, 1, 2], [0, 2, 1]], "never go backwards.* series 1, step 2 has 1"),
        ([[0, 1, 2], [0, np.nan, 1]], "finite times, but series 1, step 1 has nan"),
        ([[0, 1, np.inf], [0, 1, 2]], "finite times, but series 0, step 2 has inf"),
        (np.array(["2024-01", "NaT", "2024-03"], "M8"), "finite times, but series 0, step 1"),
        ([0, 1], r"one for each step, shaped \(2, 3\) or \(3,\), got \(2,\)"),
        (np.zeros((3, 3)), "one for each step"),
        (["a", "b", "c"], "times: expected numbers or dates"),
        ([True, True, True], "times: expected real numbers or dates"),
    ],
)
def test_bad_times(times, message):
    for call in (spring(), spring().log_likelihood, spring().joint_mode):
        with pytest.raises(ValueError, match=message):
            call(torch.ones(2, 3, 1), times=times)
    with pytest.raises(ValueError, match=message):
        tb.fit(spring(), torch.ones(2, 3, 1), times=times)


def test_no_time_is_lost_in_silence():
    layer, y = spring(), torch.ones(3)
    timed, plain = layer(y, times=[0, 1, 5]).state, layer(y).state
    for call, message in (
        (lambda: layer(y, state=timed), "times: expected them"),
        (lambda: layer(y, state=plain, times=[6, 7, 8]), r"state.at\(time\)"),
        (lambda: layer(y, state=timed, times=[4, 7, 8]), "backwards.* step 0 has 4"),
        (lambda: layer.forecast(y, 2, times=[0, 1, 5]), "future_times: expected them"),
        (lambda: layer.forecast(y, future_times=[6]), "the past's `times` too"),
        (lambda: layer.forecast(y, times=[0, 1, 5], future_times=[4]), "future_times: .* backw"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("make", [spring, lambda: gaussian(tb.Matern(1.5, 2.0))])
def test_a_compiled_graph_and_vmap(make):
    layer, y, times = make(), torch.ones(2, 10, 1), uneven(10, 2)
    expected = layer(y, times=times)
    torch.compiler.reset()
    found = torch.compile(layer, fullgraph=True, backend="aot_eager")(y, times=times)
    all_close((found.mean, found.state.time), (expected.mean, expected.state.time))
    mapped = torch.vmap(lambda y, times: layer.log_likelihood(y, times=times))(y, times)
    close(mapped, expected.log_likelihood)


def test_a_checkpoint_keeps_the_units(tmp_path):
    parts = tb.Matern(2.5, "3h") + tb.QuasiPeriodic("1D", harmonics=1) + tb.Fourier("7D", 2)
    y, times = torch.ones(12, 1), uneven(12, scale=3600)
    for layer in (gaussian(parts + tb.Cycle("12h", damping=0.9999)), spring()):
        tb.BellmanModule(layer).save(tmp_path / "model.ckpt")
        loaded = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer
        for other in (loaded, pickle.loads(pickle.dumps(layer))):
            all_close(outputs(other, y, times=times), outputs(layer, y, times=times), 1e-12)
    tb.BellmanModule(gaussian(parts)).save(tmp_path / "model.ckpt")
    loaded = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer
    assert loaded.transition["fourier"].written == {"period": "7D"}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_recurrent_layer_forgets_by_the_time_that_passes(family):
    rnn, x = tb.BellmanRNN(3, 6, 2, family=family, time_unit="1h"), torch.randn(12, 2, 3)
    hours = 3600 * torch.arange(12.0)
    all_close(rnn(x, times=hours), rnn(x))
    times = uneven(12, 2, scale=3600).T
    head, state = rnn(x[:5], times=times[:5])
    tail, state = rnn(x[5:], state, times=times[4:])
    all_close((torch.cat([head, tail]), state), rnn(x, times=times))
    after_ages = rnn(x, times=hours + 1e12 * (torch.arange(12) >= 5))[0]
    close(after_ages[5:], rnn(x[5:])[0])
    with pytest.raises(ValueError, match="with `hx`, expected 8 for each sequence"):
        rnn(x[5:], state, times=times[5:])


def test_a_recurrent_layer_in_both_directions_and_packed():
    rnn = tb.BellmanRNN(3, 6, batch_first=True, bidirectional=True)
    x, times, lengths = torch.randn(2, 12, 3), uneven(12, 2), torch.tensor([7, 12])
    packed = [pack_padded_sequence(v, lengths, True, enforce_sorted=False) for v in (x, times)]
    output = pad_packed_sequence(rnn(packed[0], times=packed[1])[0], True)[0]
    alone = rnn(x[0, :7], times=times[0, :7])[0]
    close(output[0, :7], alone)
    backward = tb.BellmanRNN(3, 6)
    backward.banks[0] = rnn.banks[1]
    close(backward(x[0, :7].flip(0), times=-times[0, :7].flip(0))[0].flip(0), alone[:, 6:])


class Network(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, y, lengths=None, times=None):
        return self.layer(y, lengths=lengths, times=times)


@pytest.mark.parametrize("wrap", [lambda layer: layer, Network])
def test_lightning_scores_the_end_of_time(wrap):
    layer, times, y = gaussian(tb.Matern(1.5, 2.0)), uneven(20, 3), torch.randn(3, 20, 1)
    data = tb.SeriesDataModule(y, times=times, validation=0.25)
    is_late = times > times.max() - 0.25 * (times.max() - times.min())
    expected = -layer(y, times=times).step_log_likelihood[is_late].mean()
    found = trainer().validate(tb.BellmanModule(wrap(layer)), data, verbose=False)[0]
    close(found["val_loss"], expected, 1e-6)


def test_each_window_starts_at_its_own_first_time():
    layer = gaussian(tb.Level(), initial=tb.InitialState(0.0, 1.0))
    times, y = uneven(20), torch.randn(20, 1)
    batch = next(iter(tb.SeriesDataModule(y, times=times, window=10).train_dataloader()))
    expected = layer(y.reshape(2, 10, 1), times=times.reshape(2, 10)).log_likelihood
    close(tb.BellmanModule(layer).predict_step(batch).log_likelihood, expected)


def test_a_network_that_would_drop_the_times_is_refused():
    class Timeless(Network):
        def forward(self, y):
            return self.layer(y)

    with pytest.raises(ValueError, match="its forward must take them"):
        tb.BellmanModule(Timeless(spring())).predict_step({"y": torch.ones(3), "times": [0, 1, 2]})


def test_training_does_not_depend_on_the_unit():
    times, truth = uneven(60), gaussian(tb.Level(0.05) + tb.Matern(1.5, 5.0, 2.0))
    y, found = gaussian(tb.Matern(1.5, 5.0, 2.0)).simulate(60, times=times, seed=0).y[0], []
    for unit in (86400.0, 1e-3):
        layer = copy.deepcopy(truth)
        with pytest.warns(RuntimeWarning, match="training starts from values read from the data"):
            data = tb.SeriesDataModule(y, times=times * unit)
            trainer(max_epochs=5).fit(tb.BellmanModule(layer, lr=0.05), data)
        level, process = layer.transition.parts()
        found.append((level.sd * unit**0.5, process.length / unit, process.sd))
    all_close(*found, 1e-6)


@pytest.mark.parametrize("kind", [pd.Timestamp, np.datetime64, datetime.date.fromisoformat, str])
def test_a_step_takes_a_single_date(kind):
    layer = gaussian(tb.Level(1.0), initial=tb.InitialState(0.0, 0.0))
    state = layer.step(torch.nan, times=kind("2024-02-28")).state
    close(layer.step(torch.nan, times=kind("2024-03-01"), state=state).cov, [[2 * 86400.0]])
