"""Data and priors that break other filters."""

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import (
    FAMILIES,
    all_close,
    close,
    outputs,
    random_layer,
    scalar_layer,
    values_and_gradients,
)

# `loop` and `scan` run the same step, so each takes one precision; so do the two kinds of kernel.
each_engine = pytest.mark.parametrize(
    ("engine", "precision"),
    [("loop", "float32"), ("blocks", "float32"), ("fused", "float64"), ("scan", "float64")],
    indirect=True,
)
COUNTS = ["poisson", "negative_binomial"]
RETURNS = ["gaussian_volatility", "t_volatility"]
DURATIONS = ["exponential", "gamma", "weibull", "log_normal"]
CASES = {
    "all zero": ([0.0] * 12, [*COUNTS, *RETURNS, "exponential", "bernoulli", "binomial"]),
    "nearly all zero": ([0.0] * 7 + [1.0] + [0.0] * 4, [*COUNTS, *RETURNS, "bernoulli"]),
    "a billion after zeros": ([0.0] * 8 + [1e9, 0.0, 1e9, 2.0], [*COUNTS, "gaussian", "t_level"]),
    "fifty sigma": ([0.0, 1.0, -1.0, 0.0, 50.0, 0.0, 0.5], [*RETURNS, "gaussian", "t_level"]),
    "constant": ([1.0] * 10, [*COUNTS, *RETURNS, *DURATIONS, "bernoulli", "gaussian", "t_level"]),
    "twelve orders apart": ([1e-6, 1e6, 1e-6, 1.0], DURATIONS),
    "from end to end": ([0.0] * 4 + [3.0] * 4 + [0.0], ["censored", "beta_binomial", "ordinal"]),
    "a million among zeros": ([0.0, 0.0, 1e6, 0.0, 1.0, 1.0], ["zero_inflated", "hurdle"]),
    "next to the ends": ([1e-30, 1 - 1e-7, 0.5, 1e-9], ["beta"]),
    "identical pairs": (
        [[1.0, 1.0], [0.0, 0.0], [-50.0, -50.0], [2.0, -2.0]],
        ["gaussian_dependence", "t_dependence"],
    ),
}


@pytest.fixture(params=["float32", "float64"], autouse=True)
def precision(request, _defaults):
    torch.set_default_dtype(getattr(torch, request.param))


@pytest.fixture
def engine(request):
    if request.param != "blocks":
        return request.param
    request.getfixturevalue("blocks")
    return "fused"


def sound(layer, y, inputs=None):
    """The result, after checking that it converged and that values and gradients are finite."""
    assert all(value.isfinite().all() for value in values_and_gradients(layer, y, inputs))
    result = layer(y, inputs)
    assert result.converged.all()
    assert (result.cov.diagonal(dim1=-2, dim2=-1) >= 0).all()
    return result


@each_engine
@pytest.mark.parametrize(
    ("case", "family"),
    [(case, family) for case, (_, families) in CASES.items() for family in families],
)
def test_extreme_series_under_priors_from_tight_to_vague(engine, case, family):
    y = torch.tensor(CASES[case][0])
    y = y.reshape(1, len(y), -1).expand(3, -1, -1)
    start = tb.InitialState(0.0, tb.Input("prior"))
    layer = scalar_layer(FAMILIES[family](torch.ones(1, 1)), start, engine=engine)
    result = sound(layer, y, {"prior": torch.tensor([[1e-8], [1.0], [1e8]])})
    if family in (*COUNTS, "bernoulli", "binomial"):
        assert (result.step_log_likelihood <= 0).all()


@each_engine
@pytest.mark.parametrize("case", ["all zero", "nearly all zero", "a billion after zeros"])
@pytest.mark.parametrize("family", COUNTS)
def test_extreme_counts_with_a_trend_and_a_wide_prior(engine, case, family):
    layer = tb.BellmanFilterLayer(
        tb.Structural([tb.Trend()]), FAMILIES[family](None), engine=engine
    )
    assert (sound(layer, torch.tensor(CASES[case][0])).step_log_likelihood <= 0).all()


@each_engine
def test_perfectly_separated_classes(engine):
    x = torch.linspace(-2, 2, 30)[torch.randperm(30)]
    layer = tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Bernoulli(), engine=engine)
    assert sound(layer, (x > 0).to(x), {"x": x[None]}).mean[-1, 1] > 1


