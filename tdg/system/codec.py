"""Stage values as Parquet files, without pickle.

A value is a tree of tdg's frozen dataclasses, tuples, dictionaries, scalars and arrays. Each
array, and the JSON that describes the tree, is one row of a binary column. Parquet stores that as
it is, so reading is a copy, or for shards of rows, which every pass reads, a view of the file.
"""

import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from tdg.system import files

_PART = 1 << 23  # bytes per row: bounds what the Parquet reader and writer buffer
_WORTH_KEEPING, _MOST_KEPT = 1 << 21, 32  # bytes and files; parsing one costs as much as a pass
_MOST_LAYOUTS = 4_096  # files; each layout takes about a kilobyte
_BYTES = 2  # the place of that column
_MAPPED_PART = 1 << 30  # keeps a shard's array in one row; a Parquet page holds up to 2 GB
_WORTH_MAPPING = 1 << 20  # bytes; a smaller array is copied in less time than a pass spends on it
Layout = dict[int, list[slice]]  # where each array's parts lie in a file; -1 stands for the JSON


@dataclass(frozen=True)
class Blob:
    """A reference to a stored value."""

    uri: str
    digest: str
    size: int

    def load(self) -> Any:
        return decode(files.read_bytes(self.uri))

    def mapped(self) -> Any:
        """`load` for a value that is only read. Arrays may be shared, or unaligned file views."""
        if self.size <= _WORTH_KEEPING:
            return _kept(self)
        if files.is_remote(self.uri):
            return decode(files.read_bytes(self.uri), views=True)
        with pa.memory_map(self.uri) as file:
            return _decoded(file.read_buffer(), _local_layout(self), views=True)


@lru_cache(maxsize=_MOST_KEPT)
def _kept(blob: Blob) -> Any:
    return blob.load()


@lru_cache(maxsize=_MOST_LAYOUTS)
def _local_layout(blob: Blob) -> Layout:
    """Found once for a file, as each pass over the rows maps every shard anew."""
    with pa.memory_map(blob.uri) as file:
        return _layout(file.read_buffer())


def put(folder: str, value: object, *, mappable: bool = False) -> Blob:
    """Store `value` in `folder` under its content hash; if `mappable`, with each array whole."""
    data = encode(value, _MAPPED_PART if mappable else _PART)
    digest = files.digest(data)
    blob = Blob(files.join(folder, f"{digest}.parquet"), digest, data.size)
    files.write_bytes(blob.uri, data)
    return blob


def blobs_within(value: object) -> Iterator[Blob]:
    """The stored values that `value` refers to."""
    if isinstance(value, Blob):
        yield value
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from blobs_within(getattr(value, field.name))
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            if not isinstance(item, str):
                yield from blobs_within(item)


def encode(value: object, part_size: int = _PART) -> pa.Buffer:
    """The Parquet file for `value`, as an Arrow buffer."""
    arrays: list[NDArray[Any]] = []
    tree = json.dumps(_describe(value, arrays)).encode()
    sink = pa.BufferOutputStream()
    schema = pa.schema({"array": pa.int32(), "size": pa.int64(), "bytes": pa.large_binary()})
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with pq.ParquetWriter(sink, schema, **options) as writer:
        for index, array in enumerate([np.frombuffer(tree, np.uint8), *arrays], start=-1):
            flat = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            for start in range(0, flat.size, part_size):
                part = flat[start : start + part_size]
                buffers = [None, pa.py_buffer(np.array([0, part.size])), pa.py_buffer(part)]
                column = pa.Array.from_buffers(pa.large_binary(), 1, buffers)
                writer.write_table(pa.table([[index], [part.size], column], schema=schema))
    return sink.getvalue()


def decode(data: pa.Buffer, *, views: bool = False) -> Any:
    """The value in a file written by `encode`. With `views`, large arrays stay within `data`."""
    return _decoded(data, _layout(data), views=views)


def _layout(data: pa.Buffer) -> Layout:
    file = pq.ParquetFile(pa.BufferReader(data))
    layout: Layout = {}
    for group, row in enumerate(file.read(["array", "size"], use_threads=False).to_pylist()):
        chunk = file.metadata.row_group(group).column(_BYTES)
        end = chunk.data_page_offset + chunk.total_compressed_size  # its only value ends the page
        layout.setdefault(row["array"], []).append(slice(end - row["size"], end))
    return layout


def _decoded(data: pa.Buffer, layout: Layout, *, views: bool) -> Any:
    content = np.frombuffer(data, np.uint8)

    def array(index: int) -> NDArray[np.uint8]:
        found = [content[part] for part in layout.get(index, [slice(0)])]
        is_view = views and len(found) == 1 and found[0].size >= _WORTH_MAPPING
        return found[0] if is_view else np.concatenate(found)

    return _rebuild(json.loads(array(-1).tobytes()), array)


def _describe(value: Any, arrays: list[NDArray[Any]]) -> Any:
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
        return list(value) if _are_texts(value) else [_describe(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _are_texts(items: Iterable[object]) -> bool:
    """The many names of wide data need no call each."""
    return set(map(type, items)) == {str}


def _rebuild(node: Any, array: Callable[[int], NDArray[np.uint8]]) -> Any:
    if isinstance(node, list):
        return tuple(node if _are_texts(node) else (_rebuild(item, array) for item in node))
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return array(node["array"]).view(node["dtype"]).reshape(node["shape"])
    items = {key: _rebuild(item, array) for key, item in node["items"]}
    if "class" not in node:
        return items
    module, name = node["class"]
    kind = getattr(import_module(module), name) if module.startswith("tdg.") else None
    if not isinstance(kind, type) or not dataclasses.is_dataclass(kind):
        raise ValueError(f"{module}.{name} is not a tdg value")
    return kind(**items)
