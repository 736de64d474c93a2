"""The kernels' own functions, on this processor and on others."""

import math
import platform

import mpmath
import pytest
import torch
from llvmlite import binding

from tests.support.compiled import in_a_kernel
from tests.support.helpers import all_close, random_layer, values_and_gradients, with_gaps
from torchbellman.compiler.cpu import kernel_text, launch, machine_code
from torchbellman.compiler.memo import Memo
from torchbellman.engines.fused import programs

WIDE = torch.logspace(-300, 300, 101, dtype=torch.float64)
MIDDLE = torch.logspace(-8, 2.8, 101, dtype=torch.float64)
BOTH = torch.cat([-MIDDLE, MIDDLE])
NEAR = torch.linspace(-25.03, 25, 201, dtype=torch.float64)
# Each with its exact twin, its points, and its error: relative, then absolute.
FUNCTIONS = {
    "exp": (torch.exp, mpmath.exp, BOTH, 3e-16, 0),
    "log": (torch.log, mpmath.log, torch.cat([WIDE, 1 + MIDDLE, WIDE[:3] * 1e-20]), 3e-16, 0),
    "log1p": (torch.log1p, mpmath.log1p, torch.cat([WIDE, -MIDDLE[:70]]), 5e-16, 0),
    "expm1": (torch.expm1, mpmath.expm1, BOTH, 1e-15, 0),
    "tanh": (torch.tanh, mpmath.tanh, BOTH, 1e-15, 0),
    "atan": (torch.atan, mpmath.atan, torch.cat([WIDE, BOTH]), 1e-15, 0),
    "sigmoid": (torch.sigmoid, mpmath.sigmoid, BOTH, 6e-16, 0),
    "lgamma": (
        torch.lgamma,
        lambda x: mpmath.loggamma(x).real,
        torch.cat([WIDE, NEAR[:-1]]),
        1e-15,
        2e-14,
    ),
    "digamma": (torch.digamma, mpmath.digamma, torch.cat([WIDE, MIDDLE]), 1e-15, 2e-15),
    "polygamma": (lambda x: x.polygamma(3), lambda x: mpmath.polygamma(3, x), MIDDLE, 1e-14, 0),
    "erf": (torch.erf, mpmath.erf, BOTH, 1e-15, 0),
    "erfc": (torch.erfc, mpmath.erfc, NEAR, 3e-13, 0),
    "log_ndtr": (
        torch.special.log_ndtr,
        lambda x: mpmath.log(mpmath.ncdf(x)),
        2 * NEAR[:115],
        3e-13,
        0,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_have_nearly_all_their_digits(name):
    function, exact, x, relative, absolute = FUNCTIONS[name]
    with mpmath.workdps(40):
        expected = torch.tensor([float(exact(value)) for value in x.tolist()])
    found = in_a_kernel(function, x[None, :, None]).flatten()
    torch.testing.assert_close(found, expected, rtol=relative, atol=absolute)


def test_functions_at_their_edges():
    names = ["exp", "log", "log1p", "expm1", "sigmoid", "tanh", "erf", "erfc", "sqrt", "atan"]
    x = torch.tensor([1, 0, -1, 709.7, 709.9, -800, 1e308, math.inf, -math.inf, math.nan])

    def together(x):
        return torch.cat([getattr(torch, name)(x) for name in names], -1)

    x = x[None, :, None]
    torch.testing.assert_close(in_a_kernel(together, x), together(x), equal_nan=True)


@pytest.fixture
def anew(monkeypatch):
    """Runs a small model with kernels of its own, at some width."""
    layer = random_layer("negative_binomial", 2, 1)
    y, lengths = with_gaps(layer.simulate(5, 19, seed=0).y), torch.arange(19) % 6

    def run(width, optimised=True):
        monkeypatch.setattr(programs, "_programs", Memo())
        monkeypatch.setattr(launch, "lanes_for", lambda *_: width)
        monkeypatch.setattr(launch, "OPTIMISE_FROM", 0 if optimised else math.inf)
        result = layer(y, lengths=lengths)
        loss = result.log_likelihood.sum() + result.mean.square().sum()
        return result.mean, result.cov, *torch.autograd.grad(loss, list(layer.parameters()))

    return run


def test_no_width_and_no_optimisation_changes_a_bit_of_a_series(anew):
    expected = anew(1, optimised=False)
    all_close(anew(1), expected, 0)
    found = anew(2 * machine_code.host().width)
    all_close(found[:2], expected[:2], 0)
    all_close(found, expected, 1e-13)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="for x86-64")
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_older_processors(anew, monkeypatch, features):
    host, expected = machine_code.host(), anew(1, optimised=False)
    if not set(features.split(",")) <= {"", *host.features.split(",")}:
        pytest.skip("this processor is older")
    older = machine_code.described(host.triple, "x86-64", features)
    monkeypatch.setattr(machine_code, "host", lambda: older)
    all_close(anew(older.width), expected, 1e-12)


def test_threads_change_only_the_order_of_sums(monkeypatch):
    layer = random_layer("gaussian", 2, 1)
    y = layer.simulate(6, 21, seed=0).y
    expected = values_and_gradients(layer, y)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(launch, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(launch, "lanes_for", lambda batch, *_: 1 if batch == 1 else 4)
    found = values_and_gradients(layer, y)
    all_close(found[:8], expected[:8], 0)
    all_close(found, expected, 1e-12)


def test_the_kernels_compile_for_arm(monkeypatch):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    arm, texts = machine_code.described("aarch64-unknown-linux-gnu", "generic", "+neon"), []
    write = kernel_text.text_of
    monkeypatch.setattr(programs, "_programs", Memo())
    monkeypatch.setattr(
        kernel_text, "text_of", lambda *own: texts.append(write(own[0], 4)[0]) or write(*own)
    )
    random_layer("poisson", 1, 1)([1.0, 2.0], lengths=[2]).log_likelihood.backward()
    machines = [machine_code.assemble(text, True, arm)[18] for text in texts]
    assert machines == [183, 183]  # ELF's number for AArch64.
