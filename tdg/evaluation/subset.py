"""Some of a table's rows as a table of their own, which streams as the whole does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tdg.algebra.arrays import Mask
from tdg.table.source import Piece, Source


@dataclass(frozen=True)
class _SomeRows:
    """The `rows` of a piece that are marked in `bits`, a packed mask."""

    whole: Piece
    bits: NDArray[np.uint8]
    rows: int

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        """Full batches again, as the cost of a wide one is in its columns."""
        mask, start = np.unpackbits(self.bits).view(bool), 0
        waiting: list[pa.RecordBatch] = []
        for batch in self.whole.read(columns, batch_rows):
            waiting.append(batch.filter(mask[start : start + batch.num_rows]))
            start += batch.num_rows
            if sum(map(len, waiting)) >= batch_rows:
                joined = pa.concat_batches(waiting)
                waiting = [joined.slice(batch_rows)]
                yield joined.slice(0, batch_rows)
        if any(map(len, waiting)):
            yield pa.concat_batches(waiting)

    def describe(self, row: int, column: str = "") -> str:
        return self.whole.describe(int(np.flatnonzero(np.unpackbits(self.bits))[row]), column)


def subset(source: Source, mask: Mask) -> Source:
    """The rows in `mask`. Messages still name a row by its place in the whole."""
    masks = np.split(mask, np.cumsum([piece.rows for piece in source.pieces])[:-1])
    pieces = [
        _SomeRows(piece, np.packbits(own), int(own.sum()))
        for piece, own in zip(source.pieces, masks, strict=True)
        if own.any()
    ]
    return replace(source, pieces=tuple(pieces), notes=())
