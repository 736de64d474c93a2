"""A forecast says so when a few jumps have made its intervals too wide."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchbellman as tb

DAYS = pd.date_range("2024-01-01", periods=100, name="day")


def forecast(frame, *parts, family=tb.Poisson, **options):
    layer = tb.BellmanFilterLayer(tb.Structural([tb.Level(), *parts]), family())
    table = tb.read_table(frame, columns_as_series=frame.shape[1] > 1)
    tb.fit(layer, table, **options)
    return tb.Report(layer, table).forecast(4)


def test_a_launch_is_named_and_an_intervention_mends_it():
    sales = np.random.default_rng(0).poisson(200, 100) * (np.arange(100) >= 30)
    frame = pd.DataFrame({"sold": sales}, DAYS)
    with pytest.warns(RuntimeWarning, match="jumps .* noise of level, .* at day 2024-01-31"):
        assert forecast(frame)["sold_upper"].iloc[0] > 300
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*jumps")
        ahead = forecast(frame, tb.Intervention("2024-01-31"))
    assert 215 < ahead["sold_upper"].iloc[0] < 235


def test_only_the_series_with_a_break_is_named():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 40)).cumsum(0) + rng.normal(size=(100, 40))
    y[60:, 7] += 40
    frame = pd.DataFrame(y, DAYS).add_prefix("s")
    with pytest.warns(RuntimeWarning, match="of level, the largest at series 's7', day 2024-03-01"):
        forecast(frame, family=tb.Gaussian, per_series=True)
    with warnings.catch_warnings():  # One break in 4,000 steps hardly moves a shared variance.
        warnings.filterwarnings("error", ".*jumps")
        forecast(frame, family=tb.Gaussian)
