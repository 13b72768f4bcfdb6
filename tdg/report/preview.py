"""What a fit would make of a table, without fitting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Indices, Mask
from tdg.algebra.pattern import identifiable
from tdg.algebra.tensor import every_cell
from tdg.encode.census import Census, take_census
from tdg.encode.encoder import Encoder
from tdg.errors import Note
from tdg.fits.cohort import Cohort
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.table.names import Header, free_name
from tdg.table.source import Piece, Source


@dataclass(frozen=True)
class Preview:
    """`rows` counts each cell's rows, and `linked` marks the cells that the pattern determines."""

    encoder: Encoder
    rows: Indices
    linked: Mask
    notes: tuple[Note, ...]
    subject: str | None = None

    def role(self, column: str) -> str:
        encoder = self.encoder
        if column in encoder.group_names:
            return "group"
        if column in (encoder.response, encoder.weight):
            return "response" if column == encoder.response else "weight"
        if column == encoder.outcome.size:
            return str(encoder.outcome.distribution.size_setting)
        if column == self.subject:
            return "subject"
        if column not in encoder.features:
            return "not used"
        return "categorical feature" if column in encoder.categories else "numeric feature"


def preview(source: Source, roles: dict[str, Any], settings: Settings) -> Preview:
    """`roles` are `Columns` settings. Without a response, only labels are read."""
    if roles.get("response"):
        found: Cohort | Census = ingest(settings, source, Columns.checked(**roles))
    else:
        name = free_name("response", source.schema.names)
        pieces = tuple(_WithZeros(piece, name) for piece in source.pieces)
        source = replace(
            source, schema=source.schema.append(pa.field(name, pa.int8())), pieces=pieces
        )
        found = take_census(source, Columns.checked(**roles | {"response": name}))
    shape = found.encoder.shape
    rows = np.zeros(shape, int)
    rows[tuple(found.cells.T)] = found.rows
    linked = identifiable(found.cells, every_cell(shape), shape).reshape(shape)
    subject = roles.get("subject") and Header(source.schema.names).find(
        roles["subject"], "the subject"
    )
    return Preview(found.encoder, rows, linked, found.notes, subject)


@dataclass(frozen=True)
class _WithZeros:
    """A piece with one more column, which stands in for the response."""

    piece: Piece
    name: str

    @property
    def rows(self) -> int:
        return self.piece.rows

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for batch in self.piece.read([c for c in columns if c != self.name], batch_rows):
            zeros = pa.array(np.zeros(batch.num_rows, np.int8))
            yield batch.append_column(self.name, zeros).select(columns)

    def describe(self, row: int, column: str = "") -> str:
        return self.piece.describe(row, column)
