"""What goes wrong around a network is mended or named."""

import warnings

import pytest
import torch
from scipy.optimize import minimize
from torch import distributions as dist
from torch import nn

import torchbellman as tb
from tests.support.helpers import ENGINES, close, gradcheck, scalar_layer, trainer
from tests.support.networks import counts, mlp, stable


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_mode_is_found_on_the_kinks_of_a_relu(dtype):
    torch.set_default_dtype(dtype)
    net, y = mlp(8, 20, nn.ReLU, 64), counts(256, 1, 20)
    density = tb.CustomObservation(lambda state: dist.Poisson(net(state).exp()))
    result = tb.BellmanFilterLayer(stable(8), density, engine="loop")(y)
    assert result.converged.all() and (net[0](result.mean).abs().amin(-1) < 1e-3).sum() > 5
    net.double()

    def objective(point, series):
        state = torch.tensor(point, requires_grad=True)
        value = state @ state * 0.9 - density(state).log_prob(y[series, 0].double()).sum()
        return value.item(), torch.autograd.grad(value, state)[0].numpy()

    for series in range(4):
        mode = result.mean[series, 0].detach().double().numpy()
        close(mode, minimize(objective, mode, series, "SLSQP", True, tol=1e-10).x, 0.01)


@pytest.mark.parametrize("engine", ENGINES)
def test_laplaces_density_gives_soft_thresholding_and_its_slope(engine):
    layer = scalar_layer(
        tb.CustomObservation(lambda state: dist.Laplace(state, 0.5)), engine=engine
    )
    y, state = torch.tensor([[0.3], [-3.0], [0.7]]), torch.zeros(3, 1, requires_grad=True)
    result = layer.step(y, state=(state, torch.ones(3, 1, 1)))
    reach = 2 * result.predicted_variance
    expected = result.predicted_mean + (y - result.predicted_mean).clamp(-reach, reach)
    close(result.mean, expected, 1e-4)
    close(torch.autograd.grad(result.mean.sum(), state)[0][:, 0], [0.0, 0.9, 0.0], 1e-3)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_a_batch_with_nothing_left_scores_worst(reduction):
    layer = scalar_layer(solver=tb.Newton(max_steps=2, damped=False), on_failure="ignore")
    loss = tb.BellmanLoss(reduction)(layer(torch.full((2, 3, 1), 1e6)))
    assert (loss == torch.inf).all()
    assert all(own == 0 for own in torch.autograd.grad(loss.sum(), list(layer.parameters())))


def test_an_encoder_that_has_gone_nan_is_named():
    encoder, layer, x = nn.Linear(2, 1), scalar_layer(tb.Gaussian()), torch.randn(2, 3, 2)
    x[1, 2] = torch.nan
    with pytest.warns(RuntimeWarning, match="y has a gradient and holds NaN"):
        layer(encoder(x))
    with warnings.catch_warnings(action="error"):
        layer(encoder(x), lengths=[3, 2])
        layer(encoder(x), mask=x[..., 0].isfinite())
    with torch.no_grad(), pytest.warns(RuntimeWarning, match="no value of y was observed"):
        tb.BellmanLoss()(layer(encoder(x * torch.nan)))


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(3, 2)
        self.layer = tb.BellmanFilterLayer(stable(2), tb.Poisson(self.embedding.weight))

    def forward(self, y):
        return self.layer(y)

    @property
    def design(self):
        return self.layer.observation.quantities["design"].raw


def test_a_parameter_is_tied_and_stays_so_in_a_checkpoint(tmp_path):
    network = Tied()
    tb.BellmanLoss()(network(counts(2, 3, 3))).backward()
    assert (network.embedding.weight.grad != 0).all()
    tb.BellmanModule(network).save(tmp_path / "tied.ckpt")
    loaded = tb.BellmanModule.load_from_checkpoint(tmp_path / "tied.ckpt").network
    assert loaded.design is loaded.embedding.weight
    close(loaded.design, network.design)


def test_weights_that_were_stored_as_a_copy_both_come_back():
    stored = {
        key: value.clone() for key, value in Tied().state_dict().items() if key[-4:] != ".tie"
    }
    stored["embedding.weight"] += 1
    with pytest.warns(UserWarning, match="no longer tied"):
        (network := Tied()).load_state_dict(stored)
    close(network.embedding.weight, network.design + 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda own: tb.LinearTransition(0.5, own),
        lambda own: tb.LinearTransition(own, 1.0, stable=True),
        lambda own: tb.Poisson(2 * own),
        lambda own: tb.Entries(own),
        lambda own: tb.Level(own, columns=2),
        lambda own: tb.ARMA(own),
    ],
)
def test_a_tensor_that_cannot_be_tied_says_so(build):
    with pytest.warns(UserWarning, match="copied as a starting value, so it gets no gradient"):
        build(nn.Parameter(torch.tensor([0.3, 0.2])))


