"""Whether the 90% intervals of `estimate_effect` hold zero when nothing happened.

Each series has a drifting level and a control, and is fitted alone. It meets many futures.
"""

import argparse
import warnings

import numpy as np
import torch

import torchbellman as tb
from benchmarks.calibration import LAWS, share_covered
from benchmarks.common import print_header, print_row

FAMILIES = {
    "Gaussian": "Gaussian",
    "Poisson": "Poisson, 20",
    "negative binomial": "negative binomial, 1e3",
    "binomial": "binomial",
    "gamma": "gamma",
}
AFTER, FUTURES = 20, 20


def coverage(family, before, series, seed=0):
    """Of the effect at each step, and of its sum."""
    law, rng = LAWS[FAMILIES[family]], np.random.default_rng(seed)
    control = rng.normal(size=(series, before + AFTER)).cumsum(1) / 10
    shocks = rng.normal(size=(FUTURES, *control.shape)) * rng.uniform(0, 0.05, (series, 1))
    shocks[..., :before] = shocks[0, :, :before]
    y = law.draw(rng, law.level + law.unit * (shocks.cumsum(-1) + control / 2)).astype(float)
    layer = tb.BellmanFilterLayer(tb.Level() + tb.Regression("control"), law.family())
    with warnings.catch_warnings(action="ignore"):
        effect = tb.estimate_effect(
            layer, y[0, ..., None], before, {"control": control}, per_series=True, draws=1000
        )
    paths, truth = effect.paths[..., 0].numpy(), y[..., before:]
    return share_covered(paths, truth).mean(), share_covered(paths.sum(-1), truth.sum(-1)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200)
    series = parser.parse_args().series
    torch.set_default_dtype(torch.float64)
    print_header("Family", *[f"{n} steps before: each step, sum" for n in (30, 100)])
    for family in FAMILIES:
        found = [coverage(family, before, series) for before in (30, 100)]
        print_row(family, *[f"{100 * each:.1f}, {100 * total:.1f}" for each, total in found])


if __name__ == "__main__":
    main()
