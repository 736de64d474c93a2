"""A training step of the layer in a network, beside one of `nn.GRU`; and online learning.

python -m benchmarks.networks [channels blocks recurrent decoders transitions online]
"""

import statistics
import time
from functools import partial

import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchbellman as tb
from benchmarks.common import print_header, print_row, run_sections, seconds

BATCH, STEPS, HIDDEN = 32, 100, 64


def mlp(inputs, outputs, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(inputs, HIDDEN), activation(), nn.Linear(HIDDEN, outputs))


def training_step(module, loss):
    optimiser = torch.optim.Adam(module.parameters(), 1e-4)

    def step():
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()

    return step


def step_of_layer(layer, y, inputs=None):
    return training_step(layer, lambda: tb.BellmanLoss()(layer(y, inputs)))


def step_of_rnn(kind, inputs, hidden, layers=1, **options):
    rnn = kind(inputs, hidden, layers, batch_first=True, **options)
    x = torch.randn(BATCH, STEPS, inputs)
    return training_step(rnn, lambda: rnn(x)[0].square().mean())


def peak_bytes(step):
    """The most that torch's allocator held at once, beyond what it held before."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as found:
        step()
    events = [e for e in found.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


def compare(name, ours, gru, memory=False, rounds=7):
    """In turns, so that a change in the machine's speed meets both."""
    times = {ours: [], gru: []}
    for _ in range(rounds + 2):
        for step, own in times.items():
            start = time.perf_counter()
            step()
            own.append(time.perf_counter() - start)
    own, other = [statistics.median(found[2:]) for found in times.values()]
    share = f"{peak_bytes(ours) / peak_bytes(gru):.1f}" if memory else ""
    print_row(name, f"{1e3 * own:.0f}", f"{1e3 * other:.0f}", f"{own / other:.2f}", share)


def header():
    torch.manual_seed(0)
    print_header("model", "ms", "GRU, ms", "time / GRU's", "memory / GRU's")


def channels():
    header()
    for size in (32, 64, 128):
        for name, family in (
            ("Gaussian", tb.Gaussian(cov=[1.0] * size)),
            ("Poisson", tb.Poisson()),
        ):
            layer = tb.BellmanFilterLayer(tb.LinearTransition([0.9] * size, [0.1] * size), family)
            ours = step_of_layer(layer, torch.poisson(torch.ones(BATCH, STEPS, size)))
            compare(f"{size} {name} channels", ours, step_of_rnn(nn.GRU, size, size), True)
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition([0.9] * 64, tb.Input("noise"), stable=True),
        tb.Gaussian(cov=tb.Input("error")),
    )
    y, *variances = [torch.rand(BATCH, STEPS, 64).add(0.1).requires_grad_() for _ in range(3)]
    ours = step_of_layer(layer, y, dict(zip(("noise", "error"), variances, strict=True)))
    compare("64 Gaussian channels, variances as inputs", ours, step_of_rnn(nn.GRU, 64, 64), True)


def blocks():
    header()
    for size in (64, 128, 256):
        count = size // 2
        matrix, cov, design = [
            tb.Entries(torch.block_diag(*[torch.tensor(own)] * count), fixed="zeros")
            for own in ([[0.8, 0.3], [-0.3, 0.8]], [[0.1, 0.02], [0.02, 0.1]], [[1.0, 0.5]])
        ]
        trends = tb.Trend(columns=count, noise="independent")
        for name, layer in {
            "Poisson, `Entries`": tb.BellmanFilterLayer(
                tb.LinearTransition(matrix, cov), tb.Poisson(design)
            ),
            "Gaussian, `Trend`": tb.BellmanFilterLayer(trends, tb.Gaussian(cov=[1.0] * count)),
        }.items():
            ours = step_of_layer(layer, torch.poisson(torch.ones(BATCH, STEPS, count)))
            compare(f"{size} states in pairs, {name}", ours, step_of_rnn(nn.GRU, size, size), True)