PLACES = {
    "transition": lambda net: (tb.NonlinearTransition(net, [0.1, 0.1]), tb.Gaussian()),
    "decoder": lambda net: (stable(2), tb.Poisson(decoder=net)),
    "observation": lambda net: (
        stable(2),
        tb.CustomObservation(lambda x: dist.Normal(net(x), 1.0)),
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_dropout_batch_norm_and_a_wrong_size_are_named(place):
    def run(net):
        return tb.BellmanFilterLayer(*PLACES[place](net))(counts(2, 3, 2))

    for net, cause in (
        (mlp(2, 2, nn.Dropout), "it draws random numbers"),
        (mlp(2, 2, lambda: nn.BatchNorm1d(6)), "batch norm in training mode"),
        (mlp(3, 2), "it cannot take a state of size 2"),
    ):
        with pytest.raises(ValueError, match=f"{place}: {cause}"):
            run(net)
    assert run(mlp(2, 2, nn.Dropout, 2).eval()).converged.all()


@pytest.mark.parametrize("states", [2, 9])
def test_draws_have_the_results_moments(states):
    transition = tb.LinearTransition([0.8] * states, [0.2] * (states - 1) + [0.0], stable=True)
    layer = tb.BellmanFilterLayer(transition, tb.Gaussian(), tb.InitialState(0.0, 1.0))
    smoothed = layer.smooth(torch.randn(3, states))
    for result in (smoothed.filtered, smoothed):
        gaps = result.rsample(40_000) - result.mean
        close(gaps.mean(0), 0.0, 0.01)
        close((gaps[..., None] * gaps[..., None, :]).mean(0), result.cov, 0.01)
    close((gaps[:, 1:, :, None] * gaps[:, :-1, None]).mean(0), smoothed.lag_cov[1:], 0.01)


def test_draws_carry_their_gradient():
    def draws(layer, y):
        torch.manual_seed(0)
        smoothed, ahead = layer.smooth(y), layer.forecast(y, 2, draws=2, differentiable=True)
        return smoothed.rsample(2), smoothed.filtered.rsample(2), ahead.states, ahead.paths

    layer = tb.BellmanFilterLayer(stable(2), tb.Gaussian(cov=0.5), engine="loop")
    y = torch.randn(2, 3, 2, requires_grad=True)
    assert all(own.requires_grad for own in draws(layer, y))
    gradcheck(layer, draws, y)
    assert not layer.forecast(y, 2).paths.requires_grad
    with pytest.raises(RuntimeError, match="draws of Poisson have no gradient"):
        scalar_layer().forecast([1, 2], 2, differentiable=True).paths.sum().backward()


def steep(**options):
    keys = tb.Bernoulli(torch.tensor([[20.0], [-12.0], [30.0]]), intercept=-12.0)
    return tb.BellmanFilterLayer(stable(1), keys, **options)


@pytest.mark.parametrize("method", ["bellman", "laplace"])
def test_lightning_logs_an_honest_score_and_warns_where_the_loss_parts_from_it(method):
    def validate(layer):
        y = layer.simulate(10, 4, seed=0).y
        found = trainer().validate(
            tb.BellmanModule(layer, method=method), torch.utils.data.DataLoader(y, 3), verbose=False
        )[0]
        layer.likelihood = "sampled"
        close(found["val_score"], tb.BellmanLoss()(layer.eval()(y)), 1e-6)

    with pytest.warns(RuntimeWarning, match="val_loss is .* forecasts score"):
        validate(steep())
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        validate(scalar_layer())


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_lightning_trains_a_decoder_and_stores_it(optimizer, tmp_path):
    layer = tb.BellmanFilterLayer(stable(2), tb.Poisson(decoder=mlp(2, 3)), draws=4, eval_draws=8)
    module, y = tb.BellmanModule(layer, optimizer=optimizer, lr=0.1), 3 * counts(4, 3, 3)
    before = tb.BellmanLoss()(layer.eval()(y))
    trainer(max_epochs=4).fit(module.train(), torch.utils.data.DataLoader(y, 4))
    module.save(tmp_path / "decoder.ckpt")
    loaded = tb.BellmanModule.load_from_checkpoint(tmp_path / "decoder.ckpt").eval()
    close(loaded(y).log_likelihood, module.eval()(y).log_likelihood, 1e-12)
    assert tb.BellmanLoss()(loaded(y)) < 0.9 * before


def test_other_random_numbers_draw_a_warning():
    noisy = tb.NonlinearTransition(lambda state: state / 2 + torch.randn_like(state), 0.1)
    with pytest.warns(RuntimeWarning, match=r"transition: it draws random numbers \(by randn_like"):
        tb.BellmanFilterLayer(noisy, tb.Gaussian(), engine="loop")([1.0])
