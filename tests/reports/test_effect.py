"""The effect of an intervention."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from benchmarks import effects
from tests.support.helpers import close


def campaign():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    control = rng.normal(size=120).cumsum() / 20
    rate = 50 * np.exp(control) * np.where(days >= "2024-04-10", 1.3, 1)
    return pd.DataFrame({"day": days, "sales": rng.poisson(rate), "control": control})


def estimated(frame, *parts, **options):
    layer = tb.BellmanFilterLayer(
        tb.Structural([tb.Level(), tb.Regression("control"), *parts]), tb.Poisson()
    )
    return tb.estimate_effect(
        layer, tb.read_table(frame, inputs="control"), "2024-04-10", **options
    )


def test_a_rise_is_found_and_nothing_after_the_start_reaches_the_forecast():
    frame = campaign()
    frame.loc[110, "sales"] = np.nan
    effect = estimated(frame, end="2024-04-25")
    (_, row), steps = next(effect.summary().iterrows()), effect.to_frame()
    assert row["relative_lower"] < 0.3 < row["relative_upper"] and row["p_value"] < 0.01
    assert row["steps"] == 15 and list(steps.index) == list(frame["day"][100:116])
    close(steps["sales_effect"].sum(), row["effect"])
    close(steps.filter(like="cumulative").iloc[-1], row[["effect", "effect_lower", "effect_upper"]])
    assert len(effect.plot().axes) == 3
    frame.loc[100:, "sales"] *= 3
    assert torch.equal(estimated(frame, end="2024-04-25").paths, effect.paths)


@pytest.mark.parametrize("family", ["Poisson", "Gaussian"])
@pytest.mark.slow
def test_without_an_effect_the_intervals_cover(family):
    assert all(0.85 < share < 0.95 for share in effects.coverage(family, before=50, series=150))


def test_a_far_tail_does_not_turn_a_rise_into_a_fall():
    y = torch.zeros(200)
    y[[20, 45, 90, 131, 140]], y[150::2] = 1, 1
    with pytest.warns(RuntimeWarning, match="medians are given instead"):
        effect = tb.estimate_effect(tb.BellmanFilterLayer(tb.Trend(), tb.Poisson()), y, 150)
    row = effect.summary().iloc[0]
    assert row["effect_lower"] <= row["effect"] <= row["effect_upper"] and row["effect"] > 15


def test_what_cannot_be_estimated_is_named():
    with pytest.raises(ValueError, match=r"before it do not determine \['intervention'\]"):
        estimated(campaign(), tb.Intervention("2024-04-12"))
    with pytest.raises(ValueError, match="start: expected data from 2024-04-10"):
        estimated(campaign()[:90])
    with pytest.raises(ValueError, match="start: expected data before"):
        estimated(campaign()[100:])
