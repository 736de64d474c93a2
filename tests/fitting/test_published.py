"""The results that statsmodels keeps from Stata's examples, each through `tb.fit`."""

import numpy as np
import pandas as pd
import torch
from statsmodels.tsa.statespace.tests.results import (
    results_dynamic_factor,
    results_sarimax,
    results_varmax,
)

import torchbellman as tb
from tests.support.helpers import array, close


def fitted(parts, y, inputs=None, **family):
    layer = tb.BellmanFilterLayer(tb.Structural(parts), tb.Gaussian(**{"cov": 0.0} | family))
    found = tb.fit(layer, y, inputs)
    assert found.converged
    return found


def within(found, name, published, errors):
    """A hundredth of the published standard errors, which ours equal to two percent."""
    rows = found.to_frame().loc[name]
    assert (np.abs(rows["estimate"] - published) < np.array(errors) / 100).all()
    close(np.array(rows["standard_error"]) / errors, np.ones(len(name)), 0.01)


def test_the_airline_model():
    known = results_sarimax.air2_stationary
    found = fitted([tb.ARIMA((0, 1, 1), (0, 1, 1, 12))], np.log(known["data"]))
    assert abs(found.conditional_log_likelihood - known["loglike"]) < 1e-4
    within(
        found,
        ["arima.ma[lag 1]", "arima.seasonal_ma[lag 12]", "arima.sd"],
        [*known["params_ma"], *known["params_seasonal_ma"], known["params_variance"][0] ** 0.5],
        [*known["se_ma_oim"], *known["se_seasonal_ma_oim"], *known["se_stddev_oim"]],
    )


def test_wholesale_prices_with_chosen_lags_and_a_drift():
    known = results_sarimax.wpi1_seasonal
    found = fitted([tb.ARIMA((1, 1, [1, 4]), drift=0.0)], np.log(known["data"]))
    assert abs(found.conditional_log_likelihood - known["loglike"]) < 1e-4
    assert "conditional log-likelihood 386.03" in found.summary() and len(found.to_frame()) == 5
    within(
        found,
        ["arima.ar[lag 1]", "arima.ma[lag 1]", "arima.ma[lag 4]", "arima.drift"],
        [*known["params_ar"], *known["params_ma"], *known["params_mean"]],
        [*known["se_ar_oim"], *known["se_ma_oim"], *known["se_mean_oim"]],
    )


def test_friedmans_regression_with_arma_errors():
    known = results_sarimax.friedman2_mle
    y, x = [np.array(known["data"][name]) for name in ("consump", "m2")]
    parts = [tb.Regression("m2", coefficients=0.0), tb.ARIMA((1, 0, 1))]
    found = fitted(parts, y, {"m2": x[None]}, intercept=0.0)
    close([found.log_likelihood, found.aic], [known["loglike"], known["aic"]], 1e-6)
    within(
        found,
        ["observation.intercept", "regression.m2", "arima.ar[lag 1]", "arima.ma[lag 1]"],
        [*known["params_exog"], *known["params_ar"], *known["params_ma"]],
        [*known["se_exog_oim"], *known["se_ar_oim"], *known["se_ma_oim"]],
    )


def growth():
    levels = pd.DataFrame(results_varmax.lutkepohl_data, columns=["inv", "inc", "consump"])
    return np.log(levels).diff().iloc[1:76].reset_index(drop=True)


def test_a_vector_autoregression_in_any_units():
    known, units = results_varmax.lutkepohl_var1, np.array([1e6, 1, 1e-3])
    matrix, root = np.reshape(known["params"][:9], (3, 3)), np.zeros((3, 3))
    root[np.tril_indices(3)] = known["params"][9:]
    found = fitted([tb.VAR(3)], growth() * units)
    assert abs(found.log_likelihood + 75 * np.log(units).sum() - known["loglike"]) < 1e-3
    close(array(found.estimates["var.coefficients"]) * units / units[:, None], matrix, 1e-3)
    close(array(found.estimates["var.sd"]) / units / np.linalg.norm(root, axis=1), np.ones(3), 1e-3)
    assert {"var.coefficients[inv, inc at lag 1]", "var.correlation[inv, consump]"} < set(
        found.to_frame().index
    )


def test_a_dynamic_factor_with_two_lags():
    known = results_dynamic_factor.lutkepohl_dfm
    found = fitted([tb.Factors(3, order=2)], growth(), cov=[1.0] * 3)
    assert abs(found.log_likelihood - known["loglike"]) < 1e-3
    names = "factor.loadings", "observation.cov", "factor.coefficients"
    estimates = torch.cat([found.estimates[name].flatten() for name in names]).abs()
    assert (np.abs(array(estimates) - known["params"]) < np.array(known["bse_oim"]) / 100).all()
