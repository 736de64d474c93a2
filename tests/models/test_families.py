"""The contract that every family keeps on every engine."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.support.compiled import in_blocks
from tests.support.helpers import (
    ENGINES,
    FAMILIES,
    VARIANTS,
    all_close,
    array,
    close,
    gradcheck,
    outputs,
    random_layer,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)
from tests.support.references import LOG_DENSITIES
from torchbellman.models.densities import formulas

each_family = pytest.mark.parametrize("family", FAMILIES)
each_engine = pytest.mark.parametrize("engine", ENGINES)
DISCRETE = {
    "poisson",
    "negative_binomial",
    "bernoulli",
    "binomial",
    "categorical",
    "multinomial",
    "joint",
    *("zero_inflated", "hurdle", "censored", "beta_binomial", "ordinal"),
}


def at_known_state(observation, state, y, **options):
    """With no uncertainty in the state, the likelihood is the log density itself."""
    return tb.functional.update(
        state, torch.zeros(*state.shape, state.shape[-1]), y, observation, **options
    )


@each_engine
@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_log_density_equals_scipy(family, engine):
    observation, state = (FAMILIES | VARIANTS)[family](torch.eye(3)), torch.randn(6, 3)
    y = observation(state).sample()
    expected = [
        LOG_DENSITIES[family](s, row).sum() for s, row in zip(array(state), array(y), strict=True)
    ]
    close(at_known_state(observation, state, y, engine=engine).log_likelihood, expected)
    close(observation(state).log_prob(y).reshape(6, -1).sum(1), expected)


@pytest.mark.parametrize("name", formulas.FORMULAS)
def test_each_derivative_equals_autograd(name):
    s, y = (2 * torch.randn(50)).requires_grad_(), 3 * torch.rand(50) + 0.1
    if name.startswith(("zero", "hurdle", "censored", "ordinal", "beta_")):
        y = torch.randint(4, (50,)) + (name == "ordinal") + 1.0 * name.startswith("censored")
    first = (3.5 + torch.rand(50)) * (1e30 if name.endswith("_poisson") else 1)
    terms = [v + 0 * s for v in formulas.FORMULAS[name].terms(s, y, first, 3 + torch.rand(50))]
    for index in (formulas.VALUE, formulas.SCORE, formulas.SECOND):
        close(terms[index + 1], torch.autograd.grad(terms[index].sum(), s, retain_graph=True)[0])


@each_family
def test_score_and_hessian_equal_autograd_on_the_distribution(family):
    layer = random_layer(family, information="observed", estimate="mean")
    custom = tb.BellmanFilterLayer(
        layer.transition, tb.CustomObservation(layer.observation), estimate="mean", engine="loop"
    )
    y = layer.simulate(4, 2, seed=0).y
    expected = outputs(custom, y)
    for layer.engine in ENGINES:
        all_close(outputs(layer, y), expected, 1e-7)


@pytest.mark.parametrize("family", sorted({*FAMILIES, *VARIANTS} - {"beta_binomial", "ordinal"}))
def test_fisher_information_equals_the_variance_of_simulated_scores(family):
    observation, state = random_layer(family, 2, 2).observation, torch.tensor([0.7, -0.4])
    y = observation(state.expand(200_000, 2)).sample()
    distinct, places = y.unique(dim=0, return_inverse=True) if "censored" in family else (y, ...)
    states = state.expand(len(distinct), 2).clone().requires_grad_()
    scores = torch.autograd.grad(observation(states).log_prob(distinct).sum(), states)[0][places]
    small = 1e-6 * torch.eye(2)
    cov = tb.functional.update(state, small, y[0], observation, information="fisher").cov
    products = scores[:, :, None] * scores[:, None]
    assert (
        (cov.inverse() - small.inverse() - products.mean(0)).abs()
        < 4 * products.std(0) / 200_000**0.5 + 1e-4
    ).all()


@pytest.mark.parametrize(
    ("states", "signals", "estimate"), [(3, 2, "mode"), (3, 2, "mean"), (2, 3, "mean")]
)
@each_family
def test_engines_agree_in_values_and_gradients(family, states, signals, estimate):
    layer = random_layer(family, states, signals, estimate=estimate)
    y = with_gaps(layer.simulate(9, 3, seed=0).y)

    def on(engine):
        layer.engine = engine
        return values_and_gradients(layer, y, lengths=[9, 5, 9])

    expected = on("loop")
    all_close(on("scan"), expected, 1e-7)
    all_close(in_blocks()(on)("fused"), expected, 1e-7)
    if (states, estimate) != (3, "mean"):  # Lanes are traced, so the other two cover this one.
        all_close(on("fused"), expected, 1e-7)


@pytest.mark.parametrize("engine", ["loop", "fused"])
@each_family
def test_gradcheck(family, engine):
    layer = random_layer(family, engine=engine)
    y = layer.simulate(3, 2, seed=0).y
    mask = ~with_gaps(y).isnan()
    if family in DISCRETE:
        gradcheck(layer, lambda layer: outputs(layer, y, mask=mask))
    else:
        gradcheck(layer, lambda layer, y: outputs(layer, y, mask=mask), y.requires_grad_())


@each_engine
@each_family
def test_series_are_independent(family, engine):
    layer = random_layer(family, engine=engine)
    y = with_gaps(layer.simulate(5, 3, seed=0).y)
    all_close([value[1] for value in outputs(layer, y)], outputs(layer, y[1]))


@each_family
def test_round_trips(family):
    layer, other = random_layer(family), random_layer(family, seed=1)
    y = layer.simulate(5, 2, seed=0).y
    other.load_state_dict(layer.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert torch.equal(twin(y).mean, layer(y).mean)


@each_engine
@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"categorical", "multinomial", "joint"}))
def test_a_missing_column_is_a_model_without_it(family, engine):
    design = torch.tensor([[1.0], [0.5]])
    both, first = [
        scalar_layer(FAMILIES[family](rows), engine=engine) for rows in (design, design[:1])
    ]
    y = both.simulate(6, seed=0).y
    half = y.shape[2] // 2
    y[..., half:] = torch.nan
    all_close(outputs(both, y), outputs(first, y[..., :half]))


@each_engine
def test_half_a_pair_has_its_marginal_density(engine):
    for family, law in (
        ("gaussian_dependence", stats.norm()),
        ("t_dependence", stats.t(10, scale=0.8**0.5)),
    ):
        result = scalar_layer(FAMILIES[family](None), engine=engine)(
            torch.tensor([[0.7, torch.nan], [torch.nan, -2.0]])
        )
        close(result.step_log_likelihood, law.logpdf([0.7, -2.0]))
        close(result.cov, result.predicted_cov)


@each_engine
def test_a_missing_category_conditions_on_the_others(engine):
    state = torch.tensor([0.3, -0.5, 1.0])
    result = at_known_state(
        tb.Multinomial(), state, torch.tensor([2.0, torch.nan, 3.0]), engine=engine
    )
    close(
        result.log_likelihood, stats.multinomial.logpmf([2, 3], 5, array(state[[0, 2]].softmax(0)))
    )


@each_engine
def test_trials_come_as_an_input(engine):
    layer, trials = (
        scalar_layer(tb.Binomial(trials=tb.Input("n")), engine=engine),
        {"n": torch.tensor([[1, 0, 1]])},
    )
    close(layer([1, 0, 0], trials).mean, scalar_layer(tb.Bernoulli())([1, torch.nan, 0]).mean)
    with pytest.raises(ValueError, match=r"y: .*number of trials.* step 1"):
        layer([1, 1, 0], trials)


OUTSIDE = {
    "poisson": [-1, 0.5],
    "negative_binomial": [-1, 2.5],
    "exponential": [-0.1],
    "gamma": [0, -1],
    "weibull": [0, -1],
    "bernoulli": [2, 0.5, -1],
    "binomial": [8, -1, 1.5],
    "categorical": [2, -1, 0.5],
    "multinomial": [-1, 100],
    "joint": [-1],
    "zero_inflated": [-1, 0.5],
    "hurdle": [-1, 0.5],
    "censored": [4, -1, 0.5],
    "beta_binomial": [8, -1, 1.5],
    "beta": [0, 1, 1.5],
    "log_normal": [0, -1],
    "ordinal": [4, -1, 0.5],
}


@each_family
def test_values_outside_the_support_are_refused_by_name(family):
    layer = random_layer(family)
    y = layer.simulate(4, 3, seed=0).y
    for value in [*OUTSIDE.get(family, []), torch.inf, -torch.inf]:
        y[2, 1, 0] = value
        with pytest.raises(ValueError, match=r"^y: expected .*, but series 2, step 1"):
            layer(y)


@pytest.mark.parametrize(
    ("family", "weight"),
    [("gaussian_dependence", 1 / 2), ("t_dependence", 14 / 26), ("t_level", 9 / 57)],
)
def test_safe_weights_never_widen_the_state(family, weight):
    observation = FAMILIES[family](None)
    grid = torch.linspace(-6, 6, 241)[:, None]
    y = grid if family == "t_level" else torch.cartesian_prod(grid[::8, 0], grid[::8, 0])

    def widest(information):
        cov = torch.full((len(y), 1, 1), 0.01)
        return tb.functional.update(
            torch.zeros(len(y), 1), cov, y, observation, information=information
        ).cov.max()

    assert max(widest(None), widest(weight)) <= 0.01 + 1e-15 < widest(0.9 * weight)


@each_engine
def test_an_outlier_gives_the_nearest_mode_uphill(engine):
    observation, y = tb.StudentTLevel(df=3.0, scale=0.45), torch.linspace(-12, 12, 97)[:, None]
    result = tb.functional.update(
        torch.zeros(97, 1), torch.ones(97, 1, 1), y, observation, engine=engine
    )

    def objective(state):
        return observation(state).log_prob(y) - state**2 / 2

    assert result.converged.all()
    for other in (torch.zeros(97, 1), result.mean + 1e-3, result.mean - 1e-3):
        assert (objective(result.mean) >= objective(other) - 1e-12).all()


def test_huge_concentration_approaches_poisson():
    y = np.array([0, 3, 1000])
    close(
        scalar_layer(tb.NegativeBinomial(concentration=1e14)).log_likelihood(y),
        scalar_layer().log_likelihood(y),
        1e-7,
    )


@pytest.mark.parametrize("concentration", [0.05, 4.0, 3000.0, None])
def test_the_chance_of_reaching_a_limit_from_small_to_large(concentration):
    limit = torch.tensor([1.0, 2, 30, 300, 900, 1100, 1e5])[:, None]
    spread = (1 / limit + 1 / (concentration or np.inf)).sqrt().clamp(max=1)
    signal = (limit.log() + spread * torch.linspace(-8, 8, 65))[..., None]
    family = tb.Censored(limit=tb.Input("stock"), concentration=concentration)
    law, k, mean = family(signal, {"stock": limit}), concentration, array(signal.exp())
    plain = stats.poisson(mean) if k is None else stats.nbinom(k, k / (k + mean))
    errors = np.abs(
        array(law.log_prob(limit[..., None])) - plain.logsf(array(limit)[..., None] - 1)
    )
    assert errors[:4].max() < 1e-8 and errors.max() < 5e-5


@pytest.mark.parametrize(
    "family", [*VARIANTS, "zero_inflated", "hurdle", "censored", "beta_binomial"]
)
def test_draws_and_means_of_counts_follow_their_density(family):
    signals, counts = torch.tensor([[-6.0], [0.0], [1.5]]), np.arange(150)
    law = (FAMILIES | VARIANTS)[family](None)(signals)
    for s, mean, draws in zip(signals, law.mean, law.sample((20_000,)).unbind(1), strict=True):
        chances = np.exp(LOG_DENSITIES[family](s.item(), counts)) * (
            counts <= 3 + 999 * (family[0] != "c")
        )
        close(mean[0], chances @ counts)
        assert (
            np.abs(
                np.bincount(array(draws[:, 0]).astype(int), minlength=150) / 20_000 - chances
            ).max()
            < 0.012
        )


def test_an_exposure_multiplies_the_rate():
    y, inputs = torch.ones(2, 4, 2), {"a": 1 + torch.rand(2, 4), "b": 1 + torch.rand(1, 4)}
    logs = {"log": torch.stack(torch.broadcast_tensors(*inputs.values()), -1).log()}
    exposed = scalar_layer(tb.Poisson([[1.0], [1.0]], exposure=tb.Input(["a", "b"])))
    close(
        exposed(y, inputs).mean,
        scalar_layer(tb.Poisson([[1.0], [1.0]], intercept=tb.Input("log")))(y, logs).mean,
    )
    with pytest.raises(ValueError, match=r"exposure.*above 0"):
        exposed(y, inputs | {"b": torch.zeros(1, 4)})


def test_an_empty_shelf_says_nothing_and_a_forecast_without_a_limit_is_of_demand():
    layer, stock = (
        scalar_layer(tb.Censored(limit=tb.Input("stock"))),
        {"stock": torch.tensor([[99, 0, 99]])},
    )
    plain = scalar_layer().forecast([2, torch.nan, 4], 2).mean
    close(layer.forecast([2, 0, 4], 2, stock).mean, plain)
    assert layer.forecast([2, 0, 4], 2, stock, future_inputs={"stock": [[1, 1]]}).paths.max() == 1
