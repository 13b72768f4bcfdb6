import datetime as dt
import io
import zipfile

import openpyxl
import pytest
import xlsxwriter

from tdg.errors import InputError

ROWS = [["site", "x"], ["a", 1.234], ["b", 2]]
VALUES = {"site": ["a", "b"], "x": [1.234, 2.0]}


def workbook(rows, edit=None, **others):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for title, more in others.items():
        sheet = book.create_sheet(title)
        for row in more:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def patched(data, old, new, part="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(io.BytesIO(data)) as source:
        assert old in source.read(part)
        with zipfile.ZipFile(saved := io.BytesIO(), "w") as target:
            for name in source.namelist():
                target.writestr(name, source.read(name).replace(old, new))
    return saved.getvalue()


@pytest.fixture
def read(read):
    return lambda data, **options: read(data, "data.xlsx", **options)


def test_cells_keep_their_values(read):
    day, moment = dt.date(2024, 1, 2), dt.datetime(2024, 1, 2, 3, 4, 5)
    rows = [["g", "ok", "day", "at", "text", "x"], [1.5, True, day, moment, "1,5", 1.234]]
    rows.append(["01", False, None, moment, "NA", 1e20])
    assert read(workbook(rows), groups=["g"]).columns == {
        "g": ["1.5", "01"],
        "ok": [True, False],
        "day": [day, None],
        "at": [moment, moment],
        "text": [1.5, None],
        "x": [1.234, 1e20],
    }


def test_a_table_below_a_title_knows_its_rows(read, small_blocks):
    rows = [["Trial"], [], [None, " site", "x"], *([None, "a", n] for n in range(30))]
    found = read(workbook([*rows, [], [None, "b"]]))
    assert found.columns == {"site": ["a"] * 30 + ["b"], "x": [*range(30), None]}
    assert found.places[-1].startswith("row 35 of sheet 'Sheet' of ")


def test_settings_decide(read):
    assert read(workbook(ROWS[1:]), column_names=["site", "x"]).columns == VALUES
    assert read(workbook([["p", "q"], *ROWS]), header_row=2, decimal=",").columns == VALUES
    assert read(workbook(ROWS), missing=[1.234]).columns["x"] == [None, 2]


def test_a_header_alone_is_a_table_with_no_rows(read):
    assert read(workbook(ROWS[:1])).columns == {"site": [], "x": []}


def test_a_format_with_leading_zeros_makes_a_code(read):
    def pad(book):
        book.active["B2"].number_format = "000"

    assert read(workbook([["g", "x"], ["a", 7]], pad)).columns["x"] == ["007"]


def test_the_one_visible_table_is_chosen(read):
    def hide(book):
        book["Old"].sheet_state = "hidden"

    found = read(workbook([["Read me"]], hide, Empty=[], Old=ROWS[:2], Data=ROWS))
    assert found.columns == VALUES
    assert "left out 'Sheet', 'Old'" in found.notes


def test_several_tables_need_a_sheet(read):
    data = workbook(ROWS[:2], Data=ROWS)
    for options in ({}, {"sheet": "Nope"}):
        with pytest.raises(InputError, match="'Sheet', 'Data'") as error:
            read(data, **options)
        assert "'sheet'" in str(error.value)
    assert read(data, sheet="data").columns == VALUES


def test_error_cells_are_missing_and_reported(read):
    found = read(workbook([*ROWS, ["c", "#DIV/0!"]]))
    assert found.columns["x"] == [1.234, 2, None]
    assert "1 error cell as missing (first: #DIV/0! in B4)" in found.notes


def test_a_formula_needs_its_saved_value(read):
    def format_a_blank(book):
        book.active["C2"].number_format = "0.0"

    data = workbook([*ROWS, ["c", "=1+2"]], format_a_blank)
    with pytest.raises(InputError, match=r"formula in cell B4 .* no saved value"):
        read(data)
    assert read(patched(data, b"</f>", b"</f><v>3</v>")).columns["x"][-1] == 3
    assert read(patched(data, b'r="B4"', b'r="B4" t="str"')).columns["x"][-1] is None


def test_a_wrong_stated_range_loses_nothing(read):
    assert read(patched(workbook(ROWS), b"A1:B3", b"A1:A1")).columns == VALUES


def test_a_value_beside_the_table_is_refused(read):
    with pytest.raises(InputError, match="Column D has no name, but row 4 "):
        read(workbook([*ROWS, ["c", 3, None, "check"]]))


def test_damage_is_named(read):
    data = workbook(ROWS)
    for broken in (data[:-100], data[200:], patched(data, b"</sheetData>", b"<")):
        with pytest.raises(InputError, match="truncated, damaged or not an xlsx"):
            read(broken)
    with pytest.raises(InputError, match="is empty"):
        read(workbook([]))


def test_a_merged_range_has_its_value_in_each_row(read, small_blocks):
    def merge(book):
        for cells in ("A1:C1", "A2:A3", "A4:A6", "A7:A8", "B5:B7"):
            book.active.merge_cells(cells)

    head = [["Trial"], ["site", "year", "x"], [None, None, "kg"]]
    rows = [["a", 1, 1], [None, 2, 2], [None, None, 3], ["b", None, 4], [None, 3, 5]]
    found = read(workbook(head + rows, merge), groups=["site"])
    assert found.columns == {"site": [*"aaabb"], "year": [1, 2, 2, 2, 3], "x": [1, 2, 3, 4, 5]}
    assert "3 merged ranges (first: A4:A6)" in found.notes


def test_the_zero_of_an_uncomputed_formula_is_no_data(read):
    def written(*results):
        with xlsxwriter.Workbook(saved := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["site", "x"])
            for row, result in enumerate(results, 1):
                sheet.write(row, 0, "a")
                sheet.write_formula(row, 1, "=ROW()-2", None, *result)
        return saved.getvalue()

    with pytest.raises(InputError, match=r"cell B2 .* never computed"):
        read(written([], []))
    assert read(written([0], [1])).columns["x"] == [0, 1]
    computed = patched(written([0]), b' fullCalcOnLoad="1"', b"", "xl/workbook.xml")
    assert read(computed).columns["x"] == [0]


def test_strict_ooxml_reads_like_the_usual_kind(read):
    data = workbook(ROWS)
    for part, name in ((b"spreadsheetml", "xl/workbook.xml"), (b"officeDocument", "_rels/.rels")):
        usual = b"http://schemas.openxmlformats.org/%s/2006/" % part
        data = patched(data, usual, b"http://purl.oclc.org/ooxml/%s/" % part, name)
    assert read(data).columns == VALUES


def test_escaped_line_ends_leave_the_labels(read):
    rows = [["site_x000D_", "x"], ["a_x000D_", 1], ["b_x000D_\nc", 2], ["p_x1234_", 3]]
    assert read(workbook(rows)).columns["site"] == ["a", "b\nc", "p_x1234_"]


def test_filters_names_and_print_settings_change_nothing(read):
    with xlsxwriter.Workbook(saved := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(ROWS):
            sheet.write_row(number, 0, row)
        sheet.autofilter("A1:B3")
        sheet.filter_column("A", "x != c")
        sheet.repeat_rows(0)
        sheet.print_area("A1:B3")
        book.define_name("Sheet1!doses", "=Sheet1!$B$2:$B$3")
    assert read(saved.getvalue()).columns == VALUES
