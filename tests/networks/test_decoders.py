"""Networks as a family's signal and as a transition."""

import copy
import pickle

import pytest
import torch
from torch import distributions as dist
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchbellman as tb
from tests.support.helpers import FAMILIES, all_close, close, gradcheck, outputs, with_gaps
from tests.support.networks import counts, mlp, stable
from tests.support.stand_in import DEVICE, StandIn
from torchbellman.engines import unguarded
from torchbellman.inference import stretches
from torchbellman.results import CompactFilterResult

EXACT = {"likelihood": "bellman", "engine": "loop"}


@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in ("joint", "gaussian")])
def test_a_linear_decoder_is_a_design(family):
    states, signals = (3, 2) if len(family) % 2 else (2, 3)
    decoder = nn.Linear(states, signals, bias=False)
    linear = FAMILIES[family](decoder.weight.detach(), intercept=0.2)
    decoded = FAMILIES[family](None, decoder=decoder, intercept=0.2)
    plain = tb.BellmanFilterLayer(stable(states), linear, information=0.7, **EXACT)
    y = plain.simulate(3, 2, seed=0).y
    y = with_gaps(y)
    expected = outputs(plain, y)
    for solver in (tb.Newton(), tb.GaussNewton(steps=60)):
        layer = tb.BellmanFilterLayer(
            stable(states), decoded, information=0.7, solver=solver, **EXACT
        )
        all_close(outputs(layer, y), expected, 1e-6)
    close(layer.simulate(3, 2, seed=0).y, plain.simulate(3, 2, seed=0).y)


def test_a_joint_family_mixes_decoders_and_designs():
    first, second = nn.Linear(2, 2, bias=False), nn.Linear(2, 2, bias=False)
    rest = tb.Gaussian([1.0, 0.5], cov=0.3)
    layers = [
        tb.BellmanFilterLayer(stable(2), tb.Joint([*own, rest]), **EXACT)
        for own in (
            [tb.Poisson(decoder=first), tb.Gaussian(decoder=second, cov=0.5)],
            [tb.Poisson(first.weight.detach()), tb.Gaussian(second.weight.detach(), cov=0.5)],
        )
    ]
    y = with_gaps(layers[0].simulate(3, 2, seed=0).y)
    all_close(*[outputs(layer, y) for layer in layers], 1e-7)


def test_a_decoder_is_a_custom_density_with_fishers_information():
    net, y = mlp(2, 4), with_gaps(counts(2, 3, 4))
    custom = tb.CustomObservation(lambda state: dist.Poisson(net(state).exp()))
    expected = outputs(tb.BellmanFilterLayer(stable(2), custom, information="fisher", **EXACT), y)
    for engine in ("auto", "scan"):
        layer = tb.BellmanFilterLayer(
            stable(2), tb.Poisson(decoder=net), likelihood="bellman", engine=engine
        )
        all_close(outputs(layer, y), expected, 1e-7)


@pytest.mark.parametrize("columns", [1, 4])
def test_the_gradient_of_the_default_settings(columns):
    transition = tb.NonlinearTransition(mlp(2, 2), [0.2, 0.2])
    layer = tb.BellmanFilterLayer(transition, tb.Poisson(decoder=mlp(2, columns))).eval()
    y = with_gaps(4 * counts(2, 3, columns))
    assert layer.likelihood == "sampled"
    gradcheck(layer, lambda own: outputs(own, y, lengths=[3, 2]))


def test_the_default_solver_reaches_large_counts():
    decoder, y = nn.Linear(2, 5, bias=False), torch.full((3, 4, 5), 800.0)
    decoder.weight.data = torch.rand(5, 2) + 0.5
    layers = [
        tb.BellmanFilterLayer(stable(2), family, engine="loop")
        for family in (tb.Poisson(decoder=decoder), tb.Poisson(decoder.weight.detach()))
    ]
    found, expected = [layer(y) for layer in layers]
    assert ((found.mean - expected.mean).abs() < 0.1 * expected.variance.sqrt())[:, 1:].all()


