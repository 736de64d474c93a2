"""Priors, the uncertainty of parameters, and series that borrow from each other."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchbellman as tb
from tests.support.helpers import array, close, trainer


def noise_alone(**family):
    still = tb.LinearTransition(0.0, 0.0, fixed=True)
    return tb.BellmanFilterLayer(still, tb.Gaussian(**family))


def test_the_mode_under_a_conjugate_prior_by_fit_and_by_lightning(tmp_path):
    y, prior = 2 * torch.randn(4, 15, 1), dist.InverseGamma(10.0, 5.0)
    mode = (5 + y.square().sum() / 2) / (10 + 30 + 1)
    close(
        tb.fit(noise_alone(), y, priors={"observation.cov": prior}).estimates["observation.cov"],
        mode,
        1e-6,
    )
    module = tb.BellmanModule(noise_alone(), optimizer="lbfgs", priors={"observation.cov": prior})
    module.save(tmp_path / "model.ckpt")
    module = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt")
    trainer(max_epochs=4, accumulate_grad_batches=2).fit(
        module, tb.SeriesDataModule(y, batch_size=2)
    )
    close(module.layer.observation.cov[0, 0], mode, 1e-5)


def test_a_prior_whose_support_excludes_the_start_and_the_maximum():
    found = tb.fit(noise_alone(), torch.randn(60), priors={"observation.cov": "LogNormal(3, 0.01)"})
    close(found.estimates["observation.cov"], np.exp(3), 0.01)
    with pytest.raises(ValueError, match=r"priors: expected names among \['observation.cov'\]"):
        tb.fit(noise_alone(), torch.randn(9), priors={"cov": "Normal(0, 1)"})
    with pytest.raises(ValueError, match="priors: expected a distribution of torch"):
        tb.fit(noise_alone(), torch.randn(9), priors={"observation.cov": "print(1)"})


def test_a_short_series_forecast_nears_students_t_and_survives_a_checkpoint(tmp_path):
    y, layer = torch.randn(8), noise_alone(intercept=0.0)
    tb.fit(layer, y, priors={"observation.cov": dist.InverseGamma(2.0, 2.0)})
    df, square = 4 + 7, (4 + 7 * y.var()) / (4 + 7)
    exact = stats.t(df, y.mean(), (square * (1 + 1 / 8)).sqrt())
    tb.BellmanModule(layer).save(tmp_path / "model.ckpt")
    for same in (layer, tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer):
        ahead = same.forecast(y, 1)
        assert abs(ahead.gaussian_sd / exact.std() - 1) < 0.05 and abs(ahead.mean - y.mean()) < 0.05
    tb.fit(layer, y, uncertainty=False)
    close(layer.forecast(y, 1).gaussian_sd, y.std(correction=0), 1e-5)


def test_pooled_means_are_those_of_a_random_effects_model():
    y = 3 + 0.7 * torch.randn(60, 1, 1) + torch.randn(60, 4, 1)
    means = y.mean((1, 2))
    shrunk = means.mean() + (1 - 0.25 / means.var(correction=0)) * (means - means.mean())
    as_parameters = tb.fit(
        noise_alone(intercept=0.0, fixed="cov"), y, pooled=True, uncertainty=False
    )
    close(as_parameters.estimates["observation.intercept"], shrunk, 1e-3)
    close(as_parameters.population.loc["observation.intercept", "50%"], means.mean(), 1e-4)
    layer = tb.BellmanFilterLayer(tb.Structural([tb.Level(0.0)]), tb.Gaussian(fixed="cov"))
    tb.fit(layer, y, pooled=True)
    close(layer.forecast(y, 1).mean.flatten(), shrunk, 0.02)
    # Its scores are of the same steps as an unpooled fit's.
    assert tb.diagnose(layer, y).log_score.isnan().tolist() == [[True, False, False, False]] * 60


def test_short_and_new_series_borrow_and_a_common_season_is_learned_once():
    rng, months = np.random.default_rng(0), pd.date_range("2020-01", periods=24, freq="QS")
    pattern = np.array([0.4, -0.1, -0.5, 0.2])
    levels = 2 + 0.3 * rng.normal(size=(40, 1)) + 0.08 * rng.normal(size=(40, 24)).cumsum(1)
    wide = pd.DataFrame(rng.poisson(np.exp(levels + np.tile(pattern, 6))).T, months)
    frame = (
        wide.rename_axis("ds").rename_axis(columns="unique_id").stack().rename("y").reset_index()
    )
    frame = frame[
        frame["ds"] >= months[frame["unique_id"].astype(int) % 4 * 7]
    ]  # From 24 steps to 3.

    def build():
        return tb.BellmanFilterLayer(tb.Level() + tb.CommonSeasonal(4), tb.Poisson())

    pooled, alone = [
        tb.fit(layer := build(), frame, method="laplace", uncertainty=False, **how).estimates[
            "level.sd"
        ]
        for how in ({"per_series": True}, {"pooled": True})
    ][::-1]
    assert (pooled - 0.08).abs().mean() < 0.5 * (alone - 0.08).abs().mean()
    new = pd.DataFrame({"unique_id": "new", "ds": months[-1:], "y": [0]})
    report = tb.Report(layer, tb.read_table(new, frequency="QS"))
    assert 1 < report.forecast(1)["y"].item() < 11
    ahead = array(np.log(report.forecast(4)["y"]))
    close(ahead - ahead.mean(), pattern, 0.06)
    frame = tb.fit(build(), frame, method="laplace", pooled=True, uncertainty=False).to_frame()
    close(frame.loc["", "estimate"], layer.transition["common"].coefficients)
