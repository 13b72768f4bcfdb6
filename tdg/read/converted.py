"""A file's rows in a scratch Parquet file, whose pieces still name places in the original."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from tdg.errors import Note
from tdg.read.grids.grid import Origin
from tdg.read.parquet.pieces import ParquetPiece, footer, runs
from tdg.read.paths import File, find
from tdg.read.write import write_table
from tdg.system import files
from tdg.table.source import Source

LINE = pa.field(" line", pa.int64())  # no column of the user's has this name: theirs are trimmed


@dataclass(frozen=True)
class ConvertedPiece(ParquetPiece):
    """A piece of the converted file that says where its rows are in the original."""

    origin: Origin

    def describe(self, row: int, column: str = "") -> str:
        metadata = footer(self.file).metadata
        for group in self.row_groups:
            if row < metadata.row_group(group).num_rows:
                break
            row -= metadata.row_group(group).num_rows
        return self.origin.at(_lines(self.file, group)[row].as_py())


def converted(
    schema: pa.Schema,
    batches: Iterable[pa.RecordBatch],
    origin: Origin,
    notes: Sequence[Note],
    folder: str,
) -> Source:
    """The `batches` have the columns of `schema`, and then each row's `LINE` in the `origin`."""
    uri = files.join(folder, f"{uuid.uuid4().hex}.parquet")
    write_table(uri, schema.append(LINE), batches)
    [file], _ = find(uri)
    pieces = (ConvertedPiece(file, *span, {}, {}, origin) for span in runs(footer(file).metadata))
    return Source(schema, tuple(pieces), tuple(notes))


@lru_cache(maxsize=1)
def _lines(file: File, row_group: int) -> pa.ChunkedArray:
    with file.open() as stream:
        reader = pq.ParquetFile(stream, metadata=footer(file).metadata)
        return reader.read_row_group(row_group, [LINE.name], use_threads=False)[0]
