"""Any density, by autograd."""

import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchbellman as tb
from tests.support.helpers import (
    all_close,
    close,
    gradcheck,
    outputs,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)

torch_engines = pytest.mark.parametrize("engine", ["loop", "scan"])


class Decoder(nn.Module):
    def __init__(self, states=2, columns=4):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(states, 5), nn.Tanh(), nn.Linear(5, columns))

    def forward(self, state):
        return dist.Poisson(self.net(state).exp())


def counts(state):
    return dist.Poisson(state.exp())


def planar(observation, **options):
    return tb.BellmanFilterLayer(
        tb.LinearTransition([0.9, 0.7], [0.1, 0.2]), observation, **options
    )


class OwnCounts(tb.Observation):
    def forward(self, state):
        return dist.Independent(counts(state), 1)


@torch_engines
@pytest.mark.parametrize(
    "observation",
    [tb.CustomObservation(counts), tb.CustomObservation(lambda x: counts(x[..., 0])), OwnCounts()],
)
def test_a_custom_poisson_is_the_built_in_one(engine, observation):
    y = with_gaps(scalar_layer().simulate(12, 3, seed=0).y)
    expected = values_and_gradients(scalar_layer(), y)
    all_close(values_and_gradients(scalar_layer(observation, engine=engine), y), expected, 1e-7)


@torch_engines
@pytest.mark.parametrize("information", ["observed", "fisher", 0.5])
def test_a_neural_decoder_is_learned(engine, information):
    layer = planar(tb.CustomObservation(Decoder()), engine=engine, information=information)
    y = with_gaps(layer.simulate(3, 2, seed=0).y)
    gradcheck(layer, lambda layer: outputs(layer, y))


@torch_engines
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_right_without_autograd(engine, mode):
    layer = planar(tb.CustomObservation(Decoder()), engine=engine, estimate="mean")
    y = layer.simulate(6, 2, seed=0).y
    expected = outputs(layer, y)
    with mode():
        all_close(outputs(layer, y.clone()), expected)


@torch_engines
def test_a_density_may_take_inputs(engine):
    inputs = {"exposure": torch.rand(2, 7, 1) + 0.5}
    custom = tb.CustomObservation(
        lambda state, inputs: dist.Poisson(inputs["exposure"] * state.exp())
    )
    y = scalar_layer(custom).simulate(7, 2, inputs, seed=0).y
    expected = scalar_layer(tb.Poisson(intercept=tb.Input("d")))(y, {"d": inputs["exposure"].log()})
    close(scalar_layer(custom, engine=engine)(y, inputs).mean, expected.mean)
    with pytest.raises(ValueError, match="inputs: expected an entry 'exposure'"):
        scalar_layer(custom)(y)


@torch_engines
@pytest.mark.parametrize("information", ["observed", "fisher"])
def test_a_gaussian_vector_is_marginalised_over_gaps(engine, information):
    cov = torch.tensor([[1.0, 0.6], [0.6, 0.8]])
    exact = planar(tb.Gaussian(cov=cov))
    y = with_gaps(exact.simulate(10, 2, seed=0).y, 0.3)
    custom = tb.CustomObservation(lambda state: dist.MultivariateNormal(state, cov))
    all_close(outputs(planar(custom, engine=engine, information=information), y), outputs(exact, y))


DENSITIES = {
    "beta": lambda x: dist.Beta(5 * x.sigmoid(), 5 * (-x).sigmoid()),
    "log_normal": lambda x: dist.LogNormal(x, 0.5),
    "dirichlet": lambda x: dist.Dirichlet(2 * x.exp()),
    "categorical": lambda x: dist.Categorical(logits=x),
    "one_hot": lambda x: dist.OneHotCategorical(logits=x),
    "multinomial": lambda x: dist.Multinomial(5, logits=x),
    "geometric": lambda x: dist.Geometric(logits=x),
    "von_mises": lambda x: dist.VonMises(x, 2.0),
    "mixture": lambda x: dist.MixtureSameFamily(
        dist.Categorical(logits=torch.zeros_like(x)), dist.Normal(x, 1.0)
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_missing_steps_reach_neither_the_density_nor_the_gradient(name):
    layer = planar(tb.CustomObservation(DENSITIES[name]))
    y = layer.simulate(5, 2, seed=0).y
    y[0, 2] = torch.nan
    result = layer(y)
    assert result.converged.all()
    assert result.step_log_likelihood[0, 2] == 0
    close(result.cov[0, 2], result.predicted_cov[0, 2])
    gradcheck(layer, lambda layer: layer.log_likelihood(y))


def test_what_a_density_cannot_take_is_refused(validating):
    with pytest.raises(ValueError, match=r"support of Poisson.* step 1"):
        scalar_layer(tb.CustomObservation(counts))([1, -1])
    with pytest.raises(ValueError, match="all or none of a Dirichlet"):
        planar(tb.CustomObservation(DENSITIES["dirichlet"]))([[0.4, torch.nan]])
    with pytest.raises(ValueError, match=r"y: expected the density .* over"):
        scalar_layer(tb.CustomObservation(counts))(torch.ones(4, 3))
    with pytest.raises(ValueError, match="no KL divergence for VonMises"):
        scalar_layer(tb.CustomObservation(DENSITIES["von_mises"]), information="fisher")([0.1])
    assert dist.Distribution._validate_args


@torch_engines
def test_fisher_is_the_way_out_of_indefinite_curvature(engine):
    y, built_in = (
        torch.tensor([0.1, 2.0, -0.2, 9.0]),
        tb.StudentTLevel(df=3.0, scale=0.5 * 3**0.5, fixed=True),
    )
    heavy = tb.CustomObservation(lambda state: dist.StudentT(3.0, state, 0.5))
    observed = scalar_layer(heavy, engine=engine)(y)
    assert (observed.cov > 0).all()
    assert (observed.cov > observed.predicted_cov).any()
    expected = values_and_gradients(scalar_layer(built_in, information="fisher"), y)
    all_close(
        values_and_gradients(scalar_layer(heavy, information="fisher", engine=engine), y),
        expected,
        1e-7,
    )
    own = tb.CustomObservation(
        heavy.density, fisher=lambda state: torch.full((*state.shape, 1), 4 / 6 / 0.25)
    )
    all_close(values_and_gradients(scalar_layer(own, engine=engine), y), expected, 1e-7)


@torch_engines
def test_a_start_at_a_minimum_is_flagged(engine):
    squared = tb.CustomObservation(lambda state: dist.Normal(state**2, 0.1))
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.5, 1.0), squared, engine=engine)
    with pytest.warns(tb.ConvergenceWarning):
        assert not layer([4.0]).converged.any()


@torch_engines
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_huge_count_is_damped(engine, dtype):
    y = torch.tensor([0, 0, 1e6, 1e6, 3], dtype=dtype)
    result = scalar_layer(tb.CustomObservation(counts), engine=engine).to(dtype)(y)
    assert result.converged.all()
    close(result.mean, scalar_layer()(y).mean, 1e-4)


def test_a_subclass_of_a_family_gets_its_own_density():
    class Doubled(tb.Poisson):
        def forward(self, state, inputs=None):
            return dist.Poisson(2 * super().forward(state, inputs).rate)

    y = torch.tensor([3, 1, 4])
    close(
        scalar_layer(Doubled())(y).mean,
        scalar_layer(tb.Poisson(intercept=torch.tensor(2.0).log()))(y).mean,
    )
