"""Rows of a very wide file, read a slab of columns at a time.

A Parquet reader holds a page of every column that it reads, which for tens of thousands of columns
is the whole row group. So slabs go to a temporary file, and come back as batches of whole rows.
"""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array

SLAB = 5_000  # columns
_IN_MEMORY = 1 << 25  # bytes of slabs that are not worth a file
_TILE = 256  # columns transposed at a time, to stay in the cache


def by_slabs(
    read: Callable[[Sequence[str]], Iterator[pa.RecordBatch]], names: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """The batches of `read(names)`. Every call of `read` must cut the rows at the same places."""
    places: dict[int, list[tuple[int, int]]] = defaultdict(list)
    with tempfile.TemporaryFile() as spill:
        for start in range(0, len(names), SLAB):
            for number, batch in enumerate(read(names[start : start + SLAB])):
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, batch.schema) as writer:
                    writer.write_batch(batch)
                places[number].append((spill.tell(), spill.write(sink.getvalue())))
        schema = None
        for spans in places.values():
            parts = []
            for offset, size in spans:
                spill.seek(offset)
                parts.append(pa.ipc.open_stream(spill.read(size)).read_next_batch())
            schema = schema or pa.schema([field for part in parts for field in part.schema])
            yield pa.RecordBatch.from_arrays([c for p in parts for c in p.columns], schema=schema)


def as_matrix(table: pa.Table) -> Array:
    """Columns of numbers in their own type, or in floating point with NaN if any are missing."""
    (batch,) = table.combine_chunks().to_batches()
    try:
        columns = batch.to_tensor(row_major=False).to_numpy()
    except pa.ArrowTypeError:
        columns = batch.to_tensor(null_to_nan=True, row_major=False).to_numpy()
    rows = np.empty(columns.shape, columns.dtype)
    for start in range(0, columns.shape[1], _TILE):
        rows[:, start : start + _TILE] = columns[:, start : start + _TILE]
    return rows


def side_by_side(slabs: Iterable[Array], rows: int, batch_rows: int) -> Iterator[Array]:
    """Matrices of `rows` rows, joined along their columns, `batch_rows` at a time."""
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spill:
        places = []
        for slab in slabs:
            places.append((spill.tell(), slab.shape[1], slab.dtype))
            spill.write(slab.data)
        for start in range(0, rows, batch_rows):
            parts = []
            for offset, width, dtype in places:
                spill.seek(offset + start * width * dtype.itemsize)
                data = spill.read(min(batch_rows, rows - start) * width * dtype.itemsize)
                parts.append(np.frombuffer(data, dtype).reshape(-1, width))
            yield np.hstack(parts)
