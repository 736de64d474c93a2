"""What the manual says in passing, page by page, where no other test holds it."""

import pytest
import torch
from scipy import stats

import torchbellman as tb
from tests.support.helpers import DATA, ROOT, close, random_layer, scalar_layer
from tests.support.networks import Counts
from torchbellman.command.main import main
from torchbellman.command.specification import Specification
from torchbellman.engines import choice
from torchbellman.engines.fused import sizes
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import bind
from torchbellman.inference.start_from_data import bind_whole

Y = torch.tensor([3.0, 1, 0, 4, 2], dtype=torch.float64)


def level(family, **options):
    return tb.BellmanFilterLayer(tb.Structural([tb.Level()]), family, **options)


def test_notation_precision():
    torch.set_default_dtype(torch.float32)
    layer = scalar_layer()
    assert {parameter.dtype for parameter in layer.parameters()} == {torch.float32}
    assert (layer(Y.float()).mean.dtype, layer(Y.float()).state.mean.dtype) == (
        torch.float32,
        torch.float64,
    )
    assert layer(Y).mean.dtype == layer(Y.float(), {"x": Y[None]}).mean.dtype == torch.float64
    assert scalar_layer(Counts())(Y).mean.dtype == torch.float64  # Its float32 module is called.


def test_families_trials_are_never_learned_and_a_joint_gaussian_needs_noise():
    assert list(tb.Binomial(trials=5).parameters()) == []
    with pytest.raises(ValueError, match="positive definite"):
        scalar_layer(tb.Joint([tb.Gaussian(cov=0.0)]))(Y)


@pytest.mark.parametrize(
    ("family", "weight"),
    [("gaussian_dependence", 0.5), ("t_dependence", 14 / 26), ("t_level", 0.5)],
)
def test_families_default_weights_on_fishers_information(family, weight):
    y = random_layer(family).simulate(5, seed=0).y
    close(random_layer(family)(y).cov, random_layer(family, information=weight)(y).cov)


def test_components_regressors_may_differ_by_column_and_a_zero_sd_stays_zero():
    x = torch.randn(1, 30, 2)
    layer = tb.BellmanFilterLayer(tb.Level(0.0) + tb.Regression("x"), tb.Gaussian(cov=0.01))
    fit = tb.fit(layer, 5 + 2 * x + torch.randn(1, 30, 2) / 1000, {"x": x})
    close(fit.to_frame()["estimate"][0, "regression.x"], 2, 1e-3)
    assert layer.transition["level"].sd == 0


def test_start_of_a_layer_before_any_fit():
    close(level(tb.Poisson())(Y).predicted_cov[0], 5**2 + 0.1**2)
    regression = tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Poisson())
    close(regression(Y, {"x": Y[None]}).predicted_cov[0, 1, 1], 1000**2)
    with pytest.raises(ValueError, match='with start="diffuse" expected'):
        tb.fit(level(tb.Poisson(), start="diffuse"), Y, method="bellman")


def test_start_that_is_read_from_counts():
    """They are constant, so their spread is zero."""
    steps = 40
    event, x = (torch.arange(steps) % 10 == 0) * 1.0, torch.arange(steps) % 5 - 2.0
    for name, value, sd in (("event", 7 * event, 4 / 7), ("x", 7 * x, 5 / (7 * 2**0.5))):
        parts = tb.Trend() + tb.Fourier(4, 1) + tb.Regression(name)
        data = Arguments(torch.full((1, steps, 1), 9.0), {name: value[None]})
        bound = bind_whole(tb.BellmanFilterLayer(parts, tb.Poisson())._model(), data)
        cov = bound.states_from(bound.start.mean, bound.start.cov())[1]
        close(cov[0, 0].diagonal().sqrt()[1:], [3 / steps, 3, 3, sd], 1e-6)
        close(bound.start.cov()[0, 0, 0, 0], 3**2)  # The level, at the regressor's mean.


@pytest.mark.parametrize(
    ("series", "steps", "engine"),
    [
        (1, 15, "loop"),
        (256, 16, "scan"),
        (257, 16, "loop"),
        (2048, 200, "scan"),
        (2049, 200, "loop"),
    ],
)
def test_engines_the_rule_of_auto(series, steps, engine):
    bound = bind(scalar_layer(solver=tb.BFGS())._model(), Arguments(torch.ones(series, steps, 1)))
    assert choice.choose("auto", bound.problem) == engine


@pytest.mark.parametrize(
    ("states", "series", "steps", "in_blocks"),
    [
        (5, 1, 4000, False),
        (6, 1, 4000, True),
        (7, 7, 999, True),
        (8, 8, 500, False),
        (9, 8, 500, True),
    ],
)
def test_kernels_which_matrices_are_unrolled(states, series, steps, in_blocks):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition([0.5] * states, 0.1), tb.Poisson([1.0] * states)
    )
    problem = bind(layer._model(), Arguments(torch.ones(series, steps, 1))).problem
    assert sizes.in_blocks(problem) == in_blocks


@torch.no_grad()
def test_engines_gaussian_series_share_their_covariances():
    assert scalar_layer(tb.Gaussian())(torch.randn(3, 5, 1)).cov.stride(0) == 0


def test_networks_whole_path_methods_run_outside_a_compiled_graph():
    torch.compiler.reset()
    layer = scalar_layer()
    compiled = torch.compile(
        lambda y: 2 * layer.log_likelihood(y, method="ep"), backend="aot_eager"
    )
    close(compiled(Y), 2 * layer.log_likelihood(Y, method="ep"))


def test_troubleshooting_a_zero_return_lowers_the_log_variance_by_half_its_variance():
    result = scalar_layer(tb.GaussianVolatility())([0.0])
    close(result.mean, result.predicted_mean - result.predicted_cov[0] / 2)


def test_workflow_residuals_from_draws_cannot_show_how_far_an_outlier_is():
    residual = tb.diagnose(scalar_layer(tb.Gamma()), torch.tensor([1.0, 500.0])).residuals[0, 1, 0]
    assert stats.norm.ppf(2000 / 2001) <= residual < 5


def test_workflow_standard_errors_are_left_out_above_200_parameters():
    layer = scalar_layer(tb.Poisson(torch.ones(200, 1)))
    with pytest.warns(tb.ConvergenceWarning):
        fit = tb.fit(layer, torch.ones(2, 200), method="laplace", max_iterations=1)
    assert all(error.isnan().all() for error in fit.standard_errors.values())


def test_lightning_the_defaults_of_analyse():
    y = torch.ones(1, 3, 1)
    layers = [Specification("poisson", [part]).build(y) for part in ("level", "arma")]
    assert [layer.observation.intercept is None for layer in layers] == [True, False]
    assert Specification("gaussian-volatility", ["arma"]).build(y).information == "observed"


def test_lightning_a_traceback_on_request(monkeypatch):
    monkeypatch.setenv("TORCHBELLMAN_DEBUG", "1")
    with pytest.raises(FileNotFoundError):
        main(["analyse", "absent.csv", "--family", "poisson"])


def test_lightning_a_config_takes_the_wide_start_on_request(tmp_path):
    options = f"fit --config {ROOT}/configs/nile.yaml --trainer.max_epochs 1"
    places = ["--data.source", str(DATA / "nile.csv"), "--trainer.default_root_dir", str(tmp_path)]
    assert main([*options.split(), *places, "--model.network.init_args.start", "wide"]) == 0
    layer = tb.BellmanModule.load_from_checkpoint(tmp_path / "checkpoints" / "last.ckpt").layer
    assert layer.start == "wide"
