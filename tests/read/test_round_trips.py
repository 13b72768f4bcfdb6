"""Any table, saved in any ordinary way, reads back with its values."""

import csv
import gzip
import io
from unittest.mock import patch

import openpyxl
from hypothesis import given, settings
from hypothesis import strategies as st

from tdg.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)
NAMES = ["g", "n", "x", "ok", "day"]
labels = st.text("aZé東01 ,;|\t\n\"'.", min_size=1, max_size=6).filter(lambda s: s == s.strip())


def tables(floats):
    integers = st.integers(-(10**14), 10**14)
    others = [st.none() | values for values in (integers, floats, st.booleans(), st.dates())]
    return st.lists(st.tuples(labels, *others), min_size=1, max_size=12)


def rows_of(found):
    return list(zip(*found.columns.values(), strict=True))


@seeded
@given(
    rows=tables(st.floats(allow_nan=False)),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    pack=st.sampled_from([bytes, gzip.compress]),
    block=st.sampled_from([1, 100, 10_000]),
)
def test_text(read, rows, delimiter, decimal, encoding, end, quoting, pack, block):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    for row in [NAMES, *rows]:
        writer.writerow(str(v).replace(".", decimal) if isinstance(v, float) else v for v in row)
    data = pack(text.getvalue().replace("\r\n", end).encode(encoding))
    with patch("tdg.read.grids.text.BLOCK_CHARACTERS", block):
        assert rows_of(read(data, groups=["g"], decimal=decimal)) == rows


@settings(seeded, max_examples=25)
@given(tables(st.integers(-(10**9), 10**9).map(lambda n: n / 1000)))
def test_workbooks(read, rows):
    book = openpyxl.Workbook(iso_dates=True)
    for row in [NAMES, *rows]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    assert rows_of(read(saved.getvalue(), "data.xlsx", groups=["g"])) == rows


@settings(seeded, max_examples=100)
@given(st.lists(st.sampled_from([bytes([b]) for b in b'ab01.,,;"\n\n\r -\xe9\0'])).map(b"".join))
def test_any_bytes_give_a_table_or_a_plain_error(read, data):
    try:
        found = read(data)
    except InputError:
        return
    assert found.table.num_rows == found.source.rows
