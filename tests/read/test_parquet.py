import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdg.errors import InputError
from tdg.read.grids import convert
from tdg.read.options import ReadOptions
from tdg.read.parquet.slabs import SLAB
from tdg.read.table import open_table


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, row_group_size=100)
    return path


def test_partitions_are_labels(read, tmp_path):
    for n, level in enumerate(["01", "1", "__HIVE_DEFAULT_PARTITION__", "a%2Fb"]):
        save(tmp_path / f"_site={level}" / "part.parquet", x=[n])
    save(tmp_path / "_temporary" / "part.parquet", x=[9])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "notes.txt").touch()
    found = read(tmp_path)
    assert found.columns == {"x": [0, 1, 2, 3], "_site": ["01", "1", None, "a/b"]}
    assert "'notes.txt'" in found.notes
    assert [b.num_rows for b in found.source.pieces[0].read(["_site"], 10)] == [1]


def test_files_with_other_columns_are_reported(read, tmp_path):
    save(tmp_path / "a.parquet", x=[1], y=[1])
    save(tmp_path / "b.parquet", x=[1], z=[1])
    with pytest.raises(InputError, match=r"b\.parquet lacks 'y' and adds 'z'"):
        read(tmp_path)


def test_types_widen_or_are_reported(read, tmp_path):
    save(tmp_path / "a.parquet", x=[1], g=pa.array(["a"]).dictionary_encode())
    save(tmp_path / "b.parquet", g=pa.nulls(1, pa.float64()), x=[1.5])
    assert read(tmp_path).columns == {"x": [1.0, 1.5], "g": ["a", None]}
    save(tmp_path / "c.parquet", x=["one"], g=["c"])
    with pytest.raises(InputError, match=r"'x' holds string in .*c\.parquet"):
        read(tmp_path)


def test_pieces_keep_order_and_place(read, tmp_path, small_blocks):
    found = read(save(tmp_path / "a.parquet", x=range(500), __index_level_0__=range(500)))
    assert len(found.source.pieces) > 1
    assert found.columns == {"x": list(range(500))}
    assert found.places[-1].startswith("row 500 of ")
    assert "unnamed index" in found.notes


def test_truncation_is_named(read, tmp_path):
    data = save(tmp_path / "a.parquet", x=range(500)).read_bytes()
    for broken in (data[:-20], data[:4], data[:4] + bytes(200) + data[204:]):
        with pytest.raises(InputError, match="truncated, damaged or not Parquet"):
            _ = read(broken, "a.parquet").table


def test_a_parquet_file_that_changes_mid_read(read, tmp_path):
    path = save(tmp_path / "a.parquet", x=range(500))
    batches = read(path).source.pieces[0].read(["x"], 10)
    next(batches)
    save(path, x=range(5))
    with pytest.raises(InputError, match="changed while it was being read"):
        list(batches)


def test_a_text_file_that_changes_mid_read(read, tmp_path, monkeypatch):
    path, classify = tmp_path / "a.csv", convert.classify
    path.write_text("a,b\n1,2\n")

    def rewriting(*arguments):
        path.write_text("a,b\n1,2\n3")
        return classify(*arguments)

    monkeypatch.setattr(convert, "classify", rewriting)
    with pytest.raises(InputError, match="changed while it was being read"):
        read(path)


def test_wrong_paths_are_named(read, tmp_path):
    with pytest.raises(InputError, match="holds no Parquet files"):
        read(tmp_path)
    save(tmp_path / "data.parquet", x=[1])
    with pytest.raises(InputError, match=r"Did you mean 'data\.parquet'"):
        read(tmp_path / "dta.parquet")
    with pytest.raises(InputError, match="not a supported format"):
        read("{}", "data.json")


def test_very_many_columns_come_back_as_whole_rows(tmp_path):
    values = np.random.default_rng(0).integers(0, 100, (SLAB + 5, 250))
    columns = {f"x{j}": column for j, column in enumerate(values)}
    columns["g"] = pa.array(map(str, values[0])).dictionary_encode()
    save(tmp_path / "site=01" / "part.parquet", **columns)
    (piece,) = open_table(str(tmp_path), ReadOptions(), folder=str(tmp_path)).pieces
    names = ["site", *reversed(columns)]
    found = pa.Table.from_batches(piece.read(names, 64))
    assert found.column_names == names
    assert found["site"].to_pylist() == ["01"] * 250
    assert found["g"].to_pylist() == columns["g"].to_pylist()
    np.testing.assert_array_equal([found[f"x{j}"] for j in range(len(values))], values)
