"""Writing a stream of batches to a file that appears whole or not at all."""

import gzip
import posixpath
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from os import fsync
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv, fs

from tdg.errors import InputError, listing
from tdg.read.paths import suffix
from tdg.system import files, folders

ROW_GROUP_BYTES = 64 << 20
# The least for each column of a row group: the footer, held in memory, lists every such chunk.
CHUNK_BYTES = 6 << 10
_BUFFER = 1 << 20  # a wide file is written in pieces of a few kilobytes
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = r"^([\t\r\n]|\s*[-=+@＝＋－＠])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def write_table(uri: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """Write Parquet, CSV or TSV as the suffix says; the last two may end in `.gz`."""
    is_gzip = uri.lower().endswith(".gz")
    if suffix(uri) == ".parquet" and not is_gzip:
        with whole_file(uri) as file:
            _write_parquet(file, schema, batches)
        return
    if suffix(uri) not in _DELIMITERS:
        raise InputError(
            f"Cannot write {uri}. End the name in .parquet, .csv, .tsv, .csv.gz or .tsv.gz."
        )
    if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
        raise InputError(
            f"{uri} cannot hold the lists or records in {listing(nested)}. Write .parquet instead."
        )
    with whole_file(uri) as file:
        if is_gzip:
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
                _write_text(packed, schema, batches, _DELIMITERS[suffix(uri)])
        else:
            _write_text(file, schema, batches, _DELIMITERS[suffix(uri)])


@contextmanager
def whole_file(uri: str) -> Iterator[BinaryIO]:
    """A local file that becomes `uri` on success. An upload would be committed on failure too."""
    filesystem, path = files.locate(uri)
    is_remote = files.is_remote(uri)
    folder = Path(tempfile.gettempdir() if is_remote else posixpath.dirname(path))
    folder.mkdir(parents=True, exist_ok=True)
    partial = folders.partial_in(folder)
    try:
        with files.writing(str(folder) if is_remote else uri), partial.open("wb", _BUFFER) as file:
            yield file
            file.flush()
            fsync(file.fileno())
        if is_remote:
            fs.copy_files(str(partial), path, destination_filesystem=filesystem)
        else:
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _write_parquet(file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    # Trying a dictionary on measurements doubles the time, and seldom saves space.
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(
        file, schema, use_dictionary=repeating, write_page_checksum=True
    ) as writer:
        for group in _row_groups(batches, max(ROW_GROUP_BYTES, CHUNK_BYTES * len(schema))):
            table = pa.Table.from_batches(group)
            writer.write_table(table if table.schema == schema else table.cast(schema))
            del table
            group.clear()  # before the next group is gathered


def _row_groups(batches: Iterable[pa.RecordBatch], most: int) -> Iterator[list[pa.RecordBatch]]:
    group, size = [], 0
    for batch in batches:
        group.append(batch)
        size += batch.nbytes
        if size >= most:
            yield group
            group, size = [], 0
    if group:
        yield group


def _write_text(
    file: Any, schema: pa.Schema, batches: Iterable[pa.RecordBatch], delimiter: str
) -> None:
    names = _defused(pa.array(schema.names, pa.string())).to_pylist()

    def write(batch: pa.RecordBatch, header: bool) -> None:
        safe = pa.table([_defused(column) for column in batch.columns], names=names)
        csv.write_csv(safe, file, csv.WriteOptions(include_header=header, delimiter=delimiter))

    write(schema.empty_table(), header=True)
    for batch in batches:
        write(batch, header=False)


def _defused(column: pa.Array) -> pa.Array:
    """Text with an apostrophe before whatever a spreadsheet would take for a formula."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _defused(column.cast(kind.value_type))
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return column
    try:
        text = column.cast(pa.string())
    except pa.ArrowInvalid:
        raise InputError("A text file cannot hold binary values. Write .parquet instead.") from None
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
