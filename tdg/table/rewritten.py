"""Pieces that show another piece's rows with some columns changed, added or renamed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.table.frames import MatrixPiece, with_every_column
from tdg.table.source import Piece, ReadsMatrices, Source


class Rewrite:
    """A change to a table's columns, which is made to each batch as it is read.

    `origins` has the old columns that each changed or new column is made from.
    """

    origins: Mapping[str, tuple[str, ...]]

    def columns(self, batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
        """The new columns `names`, from a batch that holds their origins."""
        raise NotImplementedError

    def applied_to(self, source: Source, schema: pa.Schema) -> Source:
        pieces = tuple(Rewritten(piece, self) for piece in source.pieces)
        return replace(source, schema=schema, pieces=pieces)


@dataclass(frozen=True)
class Rewritten:
    piece: Piece
    rewrite: Rewrite

    @property
    def rows(self) -> int:
        return self.piece.rows

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        origins = self.rewrite.origins
        if not (changed := [name for name in dict.fromkeys(columns) if name in origins]):
            yield from with_every_column(self.piece).read(columns, batch_rows)
            return
        needed = list(dict.fromkeys(old for name in columns for old in origins.get(name, (name,))))
        for batch in with_every_column(self.piece).read(needed, batch_rows):
            arrays = dict(zip(needed, batch.columns, strict=True))
            arrays.update(zip(changed, self.rewrite.columns(batch, changed), strict=True))
            yield pa.record_batch([arrays[name] for name in columns], names=list(columns))

    def matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array] | None:
        if isinstance(self.piece, ReadsMatrices) and self.rewrite.origins.keys().isdisjoint(
            columns
        ):
            return self.piece.matrices(columns, batch_rows)
        return None

    def describe(self, row: int, column: str = "") -> str:
        return self.piece.describe(row, next(iter(self.rewrite.origins.get(column, ())), column))


@dataclass(frozen=True)
class _Renaming(Rewrite):
    origins: Mapping[str, tuple[str, ...]]

    def columns(self, batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
        return [batch[self.origins[name][0]] for name in names]


def renamed(source: Source, old: str, new: str) -> Source:
    place = source.schema.get_field_index(old)
    schema = source.schema.set(place, source.schema.field(place).with_name(new))
    if isinstance(piece := next(iter(source.pieces), None), MatrixPiece):  # it keeps its matrix
        piece = replace(piece, table=piece.table.rename_columns({old: new}))
        return replace(source, schema=schema, pieces=(piece,))
    return _Renaming({new: (old,)}).applied_to(source, schema)
