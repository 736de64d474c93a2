"""How well the filter's forecast intervals cover at the true parameters."""

import torch

import torchbellman as tb
from benchmarks.common import print_header, print_row

FAMILIES = {
    "Poisson, mean about 1": tb.Poisson,
    "Poisson, mean about 70": lambda: tb.Poisson(intercept=4.0),
    "Gaussian volatility": tb.GaussianVolatility,
    "t volatility": tb.StudentTVolatility,
}


def model(family):
    return tb.BellmanFilterLayer(tb.LinearTransition(0.98, 0.15**2), family()).double()


@torch.no_grad()
def main():
    print_header(
        "coverage of 90% intervals",
        "1 step ahead",
        "10 steps ahead",
        "randomised at the ends, 1 and 10",
    )
    for name, family in FAMILIES.items():
        y = model(family).simulate(110, 4000, seed=0).y
        ahead, future = model(family).forecast(y[:, :100], 10, draws=1000, seed=0), y[:, 100:]
        lower, upper = ahead.interval(0.9)
        covered = ((lower <= future) & (future <= upper)).double().mean((0, 2))
        # Whole numbers cannot split their probability, unless ties are broken at random.
        ties = torch.rand(future.shape, generator=torch.Generator().manual_seed(0)) * (
            (ahead.paths == future).sum(0) + 1
        )
        rank = ((ahead.paths < future).sum(0) + ties) / 1001
        fair = ((rank > 0.05) & (rank < 0.95)).double().mean((0, 2))
        print_row(name, f"{covered[0]:.1%}", f"{covered[-1]:.1%}", f"{fair[0]:.1%}, {fair[-1]:.1%}")


if __name__ == "__main__":
    main()
