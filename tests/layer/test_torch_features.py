"""The layer among torch's compilers, transforms and utilities."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchbellman as tb
from tests.support.helpers import (
    ENGINES,
    all_close,
    blend,
    close,
    of_parameters,
    outputs,
    random_layer,
    scalar_layer,
    with_gaps,
)


def counts(state):
    return torch.distributions.Poisson(state.exp())


class Network(nn.Module):
    def __init__(self, observation=None, **options):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(3, 2), nn.Linear(2, 1)
        transition = tb.LinearTransition(
            [[0.8, 0.1], [0.0, 0.5]], [0.1, 0.2], intercept=tb.Input("drift"), stable=True
        )
        self.layer = tb.BellmanFilterLayer(
            transition, observation or tb.NegativeBinomial([1.0, 0.5]), **options
        )

    def forward(self, y, x):
        result = self.layer(y, {"drift": self.encoder(x) / 10})
        return tb.BellmanLoss()(result) + self.decoder(result.mean).square().mean(), result


def data(batch=3, steps=5, columns=1):
    return with_gaps(torch.poisson(torch.full((batch, steps, columns), 2.0))), torch.randn(
        batch, steps, 3
    )


def loss_and_gradients(network, call, *arguments):
    loss, result = call(*arguments)
    return loss, result.cov, *torch.autograd.grad(loss, list(network.parameters()))


@pytest.mark.slow
def test_compile_with_the_default_backend_and_settings():
    network = Network()
    compiled = torch.compile(network, fullgraph=True)
    y, x = data()
    all_close(
        loss_and_gradients(network, compiled, y, x), loss_and_gradients(network, network, y, x)
    )
    y[1, 3] = -1
    with pytest.raises(ValueError, match="series 1, step 3"):
        compiled(y, x)


@pytest.mark.parametrize(
    ("build", "columns", "steps"),
    [
        (lambda: Network(tb.Gaussian(cov=[0.5, 0.3])), 2, 4),
        (lambda: Network(engine="loop", solver=tb.Newton(steps=1)), 1, 2),
        (lambda: Network(tb.CustomObservation(counts), solver=tb.Newton(steps=1)), 2, 1),
        (
            lambda: Network(
                tb.Gaussian(cov=[0.5, 0.3]), engine="scan", solver=tb.Newton(steps=1, sweeps=2)
            ),
            2,
            3,
        ),
    ],
    ids=["gaussian", "loop", "custom", "scan"],
)
@pytest.mark.slow
def test_compile_as_one_graph(build, columns, steps):
    torch.compiler.reset()
    network, batch = build(), data(2, steps, columns)
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    all_close(
        loss_and_gradients(network, compiled, *batch), loss_and_gradients(network, network, *batch)
    )


def test_a_compiled_custom_density_is_right_under_inference_mode():
    torch.compiler.reset()
    layer = scalar_layer(tb.CustomObservation(counts), solver=tb.Newton(steps=1, damped=False))
    y = torch.tensor([3.0])
    expected = layer(y).mean
    with torch.inference_mode():
        close(torch.compile(layer, fullgraph=True, backend="aot_eager")(y).mean, expected)


def test_compile_steps_around_a_search_that_depends_on_the_data():
    torch.compiler.reset()
    network, batch = Network(tb.CustomObservation(counts)), data(columns=2)
    compiled = torch.compile(network, backend="aot_eager")
    all_close(
        loss_and_gradients(network, compiled, *batch), loss_and_gradients(network, network, *batch)
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_export_with_a_dynamic_batch(engine):
    network, batch = (
        Network(engine=engine, solver=tb.Newton(steps=1, sweeps=1, damped=engine != "scan")),
        torch.export.Dim("batch"),
    )
    steps = {"fused": 6, "loop": 1, "scan": 2}[engine]
    program, file = (
        torch.export.export(network, data(3, steps), dynamic_shapes=({0: batch}, {0: batch})),
        io.BytesIO(),
    )
    torch.export.save(program, file)
    file.seek(0)
    other = data(7, steps)
    (loss, result), (expected_loss, expected) = (
        torch.export.load(file).module()(*other),
        network(*other),
    )
    all_close(
        (loss, result.mean, result.state.cov), (expected_loss, expected.mean, expected.state.cov)
    )
    assert result.engine == engine


@pytest.mark.parametrize("engine", ["auto", *ENGINES])
@pytest.mark.parametrize("family", ["t_level", "gaussian"])
def test_grad_jvp_and_vmap(engine, family):
    layer = random_layer(family, 2, 1, engine=engine)
    y = with_gaps(layer.simulate(4, 3, seed=0).y)
    call, parameters = of_parameters(layer, lambda layer, y: blend(outputs(layer, y)))
    expected = torch.autograd.grad(call(*parameters, y), parameters)
    all_close(torch.func.grad(lambda values: call(*values, y))(parameters), expected, 1e-7)

    tangents = tuple(map(torch.randn_like, parameters))
    slope = sum(
        (gradient * tangent).sum() for gradient, tangent in zip(expected, tangents, strict=True)
    )
    close(torch.func.jvp(lambda *values: call(*values, y), parameters, tangents)[1], slope, 1e-7)
    with forward_ad.dual_level(), torch.no_grad():
        close(
            forward_ad.unpack_dual(
                call(*map(forward_ad.make_dual, parameters, tangents), y)
            ).tangent,
            slope,
            1e-7,
        )

    close(torch.func.vmap(layer.log_likelihood)(y), layer.log_likelihood(y))
    each = torch.func.vmap(torch.func.grad(lambda values, y: call(*values, y)), in_dims=(None, 0))(
        parameters, y
    )
    all_close(
        [gradient[2] for gradient in each],
        torch.autograd.grad(call(*parameters, y[2]), parameters),
        1e-7,
    )


def test_vmap_over_parameters_and_hessians():
    layer, y = scalar_layer(), torch.tensor([3.0, 0.0, 7.0])
    call, (matrix, *rest) = of_parameters(layer, lambda layer: layer.log_likelihood(y))
    many = torch.tensor([0.5, 2.0, -1.0])
    close(
        torch.func.vmap(lambda value: call(value, *rest))(many),
        torch.stack([call(value, *rest) for value in many]),
    )
    numeric = (
        call(matrix + 1e-3, *rest) - 2 * call(matrix, *rest) + call(matrix - 1e-3, *rest)
    ) / 1e-6
    for hessian in (
        torch.func.hessian(lambda value: call(value, *rest))(matrix),
        torch.func.jacfwd(torch.func.jacfwd(lambda value: call(value, *rest)))(matrix),
        torch.autograd.functional.hessian(lambda value: call(value, *rest), matrix, vectorize=True),
    ):
        close(hessian, numeric, 1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_batched_cotangents(engine):
    call, parameters = of_parameters(
        scalar_layer(engine=engine), lambda layer: layer([3, 0, 7]).mean
    )
    jacobian = torch.autograd.functional.jacobian
    all_close(jacobian(call, parameters, vectorize=True), jacobian(call, parameters), 1e-7)


@pytest.mark.parametrize("engine", ENGINES)
def test_autocast_is_switched_off_inside(engine):
    torch.set_default_dtype(torch.float32)
    network, (y, x) = Network(engine=engine), data()
    with torch.autocast(y.device.type, torch.bfloat16):
        drift = network.encoder(x) / 10
        loss, result = network(y, x)
    assert (drift.dtype, result.mean.dtype) == (torch.bfloat16, torch.float32)
    assert torch.equal(result.mean, network.layer(y, {"drift": drift.float()}).mean)
    loss.backward()
    assert all(
        parameter.grad.isfinite().all() and parameter.grad.any()
        for parameter in network.parameters()
    )


@pytest.mark.parametrize("engine", ["auto", "scan"])  # So few steps take `loop`.
@pytest.mark.parametrize("kind", ["joint", "gaussian", "custom", "structural", "bfgs"])
def test_fixed_steps_never_read_a_value(engine, kind):
    """Reading a meta tensor raises, so this proves that nothing synchronises."""
    solver = (tb.BFGS if kind == "bfgs" else tb.Newton)(steps=1, sweeps=1)
    layer = random_layer(
        kind if kind in ("joint", "gaussian") else "poisson",
        2,
        2,
        engine=engine,
        solver=solver,
        estimate="mean",
    )
    if kind == "custom":
        layer.observation = tb.CustomObservation(counts)
    if kind == "structural":
        layer.transition, layer.observation = (
            tb.Level() + tb.ARMA([0.5], [0.1]) + tb.Fourier(4),
            tb.Poisson(),
        )
    y = torch.empty(4, 3, 10 if kind == "joint" else 2, device="meta")
    smoothed = layer.to("meta").smooth(y, lengths=torch.empty(4, dtype=torch.long, device="meta"))
    (tb.BellmanLoss()(smoothed.filtered) + smoothed.mean.sum()).backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())


def test_copies_and_conversions():
    network, batch = Network(), data()
    expected = network(*batch)[0]
    file = io.BytesIO()
    torch.save(network, file)
    file.seek(0)
    for twin in (copy.deepcopy(network), torch.load(file, weights_only=False)):
        assert twin(*batch)[0] == expected
        close(twin.to(torch.float32)(*[value.float() for value in batch])[0], expected, 1e-5)
    half = scalar_layer(tb.Poisson()).to(torch.float16)
    half.transition = tb.LinearTransition(1.0, 0.1).half()
    assert half(torch.ones(3, dtype=torch.float16)).converged.all()


class Filtering:
    def __init__(self, layer):
        self.layer = layer

    @torch.no_grad()
    def __call__(self, series):
        return self.layer(torch.stack(series)).mean


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_the_layer_runs_in_dataloader_workers(start):
    layer = scalar_layer()
    y = layer.simulate(10, 6, seed=0).y
    expected = layer(y).mean
    loader = DataLoader(
        list(y), 2, num_workers=1, collate_fn=Filtering(layer), multiprocessing_context=start
    )
    close(torch.cat(list(loader)), expected)


def test_importing_loads_only_torch():
    heavy = ["lightning", "llvmlite", "pandas", "matplotlib", "scipy", "torch._dynamo"]
    code = f"import sys, torchbellman; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("observation", "options", "method"),
    [
        *[(None, {"engine": engine}, "bellman") for engine in ENGINES],
        *[(tb.CustomObservation(counts), {"engine": e}, "bellman") for e in ("loop", "scan")],
        (tb.CustomObservation(counts), {}, "laplace"),
        (None, {}, "ep"),
    ],
)
@pytest.mark.parametrize("reentrant", [False, True])
def test_recomputation_in_the_backward_pass(observation, options, method, reentrant):
    network, (y, x) = Network(observation, **options), data(2, 3, 2 if observation else 1)

    def loss(x):
        return network.layer.log_likelihood(y, {"drift": network.encoder(x)}, method=method).sum()

    expected = torch.autograd.grad(
        loss(x.requires_grad_()), learned := [x, *network.layer.parameters()]
    )
    checkpoint(loss, x, use_reentrant=reentrant).backward()
    all_close([tensor.grad for tensor in learned], expected)
