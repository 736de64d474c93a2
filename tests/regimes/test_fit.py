"""Fits with regimes: published maxima, the order of the regimes, and those that are none."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import torchbellman as tb
from tests.regimes.helpers import FED_FUNDS, GNP, MOVES, Logistic, filardo_data, hamilton
from tests.support.helpers import DATA, all_close, array, close

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
INTERCEPTS = [f"regime_{k}.observation.intercept" for k in range(3)]


def gaussians(count=2, **options):
    return tb.SwitchingLayer([tb.Gaussian(intercept=0.0) for _ in range(count)], **options)


def poissons(values=(0.0, 0.0), **options):
    return tb.SwitchingLayer([tb.Poisson(intercept=value) for value in values], **options)


@pytest.mark.slow
def test_hamiltons_estimates_and_errors_by_default():
    fit = tb.fit(hamilton(), GNP)
    assert fit.log_likelihood.item() == pytest.approx(-181.26339, abs=1e-5)
    close(fit.estimates["probabilities"][:, 0], [0.754673, 0.095915], 1e-4)
    close(fit.estimates["arma.ar"], [0.013486, -0.057521, -0.246983, -0.212923], 1e-4)
    close(fit.standard_errors["arma.ar"], [0.1199942, 0.137663, 0.1069103, 0.1105311], 1e-4)
    close([fit.standard_errors[name] for name in INTERCEPTS[:2]], [0.2645396, 0.0745187], 1e-4)
    close(fit.regimes["expected_duration"], [1 / 0.245327, 1 / 0.095915], 1e-4)
    close(fit.aic, 2 * 181.26339 + 2 * 9, 1e-6)


@pytest.mark.slow
def test_filardos_maximum_by_default():
    y, inputs, _ = filardo_data()
    fit = tb.fit(hamilton(probabilities=Logistic()), y, inputs)
    assert fit.log_likelihood.item() == pytest.approx(-586.5718, abs=1e-4)
    close([fit.estimates[name] for name in INTERCEPTS[:2]], [-0.865888, 0.517298], 1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e6, -1e-4])
def test_the_federal_funds_rate_by_default_in_any_unit(unit):
    fit = tb.fit(gaussians(shared="observation.cov"), unit * FED_FUNDS)
    value = fit.log_likelihood.item() + len(FED_FUNDS) * np.log(abs(unit))
    assert value == pytest.approx(-508.63592, abs=1e-5)
    order = slice(None, None, int(np.sign(unit)))
    close([fit.estimates[name] / unit for name in INTERCEPTS[:2]], [3.70877, 9.556793][order], 1e-5)
    close(fit.standard_errors["probabilities"][:, 0], [0.0104002, 0.0268434][order], 1e-5)
    assert "rising observation.intercept" in fit.adjustments["what"].item()


def test_a_switching_regression_has_the_maximum_of_statsmodels():
    y, lagged = FED_FUNDS[1:], FED_FUNDS[:-1]
    layers = [
        tb.BellmanFilterLayer(tb.Regression("lag", coefficients=0.0), tb.Gaussian(intercept=0.0))
        for _ in range(2)
    ]
    fit = tb.fit(tb.SwitchingLayer(layers, shared="observation.cov"), y, {"lag": lagged[None]})
    with warnings.catch_warnings(action="ignore"):
        peer = MarkovRegression(array(y), 2, exog=array(lagged)).fit()
    close(fit.log_likelihood, peer.llf, 1e-7)
    slopes = [fit.estimates[f"regime_{k}.regression.coefficients"].item() for k in range(2)]
    close(sorted(slopes), sorted(peer.params[4:6]), 1e-4)


@pytest.mark.parametrize("start", [(0.0, 0.0, 0.0), (3.0, 1.0, 0.0)])
@pytest.mark.slow
def test_three_rates_are_found_in_order_from_any_start(start):
    truth = poissons((3.0, 0.0, 1.7), probabilities=MOVES[3])
    fit = tb.fit(layer := poissons(start), truth.simulate(1500, seed=0).y)
    found, errors = [
        torch.stack([own[k] for k in INTERCEPTS]) for own in (fit.estimates, fit.standard_errors)
    ]
    assert ((found - torch.tensor([0.0, 1.7, 3.0])).abs() < 3 * errors).all()
    close(layer.probabilities, truth.probabilities[[1, 2, 0]][:, [1, 2, 0]], 0.05)


def test_regimes_keep_their_places_where_the_chances_tell_them_apart():
    y = pd.read_csv(DATA / "nile.csv")["volume"].to_numpy()
    once = {"probabilities": [[0.9, 0.1], [0.0, 1.0]], "initial_probabilities": [1.0, 0.0]}
    fit = tb.fit(layer := gaussians(shared="observation.cov", **once), y)
    close([fit.estimates[name] for name in INTERCEPTS[:2]], [y[:28].mean(), y[28:].mean()], 2e-3)
    assert layer.smooth(y).regimes.argmax() == 28 and fit.adjustments.empty


def test_each_series_gets_its_own_regimes_in_order():
    truths = [poissons(rates, probabilities=MOVES[2]) for rates in ((0.0, 2.0), (4.0, 3.0))]
    y = torch.cat([truth.simulate(200, seed=k).y for k, truth in enumerate(truths)])
    together, alone = (
        tb.fit(layer := poissons(), y, per_series=True),
        [tb.fit(poissons(), own) for own in y],
    )
    for name, value in together.estimates.items():
        close(value, torch.stack([fit.estimates[name] for fit in alone]), 1e-4)
    close(layer.log_likelihood(y), together.log_likelihood)
    close(tb.Report(layer, y).durations(), together.regimes)


def test_a_prior_moves_its_own_regime():
    y = poissons((0.0, 2.0)).simulate(100, seed=0).y
    fit = tb.fit(poissons(), y, priors={INTERCEPTS[0]: "Normal(2.1, 0.001)"})
    close(fit.estimates[INTERCEPTS[0]], 2.1, 1e-3)
    assert abs(fit.estimates[INTERCEPTS[1]]) < 0.4


def with_repeats():
    y = gaussians(probabilities=MOVES[2]).simulate(150, seed=0).y[0, :, 0] + 3 * (
        torch.arange(150) > 80
    )
    return y.index_fill(0, torch.arange(20, 32), 0.25)


@pytest.mark.slow
def test_a_maximum_on_a_repeated_value_is_passed_over_unless_that_is_switched_off():
    def start(**options):
        families = tb.Gaussian(intercept=0.25, cov=1e-4), tb.Gaussian(intercept=1.5, cov=3.0)
        return tb.SwitchingLayer(families, **options)

    fit = tb.fit(start(), with_repeats())
    assert "passed over" in fit.adjustments["what"][0]
    close([fit.estimates[name] for name in INTERCEPTS[:2]], [0.0, 3.0], 0.2)
    with pytest.warns(RuntimeWarning) as said:
        tb.fit(start(adjust={"false_regimes": False}), with_repeats())
    assert any("regime 0 has collapsed on a single value" in str(own.message) for own in said)


def test_an_empty_regime_is_named():
    families = tb.Poisson(intercept=0.0), tb.Poisson(intercept=6.0, fixed=True)
    with pytest.warns(RuntimeWarning, match="regime 1 is empty"):
        tb.fit(tb.SwitchingLayer(families), torch.poisson(torch.ones(80)))


def test_regimes_with_nothing_of_their_own_are_named():
    with pytest.warns(RuntimeWarning, match="regime 1 cannot be told from an earlier one"):
        tb.fit(gaussians(shared="observation"), torch.randn(50))


@pytest.mark.parametrize("family", [tb.Gaussian, tb.Poisson])
@pytest.mark.slow
def test_the_likelihood_compares_with_a_plain_fits(family):
    y = torch.poisson((2 + 0.1 * torch.randn(80).cumsum(0)).exp())
    plain = tb.fit(tb.BellmanFilterLayer(tb.Level(), family()), y)
    own = tb.BellmanFilterLayer(tb.Level(), family())
    with pytest.warns(RuntimeWarning, match="cannot be told"):
        fit = tb.fit(tb.SwitchingLayer([own, own], fixed=True), y)
    tolerance = 1e-4 if family is tb.Gaussian else 0.05
    assert abs(fit.log_likelihood - plain.log_likelihood) < tolerance
    assert abs(fit.aic - plain.aic) < 2 * tolerance


@pytest.mark.slow
def test_outbreaks_over_a_level_are_measured_against_the_first_regime():
    def build(intercepts, **options):
        level = tb.Level(0.03)
        layers = [tb.BellmanFilterLayer(level, tb.Poisson(intercept=own)) for own in intercepts]
        return tb.SwitchingLayer(layers, **options)

    truth, state = (
        build((0.0, 1.0), probabilities=[[0.97, 0.03], [0.2, 0.8]]),
        (torch.tensor([2.0]), torch.zeros(1, 1)),
    )
    y, _, regimes = truth.simulate(400, seed=0, state=state)
    fit = tb.fit(layer := build((0.0, 0.0)), y)
    gap = fit.estimates[INTERCEPTS[1]] - fit.estimates[INTERCEPTS[0]]
    assert fit.method == "moments" and abs(gap - 1) < 3 * fit.standard_errors[INTERCEPTS[1]] < 0.2
    # Until the level is known, the first values could belong to either regime.
    is_right = tb.Report(layer, y).regimes()["likeliest"].to_numpy() == array(regimes[0])
    assert is_right[20:].mean() > 0.98


def test_a_fit_that_is_refused_leaves_the_layer_as_it_was():
    layer = poissons((0.0, 1.0), presample=5)
    before = [parameter.clone() for parameter in layer.parameters()]
    for options, message in (
        ({"method": "ep"}, "with regimes expected"),
        ({"pooled": True}, "pooled"),
        ({"uncertainty": True}, "uncertainty"),
        ({}, "besides any `presample`"),
    ):
        with pytest.raises(ValueError, match=message):
            tb.fit(layer, torch.ones(5), **options)
    all_close(list(layer.parameters()), before, 0)


def test_a_regime_for_a_lone_outlier_is_kept_with_a_warning():
    y = torch.poisson(torch.full((60,), 3.0)).index_fill(0, torch.tensor(30), 40.0)
    with pytest.warns(RuntimeWarning, match="regime 1 has collapsed on a single value"):
        fit = tb.fit(poissons(), y)
    close(fit.estimates[INTERCEPTS[1]].exp(), 40.0, 1e-4)
    assert fit.on_boundary["probabilities"].tolist() == [[False, False], [True, True]]


@pytest.mark.slow
def test_a_hidden_chain_of_classes():
    def build(first, second):
        return tb.SwitchingLayer([tb.Categorical(intercept=own) for own in (first, second)])

    chances = torch.tensor([[0.1, 0.2, 0.7], [0.8, 0.1, 0.1]])
    truth = build(*chances.log())
    y = truth.simulate(1000, seed=0).y
    fit = tb.fit(build([0.0] * 3, [0.0] * 3), y)
    assert 0 < fit.log_likelihood - truth.log_likelihood(y) < 10
    close(torch.stack([fit.estimates[name].softmax(0) for name in INTERCEPTS[:2]]), chances, 0.05)
