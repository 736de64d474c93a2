"""Frames keep the user's own times, and forecasts go on in the user's own calendar."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries import offsets

import torchbellman as tb
from tests.support.helpers import array, close

BERLIN = "Europe/Berlin"
INFERRED = [
    *("D", "3D", "B", "W-TUE", "2W", "MS", "ME", "2ME", "BME", "BMS", "SME", "SMS", "SMS-10"),
    *("QS", "QE-NOV", "BQE", "BQS", "YS-JUL", "YE", "BYE", "BYS", "WOM-2TUE"),
    offsets.LastWeekOfMonth(weekday=4),
    *("h", "7h", "bh", "15min", "90s", "250ms", "500ns"),
    offsets.CustomBusinessHour(start="08:00", end="12:00", weekmask="Tue Wed Thu Fri Sat"),
]
STATED = [
    "2B",
    "3bh",
    offsets.BusinessHour(start="09:30", end="16:00"),
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=["2019-02-28"]),
    offsets.FY5253Quarter(weekday=5, startingMonth=1),
    offsets.Easter(),
]


def level(family=None, *others):
    return tb.BellmanFilterLayer(tb.Structural([tb.Level(), *others]), family or tb.Gaussian())


def series_at(times):
    return pd.Series(np.arange(len(times), dtype=float), times, name="y")


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()), dtype=str)


def assert_keeps(source, times, past, **options):
    table = tb.read_table(source, **options)
    close(table.y.flatten(), np.arange(past))
    assert list(table.times()) == list(times[:past])
    assert list(table.times(ahead=len(times) - past)) == list(times[past:])


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("frequency", INFERRED + STATED, ids=str)
def test_any_frequency_of_pandas(frequency, zone):
    times = pd.date_range("2019-01-01", periods=110, freq=frequency, tz=zone)
    assert_keeps(y := series_at(times[:40]), times, 40)
    assert_keeps(y[::-1], times, 40)
    stated = {} if any(frequency is own for own in INFERRED) else {"frequency": frequency}
    assert_keeps(y.sample(frac=1, random_state=0).reset_index(), times, 40, **stated)
    gappy = tb.read_table(y.drop(times[[7, 20]]), **stated)
    assert list(gappy.times()) == list(times[:40])
    assert gappy.y.flatten().isnan().nonzero().flatten().tolist() == [7, 20]


def test_opening_hours_with_a_lunch_break_and_a_short_saturday():
    grid = pd.date_range("2024-05-06", "2024-06-16", freq="30min")
    closing = np.where(grid.day_of_week == 5, 12, 18)
    times = grid[
        (grid.day_of_week < 6) & (grid.hour >= 9) & (grid.hour < closing) & (grid.hour != 13)
    ]
    assert_keeps(through_csv(y := series_at(times[:400])), times, 400)
    with pytest.warns(UserWarning, match='opening hours.*frequency="30min"'):
        tb.Report(level(None, tb.Seasonal(48)), y)
    assert len(tb.read_table(y, frequency="30min").times()) == grid.get_loc(times[399]) - 17


@pytest.mark.parametrize(("open_hours", "days"), [(24, 3), (8, 4), (8, 22)])
def test_values_that_are_missing_by_chance_are_not_closed_hours(open_hours, days):
    grid = pd.date_range("2024-05-06", periods=288 * days, freq="5min")
    times = grid[grid.hour < open_hours]
    kept = np.random.default_rng(0).random(len(times)) > 0.15
    kept[[0, -1]], kept[(times.hour == 3) & (times.minute == 5)] = True, False
    assert list(tb.read_table(series_at(times)[kept]).times()) == list(times)


def test_days_that_are_named_as_open():
    times = pd.bdate_range("2024-01-01", periods=30, freq="C", weekmask="Mon Tue Thu Sat")
    assert_keeps(through_csv(series_at(times[:20])), times, 20, frequency="Mon Tue Thu Sat")


def test_dates_that_holidays_moved_stay_as_each_series_has_them():
    times = pd.date_range("2023-01-01", periods=20, freq="BME")
    moved = times[:16].where(times[:16] != "2024-03-29", pd.Timestamp("2024-03-28"))
    long = pd.concat({"a": series_at(times[:16]), "b": series_at(moved)})
    report = tb.Report(level(), long)
    assert list(report.fitted().index) == list(long.index)
    assert list(report.forecast(4).loc["b"].index) == list(times[16:])
    wide = tb.read_table(pd.DataFrame({"a": 1.0, "b": 2.0}, moved), columns_as_series=True)
    assert list(wide.times(1)) == list(moved)


def test_rows_go_on_in_a_calendar_that_fits_them():
    days = pd.bdate_range("2024-12-16", periods=20)
    traded = days.drop(pd.to_datetime(["2024-12-25", "2025-01-01"]))
    assert_keeps(series_at(traded[:14]), traded, 14, frequency="rows")
    events = pd.to_datetime([0, 50, 61, 400], unit="s")
    assert tb.read_table(series_at(events), frequency="rows").times(ahead=1).hasnans


DAYS = pd.to_datetime(["2024-01-13", "2024-01-14", "2024-01-17", "2024-01-18"])
HOURS = pd.to_timedelta([1, 2, 5, 6], unit="h")


@pytest.mark.parametrize(
    ("index", "following"),
    [
        *[
            (index, pd.Timestamp("2024-01-19"))
            for index in (
                DAYS.date,
                DAYS.astype(str),
                DAYS.strftime("%d/%m/%Y"),
                DAYS.strftime("%Y%m%d").astype(int),
                DAYS.astype("category"),
                pd.Index(DAYS.date, dtype="date32[pyarrow]"),
                pd.Index(DAYS, dtype="timestamp[ms][pyarrow]"),
            )
        ],
        ([1990, 1991, 1994, 1995], 1996),
        (["1990", "1991", "1994", "1995"], 1996),
        ([1990.0, 1990.25, 1991.0, 1991.25], 1991.5),
        *[
            (index, pd.Timedelta(hours=7))
            for index in (HOURS, HOURS.astype(str), pd.Index(HOURS, dtype="duration[s][pyarrow]"))
        ],
    ],
)
def test_times_in_an_unnamed_index_or_a_column(index, following):
    y = pd.Series([1.0, 2, 3, 4], index, name="y")[::-1]
    for source in (y, y.rename_axis("time").reset_index()):
        table = tb.read_table(source)
        np.testing.assert_array_equal(array(table.y.flatten()), [1, 2, np.nan, np.nan, 3, 4])
        assert table.times(ahead=1)[0] == following
    assert tb.read_table(y, time=False).y.flatten().tolist() == [4, 3, 2, 1]


def test_the_numbers_of_rows_are_not_times():
    assert tb.read_table(pd.Series([1.0, 2, 3], [9, 0, 4])).y.flatten().tolist() == [1, 2, 3]
    picked = pd.DataFrame({"date": DAYS[:2], "y": [1.0, 2]}, [2003, 1990])
    assert list(tb.read_table(picked).times()) == list(DAYS[:2])


def test_durations_are_plotted_in_a_unit():
    figure = tb.Report(level(), series_at(HOURS)).plot_forecast(2)
    assert figure.axes[0].get_xlabel() == "time (hours)"
    assert figure.axes[0].lines[1].get_xdata().tolist() == [7, 8]


def test_columns_of_two_levels():
    long = pd.DataFrame({"date": DAYS.repeat(2), "shop": ["a", "b"] * 4, "sales": range(8), "x": 1})
    wide = long.pivot(index="date", columns="shop")
    for source in (wide, wide.reset_index()):
        table = tb.read_table(source, values="sales", inputs=[("x", "a")], columns_as_series=True)
        assert (table.series, list(table.inputs)) == (["a", "b"], ["x_a"])
        assert table.y[:, -1, 0].tolist() == [6, 7]
    assert tb.read_table(wide).columns == ["sales_a", "sales_b", "x_a", "x_b"]


def test_a_spreadsheets_serials():
    def times(name, serials, **options):
        return list(tb.read_table(pd.DataFrame({name: serials, "y": 1}), **options).times())

    days, hours = [45304, 45305, 45306], ["45304.33333", "45304.375", "45304.41667"]
    assert times("Date", days) == list(pd.date_range("2024-01-13", periods=3))
    assert times("step", days) == days
    assert times("time", [45304.0, 45304.25]) == [45304, 45304.25]
    assert times("time", hours)[2] == pd.Timestamp("2024-01-13 10:00")
    assert times("t", days, date_format="spreadsheet")[0] == pd.Timestamp("2024-01-13")
    assert times("t", days, date_format="spreadsheet-1904")[0] == pd.Timestamp("2028-01-14")


@pytest.mark.parametrize(
    ("how", "price", "observed"),
    [("previous", 2, 4), ("interpolate", 3, 4), ("zero", 0, 4), ("skip", 2, 3)],
)
def test_an_empty_regressor_names_the_option_that_settles_it(how, price, observed):
    frame = pd.DataFrame({"price": [2, None, 8, 1], "y": 1.0}, [2000, 2001, 2003, 2004])
    frame.loc[2003, "price"] = 5
    with pytest.raises(ValueError, match=r"'price', row 1 .*`missing_inputs`"):
        tb.read_table(frame, inputs="price")
    table = tb.read_table(frame, inputs="price", missing_inputs=how)
    assert (table.inputs["price"][0, 1], table.y.nansum()) == (price, observed)


def load(times):
    return 50.0 + 40 * ((times.hour >= 8) & (times.hour < 18))


@pytest.mark.parametrize("change", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("days_before", [2, -1])
@pytest.mark.parametrize(
    ("step", "seasonal"),
    [("h", lambda: tb.Seasonal(24, sd=0.0)), ("h", lambda: tb.Fourier(24, sd=0.0))],
)
def test_a_daily_pattern_follows_the_local_clock(change, days_before, step, seasonal):
    """The change falls in the past, or in the forecast."""
    end = pd.Timestamp(change) + pd.Timedelta(days=days_before)
    past = pd.date_range(end - pd.Timedelta(days=5), end, freq=step, tz=BERLIN)
    times = pd.date_range(past[0], periods=len(past) + 60, freq=step)
    layer = tb.BellmanFilterLayer(tb.Level(0.0) + seasonal(), tb.Gaussian(cov=0.01))
    report = tb.Report(layer, pd.Series(load(past), past, name="y"))
    found = pd.concat([report.fitted()["y_fitted"], report.forecast(60)["y"]])
    assert list(found.index) == list(times)
    close(found, load(times), 1e-6)


def test_the_layer_and_a_panel_follow_the_local_clock():
    times = pd.date_range("2024-10-23", "2024-10-30", freq="h", tz=BERLIN)
    y = pd.Series(load(times), times, name="y")
    table = tb.read_table(pd.concat({"early": y[:90], "late": y[30:]}))
    layer = tb.BellmanFilterLayer(tb.Level(0.0) + tb.Seasonal(24, sd=0.0), tb.Gaussian(cov=0.01))
    ahead = layer.forecast(table.y, 24, table.inputs, lengths=table.lengths).mean
    close(ahead[1, :, 0], load(table.times(1, 24)), 1e-6)
    frame = tb.Report(layer, table).forecast(24)
    close(frame["y"], load(frame.index.get_level_values("time")), 1e-6)


def test_a_tide_ignores_the_local_clock():
    layer = tb.BellmanFilterLayer(tb.Structural([tb.Fourier(12.42, 1)]), tb.Gaussian())
    y = torch.randn(1, 9, 1)
    close(layer(y, {"clock_lag": (torch.arange(9) > 4)[None]}).mean, layer(y).mean)


@pytest.mark.parametrize("step", ["6h", "2h", "D"])
@pytest.mark.parametrize("past", [10, 60])
def test_readings_at_fixed_local_times(step, past):
    start = "2024-10-20 01:00" if step == "D" else "2024-10-24"
    wall = pd.date_range(start, periods=80, freq=step)
    times = wall.tz_localize(BERLIN, ambiguous=np.ones(80, bool))
    assert_keeps(series_at(times[:past]).reset_index(), times, past)


def test_a_daily_time_that_occurs_twice_or_never():
    for start, zone in (("2024-10-28 01:00", "America/New_York"), ("2024-03-26 02:30", BERLIN)):
        wall = pd.date_range(start, periods=12)
        times = wall.tz_localize(zone, ambiguous=np.ones(12, bool), nonexistent="shift_forward")
        for past in (4, 9):
            assert_keeps(series_at(times[:past]), times, past)


def test_local_times_in_a_file():
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz=BERLIN)
    naive = through_csv(series_at(times[:50].tz_localize(None)))
    with pytest.raises(ValueError, match="set `timezone`"):
        tb.read_table(naive)
    for rows in (naive, naive[::-1]):
        assert_keeps(rows, times, 50, timezone=BERLIN)
    assert_keeps(written := through_csv(series_at(times[:50])), times, 50)
    assert tb.read_table(written).inputs["clock_lag"].tolist() == [[0] * 27 + [1] * 23]
    with pytest.raises(ValueError, match="the clocks skip"):
        tb.read_table(series_at(pd.date_range("2024-03-31", periods=5, freq="h")), timezone=BERLIN)
    with pytest.raises(ValueError, match="timezone: expected one like"):
        tb.read_table(naive, timezone="Berlin")
