"""Models and comparisons that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchbellman as tb

ROOT = Path(__file__).parents[2]
DATA = ROOT / "examples" / "data"
ENGINES = ["loop", "fused", "scan"]
COMMAND = [sys.executable, "-m", "torchbellman"]

# Each maps a design to a family with that many signals.
FAMILIES = {
    "poisson": lambda z, **k: tb.Poisson(z, **k),
    "negative_binomial": lambda z, **k: tb.NegativeBinomial(z, concentration=4.0, **k),
    "exponential": lambda z, **k: tb.Exponential(z, **k),
    "gamma": lambda z, **k: tb.Gamma(z, concentration=1.5, **k),
    "weibull": lambda z, **k: tb.Weibull(z, concentration=1.2, **k),
    "gaussian_volatility": lambda z, **k: tb.GaussianVolatility(z, **k),
    "t_volatility": lambda z, **k: tb.StudentTVolatility(z, df=10.0, **k),
    "gaussian_dependence": lambda z, **k: tb.GaussianDependence(z, **k),
    "t_dependence": lambda z, **k: tb.StudentTDependence(z, df=10.0, **k),
    "t_level": lambda z, **k: tb.StudentTLevel(z, df=6.0, scale=0.9, **k),
    "bernoulli": lambda z, **k: tb.Bernoulli(z, **k),
    "binomial": lambda z, **k: tb.Binomial(z, trials=7, **k),
    "categorical": lambda z, **k: tb.Categorical(z, **k),
    "multinomial": lambda z, **k: tb.Multinomial(z, trials=9, **k),
    "gaussian": lambda z, **k: tb.Gaussian(z, cov=0.4 * torch.eye(len(z)) + 0.2, **k),
    "joint": lambda z, **k: tb.Joint(
        [FAMILIES[name](z, **k) for name in ("gamma", "gaussian", "multinomial", "t_dependence")]
    ),
    "zero_inflated": lambda z, **k: tb.ZeroInflated(z, concentration=4.0, **k),
    "hurdle": lambda z, **k: tb.Hurdle(z, concentration=4.0, **k),
    "censored": lambda z, **k: tb.Censored(z, limit=3, concentration=4.0, **k),
    "beta_binomial": lambda z, **k: tb.BetaBinomial(z, trials=7, concentration=6.0, **k),
    "beta": lambda z, **k: tb.Beta(z, concentration=9.0, **k),
    "log_normal": lambda z, **k: tb.LogNormal(z, scale=0.7, **k),
    "ordinal": lambda z, **k: tb.Ordinal(z, classes=4, cutpoints=[-1.0, 0.2, 1.0], **k),
}
# The same classes around Poisson's law.
VARIANTS = {
    "zero_inflated_poisson": tb.ZeroInflated,
    "hurdle_poisson": tb.Hurdle,
    "censored_poisson": lambda z, **k: tb.Censored(z, limit=3, **k),
}


def array(value):
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def close(actual, expected, tolerance=1e-8):
    actual, expected = array(actual), array(expected)
    assert actual.shape == expected.shape or expected.ndim == 0
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def random_layer(family="poisson", states=3, signals=2, seed=0, **options):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return torch.tensor(rng.normal(size=shape), dtype=torch.get_default_dtype())

    root, matrix = (
        normal(states, states) / (3 * states**0.5),
        normal(states, states) / (5 * states**0.5),
    )
    transition = tb.LinearTransition(
        0.6 * torch.eye(states) + matrix,
        root @ root.T + 0.01 * torch.eye(states),
        intercept=normal(states) / 10,
    )
    observation = (FAMILIES | VARIANTS)[family](
        normal(signals, states) / states**0.5, intercept=normal(signals) / 5
    )
    return tb.BellmanFilterLayer(transition, observation, **options)


def scalar_layer(observation=None, initial=None, **options):
    transition = tb.LinearTransition(0.9, 0.1, intercept=0.05, stable=True)
    return tb.BellmanFilterLayer(
        transition, tb.Poisson() if observation is None else observation, initial, **options
    )


def with_gaps(y, share=0.2, seed=0):
    gaps = torch.tensor(np.random.default_rng(seed).random(y.shape) < share)
    gaps[0, 1:2] = True
    return y.masked_fill(gaps, torch.nan)


def outputs(layer, y, inputs=None, **arguments):
    smoothed = layer.smooth(y, inputs, **arguments)
    result = smoothed.filtered
    filtered = (
        result.mean,
        result.cov,
        result.predicted_mean,
        result.predicted_cov,
        result.step_log_likelihood,
    )
    return (*filtered, smoothed.mean, smoothed.cov, smoothed.lag_cov)


def blend(values):
    """One number that depends on every entry, with weights that are the same each time."""
    return sum(
        (value * torch.arange(value.numel()).reshape(value.shape).to(value).cos()).sum()
        for value in values
    )


def values_and_gradients(layer, y, inputs=None, **arguments):
    values = outputs(layer, y, inputs, **arguments)
    return (*values, *torch.autograd.grad(blend(values), list(layer.parameters())))


def filtered(layer, *arguments, **keywords):
    """`values_and_gradients` without the smoother, and with the flags."""
    result = layer(*arguments, **keywords)
    values = (
        result.mean,
        result.cov,
        result.predicted_cov,
        result.step_log_likelihood,
        *result.state,
    )
    gradients = torch.autograd.grad(blend(values), list(layer.parameters()), materialize_grads=True)
    return *values, result.converged, result.failed, *gradients


def all_close(actual, expected, tolerance=1e-8):
    for own, other in zip(actual, expected, strict=True):
        close(own, other, tolerance)


class _Calling(torch.nn.Module):
    def __init__(self, layer, function):
        super().__init__()
        self.layer, self.function = layer, function

    def forward(self, *arguments):
        return self.function(self.layer, *arguments)


def of_parameters(layer, function):
    """`function(layer, *extra)` as a function of the parameters and then the extras; and those."""
    module = _Calling(layer, function)
    names = [name for name, _ in module.named_parameters()]

    def call(*values):
        return torch.func.functional_call(
            module, dict(zip(names, values, strict=False)), values[len(names) :]
        )

    return call, tuple(
        parameter.detach().clone().requires_grad_() for parameter in module.parameters()
    )


def gradcheck(layer, function, *extra):
    call, parameters = of_parameters(layer, function)
    # Only the kernels' backward passes handle absent cotangents themselves; the check is slow.
    absent = layer.engine in ("auto", "fused")
    options = {"fast_mode": True, "atol": 1e-6, "rtol": 1e-4, "check_undefined_grad": absent}
    assert torch.autograd.gradcheck(call, parameters + extra, **options)


def start_python(code, folder=ROOT, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def trainer(**options):
    import lightning

    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return lightning.Trainer(**{"accelerator": "cpu"} | quiet | options)