@pytest.mark.parametrize("family", [tb.Gaussian, lambda: tb.Poisson(decoder=mlp(2, 2))])
def test_the_loop_is_the_same_with_and_without_its_guards(family, monkeypatch):
    transition = tb.NonlinearTransition(mlp(2, 2), [0.2, 0.2])
    layer = tb.BellmanFilterLayer(transition, family(), tb.InitialState(0.0, 1.0), engine="loop")
    y, found = with_gaps(5 * counts(3, 4, 2)), []
    for _ in range(2):
        values = outputs(layer.eval(), y, lengths=[4, 2, 0])
        total = sum(value.sin().sum() for value in values)
        found.append([*values, *torch.autograd.grad(total, list(layer.parameters()))])
        monkeypatch.setattr(unguarded, "serves", lambda _: False)
    all_close(*found, 1e-9)


def test_a_series_that_overflows_fails_alone():
    class Shifted(nn.Linear):
        def forward(self, state, inputs):
            return super().forward(state) + inputs["shift"][..., None]

    layer = tb.BellmanFilterLayer(stable(2), tb.Poisson(decoder=Shifted(2, 3))).eval()
    y, shift = counts(3, 4, 3), torch.zeros(3, 4)
    shift[1, 2] = 1e4
    with pytest.warns(tb.ConvergenceWarning, match="series 1 at step 2"):
        result = layer(y, {"shift": shift})
    runs = result, layer(y[::2], {"shift": shift[::2]})
    all_close(
        *[torch.autograd.grad(tb.BellmanLoss()(run), list(layer.parameters())) for run in runs]
    )


def test_y_may_be_an_image():
    decoder = nn.Sequential(
        nn.Linear(2, 8), nn.Unflatten(1, (2, 2, 2)), nn.ConvTranspose2d(2, 1, 2)
    )
    layer = tb.BellmanFilterLayer(stable(2), tb.Gaussian(decoder=decoder, cov=0.1)).eval()
    y, mask = torch.randn(2, 4, 1, 3, 3), torch.rand(2, 4, 1, 3, 3) > 0.2
    expected = layer(y.masked_fill(~mask, torch.nan).flatten(2))
    close(layer(y, mask=mask).step_log_likelihood, expected.step_log_likelihood)
    close(layer.step(y[:, 0], mask=mask[:, 0]).mean, expected.mean[:, 0])
    assert layer.forecast(y, 3, draws=5).paths.shape == (5, 2, 3, 1, 3, 3)
    with pytest.raises(ValueError, match="decoder of Gaussian gives 9 signal"):
        layer(y[..., :2])


def test_a_decoder_is_fitted_reported_and_stored():
    layer = tb.BellmanFilterLayer(stable(2), tb.Poisson(decoder=mlp(2, 3)), eval_draws=16).eval()
    y = layer.simulate(6, 2, seed=0).y
    report = tb.Report(layer, y)
    assert all(frame.notna().all().all() for frame in (report.states(), report.forecast(2)))
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(twin(y).log_likelihood, layer(y).log_likelihood, 1e-14)


def learner(size, **options):
    def decoder(weights, inputs):
        return (weights * inputs["x"]).tanh().sum(-1)

    parts = (
        tb.Gaussian(decoder=decoder, cov=0.1, fixed=True),
        tb.InitialState([0.1] * size, 1.0, fixed=True),
    )
    solver = tb.GaussNewton(steps=1, damped=False)
    return tb.BellmanFilterLayer(
        tb.LinearTransition(1.0, 0.0, fixed=True), *parts, solver=solver, **options
    )


