"""A table of features by subject, joined to the rows only as they are read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.encode.encoder import BATCH_VALUES, Encoder
from tdg.encode.keys import Lookup, Positions
from tdg.encode.plink_keys import FAMILY, keyed_with_families
from tdg.errors import Note, count, listing
from tdg.system import heap, limits
from tdg.table.frames import MatrixPiece, with_every_column
from tdg.table.names import Header, plain_name
from tdg.table.numbers import PLAIN_TYPES
from tdg.table.source import Piece, ReadsMatrices, Source, SubjectTable, place_of

_LOOKUP = Lookup("subject_features", "subject")
_TABLE = repr(_LOOKUP.setting)
_LEAST_ROWS = 1024  # in a batch of the subjects' table, whose cost is in the columns


@heap.uncollected()
def join(
    rows: Source,
    table: Source,
    subject: str,
    *,
    every_row: bool = False,
    recode: Mapping[str, Mapping[str, str]] | None = None,
) -> Source:
    """`rows` with the columns of `table`, which has one row for each value of `subject`.

    A row whose subject is not in the table is left out, or is an error if `every_row` is needed.
    """
    key = Header(rows.schema.names).find(subject, "the subject")
    renames = next((v for k, v in (recode or {}).items() if k in (subject, key)), {})
    theirs = Header(table.schema.names, _TABLE).find(subject, "the subject")
    if FAMILY in table.descriptive and theirs != FAMILY:
        rows, table = keyed_with_families(rows, key, table, theirs)
    keys, notes = _LOOKUP.keys(table, theirs, renames)
    own = set(rows.schema.names)
    added = [field for field in table.schema if field.name not in own and field.name != keys.name]
    shared = own - table.descriptive
    if both := [name for name in table.schema.names if name in shared and name != keys.name]:
        text = f"The data and {_TABLE} both have {count(len(both), 'column')}, {listing(both)}"
        notes.append(Note(f"{text}. The data's own values are used.", True))
    found, mismatches = _LOOKUP.match(rows, key, keys, every_row=every_row)
    columns = tuple(field.name for field in added)
    schema = pa.schema([*rows.schema, *added])
    kinds = zip(schema.names, schema.types, strict=True)
    irregular = frozenset(name for name, kind in kinds if kind.id not in PLAIN_TYPES)
    pieces = tuple(
        JoinedPiece(piece, table.pieces, frozenset(columns), key, positions, irregular)
        for piece, positions in zip(rows.pieces, found, strict=True)
    )
    said = [replace(note, text=f"In {_TABLE}: {note.text}") for note in table.notes]
    return Source(
        schema,
        tuple(piece for piece in pieces if piece.rows),
        (*rows.notes, *said, *notes, *mismatches),
        SubjectTable(key, keys, table.pieces, columns),
        rows.variants.updated(table.variants.among(columns)),
        rows.descriptive | (table.descriptive - own),
    )


def lacked_features(encoder: Encoder, names: Sequence[str]) -> list[str]:
    """The model's features that are not among a table's columns, however those are spelled."""
    present = set(map(plain_name, names))
    return [name for name in encoder.features if plain_name(name) not in present]


@dataclass(frozen=True)
class JoinedPiece:
    """The rows of `piece` whose subject has a row in `table`: that at `positions`, else negative.

    Reading holds those subjects' values of the columns asked for, and one batch of joined rows.
    The `irregular` columns hold something other than plain numbers.
    """

    piece: Piece
    table: tuple[Piece, ...]
    columns: frozenset[str]
    key: str
    positions: Positions
    irregular: frozenset[str] = frozenset()

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(self.positions >= 0))

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        theirs = [name for name in dict.fromkeys(columns) if name in self.columns]
        ours = [name for name in dict.fromkeys(columns) if name not in self.columns] or [self.key]
        needed = np.unique(self.positions[self.positions >= 0])
        subjects, start = _rows_at(self.table, theirs, needed) if theirs else None, 0
        for batch in with_every_column(self.piece).read(ours, batch_rows):
            positions = self.positions[start : start + batch.num_rows]
            start += batch.num_rows
            if positions.min(initial=0) < 0:
                batch, positions = batch.filter(positions >= 0), positions[positions >= 0]
            if subjects is not None:
                taken = subjects.take(np.searchsorted(needed, positions))
                batch = pa.record_batch([*batch.columns, *taken.columns], names=[*ours, *theirs])
            yield batch.select(list(columns))

    def matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array] | None:
        """If all are plain numbers, and the subjects' come last. Each subject is read once."""
        ours = [name for name in columns if name not in self.columns]
        theirs = list(columns[len(ours) :])
        if (
            not theirs
            or not self.columns.issuperset(theirs)
            or self.irregular.intersection(columns)
        ):
            return None
        return self._joined_matrices(ours, theirs, batch_rows)

    def _joined_matrices(self, ours: list[str], theirs: list[str], rows: int) -> Iterator[Array]:
        positions = self.positions[self.positions >= 0]
        needed, index = np.unique(positions, return_inverse=True)
        subjects, start = _matrix_at(self.table, theirs, needed), 0
        for batch in self.read(ours or [self.key], rows):
            x, start = subjects[index[start : start + batch.num_rows]], start + batch.num_rows
            yield np.hstack([_as_matrix(batch), x]) if ours else x

    def describe(self, row: int, column: str = "") -> str:
        row = int(np.flatnonzero(self.positions >= 0)[row])
        if column in self.columns:
            return place_of(self.table, int(self.positions[row]), column)
        return self.piece.describe(row, column)


