"""With Gaussian observations the filter is Kalman's, exactly."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchbellman as tb
from tests.support.helpers import (
    ENGINES,
    all_close,
    array,
    close,
    gradcheck,
    outputs,
    random_layer,
    with_gaps,
)
from tests.support.references import dense_gaussian

pytestmark = pytest.mark.parametrize("engine", ENGINES)


def test_time_varying_model_with_gaps_equals_statsmodels(engine):
    rng, n, m, p = np.random.default_rng(1), 40, 3, 2
    T, R, Z = rng.normal(size=(n, m, m)) / 2, rng.normal(size=(n, m, 2)), rng.normal(size=(n, p, m))
    Q, H = [
        root @ root.transpose(0, 2, 1) + np.eye(2) / 10 for root in rng.normal(size=(2, n, 2, 2))
    ]
    c, d, x, P = (
        rng.normal(size=(n, m)),
        rng.normal(size=(n, p)),
        rng.normal(size=m),
        np.eye(m) + 0.5,
    )
    y = array(with_gaps(torch.tensor(rng.normal(size=(1, n, p)))))[0]

    # statsmodels' entry t leads out of step t, and it starts from the first prediction.
    peer = KalmanSmoother(p, m, 2)
    peer.bind(y.copy())
    for name, value in {
        "transition": T,
        "state_intercept": c,
        "selection": R,
        "state_cov": Q,
    }.items():
        peer[name] = np.moveaxis(np.roll(value, -1, 0), 0, -1)
    for name, value in {"design": Z, "obs_intercept": d, "obs_cov": H}.items():
        peer[name] = np.moveaxis(value, 0, -1)
    peer.initialize_known(c[0] + T[0] @ x, T[0] @ P @ T[0].T + R[0] @ Q[0] @ R[0].T)
    expected = peer.smooth()

    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(
            tb.Input("T"), tb.Input("Q"), intercept=tb.Input("c"), selection=tb.Input("R")
        ),
        tb.Gaussian(tb.Input("Z"), intercept=tb.Input("d"), cov=tb.Input("H")),
        tb.InitialState(x, P),
        engine=engine,
    )
    inputs = {
        name: value[None] for name, value in zip("TQcRZdH", (T, Q, c, R, Z, d, H), strict=True)
    }
    smoothed = layer.smooth(torch.tensor(y), inputs)
    result = smoothed.filtered
    assert result.engine == engine
    close(result.mean, expected.filtered_state.T)
    close(result.cov, expected.filtered_state_cov.T)
    close(result.predicted_mean, expected.predicted_state.T[:-1])
    close(result.predicted_cov, expected.predicted_state_cov.T[:-1])
    close(result.step_log_likelihood, expected.llf_obs)
    close(smoothed.mean, expected.smoothed_state.T)
    close(smoothed.cov, expected.smoothed_state_cov.T)
    close(smoothed.lag_cov[1:], np.moveaxis(expected.smoothed_state_autocov, -1, 0)[:-1])


def test_arma_without_observation_noise_equals_statsmodels(engine):
    y = np.random.default_rng(2).normal(size=150)
    y[[5, 6, 90]] = np.nan
    peer = sm.tsa.SARIMAX(y, order=(2, 0, 2), tolerance=0)
    expected = peer.smooth([0.5, -0.3, 0.4, 0.2, 1.7])
    transition = tb.LinearTransition(peer["transition"], 1.7, selection=peer["selection"])
    layer = tb.BellmanFilterLayer(transition, tb.Gaussian(peer["design"], cov=0.0), engine=engine)
    smoothed = layer.smooth(torch.tensor(y))
    close(smoothed.filtered.step_log_likelihood, expected.llf_obs)
    close(smoothed.filtered.mean, expected.filtered_state.T)
    close(smoothed.mean, expected.smoothed_state.T)
    close(smoothed.cov, expected.smoothed_state_cov.T)


DENSE = {
    "regular": (
        [[0.8, 0.3], [-0.2, 0.5]],
        [[0.5, 0.1], [0.1, 0.3]],
        [[1, 0.5], [0.3, 1]],
        [[0.4, 0.2], [0.2, 0.6]],
        1.0,
    ),
    "singular prediction": ([[1, 0], [0, 0]], [[0.5, 0], [0, 0]], [[1, 1]], [[0.3]], 1.0),
    "known start": ([[0.9, 0], [1, 0]], [[0.5, 0], [0, 0]], [[1, 0.4]], [[0.3]], 0.0),
    "exact smooth trend": ([[1, 1], [0, 1]], [[0, 0], [0, 0.2]], [[1, 0]], [[0]], 1.0),
    "singular noise": (
        [[0.7, 0], [0, 0.4]],
        [[1, 0], [0, 1]],
        [[1, 0], [0.5, 1]],
        [[1, 1], [1, 1]],
        1.0,
    ),
}


@pytest.mark.parametrize("case", DENSE)
def test_equals_a_dense_joint_gaussian(engine, case):
    T, Q, Z, H = [np.array(value, float) for value in DENSE[case][:4]]
    c, d, x, P = (
        np.array([0.1, -0.2]),
        np.full(len(Z), 0.3),
        np.array([1.0, 2.0]),
        DENSE[case][4] * np.eye(2),
    )
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(T, Q, intercept=c),
        tb.Gaussian(Z, intercept=d, cov=H),
        tb.InitialState(x, P),
        engine=engine,
    )
    y = with_gaps(layer.simulate(12, seed=0).y)[0]
    smoothed = layer.smooth(y)
    found = smoothed.mean, smoothed.cov, smoothed.lag_cov, smoothed.filtered.log_likelihood
    all_close(found, dense_gaussian(array(y), c, T, Q, Z, d, H, x, P))


def test_smoother_keeps_its_digits_under_a_wide_prior(engine):
    """A static regression, whose posterior is known in closed form."""
    rng = np.random.default_rng(0)
    regressors, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(np.eye(3), 0.0),
        tb.Gaussian(tb.Input("x"), cov=0.1),
        tb.InitialState(0.0, 1e8),
        engine=engine,
    )
    with mpmath.workdps(40):
        exact = mpmath.matrix(regressors.T @ regressors / 0.1 + np.eye(3) / 1e8) ** -1
    cov = np.array(exact.tolist(), float)
    smoothed = layer.smooth(torch.tensor(y), {"x": regressors[None]})
    close(smoothed.cov, np.broadcast_to(cov, (30, 3, 3)), 1e-6)
    close(smoothed.mean, np.broadcast_to(cov @ regressors.T @ y / 0.1, (30, 3)), 1e-6)


@pytest.mark.parametrize("same_gaps", [True, False])
def test_gradients_with_and_without_shared_covariances(engine, same_gaps):
    layer = random_layer("gaussian", engine=engine)
    y = layer.simulate(6, 3, seed=0).y
    mask = ~with_gaps(y).isnan()
    mask = mask[:1].expand_as(y) if same_gaps else mask
    gradcheck(layer, lambda layer, y: outputs(layer, y, mask=mask), y.requires_grad_())


def test_singular_innovation_is_flagged(engine):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(0.5, 1.0), tb.Gaussian([[1.0], [1.0]], cov=0.0), engine=engine
    )
    y = torch.tensor([[[1.0, torch.nan], [2.0, 2.0]], [[1.0, torch.nan], [torch.nan, 2.0]]])
    with pytest.warns(tb.ConvergenceWarning, match="series 0 at step 1"):
        assert layer(y).converged.tolist() == [[True, False], [True, True]]
