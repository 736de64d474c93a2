"""torchbellman, through its public API with default settings."""

import torch

import torchbellman as tb


def build(case, sample, **settings):
    if case.family == "Gaussian":
        observation = tb.Gaussian(sample.design, cov=sample.observation_cov, fixed=["cov"])
    else:
        observation = tb.Poisson(sample.design)
    transition = tb.LinearTransition(sample.matrix, sample.noise)
    return tb.BellmanFilterLayer(transition, observation, **settings), torch.from_numpy(sample.y)


def train_step(layer, y):
    layer.zero_grad()
    value = layer.log_likelihood(y).sum()
    value.backward()
    return value.detach()


def gradient(case, sample):
    layer, y = build(case, sample)
    design = layer.observation.quantities["design"].raw
    return lambda: (train_step(layer, y), design.grad)


def forward(case, sample, **settings):
    layer, y = build(case, sample, **settings)
    return torch.no_grad()(lambda: (layer.log_likelihood(y).sum(),))


def forward_bfgs(case, sample):
    return forward(case, sample, solver=tb.BFGS())


def moments(case, sample):
    layer, y = build(case, sample)
    return torch.no_grad()(lambda: (layer(y).mean[:, -1],))
