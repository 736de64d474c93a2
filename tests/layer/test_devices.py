"""Models are built on the CPU, moved, and must give the CPU's numbers.

The device is a stand-in, unless `--device` names a real one. It is never made the default device,
which would hide a tensor that is made in the wrong place.
"""

import copy

import pandas as pd
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn

import torchbellman as tb
from tests.regimes.helpers import random_regimes
from tests.support.helpers import (
    DATA,
    FAMILIES,
    all_close,
    close,
    random_layer,
    scalar_layer,
    trainer,
    values_and_gradients,
)
from tests.support.networks import Counts, ragged_panel
from tests.support.stand_in import DEVICE, LARGEST_EIGEN_BATCH, StandIn
from torchbellman.maths.devices import has_float64


def _device(request, float64):
    name = request.config.getoption("--device")
    torch.set_default_dtype(torch.float64 if float64 else torch.float32)
    if name is None:
        with StandIn(float64):
            yield DEVICE
    elif has_float64(torch.device(name)) == float64:
        yield torch.empty(0, device=name).device
    else:
        pytest.skip("for the other kind of device")


@pytest.fixture
def device(request):
    yield from _device(request, True)


@pytest.fixture
def narrow(request):
    """A device without float64."""
    yield from _device(request, False)


def twins(layer, device):
    return layer, copy.deepcopy(layer).to(device)


def every_component(observation, **options):
    parts = tb.Trend(damping=0.9) + tb.Seasonal(3) + tb.Fourier(5, 1) + tb.Cycle(7.0)
    parts = parts + tb.ARMA([0.5], [0.3]) + tb.Regression("x") + tb.Factors(1)
    return tb.BellmanFilterLayer(parts, observation, **options)


@pytest.mark.parametrize(
    ("family", "engine"),
    [*[(family, "loop") for family in FAMILIES], ("poisson", "scan"), ("gaussian", "scan")],
)
def test_values_gradients_and_draws(device, family, engine):
    here, there = twins(random_layer(family, 2, 2, engine=engine), device)
    y = here.simulate(2, 2, seed=0).y
    found = values_and_gradients(there, y.to(device), lengths=[2, 1])
    all_close(found, values_and_gradients(here, y, lengths=[2, 1]), 1e-7)
    assert {value.device for value in (*found, *there.simulate(2, seed=0))} == {device}


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: scalar_layer(Counts(), estimate="moments"), "bellman"),
        (lambda: scalar_layer(tb.Gamma(concentration=2.0)), "laplace"),
        (lambda: tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Poisson()), "ep"),
    ],
)
def test_the_other_methods(device, build, method):
    (here, there), y, x = twins(build(), device), torch.tensor([3.0, 1.0]), torch.randn(1, 2)
    found = there.log_likelihood(y.to(device), {"x": x.to(device)}, method=method)
    close(found, here.log_likelihood(y, {"x": x}, method=method), 1e-5)


@pytest.mark.slow
def test_a_fit_and_its_report(device):
    frame, found = pd.Series([None, 1.0, 2.5, 2.0, 4.0], range(2000, 2005)), []
    for layer in twins(
        tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Gaussian(cov=0.3, fixed=True)), device
    ):
        fit, report = tb.fit(layer, frame, uncertainty=False), tb.Report(layer, frame)
        frames = report.states(), report.fitted()[1:], report.forecast(2), report.scores()
        found.append([fit.log_likelihood, *[frame.to_numpy() for frame in frames]])
    all_close(*found, 1e-4)


@pytest.mark.parametrize("engine", ["loop", "scan"])
@pytest.mark.parametrize("observation", [tb.Poisson, tb.Gaussian])
def test_with_fixed_steps_nothing_crosses_between_host_and_device(engine, observation):
    with StandIn() as stand_in:
        layer = every_component(observation(), engine=engine, solver=tb.Newton(steps=1, sweeps=1))
        layer, y = layer.to(DEVICE), torch.ones(2, 2, 1).to(DEVICE)
        inputs = dict.fromkeys(("x", "clock_lag"), y[..., 0])
        stand_in.crossings.clear()
        tb.BellmanLoss()(layer.smooth(y, inputs).filtered).backward()
        assert stand_in.crossings == []


