"""Components with `columns`, ARIMA, and those of a user's own making."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch

import torchbellman as tb
from tests.support.helpers import all_close, array, close

PARTS = {
    "level": tb.Level,
    "noise": tb.WhiteNoise,
    "trend": lambda sd, **k: tb.Trend(sd, 0.05, damping=0.7, **k),
    "seasonal": lambda sd, **k: tb.Seasonal(3, sd, **k),
    "fourier": lambda sd, **k: tb.Fourier(6.5, 1, sd, **k),
    "cycle": lambda sd, **k: tb.Cycle(5.0, sd, **k),
    "regression": lambda sd, **k: tb.Regression(
        ["x", "z"], torch.tensor(sd)[..., None] * torch.ones(2), **k
    ),
}


def layer_of(*parts, family=None):
    return tb.BellmanFilterLayer(tb.Structural(parts), family or tb.Gaussian(), engine="loop")


@pytest.mark.parametrize("part", PARTS)
def test_independent_columns_are_separate_models(part):
    y, inputs = torch.randn(1, 9, 2), {"x": torch.randn(1, 9), "z": torch.randn(1, 9, 2)}
    both = layer_of(PARTS[part]([0.3, 0.6], columns=2, noise="independent")).smooth(y, inputs)
    alone = [
        layer_of(PARTS[part](sd)).smooth(y[..., [k]], inputs | {"z": inputs["z"][..., k]})
        for k, sd in enumerate([0.3, 0.6])
    ]
    close(both.mean, torch.cat([own.mean for own in alone], -1))
    close(both.filtered.log_likelihood, sum(own.filtered.log_likelihood for own in alone))


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(
    ("options", "rho"), [({"correlation": 0.4}, 0.4), ({"noise": "shared"}, 1.0)]
)
def test_the_noise_of_two_columns_has_their_correlation(part, options, rho):
    def noise(component):
        transition = tb.Structural([component])
        root = transition(torch.zeros(len(transition.state_names()))).scale_tril
        return root @ root.T

    cov, own = noise(PARTS[part]([0.3, 0.6], columns=2, **options)), noise(PARTS[part](1.0))
    if part == "trend":
        cov, own = cov[::2, ::2], own[:1, :1]
    close(cov, torch.kron(torch.tensor([[0.09, 0.18 * rho], [0.18 * rho, 0.36]]), own))


def test_a_fit_names_standard_deviations_correlations_and_coefficients_in_any_units():
    root = torch.tensor([[1.0, 0.0], [0.8, 0.6]])
    x, units = torch.randn(1, 400), torch.tensor([1e5, 1e-3])
    y = (torch.randn(400, 2) @ root.T).cumsum(0) + torch.randn(400, 2) + x.T * torch.tensor([2, -1])

    def fitted(y):
        parts = tb.Level(columns=2) + tb.Regression("x", columns=2)
        return tb.fit(
            tb.BellmanFilterLayer(parts, tb.Gaussian(cov=[1.0, 1.0])), y, {"x": x}
        ).to_frame()

    frame = fitted(y)
    truth = {"level.sd[y_0]": 1, "level.sd[y_1]": 1, "level.correlation[y_0, y_1]": 0.8}
    truth |= {
        "observation.cov[0]": 1,
        "observation.cov[1]": 1,
        "regression.x[y_0]": 2,
        "regression.x[y_1]": -1,
    }
    assert list(frame.index) == list(truth)
    assert (np.abs(frame["estimate"] - list(truth.values())) < 3 * frame["standard_error"]).all()
    factors = array(torch.cat([units, torch.ones(1), units**2, units]))
    close(fitted(y * units).iloc[:, :2] / factors[:, None], frame.iloc[:, :2], 1e-4)


@pytest.mark.parametrize(
    ("order", "seasonal"),
    [((2, 0, 1), (1, 0, 1, 3)), (([1, 3], 2, 0), None), ((1, 1, [2]), ([2], 1, 1, 3))],
)
def test_arima_equals_sarimax_with_gaps_and_ahead(order, seasonal):
    y = np.random.default_rng(0).normal(size=40).cumsum()
    y[[15, 22]] = np.nan
    theirs = sm.tsa.SARIMAX(
        y, order=order, seasonal_order=seasonal or (0,) * 4, use_exact_diffuse=True
    )
    values = dict(
        zip(theirs.param_names[:-1], np.linspace(0.35, -0.3, theirs.k_params - 1), strict=True)
    )
    starts = {
        key: [v for name, v in values.items() if name.startswith(prefix)] or None
        for key, prefix in {
            "ar": "ar.L",
            "ma": "ma.L",
            "seasonal_ar": "ar.S",
            "seasonal_ma": "ma.S",
        }.items()
    }
    layer = layer_of(tb.ARIMA(order, seasonal, 1.5, **starts), family=tb.Gaussian(cov=0.0))
    expected, ahead = theirs.filter([*values.values(), 1.5**2]), layer.forecast(y, 5)
    close(layer.log_likelihood(y), expected.llf, 1e-7)
    forecast = expected.get_forecast(5)
    all_close(
        [ahead.mean[:, 0], ahead.gaussian_sd[:, 0]],
        [forecast.predicted_mean, forecast.se_mean],
        1e-7,
    )


def test_a_random_walk_with_drift_is_a_trend_for_counts_too():
    y = torch.poisson((8 + 0.02 * torch.arange(60) + 0.05 * torch.randn(60).cumsum(0)).exp())
    arima, trend = [
        tb.BellmanFilterLayer(tb.Structural([part]), tb.Poisson())
        for part in (tb.ARIMA((0, 1, 0), drift=0.0), tb.Trend(slope_sd=0.0))
    ]
    close(
        *[
            tb.fit(layer, y).to_frame().filter(like=".sd", axis=0).iloc[0, 0]
            for layer in (arima, trend)
        ],
        1e-3,
    )
    close(arima.forecast(y, 3).mean / trend.forecast(y, 3).mean, 1.0, 1e-3)


class Wave(tb.Component):
    def __init__(self):
        super().__init__("wave", ["wave", "wave_quadrature"], is_stationary=True)
        self.angle = torch.nn.Parameter(torch.tensor(2 * torch.pi / 5))

    def forward(self, inputs):
        cos, sin = self.angle.cos(), self.angle.sin()
        design = torch.stack([inputs["x"], 0 * inputs["x"]], -1)
        return 0.9 * torch.stack([cos, sin, -sin, cos]).reshape(2, 2), 0.09 * torch.eye(2), design


def test_a_block_and_a_subclass_equal_the_component_that_they_spell_out(tmp_path):
    y, inputs = torch.randn(12), {"x": torch.ones(1, 12)}
    matrix = Wave()(inputs)[0].detach()
    expected = layer_of(tb.Trend(0.2, 0.1), tb.Cycle(5.0, 0.3)).smooth(y)
    trend = tb.Block([[1, 1], [0, 1]], [0.04, 0.01], states=["height", "speed"])
    for wave in (Wave(), tb.Block(matrix, 0.09, [1, 0], name="wave")):
        tb.BellmanModule(layer_of(trend, wave)).save(tmp_path / "model.ckpt")
        layer = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer
        close(layer.smooth(y, inputs).mean, expected.mean)
        assert {"block", "wave"} < set(tb.Report(layer, y, inputs).components())
    assert list(
        tb.fit(layer_of(trend, Wave()), y, inputs, max_iterations=200, uncertainty=False).estimates
    ) == [
        "block.cov",
        "wave.angle",
        "observation.cov",
    ]


def test_a_stationary_block_starts_at_its_mean():
    layer = layer_of(tb.Level(), tb.Block(0.75, 0.1, intercept=1.0))
    close(layer(torch.ones(1)).predicted_mean[0], [0.0, 4.0])


def test_coefficients_as_parameters_are_those_of_a_glm_whatever_their_origin():
    x = torch.randn(200)
    y = torch.poisson((1 + 0.4 * x).exp())
    glm = sm.GLM(array(y), sm.add_constant(array(x)), sm.families.Poisson()).fit()
    for origin, unit in ((0, 1), (2000, 10)):
        parts = tb.Structural([tb.Regression("x", coefficients=0.0)])
        found = tb.fit(
            tb.BellmanFilterLayer(parts, tb.Poisson(intercept=0.0)),
            y,
            {"x": origin + unit * x[None]},
        )
        close(
            unit * found.to_frame().loc["regression.x"].iloc[:2].astype(float),
            [glm.params[1], glm.bse[1]],
            1e-5,
        )
        close([found.log_likelihood, found.aic], [glm.llf, glm.aic], 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.Level([0.1, 0.2], columns=3), r"sd: expected a number or the shape \(3,\)"),
        (lambda: tb.Level(correlation=0.5), "needs several `columns`"),
        (lambda: tb.Level(columns=3, correlation=-0.9), "expected a correlation matrix"),
        (lambda: tb.Level(columns=3, correlation=torch.eye(2)), "a row for each"),
        (lambda: tb.Level(columns=2, noise="common"), "noise: expected one of"),
        (lambda: layer_of(tb.Level(columns=2))(torch.ones(5, 3)), "has 2 row"),
        (lambda: tb.ARIMA((1, 1)), r"order: expected \(p, d, q\)"),
        (lambda: tb.ARIMA(([4, 1], 0, 0)), "lags that increase"),
        (lambda: tb.ARIMA((2, 0, 0), ar=[0.5]), "a coefficient for each"),
        (lambda: tb.VAR(2, coefficients=torch.eye(2)), "stationary vector autoregression"),
        (lambda: tb.Factors(3, order=2, persistence=0.5), "order: with it"),
        (lambda: tb.Regression("x", 0.1, coefficients=0.0), "those that drift are states"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: (
            tb.Trend(columns=2, correlation=0.3, fixed="slope_sd")
            + tb.WhiteNoise(columns=2, noise="shared")
        ),
        lambda: (
            tb.ARIMA(([2], 1, 1), drift=0.1)
            + tb.Holidays("US", apart=["Labor Day"], coefficients=0.2)
        ),
        lambda: tb.VAR(2) + tb.Factors(2, order=2) + tb.CommonSeasonal(7, 1),
    ],
)
def test_a_checkpoint_and_the_compiled_kernels_give_the_same_numbers(build, tmp_path):
    table = tb.read_table(pd.DataFrame(np.eye(6, 2), pd.date_range("2024-09-01", periods=6)))
    layer = tb.BellmanFilterLayer(build(), tb.Gaussian(), engine="loop")
    for parameter in layer.parameters():
        parameter.data += torch.randn_like(parameter) / 10
    tb.BellmanModule(layer).save(tmp_path / "model.ckpt")
    loaded = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer
    loaded.engine = "fused"
    values = [own.log_likelihood(table.y, table.calendar(own)) for own in (layer, loaded)]
    close(*values)
    all_close(
        *[
            torch.autograd.grad(v, list(own.parameters()))
            for v, own in zip(values, (layer, loaded), strict=True)
        ]
    )
