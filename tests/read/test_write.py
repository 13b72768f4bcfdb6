import csv

import pyarrow as pa
import pytest

from tdg.errors import InputError
from tdg.read.write import write_table

TABLE = pa.table({"g": ["a,\tb", "é"], "x": [0.1, None]})
NAMES = ["out.parquet", "out.csv", "out.tsv", "out.csv.gz"]


@pytest.mark.parametrize("rows", [0, 2])
@pytest.mark.parametrize("name", NAMES)
def test_what_is_written_reads_back(read, tmp_path, name, rows):
    write_table(str(tmp_path / name), TABLE.schema, TABLE[:rows].to_batches())
    assert read(tmp_path / name).columns == TABLE[:rows].to_pydict()


def test_text_cannot_become_a_formula(tmp_path):
    risky, safe = ["=1+1", "+a", "-a", "@a", " =a", "\ta"], ["-1.5", "a=b"]
    table = pa.table({"=name": pa.array(risky + safe).dictionary_encode()})
    write_table(str(tmp_path / "out.csv"), table.schema, table.to_batches())
    written = [row[0] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())]
    assert written == [f"'{text}" for text in ["=name", *risky]] + safe


@pytest.mark.parametrize("name", NAMES)
def test_a_failure_leaves_the_old_file(tmp_path, name):
    def failing():
        yield from TABLE.to_batches()
        raise KeyboardInterrupt

    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(str(tmp_path / name), TABLE.schema, failing())
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_what_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match="End the name in"):
        write_table(str(tmp_path / "out.xlsx"), TABLE.schema, [])
    with pytest.raises(InputError, match="lists or records in 'x'"):
        write_table(str(tmp_path / "out.csv"), pa.schema({"x": pa.list_(pa.int8())}), [])