def test_operators_that_read_values_are_kept_out_of_cuda_graphs():
    for operator in (torch.ops.torchbellman.require, torch.ops.torchbellman.report):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_many_matrices_are_decomposed_in_pieces(device):
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.0, 1.0), tb.Gaussian(cov=1.0)).to(device)
    y = torch.zeros(LARGEST_EIGEN_BATCH + 1, 1, 1).to(device)
    close(layer.sample_posterior(y, draws=4, seed=0).paths.var(), 0.5, 0.01)


@pytest.mark.parametrize("rate", [1e10, 1e25])
@pytest.mark.parametrize("wrap", [lambda family: family, lambda family: tb.Joint([family])])
def test_counts_are_drawn_right_at_large_rates(device, rate, wrap):
    still, at_rate = tb.LinearTransition(0.0, 0.0), torch.tensor(rate).log()
    for family, variance in (
        (tb.Poisson(intercept=at_rate), 1 / rate),
        (tb.NegativeBinomial(intercept=at_rate, concentration=50.0), 1 / 50),
    ):
        y = tb.BellmanFilterLayer(still, wrap(family)).to(device).simulate(1, 4000, seed=0).y
        errors = (y / rate - 1) / variance**0.5
        close(torch.stack([errors.mean(), errors.std()]), [0, 1], 0.05)


def vans():
    transition = tb.Level(0.025) + tb.Seasonal(12, sd=0.0) + tb.Regression("law")
    table = tb.read_table(DATA / "van_drivers.csv", inputs="law")
    return tb.BellmanFilterLayer(transition, tb.Poisson()), table


def test_without_float64_the_numbers_are_those_of_the_cpu(narrow):
    layer, table = vans()
    (here, there), y, law = twins(layer, narrow), table.y.float(), table.inputs["law"].float()
    found = values_and_gradients(there, y.to(narrow), {"law": law.to(narrow)})
    all_close(found, values_and_gradients(here, y, {"law": law}), 1e-6)
    assert {(value.device, value.dtype) for value in found} == {(narrow, torch.float32)}
    first = there(y[:, :5].to(narrow), {"law": law[:, :5].to(narrow)})
    rest = there(y[:, 5:].to(narrow), {"law": law[:, 5:].to(narrow)}, state=first.state.detach())
    assert first.state.cov.device == narrow
    close(rest.mean, found[0][:, 5:], 1e-6)
    close(there.step(3.0, {"law": [[0.0]]}).mean, here.step(3.0, {"law": [[0.0]]}).mean, 1e-6)
    assert scalar_layer().to(narrow).simulate(2).y.device == narrow


@pytest.mark.slow
def test_without_float64_a_fit_and_its_report(narrow):
    layer, found = tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Poisson()), []
    y = pd.Series([3, 5, 4, 9, 14, 12, 30, 22], range(2000, 2008))
    for twin in twins(layer, narrow):
        fit, report = tb.fit(twin, y, method="laplace", progress=False), tb.Report(twin, y)
        frames = report.forecast(2), report.estimates()["estimate"]
        scores = tb.diagnose(twin, y, draws=10).log_score[:, 1:]
        found.append([fit.aic, twin.transition["level"].sd, scores, *frames])
    assert twin.start_mean.device == narrow
    all_close(*found, 1e-6)


def test_without_float64_closures_get_gradients_and_buffers_move(narrow):
    class Offsets(nn.BatchNorm1d):
        def forward(self, inputs):
            return super().forward(inputs["x"].mT).mT

    def run(device):
        weight = torch.tensor([0.5]).to(device).requires_grad_()
        density = tb.CustomObservation(lambda x: torch.distributions.Poisson((weight * x).exp()))
        transition = tb.LinearTransition(0.5, 0.1, intercept=(offsets := Offsets(1)))
        layer = tb.BellmanFilterLayer(transition, density).to(device)
        y = torch.tensor([[[3.0], [0.0]]]).to(device)
        layer.log_likelihood(y, {"x": y}).sum().backward()
        return weight.grad, offsets.weight.grad, offsets.running_mean

    all_close(run(narrow), run("cpu"), 1e-6)


