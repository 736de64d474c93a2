"""Outbreaks in weekly counts of cases, found as a second regime.

Each simulated region has a level that drifts and a season. In an outbreak its rate is a few times
higher. The model is fitted to the first years with no labels, and then watches the rest week by
week. Its rival is the same model without regimes, which raises an alarm at a large residual.

    python -m examples.outbreaks --config configs/examples/outbreaks.yaml
"""

import math
from pathlib import Path

import torch
from jsonargparse import auto_cli

import torchbellman as tb

YEAR = 52


def simulate(regions, weeks):
    """Counts, and where there is an outbreak. Unlike in the model, each has its own size."""
    time = torch.arange(weeks)
    level = 1.5 + torch.rand(regions, 1) + 0.02 * torch.randn(regions, weeks).cumsum(1)
    season = 0.6 * torch.cos(2 * math.pi * time / YEAR)
    factor = torch.ones(regions, weeks)
    for region, week in (torch.rand(regions, weeks) < 1 / 60).nonzero().tolist():
        factor[region, week : week + int(torch.randint(3, 10, ()))] = 1.7 + 1.3 * torch.rand(())
    return torch.poisson(factor * (level + season).exp())[..., None], factor > 1


def main(
    out: Path = Path("runs/outbreaks"),
    regions: int = 12,
    training_years: int = 4,
    years: int = 10,
    seed: int = 0,
    quick: bool = False,
):
    torch.manual_seed(seed)
    regions, training_years, years = (2, 2, 4) if quick else (regions, training_years, years)
    (y, is_outbreak), split = simulate(regions, years * YEAR), training_years * YEAR

    baseline = tb.Level() + tb.Fourier(YEAR, 1, sd=0.0)
    regimes = [tb.BellmanFilterLayer(baseline, tb.Poisson(intercept=0.0)) for _ in range(2)]
    layer = tb.SwitchingLayer(regimes)
    print(tb.fit(layer, y[:, :split]))  # Regime 1 is the one with the higher rate.
    with torch.no_grad():
        chances = layer(y).probabilities[:, split:, 1]  # Each is known in its own week.

    rival = tb.BellmanFilterLayer(tb.Level() + tb.Fourier(YEAR, 1, sd=0.0), tb.NegativeBinomial())
    tb.fit(rival, y[:, :split])
    residuals = tb.diagnose(rival, y).residuals[:, split:, 0]

    truth = is_outbreak[:, split:]
    false_alarms = (chances[~truth] > 0.5).float().mean()
    as_many = residuals[~truth].quantile(1 - false_alarms.to(residuals))
    print(f"\nWith false alarms in {false_alarms:.1%} of the quiet weeks,")
    for name, alarms in (("regimes", chances > 0.5), ("residuals", residuals > as_many)):
        print(f"{name} find {alarms[truth].float().mean():.0%} of the weeks of outbreaks")

    figure = tb.Report(layer, y[0]).plot_regimes()
    weeks = is_outbreak[0].nonzero()[:, 0]
    figure.axes[0].plot(weeks, 0 * weeks, "|", color="black")
    figure.axes[0].set_title("cases, with the true outbreaks marked below", loc="left", fontsize=10)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "outbreaks.png")


if __name__ == "__main__":
    auto_cli(main)
