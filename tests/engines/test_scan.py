"""The engine that is parallel in time."""

from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbellman as tb
from tests.support.helpers import (
    all_close,
    close,
    random_layer,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)
from torchbellman.engines import loop, scan
from torchbellman.maths.tracing import without_synchronisation


@pytest.fixture
def stepped(monkeypatch):
    """The lengths of the stretches that `scan` hands to `loop`."""
    lengths, run = [], loop.run

    def recording(problem):
        lengths.append(problem.steps)
        return run(problem)

    monkeypatch.setattr(scan, "loop", SimpleNamespace(run=recording))
    return lengths


@pytest.mark.parametrize(
    "family", ["poisson", "bernoulli", "gaussian_volatility", "t_dependence", "gaussian"]
)
def test_long_series_settle_without_stepping(family, stepped):
    layers = [random_layer(family, 2, 1, engine=name) for name in ("scan", "fused")]
    y = with_gaps(layers[0].simulate(700, 2, seed=0).y)
    all_close(*[values_and_gradients(layer, y) for layer in layers], 1e-6)
    assert not stepped


def test_a_seasonal_model_with_a_wide_prior_settles(stepped):
    y = torch.poisson(torch.full((120,), 8.0))
    layers = [
        tb.BellmanFilterLayer(tb.Trend() + tb.Seasonal(6), tb.Poisson(), engine=name)
        for name in ("scan", "fused")
    ]
    found, expected = [layer.smooth(y) for layer in layers]
    assert not stepped
    all_close(
        (found.mean, found.cov, found.lag_cov),
        (expected.mean, expected.cov, expected.lag_cov),
        1e-6,
    )
    # The first filtered variances are near 10^6, so covariances are compared as correlations.
    sd = expected.filtered.cov.diagonal(dim1=-2, dim2=-1).sqrt()
    close((found.filtered.cov - expected.filtered.cov) / sd[..., None] / sd[..., None, :], 0, 1e-6)
    totals = [run.filtered.log_likelihood + run.mean.sum() for run in (found, expected)]
    all_close(
        *[
            torch.autograd.grad(total, list(layer.parameters()))
            for total, layer in zip(totals, layers, strict=True)
        ],
        1e-6,
    )


def test_stalled_sweeps_are_finished_step_by_step(stepped):
    """The data lie at two levels, and with heavy tails the filter stays at the one it is on."""
    y = torch.where(torch.rand(1, 150, 1) < 0.5, 2.0, -2.0) + torch.randn(1, 150, 1) / 10
    walk, heavy = (
        tb.LinearTransition(1.0, 0.02, fixed="matrix"),
        tb.StudentTLevel(df=2.5, scale=0.2),
    )
    layers = [
        tb.BellmanFilterLayer(walk, heavy, tb.InitialState(0.3, 1.0), engine=name)
        for name in ("scan", "loop")
    ]
    found = values_and_gradients(layers[0], y)
    assert len(stepped) == 1
    assert 0 < stepped[0] < 150
    all_close(found, values_and_gradients(layers[1], y), 1e-6)


@pytest.mark.parametrize("family", ["poisson", "t_level"])
def test_running_out_of_sweeps_still_gives_the_answer(monkeypatch, stepped, family):
    monkeypatch.setattr(scan, "MAX_SWEEPS", 3)
    layers = [random_layer(family, engine=name) for name in ("scan", "loop")]
    y = layers[0].simulate(20, 2, seed=0).y
    all_close(*[values_and_gradients(layer, y, lengths=[20, 11]) for layer in layers], 1e-7)
    assert stepped[0] < 20


def test_fixed_sweeps_flag_what_they_leave_unsettled():
    y = scalar_layer().simulate(60, 2, seed=0).y
    expected = values_and_gradients(scalar_layer(), y)
    with without_synchronisation():
        few = scalar_layer(engine="scan", solver=tb.Newton(steps=8, sweeps=3))(y)
        enough = scalar_layer(engine="scan", solver=tb.Newton(steps=8))
        all_close(values_and_gradients(enough, y), expected, 1e-7)
        assert enough(y).converged.all()
    assert few.converged[:, 0].all()
    assert not few.converged[:, -1].any()
    close(few.mean[few.converged], expected[0][few.converged], 1e-6)


def test_backward_memory_does_not_grow_with_the_sweeps():
    y, saved = scalar_layer().simulate(64, seed=0).y, []
    for sweeps in (2, 12):
        sizes = []
        with (
            without_synchronisation(),
            torch.autograd.graph.saved_tensors_hooks(
                lambda tensor, sizes=sizes: sizes.append(tensor.numel()) or tensor,
                lambda tensor: tensor,
            ),
        ):
            scalar_layer(engine="scan", solver=tb.Newton(steps=4, sweeps=sweeps)).log_likelihood(
                y
            ).sum().backward()
        saved.append(sum(sizes))
    assert saved[0] == saved[1] > 0


def test_operations_grow_with_the_logarithm_of_time():
    class Count(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            self.calls += 1
            return function(*arguments, **(keywords or {}))

    layer, calls = scalar_layer(engine="scan"), []
    for steps in (512, 8192):
        y = layer.simulate(steps, seed=0).y
        with Count() as count:
            layer.log_likelihood(y).sum().backward()
        calls.append(count.calls)
    assert calls[1] < 2 * calls[0]


def test_auto_takes_scan_for_long_series_that_no_kernel_serves():
    layer = scalar_layer(solver=tb.BFGS())
    assert [layer(torch.ones(steps)).engine for steps in (4, 200)] == ["loop", "scan"]