class Encoded(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.layer = (
            nn.Linear(1, 1),
            scalar_layer(tb.Poisson(intercept=tb.Input("d"))),
        )

    def forward(self, y, inputs, lengths):
        return self.layer(y, {"d": self.encoder(inputs["x"][..., None])}, lengths=lengths)


class _Anywhere(CPUAccelerator):
    def setup_device(self, device):
        pass


def train_on(device, network, **options):
    y, inputs, lengths = ragged_panel()
    data = tb.SeriesDataModule(y, inputs, lengths=lengths, validation=4)
    place = {"accelerator": device.type, "devices": 1}
    if device == DEVICE:
        place = {"accelerator": _Anywhere(), "strategy": SingleDeviceStrategy(device)}
    run = trainer(max_epochs=2, num_sanity_val_steps=0, **place)
    run.fit(tb.BellmanModule(network, **options), data)
    return *network.parameters(), run.callback_metrics["val_loss"]


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Poisson()), {}),
        (lambda: scalar_layer().double(), {"optimizer": "lbfgs"}),
        (Encoded, {}),
    ],
)
def test_without_float64_lightning_trains_as_on_the_cpu(narrow, build, options):
    network = build()
    expected = train_on(torch.device("cpu"), copy.deepcopy(network).float(), **options)
    all_close(train_on(narrow, network, **options), expected, 1e-4)


IN_CONTINUOUS_TIME = [
    lambda: tb.Trend(damping=0.9) + tb.Matern(2.5) + tb.QuasiPeriodic(3.0, harmonics=2),
    lambda: tb.ContinuousTransition([[-0.1, 1.0], [-2.0, -0.4]], 0.3, stable=True),
]


def at_uneven_times(layer, y):
    times = torch.tensor([0.0, 0.5, 0.5, 3.25, 4.0, 9.5], dtype=torch.float64) + 1.7e9
    head = layer(y[:3], times=times[:3])
    tail = layer.smooth(y[3:], times=times[3:], state=head.state.detach())
    ahead = layer.forecast(y[:0], state=tail.filtered.state, future_times=times[-1:] + 2)
    between = tb.Report(layer, y, times=times).fitted([1.7e9 + 2])
    return (
        tail.mean,
        ahead.mean,
        between,
        *torch.autograd.grad(tail.mean.sum(), [*layer.parameters()]),
    )


@pytest.mark.parametrize("build", IN_CONTINUOUS_TIME)
def test_uneven_times(device, build):
    (here, there), y = (
        twins(tb.BellmanFilterLayer(build(), tb.Gaussian()), device),
        torch.randn(6, 2),
    )
    all_close(at_uneven_times(there, y.to(device)), at_uneven_times(here, y), 1e-6)


@pytest.mark.parametrize("build", IN_CONTINUOUS_TIME)
def test_without_float64_epoch_seconds_keep_their_digits(narrow, build):
    (here, there), y = (
        twins(tb.BellmanFilterLayer(build(), tb.Gaussian()), narrow),
        torch.randn(6, 2),
    )
    all_close(at_uneven_times(there, y.to(narrow)), at_uneven_times(here, y), 1e-4)


def with_regimes(layer, y):
    head = layer(y[:3])
    tail = layer.smooth(y[3:], state=head.state)
    ahead = layer.forecast(y[:0], 2, state=tail.filtered.state)
    gradients = torch.autograd.grad(tail.probabilities[:, 0].sum(), [*layer.parameters()])
    frames = tb.Report(layer, y).regimes(), tb.Report(layer, y).fitted()
    assert layer.simulate(2).regimes.device == y.device == tail.regimes.device
    return tail.mean, tail.regimes, ahead.mean, ahead.probabilities, *frames, *gradients


def test_regimes(device):
    (here, there), y = twins(random_regimes(), device), torch.randn(6, 1)
    all_close(with_regimes(there, y.to(device)), with_regimes(here, y), 1e-6)


def test_regimes_without_float64(narrow):
    (here, there), y = twins(random_regimes(), narrow), torch.randn(6, 1)
    all_close(with_regimes(there, y.to(narrow)), with_regimes(here, y), 1e-4)
