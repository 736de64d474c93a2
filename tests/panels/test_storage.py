"""Saved forecasters, and folders whose files differ."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries import offsets

import torchbellman as tb
from tests.support.helpers import close
from torchbellman.panels import pool, saved, terms
from torchbellman.panels.folders import Partitions

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format_1_forecaster.zip"
MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS")
NO_MODELS = pool.Pool(terms.Terms([]), 3, 500, {})


def rows_of(name, times):
    return pd.DataFrame({"unique_id": name, "ds": times, "y": 100.5 + np.sin(range(len(times)))})


def rewritten(source, target, compression=zipfile.ZIP_STORED, **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, members.get(name.partition(".")[0], old.read(name)))
    return target


def test_a_forecaster_of_format_1_opens_whole_and_says_that_it_refits(tmp_path):
    with pytest.warns(UserWarning, match="fitted again"):
        forecaster = tb.Forecaster.load(FORMAT_1)
    frame, table = forecaster.to_frame(), forecaster._data
    assert table.series == ["007", "north"] and table.y.isfinite().sum((1, 2)).tolist() == [29, 28]
    assert list(frame.columns[:2]) == ["shop", "month"] and str(frame["month"][0])[:7] == "2022-07"
    close(frame["mean"], [95.94, 92.48, 89.89, 194.70, 191.40, 190.10], 0.03)  # Its own forecasts.
    new = pd.DataFrame({"shop": ["007"], "month": ["2022-07-01"], "sales": [95.0]})
    assert str(forecaster.update(new).to_frame()["month"][0])[:7] == "2022-08"

    (tmp_path / "parts").mkdir()
    rows_of("a", MONTHS).to_parquet(tmp_path / "parts" / "0.parquet")
    about = {"format": 1, "pool": [[], 2, 500, {}, 0], "folder": str(tmp_path / "parts")}
    about |= {"options": {"frequency": "<MonthBegin>"}, "first": "2020-01-01"}
    with pytest.warns(UserWarning, match="fitted again"):
        found = tb.Forecaster.load(
            rewritten(FORMAT_1, tmp_path / "f", forecaster=json.dumps(about))
        )
    assert found.to_frame()["ds"].astype(str).tolist() == ["2021-01-01", "2021-02-01"]


def test_a_forecaster_of_format_2_gives_the_forecasts_that_it_gave():
    forecaster = tb.Forecaster.load(FORMAT_1.with_name("format_2_forecaster.zip"))
    means = [105.401, 171.176, 99.459, 158.285, 96.724, 159.518, 102.057, 171.008, 2.283, 3.454]
    close(forecaster.to_frame(future={"offer": [0, 1]})["mean"], means, 1e-3)


OPEN_DAYS = offsets.CustomBusinessDay(weekmask="Mon Tue Thu Fri", holidays=["2024-07-04"])


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (pd.date_range(end="2024-07-02", periods=9, freq=OPEN_DAYS), {"frequency": OPEN_DAYS}),
        (pd.date_range("2024", periods=9, freq="bh"), {"frequency": offsets.BusinessHour()}),
        (pd.date_range("2024", periods=9, freq="SMS"), {}),
        (pd.date_range("2024", periods=9, freq="WOM-3FRI"), {}),
        (pd.date_range("2024", periods=4, freq="B"), {"frequency": "B"}),
        (pd.date_range("2024", periods=5, freq="2D"), {"frequency": "D"}),
        (pd.date_range("2024-03-30 20:00", periods=9, freq="h", tz="Europe/Paris"), {}),
        (pd.date_range("2024", periods=9, freq="D", tz="+05:30"), {}),
        (MONTHS + pd.to_timedelta([0, 1, 2] * 4, "D"), {"frequency": "M"}),
        (MONTHS[[0, 1, 3, 7]], {"frequency": "rows"}),
        (pd.timedelta_range(0, periods=9, freq="90min"), {}),
        (2000 + np.arange(9) / 4, {}),
    ],
)
def test_a_saved_table_keeps_its_clock(times, options, tmp_path):
    table = tb.read_table(pd.concat([rows_of(7, times), rows_of(9, times[1:])]), **options)
    saved.write(tmp_path / "saved", table, NO_MODELS)
    found, same = saved.read(tmp_path / "saved", 1000)
    assert same == NO_MODELS and (found.series, found.options) == ([7, 9], table.options)
    for ahead in (False, True):
        frames = [own.frame({"y": own.y[..., 0]}, ahead=ahead) for own in (found, table)]
        pd.testing.assert_frame_equal(*frames)


def test_later_rows_are_in_the_order_of_day_and_month_that_the_first_showed(tmp_path):
    days = pd.date_range("2024-02-20", "2024-03-05")
    for order in ("%d/%m/%Y", "%m/%d/%Y"):
        rows = rows_of("a", days.strftime(order))
        tb.auto_fit(rows[:-1], horizon=1, season=1).save(tmp_path / "saved")
        frame = tb.Forecaster.load(tmp_path / "saved").update(rows[-1:]).to_frame()
        assert frame["ds"][0] == pd.Timestamp("2024-03-06")


def test_damage_and_inflation_are_refused(tmp_path):
    saved.write(good := tmp_path / "good", tb.read_table(rows_of("a", MONTHS)), NO_MODELS)
    whole, path = good.read_bytes(), tmp_path / "bad"
    for offset in (6, 8, 10):
        (damaged := bytearray(whole))[whole.rindex(b"PK\1\2") + offset] ^= 0x41
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cannot be read as a saved forecaster"):
            tb.Forecaster.load(path)
    with pytest.raises(ValueError, match="would inflate"):
        tb.Forecaster.load(rewritten(good, path, zipfile.ZIP_DEFLATED, forecaster=b" " * 2**22))
    pd.DataFrame({"value": np.zeros(10**6)}).to_parquet(many := io.BytesIO())
    with pytest.raises(ValueError, match="1,000,000 cells, above the limit of 1,000"):
        tb.Forecaster.load(rewritten(good, path, data=many.getvalue()), max_cells=1000)
    assert tb.Forecaster.load(rewritten(good, path, zipfile.ZIP_DEFLATED)).horizon == 3


def table_in(folder, *frames, **options):
    for number, frame in enumerate(frames):
        frame.to_parquet(folder / f"{number}.parquet")
    parts = Partitions(folder, **options)
    return parts.read(parts.names)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.rename(columns={"y": "Y", "unique_id": "Unique Id"}),
        lambda rows: rows.astype({"y": int}),
        lambda rows: rows.astype({"y": str, "ds": str}),
        lambda rows: rows.astype({"unique_id": int}).assign(ds=rows["ds"].dt.date),
        lambda rows: rows.astype({"unique_id": "category"}).set_index("ds"),
    ],
)
def test_files_whose_columns_differ_are_read_as_one(change, tmp_path):
    rows = rows_of("7", MONTHS)
    rows.loc[:7, "y"] = rows["y"][:8].round()
    found = table_in(tmp_path, change(rows[:8]), rows[8:])
    assert found.series == ["7"] and found.times().equals(MONTHS)
    assert torch.equal(found.y.flatten(), torch.tensor(rows["y"].to_numpy()))


def test_files_that_do_not_fit_together_are_named(tmp_path):
    rows = rows_of("a", pd.date_range("2024", periods=12, freq="h"))
    zoned = rows.assign(ds=rows["ds"].dt.tz_localize("Asia/Tokyo"))
    with pytest.raises(ValueError, match=r"1\.parquet: ds holds times like .* set `timezone`"):
        table_in(tmp_path, zoned[:8], rows[8:])
    with pytest.raises(ValueError, match=r"1\.parquet: no column is named 'y'"):
        table_in(tmp_path, rows[:8], rows[8:].rename(columns={"y": "sales"}))
    in_utc = zoned.assign(ds=zoned["ds"].dt.tz_convert("UTC"))
    for later, options in ((in_utc, {}), (rows, {"timezone": "Asia/Tokyo"})):
        assert list(table_in(tmp_path, zoned[:8], later[8:], **options).times()) == list(
            zoned["ds"]
        )


@pytest.mark.parametrize("names", [["00123", "007", "7", "a/b c"], [3, 20]])
def test_partitions_keep_their_names(names, tmp_path):
    rows = pd.concat([rows_of(name, MONTHS) for name in names])
    rows.to_parquet(tmp_path, partition_cols=["unique_id"])
    assert table_in(tmp_path).series == names