@each_engine
@pytest.mark.parametrize("family", FAMILIES)
def test_missing_short_and_empty_data(engine, family):
    layer = random_layer(family, engine=engine)
    y = layer.simulate(3, 2, seed=0).y
    missing = sound(layer, y * torch.nan)
    assert not missing.log_likelihood.any()
    close(missing.mean, missing.predicted_mean, 0)
    sound(layer, y[:, :1])
    for empty in (y[:0], y[:, :0]):
        smoothed = layer.smooth(empty)
        assert smoothed.cov.shape == (*empty.shape[:2], 3, 3)
        assert smoothed.filtered.state.mean.shape == (len(empty), 3)
        tb.BellmanLoss()(smoothed.filtered).backward()
        assert not any(
            parameter.grad.any() for parameter in layer.parameters() if parameter.grad is not None
        )
        assert (
            layer.log_likelihood(empty).shape
            == layer.log_likelihood(empty, method="laplace").shape
            == (len(empty),)
        )


@each_engine
@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("family", ["gaussian", "t_level", "gamma", "gaussian_volatility"])
def test_units_change_only_the_jacobian(engine, unit, family):
    def build(unit):
        if family in ("gamma", "gaussian_volatility"):
            shift = torch.tensor(unit).log() * (1 if family == "gamma" else 2)
            return scalar_layer(FAMILIES[family](None, intercept=shift), engine=engine)
        observation = (
            tb.Gaussian(cov=unit**2) if family == "gaussian" else tb.StudentTLevel(scale=unit)
        )
        start = tb.InitialState(0.0, 1e3 * unit**2)
        return tb.BellmanFilterLayer(
            tb.Structural([tb.Trend(unit / 3, unit / 30)]), observation, start, engine=engine
        )

    y = torch.rand(20) + 0.5
    expected = build(1.0)(y).log_likelihood - 20 * torch.tensor(unit).log()
    close(
        sound(build(unit), unit * y).log_likelihood,
        expected,
        1e-5 if y.dtype == torch.float32 else 1e-9,
    )


@each_engine
@pytest.mark.parametrize("family", ["poisson", "gaussian", "t_level"])
def test_learned_covariances_may_go_to_zero(engine, family):
    layer = random_layer(family, engine=engine)
    y = layer.simulate(8, 2, seed=0).y
    for log_sd in (-20, -400):
        with torch.no_grad():
            layer.transition.quantities["cov"].raw.diagonal().fill_(log_sd)
        sound(layer, y)


@each_engine
@pytest.mark.parametrize("root", [1.0, -1.0, 1.3])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_unit_and_explosive_roots(engine, root, family):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(root, 0.1), FAMILIES[family](torch.ones(1, 1)), engine=engine
    )
    sound(layer, torch.poisson(torch.full((40,), 3.0)))


@each_engine
@pytest.mark.parametrize("family", ["gaussian_volatility", "gaussian", "custom"])
@pytest.mark.parametrize("cause", ["explodes", "overflows"])
def test_a_diverging_series_poisons_nothing(engine, family, cause):
    custom = tb.CustomObservation(lambda state: torch.distributions.Normal(state, 1.0))
    observation = custom if family == "custom" else FAMILIES[family](torch.ones(1, 1))
    transition = tb.LinearTransition(tb.Input("T"), 0.1, intercept=0.1)
    engine = "auto" if (engine, family) == ("fused", "custom") else engine
    layer = tb.BellmanFilterLayer(transition, observation, tb.InitialState(0.1, 1.0), engine=engine)
    y, matrix = torch.randn(3, 12, 1, dtype=torch.float64), torch.full((3, 1), 0.9)
    if cause == "explodes":
        matrix[1], y[1, :11] = 1e12, torch.nan
        y = y.to(matrix)
    else:
        y[1, 4] = 1e200
    with pytest.warns(tb.ConvergenceWarning, match="series 1"):
        smoothed = layer.smooth(y, {"T": matrix})
    healthy = layer.smooth(y[::2], {"T": matrix[::2]})
    assert smoothed.filtered.failed.tolist() == [False, True, False]
    assert smoothed.filtered.log_likelihood.isfinite().all()
    close(smoothed.mean[::2], healthy.mean, 1e-5)
    losses = [
        run.filtered.log_likelihood.sum() + run.mean.sum() + run.cov.sum()
        for run in (smoothed, healthy)
    ]
    all_close(*[torch.autograd.grad(loss, list(layer.parameters())) for loss in losses], 1e-4)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_million_steps(family):
    layer = random_layer(family, 2, 1)
    y = layer.simulate(1000, 1000, seed=0).y.reshape(1, -1, 1)
    result = layer(y)
    assert result.converged.all()
    assert torch.equal(result.cov, result.cov.mT)
    assert (torch.linalg.eigvalsh(result.cov) > 0).all()
    result.log_likelihood.backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    close(result.log_likelihood / layer.double().log_likelihood(y.double()), 1.0, 1e-6)
    all_close(outputs(layer, y[:, :9].double())[:1], [result.mean[:, :9]], 1e-4)
