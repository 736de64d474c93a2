"""Mistakes are named, and failures stay with their series."""

import numpy as np
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import ENGINES, all_close, close, random_layer, scalar_layer

INDEFINITE = [[1.0, 2.0], [2.0, 1.0]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.LinearTransition(0.5, INDEFINITE), "cov: expected a covariance"),
        (lambda: tb.LinearTransition(0.5, [[1.0, 0.5], [0.0, 1.0]]), "cov: .*symmetric"),
        (
            lambda: tb.LinearTransition(0.5, [[1e6, 0.0], [0.0, -1e-3]]),
            "cov: expected a covariance",
        ),
        (lambda: tb.LinearTransition(0.5, -1.0), "cov: expected"),
        (lambda: tb.LinearTransition(float("nan"), 1.0), "matrix: expected finite"),
        (lambda: tb.LinearTransition(1.0, 1.0, stable=True), "matrix: expected a stationary"),
        (lambda: tb.LinearTransition(torch.ones(2, 3), 1.0), r"matrix: .*square.*\(2, 3\)"),
        (lambda: tb.LinearTransition(torch.ones(5, 2, 2), 1.0), "matrix: .* as an Input"),
        (lambda: tb.LinearTransition(torch.eye(2), [1.0, 1.0, 1.0]), "cov: .*2 x 2"),
        (lambda: tb.LinearTransition(0.5, 1.0, fixed=["Q"]), r"fixed: .*\['Q'\]"),
        (lambda: tb.LinearTransition("high", 1.0), "matrix: expected a number"),
        (lambda: tb.StudentTLevel(df=2.0), "df: .*above 2"),
        (lambda: tb.Joint([tb.CustomObservation(abs)]), "families: expected built-in"),
        (lambda: tb.Newton(steps=0), "steps: expected"),
        (lambda: tb.Level() + tb.Level(), "occur twice"),
        (lambda: tb.ARMA(ar=[0.7, 0.6]), "ar: expected stationary"),
        (lambda: scalar_layer(information=1.5), "information: expected"),
        (lambda: scalar_layer(engine="fast"), "engine: expected one of"),
        (lambda: scalar_layer(tb.Poisson), "observation: expected an instance"),
    ],
)
def test_a_bad_model_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": torch.ones(2, 4, 3)}, r"y: expected shape \(batch, time, 2\)"),
        ({"y": torch.ones(2, 4, 2, 1)}, "y: expected shape"),
        ({"y": "counts"}, "y: expected a tensor"),
        ({"mask": torch.ones(2, 3, dtype=torch.bool)}, "mask: expected"),
        ({"mask": torch.ones(2, 4)}, "mask: expected booleans"),
        ({"lengths": [4, 5]}, "lengths: .*series 1"),
        ({"lengths": [4]}, "lengths: expected 2 integers"),
        ({"lengths": [4.0, 1.5]}, "lengths: expected 2 integers"),
        ({"inputs": torch.ones(2, 4)}, "inputs: expected a mapping"),
        ({"inputs": {"x": torch.ones(3, 4)}}, r"inputs\['x'\]: .*batch 2 or 1 and time 4 or 1"),
        ({"state": (torch.zeros(2, 2), torch.eye(2).expand(2, 2, 2))}, "state mean: .*length 3"),
        ({"state": (torch.zeros(3), -torch.eye(3))}, r"state\.cov: .*semi-definite"),
        ({"state": torch.zeros(2, 3)}, "state: expected"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        random_layer()(**{"y": torch.ones(2, 4, 2), **arguments})


def test_bad_inputs_are_named_with_their_series_and_step():
    layer = tb.BellmanFilterLayer(tb.LinearTransition([0.5, 0.5], tb.Input("Q")), tb.Poisson())
    y, noise = torch.ones(3, 4, 2), torch.eye(2).repeat(3, 4, 1, 1)
    with pytest.raises(ValueError, match=r"inputs: expected an entry 'Q'.*\['q'\]"):
        layer(y, {"q": noise})
    noise[1, 2] = torch.tensor(INDEFINITE)
    with pytest.raises(
        ValueError, match=r"cov \(inputs\['Q'\]\): expected a covariance.*series 1, step 2"
    ):
        layer(y, {"Q": noise})
    noise[0, 3, 1, 1] = torch.nan
    with pytest.raises(ValueError, match=r"inputs\['Q'\]: expected finite.*series 0, step 3"):
        layer(y, {"Q": noise})


@pytest.mark.parametrize(
    "options",
    [
        {"observation": tb.CustomObservation(lambda x: torch.distributions.Poisson(x.exp().i0()))},
        {"solver": tb.BFGS()},
    ],
)
def test_an_engine_that_cannot_serve_is_an_error(options):
    with pytest.raises(ValueError, match='"fused" cannot serve this model, since'):
        scalar_layer(engine="fused", **options)([1, 2])
    assert scalar_layer(**options)([1, 2]).engine == "loop"
    assert scalar_layer()([1, 2]).engine == "fused"


@pytest.mark.parametrize("engine", ENGINES)
def test_a_failed_solve_warns_or_raises_and_spares_the_other_series(engine):
    layer = scalar_layer(engine=engine, solver=tb.Newton(max_steps=6, damped=False))
    y = torch.ones(3, 5, 1)
    y[1, 2] = 1e6
    with pytest.warns(tb.ConvergenceWarning, match="1 of 3 series, first in series 1 at step 2"):
        result = layer(y)
    assert (~result.converged).nonzero().tolist() == [[1, 2]]
    assert result.failed.tolist() == [False, True, False]
    healthy, parameters = layer(y[::2]), list(layer.parameters())
    close(result.mean[::2], healthy.mean)
    close(result.mean[1, 2], result.predicted_mean[1, 2])
    all_close(
        *[torch.autograd.grad(tb.BellmanLoss()(run), parameters) for run in (result, healthy)]
    )
    layer.on_failure = "raise"
    for call in (layer, layer.smooth, layer.log_likelihood):
        with pytest.raises(tb.ConvergenceError, match="series 1 at step 2"):
            call(y)
    layer.on_failure = "ignore"
    assert layer(y).failed.any()


def test_requests_beyond_memory_are_refused_at_once():
    layer = scalar_layer()
    for request in (
        lambda: layer.simulate(10**9, 10**3),
        lambda: layer.forecast([1, 2], 10**9),
        lambda: layer.sample_posterior([1, 2], draws=10**12),
        lambda: layer.simulate(10, max_values=5),
    ):
        with pytest.raises(ValueError, match=r"above the limit .* raise max_values"):
            request()


def test_parameters_that_are_not_finite_are_named():
    layer = scalar_layer()
    layer.transition.quantities["cov"].raw.data.fill_(torch.nan)
    for call in (layer, layer.log_likelihood):
        with pytest.raises(ValueError, match=r"LinearTransition.*cov.*expected finite"):
            call([1, 2])


def test_numpy_numbers_are_numbers():
    transition, solver = (
        tb.Structural([tb.Seasonal(np.int64(3))]),
        tb.Newton(max_steps=np.int64(50)),
    )
    layer = tb.BellmanFilterLayer(
        transition, tb.Poisson(), information=np.float32(0.5), solver=solver
    )
    assert layer([1, 2]).mean.shape == (2, 2)
