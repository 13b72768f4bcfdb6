"""Parquet files as pieces that stream the columns asked for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial

import pyarrow as pa
import pyarrow.parquet as pq

from tdg.algebra.arrays import Array
from tdg.errors import InputError, Note, listing
from tdg.read.parquet.schemas import Types, refuse_duplicates, unify
from tdg.read.parquet.slabs import SLAB, as_matrix, by_slabs, side_by_side
from tdg.read.paths import File, is_storage_failure, partition
from tdg.system import files
from tdg.table.extensions import as_labels, is_pandas_label
from tdg.table.numbers import PLAIN_TYPES
from tdg.table.source import ROW_NAMES, Source

PIECE_BYTES = 256 << 20  # one worker's share: large enough to be worth opening the file for
_LOCAL_BUFFER, _REMOTE_BUFFER = 1 << 16, 1 << 20  # for each column; a store's requests are slow
# Values of a row group that are decoded at a time: few stay in the cache, and many save requests.
_LOCAL_SLAB, _REMOTE_SLAB = 1 << 19, 1 << 22
_LEAST_SLAB = 4  # columns, as thinner slabs are slow to lay side by side
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True)
class Footer:
    """A file's metadata. `leaves` numbers the Parquet columns that store each Arrow column.

    `labels` are the fields of pandas' periods and intervals, whose `types` are text.
    """

    metadata: pq.FileMetaData
    types: Types
    leaves: dict[str, list[int]]
    labels: dict[str, pa.Field]


@dataclass(frozen=True)
class ParquetPiece:
    """A run of row groups that starts at row `start` of its file.

    `constants` are the file's partition values, and `casts` the table's types where the file's
    differ from them.
    """

    file: File
    row_groups: range
    start: int
    rows: int
    constants: Mapping[str, str | None]
    casts: Types

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        if len(columns) <= SLAB:
            return self._batches([self.row_groups], batch_rows, columns)
        # Only a dictionary column ends a batch with its row group, so slabs would fall out of step.
        each = [range(group, group + 1) for group in self.row_groups]
        return by_slabs(partial(self._batches, each, batch_rows), columns)

    def matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array] | None:
        types = footer(self.file).types
        if all(n in types and types[n].id in PLAIN_TYPES and n not in self.casts for n in columns):
            return self._matrices(columns, batch_rows)
        return None

    def _matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array]:
        """Each column of a row group is decoded once and whole."""
        with self._reader(buffered=False) as (reader, known):
            leaves = [known.leaves[name][0] for name in columns]
            for group in self.row_groups:
                if rows := known.metadata.row_group(group).num_rows:
                    yield from side_by_side(
                        self._slabs(reader, group, rows, leaves), rows, batch_rows
                    )

    def _slabs(
        self, reader: pq.ParquetFile, group: int, rows: int, leaves: list[int]
    ) -> Iterator[Array]:
        values = _REMOTE_SLAB if files.is_remote(self.file.uri) else _LOCAL_SLAB
        step = min(max(values // rows, _LEAST_SLAB), SLAB)
        for start in range(0, len(leaves), step):
            table = reader.read_row_group(group, leaves[start : start + step], use_threads=False)
            if table.num_rows != rows:
                raise pa.ArrowInvalid(f"found {table.num_rows:,} of {rows:,} rows")
            yield as_matrix(table)

    @contextmanager
    def _reader(self, *, buffered: bool) -> Iterator[tuple[pq.ParquetFile, Footer]]:
        with self.file.unchanged(), _damage_named(self.file), self.file.open() as stream:
            known, reader = footer(self.file), pq.ParquetReader()
            is_remote = files.is_remote(self.file.uri)
            # Without a buffer, or with pre-buffering, whole column chunks are held in memory.
            reader.open(
                stream,
                metadata=known.metadata,
                buffer_size=(_REMOTE_BUFFER if is_remote else _LOCAL_BUFFER) if buffered else 0,
                pre_buffer=is_remote and not buffered,
                page_checksum_verification=True,
            )
            yield reader, known

    def _batches(
        self, spans: list[range], batch_rows: int, columns: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        stored = [name for name in dict.fromkeys(columns) if name not in self.constants]
        is_local = not files.is_remote(self.file.uri)
        with self._reader(buffered=True) as (reader, known):
            leaves = [leaf for name in stored for leaf in known.leaves[name]]
            rows = 0
            for row_groups in spans:
                for batch in reader.iter_batches(batch_rows, row_groups, leaves, False):
                    if is_local:
                        self.file.check()
                    rows += batch.num_rows
                    yield self._conform(_with_labels(batch, known.labels), columns)
            if rows != self.rows:
                raise pa.ArrowInvalid(f"found {rows:,} of {self.rows:,} rows")

    def describe(self, row: int, column: str = "") -> str:
        return f"row {self.start + row + 1:,} of {self.file.uri}"

    def _conform(self, batch: pa.RecordBatch, columns: Sequence[str]) -> pa.RecordBatch:
        if not self.casts and batch.schema.names == list(columns):
            return batch
        arrays = [self._column(batch, name) for name in columns]
        return pa.record_batch(arrays, names=list(columns)) if arrays else batch

    def _column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self.constants:
            column = pa.repeat(pa.scalar(self.constants[name], pa.string()), batch.num_rows)
        else:
            column = batch.column(name)
        if name not in self.casts:
            return column
        if column.null_count == len(column):
            return pa.nulls(len(column), self.casts[name])
        try:
            return column.cast(self.casts[name])
        except pa.ArrowInvalid as error:
            raise InputError(
                f"The column {name!r} of {self.file.uri} does not fit the type that other files "
                f"give it ({error}). Write the files with the same type."
            ) from None


def open_parquet(root: str, parts: Sequence[File], *, with_index: bool = False) -> Source:
    """The files `parts` under the folder `root`, or the one file `root`, as one table."""
    by_uri = {file.uri: file for file in parts}
    own: dict[str, Types] = {}
    kept = {ROW_NAMES} if with_index else set()
    constants, spans, indexes = {}, {}, set()
    for file in parts:
        with file.unchanged(), _damage_named(file):
            known = footer(file)
        values = partition(root, file.uri)
        constants[file] = {name: text for name, text in values.items() if name not in known.types}
        types = known.types | dict.fromkeys(constants[file], pa.string())
        indexes |= set(filter(_PANDAS_INDEX.fullmatch, types)) - kept
        own[file.uri] = {name: kind for name, kind in types.items() if name not in indexes}
        spans[file] = list(runs(known.metadata))
    types = unify(own, lambda uri, name: _is_empty(footer(by_uri[uri]), name))
    pieces: list[ParquetPiece] = []
    for file in parts:
        casts = {name: kind for name, kind in types.items() if kind != own[file.uri][name]}
        pieces += [ParquetPiece(file, *run, constants[file], casts) for run in spans[file]]
    notes = [Note(f"Left out the unnamed index {listing(sorted(indexes))}.")] if indexes else []
    return Source(pa.schema(types), tuple(pieces), tuple(notes))


@lru_cache(maxsize=8)
def footer(file: File) -> Footer:
    """Parsed once per process: with 50,000 columns that costs more than reading a slab of them."""
    reader = pq.ParquetReader()
    with file.open() as stream:
        reader.open(stream)
    schema = reader.schema_arrow
    names, types = schema.names, schema.types
    refuse_duplicates(names, file.uri)
    leaves: dict[str, list[int]] = {}
    for leaf, path in enumerate(reader.column_paths):
        leaves.setdefault(path[0], []).append(leaf)
    labels = {field.name: field for field in schema if is_pandas_label(field)}
    by_name = dict(zip(names, types, strict=True)) | dict.fromkeys(labels, pa.string())
    return Footer(reader.metadata, by_name, leaves, labels)


def _with_labels(batch: pa.RecordBatch, labels: Mapping[str, pa.Field]) -> pa.RecordBatch:
    for name, field in labels.items():
        if (place := batch.schema.get_field_index(name)) >= 0:
            batch = batch.set_column(place, name, as_labels(batch[name], field))
    return batch


def runs(metadata: pq.FileMetaData) -> Iterator[tuple[range, int, int]]:
    """Row groups, first row and row count of each run of at most `PIECE_BYTES`, or of one group."""
    first = start = rows = size = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        # Genotypes take a few bits in the file, but as long to decode as any other number.
        cost = max(group.total_byte_size, group.num_rows * group.num_columns)
        if rows and size + cost > PIECE_BYTES:
            yield range(first, index), start, rows
            first, start, rows, size = index, start + rows, 0, 0
        rows += group.num_rows
        size += cost
    if rows:
        yield range(first, metadata.num_row_groups), start, rows


def _is_empty(known: Footer, name: str) -> bool:
    """Whether the footer shows that a stored column holds nothing but nulls."""
    groups = map(known.metadata.row_group, range(known.metadata.num_row_groups))
    chunks = (g.column(leaf) for g in groups if g.num_rows for leaf in known.leaves[name])
    return name in known.leaves and all(
        chunk.is_stats_set and chunk.statistics.null_count == chunk.num_values for chunk in chunks
    )


@contextmanager
def _damage_named(file: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeDecodeError, OSError) as error:
        if is_storage_failure(error):
            raise
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"{file.uri} is truncated, damaged or not Parquet ({reason}). Export or copy it again."
        ) from None