def test_online_learning_is_the_extended_filter_and_keeps_no_dense_covariances(monkeypatch):
    monkeypatch.setattr(stretches, "_ENTRIES", 3 * 64**2)
    x, y = torch.randn(10, 64) / 4, torch.randn(10, 1)
    mean, cov, covs = torch.full((64,), 0.1), torch.eye(64), []
    for row, value in zip(x, y, strict=True):
        slope = row / (mean * row).cosh() ** 2
        gain = cov @ slope / (slope @ cov @ slope + 0.1)
        mean, cov = mean + gain * (value - (mean * row).tanh().sum()), cov - gain.outer(slope @ cov)
        covs.append(cov)
    result, covs = learner(64)(y, {"x": x[None]}), torch.stack(covs)
    assert isinstance(result, CompactFilterResult)
    all_close(
        [result.mean[-1], result.state.cov, result.variance], [mean, cov, covs.diagonal(0, 1, 2)]
    )
    assert "dense" not in vars(vars(result)["cov"])
    all_close([result.cov, result.predicted_cov[1:]], [covs, covs[:-1]])


def test_few_signals_are_sampled_rightly():
    layer, x = learner(3, eval_draws=2**15).eval(), torch.tensor([[[1.0, -0.5, 0.7]]])
    states = 0.1 + torch.randn(10**6, 3)
    exact = dist.Normal((states * x[0]).tanh().sum(-1), 0.1**0.5).log_prob(torch.tensor(0.4))
    close(layer(torch.tensor([0.4]), {"x": x}).log_likelihood, exact.exp().mean().log(), 0.03)


def networks():
    start = tb.InitialState(0.0, 1.0)
    moving = tb.NonlinearTransition(mlp(4, 4, hidden=64), [0.1] * 4)
    return {
        "decoder": tb.BellmanFilterLayer(stable(4), tb.Poisson(decoder=mlp(4, 12))),
        "transition": tb.BellmanFilterLayer(
            moving, tb.Gaussian(), start, solver=tb.Newton(steps=1), engine="loop"
        ),
        "channels": tb.BellmanFilterLayer(stable(12), tb.Poisson(), solver=tb.Newton(steps=8)),
    }


class Dtypes(TorchDispatchMode):
    """The dtypes of the products of matrices and of the exponentials of data."""

    seen = frozenset()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if operator.overloadpacket.__name__ in ("bmm", "exp") and result.numel() > 12:
            self.seen |= {result.dtype}
        return result


@pytest.mark.parametrize("kind", ["decoder", "transition", "channels"])
def test_on_a_device_it_is_float32_and_reads_nothing_back(kind):
    torch.set_default_dtype(torch.float32)
    here = networks()[kind].eval()
    y = here.simulate(3, 2, seed=0).y
    expected = here(y)
    with StandIn() as stand_in:
        there, y = copy.deepcopy(here).to(DEVICE), y.to(DEVICE)
        found = there(y)
        stand_in.crossings.clear()
        with Dtypes() as dtypes:
            tb.BellmanLoss()(there.train()(y)).backward()
        assert stand_in.crossings == [] and dtypes.seen == {torch.float32}
        all_close(
            [found.mean, found.log_likelihood], [expected.mean, expected.log_likelihood], 1e-4
        )


@pytest.mark.parametrize("kind", ["channels", "decoder", "transition", "online"])
@torch.no_grad()
@pytest.mark.slow
def test_float32_does_not_drift_over_10_000_steps(kind):
    torch.set_default_dtype(torch.float32)
    layer = learner(16) if kind == "online" else networks()[kind]
    inputs = {"x": torch.randn(1, 10_000, 16) / 4} if kind == "online" else None
    y, layer.eval_draws = layer.simulate(10_000, 1, inputs, seed=0).y, 4
    # But for the learner, these filters forget their start, so float64 need only run the end.
    first = 0 if kind == "online" else 8_500
    narrow, wide = layer.eval()(y, inputs), copy.deepcopy(layer).double()(y[:, first:], inputs)
    assert narrow.mean.dtype == torch.float32 and not narrow.failed.any()
    end = (0, slice(-1000, None))
    assert ((narrow.mean[end] - wide.mean[end]).abs() / wide.variance[end].sqrt()).max() < 0.01
    assert (narrow.variance[end] / wide.variance[end] - 1).abs().max() < 1e-3
    close(narrow.step_log_likelihood[end].sum(), wide.step_log_likelihood[end].sum(), 1e-5)
