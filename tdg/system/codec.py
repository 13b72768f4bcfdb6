"""Stage values as Parquet files, without pickle.

A value is a tree of tdg's frozen dataclasses, tuples, dictionaries, scalars and arrays. Each
array, and the JSON that describes the tree, is one row of a binary column, so reading is a copy.
"""

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tdg.system import files

_PART = 1 << 23  # bytes per row: bounds what the Parquet reader and writer buffer


@dataclass(frozen=True)
class Blob:
    """A reference to a stored value."""

    uri: str
    digest: str
    size: int

    def load(self) -> Any:
        return decode(files.read_bytes(self.uri))


def put(folder: str, value: Any) -> Blob:
    """Store `value` in `folder` under its content hash."""
    data = encode(value)
    digest = files.digest(data)
    blob = Blob(files.join(folder, f"{digest}.parquet"), digest, data.size)
    files.write_bytes(blob.uri, data)
    return blob


def blobs_within(value: Any) -> Iterator[Blob]:
    """The stored values that `value` refers to."""
    if isinstance(value, Blob):
        yield value
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from blobs_within(getattr(value, field.name))
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from blobs_within(item)


def encode(value: Any) -> Any:
    """The Parquet file for `value`, as an Arrow buffer."""
    arrays: list[Any] = []
    tree = json.dumps(_describe(value, arrays)).encode()
    sink = pa.BufferOutputStream()
    schema = pa.schema({"array": pa.int32(), "bytes": pa.large_binary()})
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with pq.ParquetWriter(sink, schema, **options) as writer:
        for index, array in enumerate([np.frombuffer(tree, np.uint8), *arrays], start=-1):
            flat = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            for start in range(0, flat.size, _PART):
                part = flat[start : start + _PART]
                buffers = [None, pa.py_buffer(np.array([0, part.size])), pa.py_buffer(part)]
                column = pa.Array.from_buffers(pa.large_binary(), 1, buffers)
                writer.write_table(pa.table([[index], column], schema=schema))
    return sink.getvalue()


def decode(data: Any) -> Any:
    """The value in a file written by `encode`."""
    file = pq.ParquetFile(pa.BufferReader(data))
    parts: dict[int, list[Any]] = {}
    for group in range(file.num_row_groups):
        index, content = file.read_row_group(group, use_threads=False).columns
        parts.setdefault(index[0].as_py(), []).append(
            np.frombuffer(content[0].as_buffer(), np.uint8)
        )
    return _rebuild(json.loads(np.concatenate(parts[-1]).tobytes()), parts)


def _describe(value: Any, arrays: list[Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1, "dtype": value.dtype.str, "shape": value.shape}
    if dataclasses.is_dataclass(value):
        kind = type(value)
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return {"class": [kind.__module__, kind.__name__], **_describe(fields, arrays)}
    if isinstance(value, dict):
        return {"items": [[key, _describe(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return [_describe(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(node: Any, parts: dict[int, list[Any]]) -> Any:
    if isinstance(node, list):
        return tuple(_rebuild(item, parts) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        flat = np.concatenate(parts.pop(node["array"], [np.empty(0, np.uint8)]))
        return flat.view(node["dtype"]).reshape(node["shape"])
    items = {key: _rebuild(item, parts) for key, item in node["items"]}
    if "class" not in node:
        return items
    module, name = node["class"]
    kind = getattr(import_module(module), name) if module.startswith("tdg.") else None
    if not isinstance(kind, type) or not dataclasses.is_dataclass(kind):
        raise ValueError(f"{module}.{name} is not a tdg value")
    return kind(**items)
