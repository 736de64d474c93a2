"""The Kalman filters of statsmodels and torch-kf."""

import numpy as np


def statsmodels_loglike(case, sample):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    model = KalmanFilter(
        case.columns, case.states, design=sample.design, obs_cov=sample.observation_cov
    )
    model["transition"], model["state_cov"] = sample.matrix, sample.noise
    model["selection"] = np.eye(case.states)
    model.bind(sample.y[0])
    model.initialize_known(np.zeros(case.states), sample.long_run)
    return lambda: (model.loglike(),)


def torch_kf_moments(case, sample):
    import torch
    from torch_kf import GaussianState, KalmanFilter

    matrices = sample.matrix, sample.design, sample.noise, sample.observation_cov
    model = KalmanFilter(*map(torch.from_numpy, matrices))
    y = torch.from_numpy(sample.y).transpose(0, 1)[..., None].contiguous()
    mean = torch.zeros(case.series, case.states, 1, dtype=torch.float64)
    cov = torch.from_numpy(sample.long_run).expand(case.series, -1, -1)

    def run():
        start = GaussianState(mean.clone(), cov.clone())
        return (model.filter(start, y, update_first=True, return_all=True).mean[-1, ..., 0],)

    return torch.no_grad()(run)
