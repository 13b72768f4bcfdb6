"""A model's files in a run folder.

`model.json` holds the fields of `Model` by name, and points into `arrays.parquet`. Those names
are the stored format: to change one, raise FORMAT_VERSION and migrate older trees in `from_files`.
"""

import dataclasses
import json
from collections.abc import Callable, Iterable
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tdg.algebra.arrays import Array
from tdg.model.fitted import Model
from tdg.model.tables import cell_table, coefficient_tables, listed_features

FORMAT_VERSION = 1


def to_files(model: Model) -> dict[str, Any]:
    """The content of each file, by name."""
    arrays: list[Array] = []
    tree = _plain(model, arrays)
    values = pa.array(
        [array.ravel().astype(float) for array in arrays], pa.large_list(pa.float64())
    )
    return {
        "model.json": json.dumps(tree, ensure_ascii=False).encode(),
        "arrays.parquet": parquet_bytes([pa.table({"values": values})]),
        "cells.parquet": parquet_bytes([cell_table(model)]),
        "coefficients.parquet": parquet_bytes(coefficient_tables(model, listed_features(model))),
    }


def from_files(read: Callable[[str], bytes]) -> Model:
    arrays = pq.ParquetFile(pa.BufferReader(read("arrays.parquet")), pre_buffer=False).read(
        use_threads=False
    )["values"]
    model: Model = _typed(Model, json.loads(read("model.json")), arrays)
    return model


def parquet_bytes(tables: Iterable[Any]) -> Any:
    sink, writer = pa.BufferOutputStream(), None
    for table in tables:
        writer = writer or pq.ParquetWriter(sink, table.schema, compression="zstd")
        writer.write_table(table)
    assert writer is not None
    writer.close()
    return sink.getvalue()


def _plain(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        kind = {"b": "bool", "i": "int64", "f": "float64"}[value.dtype.kind]
        return {"row": len(arrays) - 1, "dtype": kind, "shape": value.shape}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _plain(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _typed(kind: Any, node: Any, arrays: Any) -> Any:
    if isinstance(node, list):
        return tuple(_typed(get_args(kind)[0], item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if kind == Array:
        return arrays[node["row"]].values.to_numpy().astype(node["dtype"]).reshape(node["shape"])
    if get_origin(kind) is dict:
        return {key: _typed(get_args(kind)[1], item, arrays) for key, item in node.items()}
    kind = next(iter(get_args(kind)), kind)  # X | None
    hints = get_type_hints(kind)
    return kind(**{key: _typed(hints[key], item, arrays) for key, item in node.items()})
