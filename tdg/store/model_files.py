"""A model's files in a run folder."""

import json
from collections.abc import Callable, Iterable
from typing import cast

import pyarrow as pa
import pyarrow.parquet as pq

from tdg.algebra.arrays import Floats
from tdg.model.fitted import Model
from tdg.model.tables import cell_table, coefficient_tables, feature_table, listed_features
from tdg.store.format import FORMAT_VERSION as FORMAT_VERSION
from tdg.store.format.model import MODEL


def to_files(model: Model) -> dict[str, bytes | pa.Buffer]:
    """The content of each file, by name."""
    arrays: list[Floats] = []
    tree = MODEL.write(model, arrays)
    values = pa.array(arrays, pa.large_list(pa.float64()))
    return {
        "model.json": json.dumps(tree, ensure_ascii=False).encode(),
        "arrays.parquet": parquet_bytes([pa.table({"values": values})]),
        "cells.parquet": parquet_bytes([cell_table(model)]),
        "features.parquet": parquet_bytes([feature_table(model)]),
        "coefficients.parquet": parquet_bytes(coefficient_tables(model, listed_features(model))),
    }


def from_files(read: Callable[[str], bytes]) -> Model:
    file = pq.ParquetFile(pa.BufferReader(read("arrays.parquet")), pre_buffer=False)
    arrays = [row.values.to_numpy() for row in file.read(use_threads=False)["values"]]
    return cast(Model, MODEL.read(json.loads(read("model.json")), arrays))


def parquet_bytes(tables: Iterable[pa.Table]) -> pa.Buffer:
    sink, writer = pa.BufferOutputStream(), None
    for table in tables:
        writer = writer or pq.ParquetWriter(sink, table.schema, compression="zstd")
        writer.write_table(table)
    assert writer is not None
    writer.close()
    return sink.getvalue()
