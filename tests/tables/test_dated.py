"""Holidays and interventions, whose inputs come from a table's dates."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import DATA, close, trainer


def table_on(times, **options):
    return tb.read_table(pd.DataFrame({"time": times, "y": 1.0}), **options)


def marked(table, part, ahead=None):
    """For each regressor, the times at which it is not zero, with its values there."""
    times = table.times(ahead=ahead)
    return {
        name: {str(time)[:10]: v for time, v in zip(times, values[0].tolist(), strict=True) if v}
        for name, values in table.calendar(part, ahead).items()
        if name in part.regressors
    }


@pytest.mark.parametrize(
    ("frequency", "christmas", "others"),
    [
        ("D", "2023-12-25", ["2023-12-26", "2024-01-01"]),
        ("B", "2023-12-25", ["2023-12-26", "2024-01-01"]),
        ("W-MON", "2023-12-25", ["2023-12-25", "2024-01-01"]),
        ("W-SUN", "2023-12-31", ["2023-12-31", "2024-01-07"]),
        ("MS", "2023-12-01", ["2023-12-01", "2024-01-01"]),
        ("ME", "2023-12-31", ["2023-12-31", "2024-01-31"]),
    ],
)
def test_a_holiday_falls_in_the_period_that_holds_it(frequency, christmas, others):
    table = table_on(pd.date_range("2023-11-01", "2024-02-29", freq=frequency))
    found = marked(table, tb.Holidays("DE", apart=["Christmas Day"]))
    assert found == {"Christmas Day": {christmas: 1}, "holiday": dict.fromkeys(others, 1)}


def test_hours_follow_the_local_day_and_the_future_is_known():
    table = table_on(
        pd.date_range("2024-07-01", "2024-07-03 12:00", freq="h", tz="America/Chicago")
    )
    values = table.calendar(tb.Holidays("US", before=1), ahead=48)
    assert values["holiday"][0].tolist() == [0] * 11 + [1] * 24 + [0] * 13
    assert values["holiday_before"][0].tolist() == [1] * 11 + [0] * 37


@pytest.mark.parametrize(
    ("times", "start", "end"),
    [
        (pd.date_range("2020-01-31", periods=6, freq="ME"), "2020-03", "2020-04-02"),
        (pd.date_range("2020-03-31", periods=6, freq="QE"), "2020-07-15", "2020-10"),
        (pd.bdate_range("2024-01-04", periods=6), "2024-01-06", pd.Timestamp("2024-01-09")),
        (np.arange(2000, 2006), 2002, "2003"),
        (np.arange(6) / 10 + 1, 1.2, 1.3),
    ],
)
def test_steps_pulses_and_ramps(times, start, end):
    table = table_on(times)
    for options, expected in (
        ({}, [0, 0, 1, 1, 1, 1, 1]),
        ({"end": end}, [0, 0, 1, 1, 0, 0, 0]),
        ({"kind": "pulse"}, [0, 0, 1, 0, 0, 0, 0]),
        ({"kind": "ramp"}, [0, 0, 1, 2, 3, 4, 5]),
        ({"kind": "ramp", "end": end}, [0, 0, 1, 2, 2, 2, 2]),
    ):
        part = tb.Intervention(start, **options)
        found = [table.calendar(part, ahead)["intervention"][0] for ahead in (None, 1)]
        assert torch.cat(found).tolist() == expected
    later = table_on(times[3:], frequency=getattr(times, "freq", None)).calendar(
        tb.Intervention(start, "ramp")
    )
    assert later["intervention"][0].tolist() == [2, 3, 4]


def test_series_with_their_own_spans_get_their_own_dates():
    frame = pd.DataFrame({"shop": list("aaabb"), "year": [2000, 2001, 2002, 2002, 2003], "y": 1})
    table, part = tb.read_table(frame, series="shop"), tb.Intervention(2002, "ramp")
    assert table.calendar(part)["intervention"].tolist() == [[0, 0, 1], [1, 2, 2]]
    assert table.calendar(part, 1)["intervention"].tolist() == [[2], [3]]


def test_the_seat_belt_law_by_its_date_in_a_fit_a_forecast_and_lightning(tmp_path):
    def build(law):
        return tb.BellmanFilterLayer(tb.Level() + law, tb.Poisson())

    with_column = tb.read_table(DATA / "van_drivers.csv", inputs="law")
    table = tb.read_table(DATA / "van_drivers.csv", values="killed")
    dated, plain = build(tb.Intervention("1983-02", name="law")), build(tb.Regression("law"))
    close(
        *[tb.fit(*pair).to_frame()["estimate"] for pair in ((dated, table), (plain, with_column))]
    )
    tb.BellmanModule(dated).save(tmp_path / "model.ckpt")
    module = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt")
    expected = tb.Report(plain, with_column).forecast(3, {"law": torch.ones(1, 3)})
    close(tb.Report(module.layer, table).forecast(3), expected)
    (result,) = trainer().predict(module, tb.SeriesDataModule(table))
    close(result.mean, plain(with_column.y, with_column.inputs).mean)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tb.Holidays("Atlantis"), "country"),
        (lambda: tb.Holidays("US", apart=["Yule"]), "apart: expected names among .*Christmas"),
        (lambda: table_on(np.arange(5)).calendar(tb.Holidays("US")), "times are dates"),
        (
            lambda: table_on(np.arange(5)).calendar(tb.Intervention("2020-01")),
            "start: expected a time",
        ),
        (lambda: table_on(np.arange(5)).calendar(tb.Intervention(3, end=1)), "before its start"),
        (
            lambda: tb.BellmanFilterLayer(tb.Level() + tb.Intervention(3), tb.Poisson())([1]),
            "table.calendar",
        ),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize("frequency", ["MS", "ME", "QE", "W", "B", "SME", "h"])
def test_a_common_season_has_its_phase_in_any_stretch_of_the_calendar(frequency):
    series, part = (
        pd.Series(1.0, pd.date_range("2019-06", periods=40, freq=frequency)),
        tb.CommonSeasonal(12),
    )
    whole, later = [
        tb.read_table(own).calendar(part)["common_phase"] for own in (series, series[17:])
    ]
    assert torch.equal(whole[:, 17:], later) and (whole.diff() % 12 == 1).all()
