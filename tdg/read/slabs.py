"""Rows of a very wide file, read a slab of columns at a time.

A Parquet reader holds a page of every column that it reads, which for tens of thousands of columns
is the whole row group. So slabs go to a temporary file, and come back as batches of whole rows.
"""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

SLAB = 5_000  # columns


def by_slabs(read: Callable[[Sequence[str]], Iterator[Any]], names: Sequence[str]) -> Iterator[Any]:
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
