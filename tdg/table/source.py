"""What the stages need from a table, wherever it lives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.errors import Note
from tdg.table.labels import Labels
from tdg.table.variants import Variants

ROW_NAMES = "__index_level_0__"  # a table's unnamed index, under the name that pandas stores it by


class Piece(Protocol):
    """Consecutive rows that one worker reads. For files it is a small, picklable reference."""

    @property
    def rows(self) -> int: ...

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        """Arrow record batches of at most `batch_rows` rows, with `columns` in that order."""
        ...

    def describe(self, row: int, column: str = "") -> str:
        """Where a person finds this piece's `row` (from 0), such as "line 12 of a.csv".

        With a `column`, it is the place of that value, which may lie in a second file.
        """
        ...


@runtime_checkable
class ReadsMatrices(Protocol):
    """A piece that can spare wide data the cost of an Arrow array for each column of each batch."""

    def matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array] | None:
        """At most `batch_rows` × columns at a time, with NaN for gaps; None but for numbers."""
        ...


@dataclass(frozen=True)
class SubjectTable:
    """The table that gives a source its last `columns`, by the subject in its column `key`.

    `keys` names the subject in each row of the `pieces`.
    """

    key: str
    keys: Labels
    pieces: tuple[Piece, ...]
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Source:
    """A table: its Arrow schema, its rows in order, and what opening it had to decide.

    The pieces of a joined table yield every column. `subjects` lets a reader skip the repetition,
    and stays true of any subset of the rows. `variants` says which allele each column of doses
    counts. The `descriptive` columns are features only where they are asked for by name.
    `cell_features` are tables that describe levels or cells, and are not joined to the rows.
    """

    schema: pa.Schema
    pieces: tuple[Piece, ...]
    notes: tuple[Note, ...] = ()
    subjects: SubjectTable | None = None
    variants: Variants = field(default_factory=Variants)
    descriptive: frozenset[str] = frozenset()
    cell_features: tuple["Source", ...] = ()

    @property
    def own_columns(self) -> list[str]:
        """Those that were not joined from a table of subjects."""
        joined = set(self.subjects.columns if self.subjects else ())
        return [name for name in self.schema.names if name not in joined]

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)


@dataclass(frozen=True)
class TablePiece:
    """An Arrow table in memory."""

    table: pa.Table

    @property
    def rows(self) -> int:
        return int(self.table.num_rows)

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for start in range(0, self.rows, batch_rows):
            part = self.table.select(list(columns)).slice(start, batch_rows)
            yield from part.combine_chunks().to_batches()

    def describe(self, row: int, column: str = "") -> str:
        return f"row {row + 1:,}"


def place_of(pieces: Sequence[Piece], row: int, column: str = "") -> str:
    """`Piece.describe` for a `row` that is counted through all the `pieces`."""
    for piece in pieces:
        if row < piece.rows:
            break
        row -= piece.rows
    return piece.describe(row, column)


def from_table(table: pa.Table) -> Source:
    return Source(table.schema, (TablePiece(table),))
