"""A monthly panel of counts, positive and real values, in Nixtla's layout."""

import numpy as np
import pandas as pd

STEPS = 48


def long_panel(count, seed=0):
    rng, months = (
        np.random.default_rng(seed),
        pd.date_range("2019-01", periods=STEPS + 6, freq="MS"),
    )

    def signal():
        walks = rng.normal(size=(count, len(months))).cumsum(1) / 25
        return (
            rng.normal(size=(count, 1)) + walks + 0.3 * np.sin(months.month.to_numpy() * np.pi / 6)
        )

    kinds = {
        "counts": rng.negative_binomial(4, 4 / (4 + np.exp(signal() / 2 + 0.5))),
        "positive": rng.lognormal(signal() + 6, 0.08),
        "real": rng.normal(signal() - 4, 0.1),
    }
    frames = [
        pd.DataFrame({"unique_id": f"{kind} {row:02}", "ds": months, "y": y.astype(float)})
        for kind, values in kinds.items()
        for row, y in enumerate(values)
    ]
    return pd.concat(frames, ignore_index=True)
