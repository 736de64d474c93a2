"""How good the likelihoods and the forecast intervals are, on simulated data."""

import torch

import torchbellman as tb
from benchmarks.common import print_header, print_row

FAMILIES = {
    "Poisson, mean about 1": tb.Poisson,
    "Poisson, mean about 70": lambda: tb.Poisson(intercept=4.0),
    "Bernoulli": tb.Bernoulli,
    "Gaussian volatility": tb.GaussianVolatility,
    "t volatility": tb.StudentTVolatility,
}


def model(family, **options):
    return tb.BellmanFilterLayer(tb.LinearTransition(0.98, 0.15**2), family(), **options).double()


@torch.no_grad()
def main():
    print_header(
        "log-likelihood of 250 steps, less the importance estimate",
        "filter",
        'filter, "mean"',
        "Laplace",
        "Monte Carlo error",
    )
    for name, family in FAMILIES.items():
        layer = model(family)
        y = layer.simulate(250, 40, seed=0).y
        sample = layer.sample_posterior(y, draws=2000, seed=0)
        values = (
            layer.log_likelihood(y),
            model(family, estimate="mean").log_likelihood(y),
            layer.log_likelihood(y, method="laplace"),
        )
        errors = [value - sample.log_likelihood for value in values]
        print_row(
            name,
            *[f"{error.mean():+.2f} (sd {error.std():.2f})" for error in errors],
            f"{sample.standard_error.mean():.3f}",
        )

    print_header(
        "coverage of 90% intervals",
        "1 step ahead",
        "10 steps ahead",
        "randomised at the ends, 1 and 10",
    )
    for name, family in FAMILIES.items():
        if family is tb.Bernoulli:
            continue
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
