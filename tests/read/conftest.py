from dataclasses import dataclass

import pyarrow as pa
import pytest

from tdg.read.options import ReadOptions
from tdg.read.table import open_table
from tdg.table.source import Source


@dataclass
class Opened:
    source: Source

    @property
    def table(self):
        schema = self.source.schema
        batches = [b for piece in self.source.pieces for b in piece.read(schema.names, 1000)]
        return pa.Table.from_batches(batches, schema)

    @property
    def columns(self):
        return self.table.to_pydict()

    @property
    def notes(self):
        return " ".join(note.text for note in self.source.notes)

    @property
    def places(self):
        return [piece.describe(row) for piece in self.source.pieces for row in range(piece.rows)]


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Opens a path, or a file with the given text or bytes."""
    folder = tmp_path_factory.mktemp("read")

    def read(content, name="data.csv", groups=(), labels=(), **options):
        path = content
        if isinstance(content, str | bytes):
            path = folder / name
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        options, store = ReadOptions(**options), str(folder / "store")
        return Opened(open_table(str(path), options, groups=groups, labels=labels, folder=store))

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a few dozen rows span several blocks, row groups and pieces."""
    monkeypatch.setattr("tdg.read.grids.text.BLOCK_CHARACTERS", 60)
    monkeypatch.setattr("tdg.read.grids.workbook.BLOCK_CELLS", 10)
    monkeypatch.setattr("tdg.read.write.ROW_GROUP_BYTES", 300)
    monkeypatch.setattr("tdg.read.write.CHUNK_BYTES", 0)
    monkeypatch.setattr("tdg.read.parquet.pieces.PIECE_BYTES", 1500)