def recurrent():
    header()
    cases = [(32, "gaussian"), (64, "gaussian"), (128, "gaussian")]
    for size, family in cases + [(64, name) for name in ("student", "poisson", "binomial")]:
        ours = step_of_rnn(tb.BellmanRNN, size, size, 2, family=family)
        name = f"`BellmanRNN({size}, {size}, 2)`, {family}"
        compare(name, ours, step_of_rnn(nn.GRU, size, size, 2), True)


def decoders():
    header()
    for states, columns in ((4, 50), (8, 100), (16, 100), (32, 100), (48, 150)):
        transition = tb.LinearTransition(0.9 * torch.eye(states), [0.1] * states, stable=True)
        layer = tb.BellmanFilterLayer(transition, tb.Poisson(decoder=mlp(states, columns)))
        ours = step_of_layer(layer, layer.simulate(STEPS, BATCH, seed=0).y)
        name = f"MLP decoder, {states} states, {columns} Poisson columns"
        compare(name, ours, step_of_rnn(nn.GRU, columns, HIDDEN), rounds=3)


def transitions():
    header()
    for states in (2, 3, 8, 16, 24):
        transition = tb.NonlinearTransition(mlp(states, states), [0.1] * states)
        layer = tb.BellmanFilterLayer(transition, tb.Gaussian(cov=0.5), tb.InitialState(0.0, 1.0))
        ours = step_of_layer(layer, layer.simulate(STEPS, BATCH, seed=0).y)
        compare(
            f"MLP transition, {states} states", ours, step_of_rnn(nn.GRU, states, HIDDEN), rounds=3
        )


def network_of_weights(weights, x, tanh, hidden):
    """A network of one hidden layer, in torch or JAX."""
    inputs = x.shape[-1]
    first = weights[..., : hidden * inputs].reshape(*weights.shape[:-1], hidden, inputs)
    bias, second = weights[..., hidden * inputs : -hidden], weights[..., -hidden:]
    return (second * tanh((first * x[..., None, :]).sum(-1) + bias)).sum(-1)[..., None]


def online_learner(start, hidden, **options):
    def decoder(weights, inputs):
        return network_of_weights(weights, inputs["x"], torch.tanh, hidden)

    return tb.BellmanFilterLayer(
        tb.LinearTransition(1.0, 0.0, fixed=True),
        tb.Gaussian(decoder=decoder, cov=0.01, fixed=True),
        tb.InitialState(start, 1.0, fixed=True),
        solver=tb.GaussNewton(steps=1, damped=False),
        **options,
    )


def online(rows=400):
    from benchmarks.peers import dynamax_online

    torch.manual_seed(0)
    x = torch.randn(rows, 8)
    y = (x[:, :1] * x[:, 1:2]).tanh() + 0.1 * torch.randn(rows, 1)
    print_header(
        "weights",
        "likelihood",
        "ms a row",
        "dynamax, ms",
        "ratio",
        "gap",
        "MB, 100 rows",
        "MB, 400",
    )
    for hidden in (25, 50, 75):
        start = 0.3 * torch.randn(10 * hidden)
        theirs = dynamax_online.learner(network_of_weights, hidden, start, x[:rows], y[:rows], 0.01)
        other = seconds(theirs, 0, 2) / rows
        for likelihood in ("bellman", "sampled"):
            layer = online_learner(start, hidden, likelihood=likelihood)

            def ours(count=rows, layer=layer):
                return layer(y[:count], {"x": x[None, :count]}).mean

            own = seconds(ours, 0, 2) / rows
            gap = (ours(20)[-1] - torch.tensor(theirs()[19].tolist())).abs().max()
            sizes = [""] * 2
            if (hidden, likelihood) == (50, "bellman"):
                sizes = [f"{peak_bytes(partial(ours, k)) / 1e6:.0f}" for k in (rows // 4, rows)]
            times = [f"{value:.2f}" for value in (1e3 * own, 1e3 * other, own / other)]
            print_row(len(start), likelihood, *times, f"{gap:.0e}", *sizes)


if __name__ == "__main__":
    run_sections(__doc__, channels, blocks, recurrent, decoders, transitions, online)
