"""Tables as people lay them out: extra headers, stray quotes, written dates, other suffixes."""

import datetime as dt
import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdg.errors import InputError

NAMES = "site,dose,yield,note\n"
BODY = "".join(f"s{n % 3},{n},{n}.5,ok\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (NAMES + ",kg/ha,t/ha,\n" + BODY, "line 2 of"),
        (NAMES + ",-,-,\n" + BODY, "as a second header"),
        (NAMES + ",,%,\n" + BODY, "as a second header"),
        (NAMES + 'Where?,"How\nmuch?",Harvest?,Else?\nQ1,Q2,Q3,Q4\n' + BODY, "line 4 of"),
        (NAMES + BODY.replace("s0,6", NAMES + "s0,6"), "1 repeated header (first: line 8 of"),
        (NAMES + BODY.replace("s0,6", "\ufeff" + NAMES.upper() + "s0,6"), "1 repeated header"),
        (f"{NAMES},kg,t,\n" + BODY.replace("s0,6", f"{NAMES},kg,t,\ns0,6"), "2 repeated headers"),
    ],
    ids=range(7),
)
def test_further_headers_are_left_out(read, small_blocks, text, said):
    found = read(text, groups=["site"])
    assert said in found.notes
    assert found.columns == read(NAMES + BODY).columns


@pytest.mark.parametrize("first", ["s0,n.d.,n.d.,ok", "new,oops,,fine", "new,1,oops,fine"])
def test_a_first_row_of_bad_data_is_no_header(read, first):
    assert read(f"{NAMES}{first}\n{BODY}", groups=["site"]).source.rows == 13


def test_tables_joined_in_another_column_order_are_refused(read):
    with pytest.raises(InputError, match=r"line 14 of .* another order"):
        read(NAMES + BODY + "site,yield,dose,note\ns1,1.5,1,ok\n")


@pytest.mark.parametrize("marks", [('"', '"'), ('"big', '5 inch"')])
@pytest.mark.parametrize("last", ["", ",1"])
def test_stray_quotes_swallow_no_rows(read, small_blocks, marks, last):
    notes = ["ok", marks[0], *["ok"] * 8, marks[1], "ok"]
    rows = "".join(f"s,{n},{note}{last}\n" for n, note in enumerate(notes))
    found = read(f"site,dose,note{last and ',n'}\n{rows}")
    assert (found.columns["dose"], found.columns["note"]) == (list(range(12)), notes)
    assert "A quote in line 3 of" in found.notes
    assert found.places[-1].startswith("line 13 ")


def test_a_remark_of_several_lines_stays_one_field(read):
    found = read('site,dose,note\na,1,"wet,\nthen dry, hot, windy"\nb,2,ok\n')
    assert (found.source.rows, found.notes) == (2, "")


def test_multiple_choices_are_not_decimals(read):
    found = read('x,pests\n0.5,1\n1.5,"1,2"\n2.5,"2,3"\n')
    assert found.columns["pests"] == ["1", "1,2", "2,3"]
    assert "'categorical'" in found.notes
    assert read("x;pests\n0,5;1\n1,5;1,2\n2,5;1,2,3\n").columns["pests"] == ["1", "1,2", "1,2,3"]
    assert "digits always rise" in read("x;pests\n" + "0,5;1\n1,5;1,2\n" * 20).notes
    assert "other columns have decimal points" in read('x,z\n0.5,"12,75"\n').notes


DAY, MOMENT = dt.date(2019, 4, 7), dt.datetime(2019, 4, 7, 21, 5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, DAY) for text in ("2019/04/07", "2019.4.7", "7 Apr 2019", "07-APR-2019")),
        *((text, DAY) for text in ("April 7th, 2019", "Sun, 7 April 2019", "07APR2019")),
        ("2019年4月7日", DAY),
        *((text, MOMENT) for text in ("2019/04/07 21:05", "Apr 7, 2019 9:05 PM")),
        *((text, MOMENT) for text in ("07APR2019:21:05:00", "2019-04-07 21:05:00.000000000")),
        ("2019-04-07 12:05 am", dt.datetime(2019, 4, 7, 0, 5)),
        ("2019-04-07 21:05:00 UTC", MOMENT.replace(tzinfo=dt.UTC)),
        ("7 Apr 2019 18:35 -0230", MOMENT.replace(tzinfo=dt.UTC)),
        *((text, text) for text in ("07/04/2019", "7-Apr-19", "31 Apr 2019", "2019/13/01")),
    ],
)
def test_dates_are_read_where_they_leave_no_doubt(read, text, value):
    assert read(f"g;x\na;{text}\nb;NA\n", groups=["g"]).columns["x"] == [value, None]


def test_spreadsheet_errors_in_text_are_missing(read):
    found = read("g,x,soil\na,1.5,clay\n#REF!,#DIV/0!,#VALUE!\n", groups=["g"])
    assert found.columns == {"g": ["a", None], "x": [1.5, None], "soil": ["clay", None]}
    assert "3 spreadsheet errors in 'g', 'x', 'soil' as missing" in found.notes


@pytest.mark.parametrize("name", ["geno.raw", "geno.raw.gz", "export.xls", "export.xlsx"])
def test_text_is_known_by_its_content(read, name):
    pack = gzip.compress if name.endswith(".gz") else bytes
    assert read(pack(b"site dose\na 1\n"), name).columns == {"site": ["a"], "dose": [1]}


@pytest.mark.parametrize("content", [b'[{"a": 1}]', b"<html>", b"$FL2\0\0\2"])
def test_other_content_is_refused(read, content):
    with pytest.raises(InputError, match="not a supported format"):
        read(content, "data.other")


def test_periods_and_intervals_are_their_labels(read, tmp_path):
    months = pd.PeriodIndex(["2020-02", None], freq="M")
    frame = pd.DataFrame({"month": months, "band": pd.interval_range(0, 5, 2, closed="left")})
    frame.to_parquet(tmp_path / "a.parquet")
    expected = {"month": ["2020-02", None], "band": ["[0, 2.5)", "[2.5, 5)"]}
    assert read(tmp_path / "a.parquet").columns == expected


@pytest.mark.parametrize(
    ("missing", "emptied"),
    [
        ([-99.9, -9, "1900-01-01"], {"x", "n", "soil", "day"}),
        ({"X": -99.9, "s*": [-9], "absent": 1}, {"x", "soil"}),
        (["n=-9"], {"n"}),
    ],
)
@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
def test_missing_holds_in_every_format_and_by_column(read, tmp_path, name, missing, emptied):
    days = pd.to_datetime(["2020-01-01", "1900-01-01"]).date
    frame = pd.DataFrame({"x": [1.5, -99.9], "n": [1, -9], "soil": ["clay", "-9"], "day": days})
    if name == "a.parquet":
        frame.astype({"x": np.float32, "soil": "category"}).to_parquet(tmp_path / name)
    else:
        (frame.to_csv if name == "a.csv" else frame.to_excel)(tmp_path / name, index=False)
    table = read(tmp_path / name, missing=missing).table
    assert {name for name in table.column_names if table[name].null_count == 1} == emptied


def test_missing_holds_inside_lists(read, tmp_path):
    lists = [[1, -9], None, [-9, 4]]
    table = pa.table(
        {"a": lists, "b": pa.array([[1, -9], [2, 3], [-9, 4]], pa.list_(pa.int8(), 2))}
    )
    pq.write_table(table, tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet", missing=[-9]).columns == {
        "a": [[1, None], None, [None, 4]],
        "b": [[1, None], [2, 3], [None, 4]],
    }
