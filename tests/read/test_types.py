"""The values and types of converted columns."""

import datetime as dt

import pytest

from tdg.encode.census import take_census
from tdg.errors import InputError
from tdg.read.write import write_table
from tdg.settings import Columns


def column(cells):
    return "g;x\n" + "".join(f"a;{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["+1", "−2", "NA"], [1, -2, None]),
        (["1e3", ".5", "2.", "1.234e2", "-inf"], [1000.0, 0.5, 2.0, 123.4, -float("inf")]),
        (["1,5E-03", "1,234"], [0.0015, 1.234]),
        (["1,234.5", "2,000", "12,34,567.5"], [1234.5, 2000.0, 1234567.5]),
        (["1.234,5", "2.000"], [1234.5, 2000.0]),
        (["1,234,567", "2,000"], [1234567, 2000]),
        (["1.234.567", "2.000"], [1234567, 2000]),
        (["1\u202f234,5", "2 000"], [1234.5, 2000.0]),
        (["1'234.5", "7"], [1234.5, 7.0]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["TRUE", "false", ""], [True, False, None]),
        (["2024-02-29", "NA"], [dt.date(2024, 2, 29), None]),
        (
            ["2024-01-02T03:04", "2024-01-03"],
            [dt.datetime(2024, 1, 2, 3, 4), dt.datetime(2024, 1, 3)],
        ),
        (["2024-01-02 03:00:00+01:00"], [dt.datetime(2024, 1, 2, 2, tzinfo=dt.UTC)]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["mild", "None", "-", "?", "NA"], ["mild", "None", "-", None, None]),
        (["1,5", "oops, no", "1.000,5", "-"], ["1.5", "oops, no", "1000.5", None]),
        (["", "NA"], [None, None]),
    ],
)
def test_values(read, cells, values):
    found = read(column(cells), groups=["g"]).columns["x"]
    assert found == values
    assert list(map(type, found)) == list(map(type, values))


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (["007", "12"], "leading zeros"),
        (["12345678901234567890", "1"], "lose no digits"),
        (["9007199254740993", "0.5"], "lose no digits"),
        (["01/02/2024", "3.4.2024", "14 Mar 2024", "March 14, 2024"], "YYYY-MM-DD"),
        (["$1,200", "5%"], "currency"),
        (["1.5", "(2.5)"], "line 3 of"),
        (["2023-02-30", "2023-02-28"], "valid date"),
        (["\x01b", "1"], "line 2 of"),
        (["1,5", "red", "green"], ""),
    ],
)
def test_what_stays_text(read, cells, said):
    found = read(column(cells))
    assert found.columns["x"] == cells
    assert said in found.notes


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_three_digits_after_a_mark_need_evidence(read, cell, point, comma):
    with pytest.raises(InputError, match=f"'{cell}' .*line 3 .*Set 'decimal'"):
        read(column(["5", cell]))
    assert read(column([cell]), decimal=".").columns["x"] == [point]
    assert read(column([cell]), decimal=",").columns["x"] == [comma]
    assert read(f"x;y\n{cell};0.5\n").columns["x"] == [point]
    assert read(f"x;y\n{cell};0,5\n").columns["x"] == [comma]


def test_a_point_between_commas_is_a_decimal_mark(read):
    assert read("g,x\na,1.234\n").columns["x"] == [1.234]


def test_mixed_decimal_marks_are_refused(read):
    with pytest.raises(InputError, match=r"'1\.5' in line 2 and '2,5' in line 3 .*'decimal'"):
        read(column(["1.5", "2,5"]))


def test_labels_stay_as_written(read):
    cells = ["01", "1", "1.0", "NA", "None", "", "-9", "TRUE"]
    text = " G ,code_1,n\n" + "".join(f"{cell} , {cell},1\n" for cell in cells)
    found = read(text, groups=["g"], labels=["CODE_*"], missing=["-9"]).columns
    assert found["G"] == ["01", "1", "1.0", "NA", "None", None, None, "TRUE"]
    assert found["code_1"] == ["01", "1", "1.0", None, "None", None, None, "TRUE"]


@pytest.mark.parametrize(
    ("first", "last", "values"),
    [
        ("1", "2,5", (1.0, 2.5)),
        ("1", "02", ("1", "02")),
        ("1.000", "2,5", (1000.0, 2.5)),
        ("", "TRUE", (None, True)),
        ("1,5", "oops", ("1.5", "oops")),
    ],
)
def test_the_last_row_counts_for_the_type(read, small_blocks, first, last, values):
    found = read(column([first] * 150 + [last])).columns["x"]
    assert (found[0], found[-1]) == values


def test_the_census_names_a_stray_word_with_its_line(read):
    text = "Trial\n\ng;y;x\n" + "a;1;1,5\n\n" * 20 + "a;2;oops\n"
    with pytest.raises(InputError, match=r"'x' .* line 44 of \S*data.csv has 'oops'"):
        take_census(read(text, groups=["g"]).source, Columns(groups=("g",), response="y"))


def test_rows_pass_through_unharmed(read, tmp_path):
    text = '"id","zip","x"\n"12345678901234567890","01234",0.30000000000000004\n'
    table = read(text).table
    write_table(str(tmp_path / "out.csv"), table.schema, table.to_batches())
    assert (tmp_path / "out.csv").read_text() == text