def _rows_at(pieces: Sequence[Piece], columns: list[str], positions: Positions) -> pa.Table:
    """The rows at these sorted `positions`, as one batch."""
    remedy = "Choose fewer features, or give the data as a folder of smaller files."
    limits.check_memory(2 * len(positions) * len(columns), "The subjects' features", remedy)
    parts, start, step = [], 0, max(BATCH_VALUES // len(columns), _LEAST_ROWS)
    for piece in pieces:
        first, last = np.searchsorted(positions, [start, start + piece.rows])
        wanted, start = positions[first:last] - start, start + piece.rows
        for batch in with_every_column(piece).read(columns, step) if len(wanted) else ():
            here = wanted[(wanted >= 0) & (wanted < batch.num_rows)]
            wanted = wanted - batch.num_rows
            parts.append(batch if len(here) == batch.num_rows else batch.take(here))
    return pa.concat_batches(parts)


def _matrix_at(pieces: Sequence[Piece], columns: list[str], positions: Positions) -> Array:
    """The same rows of plain numbers as one matrix, with NaN where a value is missing."""
    remedy = "Choose fewer features, or give the data as a folder of smaller files."
    limits.check_memory(4 * len(positions) * len(columns), "The subjects' features", remedy)
    parts, start, step = [], 0, max(BATCH_VALUES // len(columns), _LEAST_ROWS)
    for piece in pieces:
        first, last = np.searchsorted(positions, [start, start + piece.rows])
        wanted, start = positions[first:last] - start, start + piece.rows
        for block in _blocks(piece, columns, step) if len(wanted) else ():
            parts.append(block[wanted[(wanted >= 0) & (wanted < len(block))]])
            wanted = wanted - len(block)
    return np.ascontiguousarray(np.vstack(parts))


def _blocks(piece: Piece, columns: list[str], rows: int) -> Iterator[Array]:
    if isinstance(piece, MatrixPiece) and (whole := piece.take(columns)) is not None:
        return iter([whole])
    found = piece.matrices(columns, rows) if isinstance(piece, ReadsMatrices) else None
    return found or map(_as_matrix, with_every_column(piece).read(columns, rows))


def _as_matrix(batch: pa.RecordBatch) -> Array:
    if not batch.num_rows:
        return np.empty((0, batch.num_columns), np.int8)
    has_gaps = any(column.null_count for column in batch.columns)
    return np.asarray(batch.to_tensor(null_to_nan=has_gaps).to_numpy())
