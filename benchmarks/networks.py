"""A training step of the layer in a network, beside one of `nn.GRU`; and online learning.

python -m benchmarks.networks [channels blocks recurrent decoders transitions online drift]
"""

import statistics
import time

import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchbellman as tb
from benchmarks.common import print_header, print_row, run_sections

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


if __name__ == "__main__":
    run_sections(__doc__, decoders, transitions)
