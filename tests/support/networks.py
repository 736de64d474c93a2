"""Users' own modules, importable by name so that other processes can rebuild them."""

import torch
from torch import nn

import torchbellman as tb


class Forecaster(nn.Module):
    """A recurrent encoder in front of the layer."""

    def __init__(self):
        super().__init__()
        self.encoder, self.head = (
            nn.GRU(1, 3, batch_first=True),
            nn.Sequential(nn.Tanh(), nn.Linear(3, 1)),
        )
        self.layer = tb.BellmanFilterLayer(
            tb.LinearTransition(0.7, 0.2, stable=True), tb.Poisson(intercept=tb.Input("offset"))
        )

    def forward(self, y, inputs, lengths=None):
        offset = self.head(self.encoder(inputs["x"][..., None])[0])
        return offset, self.layer(y, {"offset": offset}, lengths=lengths)


class Counts(tb.Observation):
    def __init__(self):
        super().__init__()
        self.decoder = nn.Linear(1, 1)

    def forward(self, state):
        return torch.distributions.Poisson(self.decoder(state).exp())


def ragged_panel():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(7, 20, generator=generator, dtype=torch.float64)
    return (
        torch.poisson((1 + x).exp(), generator)[..., None],
        {"x": x},
        torch.tensor([20, 3, 11, 20, 7, 16, 1]),
    )


class Rates(nn.Module):
    def forward(self, state):
        return torch.distributions.Poisson(state[..., :1].exp())


def mlp(inputs, outputs, activation=nn.Tanh, hidden=6):
    return nn.Sequential(nn.Linear(inputs, hidden), activation(), nn.Linear(hidden, outputs))


def stable(states):
    return tb.LinearTransition([0.8] * states, [0.2] * states, stable=True)


def counts(*shape):
    return torch.poisson(torch.full(shape, 1.5))
