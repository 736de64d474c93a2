"""Stochastic volatility with leverage, on thirty years of the S&P 500.

The model is that of Lange (2024, section 10), after Catania (2022). A return y = mu + exp(h / 2) e
has the log variance h, an AR(1) whose shock is correlated with e today and on the days before.

    python -m examples.leverage --config configs/examples/leverage.yaml
"""

import time
from pathlib import Path

import pandas as pd
import torch
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from torch import nn
from torch.distributions import Normal

import torchbellman as tb

LAGS = 3
PAPER = pd.DataFrame(
    {
        "paper": [0.051, -0.001, 0.982, 0.258, -0.377, -0.583, -0.091, 0.463],
        "its error": [0.008, 0.002, 0.003, 0.016, 0.049, 0.066, 0.099, 0.060],
    },
    ["mu", "c", "phi", "sd", *[f"rho_{lag}" for lag in range(LAGS + 1)]],
)


class Leverage(nn.Module):
    """The parameters, which the transition and the observation share."""

    def __init__(self, mu=0.0, c=0.0, phi=0.95, sd=0.2, rho=(0.0,) * (LAGS + 1)):
        super().__init__()
        self.mu, self.c, self.phi, self.sd, self.rho = [
            nn.Parameter(torch.tensor(value, dtype=torch.float64))
            for value in (mu, c, phi, sd, rho)
        ]

    def unexplained(self):
        """The share of a shock's variance that the days before leave."""
        return 1 - self.rho[1:].square().sum()

    def expected_h(self, past_h, past_y):
        shocks = (past_y - self.mu) * (-past_h / 2).exp()
        return self.c + self.phi * past_h[..., 0] + self.sd * shocks @ self.rho[1:]


class LogVariance(tb.Transition):
    """The state is h today and on the days before. Only today's has any noise."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, state, inputs):
        past = state[..., :LAGS]
        mean = torch.cat([self.model.expected_h(past, inputs["past_y"])[..., None], past], -1)
        cov = state.new_zeros(LAGS + 1, LAGS + 1)
        cov[0, 0] = self.model.sd**2 * self.model.unexplained()
        return mean, cov


class Return(tb.Observation):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, state, inputs):
        model, h, left = self.model, state[..., 0], self.model.unexplained()
        surprise = (h - model.expected_h(state[..., 1:], inputs["past_y"])) / model.sd
        volatility, today = (h / 2).exp(), model.rho[0]
        mean = model.mu + volatility * today * surprise / left
        return Normal(mean, volatility * (1 - today**2 / left).sqrt())


def build(model):
    days = torch.arange(LAGS + 1.0)
    start = tb.InitialState(0 * days, 0.98 ** (days - days[:, None]).abs(), fixed=True)
    return tb.BellmanFilterLayer(LogVariance(model), Return(model), start)


def with_lags(y):
    """The returns of the days before, as (1, time, lags); zero before the first."""
    padded = torch.cat([y.new_zeros(LAGS), y[:-1]])
    return {"past_y": padded.unfold(0, LAGS, 1).flip(-1)[None]}


def sp500_returns():
    from skfolio.datasets import load_sp500_index

    prices = load_sp500_index().iloc[:, 0].loc[:"2019"]
    return pd.Series(100 * torch.tensor(prices.to_numpy()).log().diff().numpy(), prices.index[1:])


@torch.no_grad()
def simulated_returns(days):
    """From the paper's estimates. Each day's law depends on the returns that were drawn before."""
    torch.manual_seed(0)
    mu, c, phi, sd, *rho = PAPER["paper"]
    layer, y = build(Leverage(mu, c, phi, sd, rho)), torch.zeros(LAGS + days, dtype=torch.float64)
    state = y[: LAGS + 1].clone()
    for day in range(days):
        inputs = {"past_y": y[day : day + LAGS].flip(0)}
        state, cov = layer.transition(state, inputs)
        state[0] += cov[0, 0].sqrt() * torch.randn(())
        y[day + LAGS] = layer.observation(state, inputs).sample()
    return pd.Series(y[LAGS:].numpy(), pd.bdate_range("1990-01-03", periods=days))


def main(out: Path = Path("runs/leverage"), quick: bool = False):
    """Fit the model, and print the estimates beside the paper's.

    Args:
        out: The folder for the picture.
        quick: Take 2,000 simulated returns in the place of the index.
    """
    returns = simulated_returns(2000) if quick else sp500_returns()
    y, layer = torch.tensor(returns.to_numpy()), build(Leverage())
    inputs, start = with_lags(y), time.perf_counter()
    fit = tb.fit(layer, y, inputs)
    print(f"{len(y):,} returns, fitted in {time.perf_counter() - start:.1f} s")
    table = PAPER.assign(
        ours=torch.cat([value.flatten() for value in fit.estimates.values()]),
        error=torch.cat([value.flatten() for value in fit.standard_errors.values()]),
    )
    table["gap in its errors"] = (table["ours"] - table["paper"]) / table["its error"]
    print(table.round(3).to_string(), f"\nlog-likelihood {fit.log_likelihood:.2f}")

    with torch.no_grad():
        volatility = (layer.smooth(y, inputs).mean[:, 0] / 2).exp()
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(returns.index, returns, color="0.7", linewidth=0.4, label="return")
    axes.plot(returns.index, 2 * volatility, linewidth=0.8, label="twice the smoothed volatility")
    axes.set(ylabel="percent a day")
    axes.legend(frameon=False, loc="upper left")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "leverage.png", dpi=100)


if __name__ == "__main__":
    auto_cli(main)
