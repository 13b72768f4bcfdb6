"""What the stages need from a table, wherever it lives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from tdg.errors import Note


class Piece(Protocol):
    """Consecutive rows that one worker reads. For files it is a small, picklable reference."""

    @property
    def rows(self) -> int: ...

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[Any]:
        """Arrow record batches of at most `batch_rows` rows, with `columns` in that order."""
        ...

    def describe(self, row: int) -> str:
        """Where a person finds this piece's `row` (from 0), such as "line 12 of a.csv"."""
        ...


@dataclass(frozen=True)
class Source:
    """A table: its Arrow schema, its rows in order, and what opening it had to decide."""

    schema: Any
    pieces: tuple[Piece, ...]
    notes: tuple[Note, ...] = ()

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)


@dataclass(frozen=True)
class TablePiece:
    """An Arrow table in memory."""

    table: Any

    @property
    def rows(self) -> int:
        return int(self.table.num_rows)

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[Any]:
        for start in range(0, self.rows, batch_rows):
            part = self.table.select(list(columns)).slice(start, batch_rows)
            yield from part.combine_chunks().to_batches()

    def describe(self, row: int) -> str:
        return f"row {row + 1:,}"


def from_table(table: Any) -> Source:
    return Source(table.schema, (TablePiece(table),))
