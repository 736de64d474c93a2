"""Tables as people really save them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import array

DAYS = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-13", "2024-01-15"])
CLEAN = (
    "date,Größe,price\n2024-01-11,3,1.5\n2024-01-12,,2.25\n2024-01-13,1200,-0.5\n2024-01-15,7,4\n"
)
OPTIONS = {"time": "date", "values": "Größe", "inputs": "price"}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return tb.read_table(path, **options)


def with_dates(spell):
    text = CLEAN
    for day in DAYS:
        text = text.replace(f"{day:%Y-%m-%d}", f'"{spell(day)}"')
    return text


def assert_clean(table):
    np.testing.assert_array_equal(array(table.y), [[[3], [np.nan], [1200], [np.nan], [7]]])
    assert table.inputs["price"].tolist() == [[1.5, 2.25, -0.5, -0.5, 4]]
    assert list(table.times().strftime("%Y-%m-%d")) == [f"2024-01-{day}" for day in range(11, 16)]


LINES = CLEAN.splitlines(keepends=True)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in (
            "utf-8",
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
            "mac_roman",
        )
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "spaced thousands": CLEAN.replace("1200", "1\u00a0200"),
    "true minus": CLEAN.replace("-0.5", "\u22120.5"),
    "title": "Sales, by day\nExported 2024\n\n" + CLEAN,
    "padded title": "price,,\n,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "spaces and case": " DATE , größe ,Price\n" + "".join(LINES[1:]).replace(",", " , "),
    "repeated header": "".join(LINES[:3] + LINES[:1] + LINES[3:]),
    "out of order": "".join(LINES[:1] + LINES[:0:-1]),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NULL", "#N/A", "-", ".", "NaN")
    },
    **{
        spelling: with_dates(lambda day, spelling=spelling: day.strftime(spelling))
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%a, %d %b %Y",
            "%Y-%m-%dT00:00:00+01:00",
            "%m/%d/%Y 12:00 AM",
        )
    },
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("error")
def test_a_variant_gives_the_clean_result(tmp_path, name):
    assert_clean(read(tmp_path, VARIANTS[name], **OPTIONS))


@pytest.mark.parametrize(
    "name", ["utf-8", "decimal commas", "title", "padded title", "tabs", "out of order"]
)
def test_header_and_time_are_found_without_names(tmp_path, name):
    table = read(tmp_path, VARIANTS[name])
    assert (table.columns, table.y[0, 0].tolist()) == (["Größe", "price"], [3, 1.5])


def test_frames_and_parquet(tmp_path):
    frame = pd.DataFrame(
        {
            "date": DAYS,
            "Größe": pd.array([3, None, 1200, 7], "Int64"),
            "price": [1.5, 2.25, -0.5, 4],
        }
    )
    frame.set_index("date").to_parquet(tmp_path / "table.parquet")
    for source in (
        frame,
        frame.set_index("date").to_period("D"),
        frame.set_index("date").tz_localize("Europe/Paris"),
        tmp_path / "table.parquet",
    ):
        assert_clean(tb.read_table(source, values="größe", inputs="price"))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Café Nord", "Zürich Süd"]),
        ("cp1251", ["Москва центр", "Санкт-Петербург север"]),
        ("cp932", ["東京の本店です", "大阪のお店はここ"]),
    ],
)
def test_common_code_pages_are_recognised(tmp_path, encoding, names):
    text = "shop,day,sales\n" + "".join(f"{name},{day},3\n" for name in names for day in range(5))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert set(read(tmp_path, text.encode(encoding), series="shop").series) == set(names)


def test_a_header_is_not_confused_with_units_or_data(tmp_path):
    assert read(tmp_path, "year,101,102\n2000,1,2\n").columns == ["101", "102"]
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path, "day,return\nnumber,percent\n1,0.5\n2,0.7\n")


def test_a_guessed_code_page_is_announced(tmp_path):
    text = "shop,day,sales\nМосква центр,1,3\nСанкт-Петербург север,1,4\n"
    with pytest.warns(UserWarning, match="not UTF-8"):
        read(tmp_path, text.encode("cp1251"), series="shop")
    assert (
        read(tmp_path, text.encode("cp1251"), series="shop", encoding="cp1251").series[0]
        == "Москва центр"
    )


@pytest.mark.parametrize(
    ("times", "steps", "following"),
    [
        (["2023-11", "2023-12", "2024-02"], 4, "2024-03-01"),
        (["Nov 2023", "Dec 2023", "Feb 2024"], 4, "2024-03-01"),
        (["2023M11", "2023M12", "2024M02"], 4, "2024-03-01"),
        (["11.2023", "12.2023", "02.2024"], 4, "2024-03-01"),
        (["202311", "202312", "202402"], 4, "2024-03-01"),
        (["45231", "45261", "45292", "45323"], 4, "2024-03-01"),
        (["2023-11-30", "2023-12-31", "2024-01-31"], 3, "2024-02-29"),
        (["2023Q3", "2023Q4", "2024Q2"], 4, "2024-07-01"),
        (["2023-W51", "2023-W52", "2024-W02"], 4, "2024-01-15"),
        (
            ["2024-01-03", "2024-01-04", "2024-01-05", "2024-01-08", "2024-01-11", "2024-01-12"],
            8,
            "2024-01-15",
        ),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T05:00+02:00"],
            4,
            "2024-03-31 04:00:00+00:00",
        ),
        (["1990", "1995", "2005"], 4, "2010"),
        (["0.5", "1.0", "2.0"], 4, "2.5"),
    ],
)
def test_absent_periods_become_missing_and_time_goes_on(tmp_path, times, steps, following):
    table = read(tmp_path, "time,y\n" + "".join(f"{time},1\n" for time in times))
    assert (table.y.shape[1], table.y.nansum()) == (steps, len(times))
    assert table.times(ahead=1).astype(str)[0] == following


def test_long_and_wide_tables(tmp_path):
    long = read(
        tmp_path,
        "shop,year,sales\nNA,2001,5\nb,2002,2\n B ,2003,3\nNA,2000,4\nb,2004,6\n",
        series="shop",
    )
    assert (long.series, long.lengths.tolist(), list(long.times(1))) == (
        ["b", "NA"],
        [3, 2],
        [2000, 2001],
    )
    assert long.y.nan_to_num(-1)[..., 0].tolist() == [[2, 3, 6], [4, 5, -1]]
    wide = read(tmp_path, "year,a,b\n2000,1,2\n2001,3,4\n", columns_as_series=True)
    assert (wide.series, wide.y[..., 0].tolist()) == (["a", "b"], [[1, 3], [2, 4]])
    assert read(tmp_path, "y\n0,5\n1,25\n").y.flatten().tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (
            "day,y\n01/02/2024,1\n01/03/2024,2\n",
            "line 2 .*day and month.*`dayfirst`",
            {"dayfirst": True},
            [1, 2],
        ),
        ("day,y\n1,1\n2,2\n2,5\n", "line 4 .*`duplicates`", {"duplicates": "sum"}, [1, 7]),
        ("day;y\n1;1.234\n2;5\n", "line 2 .*`decimal`", {"decimal": ","}, [1234, 5]),
        (
            "day,y\n0,1\n7,2\n14,3\n17,4\n",
            "line 5 .*`frequency`",
            {"frequency": "rows"},
            [1, 2, 3, 4],
        ),
        (
            "day,y\n2024*01,1\n2024*02,2\n",
            "line 2 .*`date_format`",
            {"date_format": "%Y*%m"},
            [1, 2],
        ),
        ("year,month,y\n1,5,1\n1,6,2\n", "could be the time", {"time": "month"}, [1, 2]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    tmp_path, content, message, option, expected
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, values="y")
    assert read(tmp_path, content, values="y", **option).y.flatten().tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("1,2,3\n4,5,6\n", "no header"),
        (CLEAN.encode().replace(b"1200", b"12\xff"), "line 4: not UTF-8"),
        ("date,Größe,price\n2024-01-11,,1\n", "hold no values"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 cut short", "Parquet"),
        (CLEAN.replace("price", "cost"), "no column is named 'price'; the columns are"),
        (CLEAN.replace("1200", "many"), "column 'Größe', line 4 has 'many'"),
        (CLEAN.replace("1200", "1e999"), "line 4 .*finite"),
        (CLEAN.replace("1200", "1,200"), "line 4: more fields"),
        (CLEAN.replace("1.5", ""), "column 'price', line 2 .*input"),
        (CLEAN + "Total,1210,0\n", "line 6 has 'Total'"),
        (CLEAN + ",1210,0\n", "line 6 .*a time in every row"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **OPTIONS)


def test_a_stray_date_is_refused_by_a_limit_that_can_be_raised(tmp_path):
    minutes = "time,y\n" + "".join(f"2024-01-01 00:0{minute},1\n" for minute in range(5))
    with pytest.raises(ValueError, match=r"from 1724.*limit of 50,000,000.*`max_cells`"):
        read(tmp_path, minutes + "1724-01-01 00:00,1\n")
    with pytest.raises(ValueError, match="max_cells"):
        read(tmp_path, minutes, max_cells=4)
    assert torch.equal(read(tmp_path, minutes, max_cells=5).y, torch.ones(1, 5, 1))


@pytest.mark.parametrize("header", ["UNIQUE_ID,DS,Y", "Unique Id, ds ,y", "uniqueID,Ds,y"])
def test_the_long_layout_however_it_is_typed(header, tmp_path):
    rows = "a,2024-01-01,1\na,2024-01-02,2\nb,2024-01-01,3\nb,2024-01-02,4\n"
    (path := tmp_path / "rows.csv").write_text(f"{header}\n{rows}")
    for source in (path, pd.read_csv(path)):
        table = tb.read_table(source)
        assert table.series == ["a", "b"] and table.y.flatten().tolist() == [1, 2, 3, 4]
