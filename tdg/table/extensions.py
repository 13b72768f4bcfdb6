"""pandas' periods and intervals as the labels that pandas prints, such as 2020-02 and (0, 10].

Arrow stores them as counts and as pairs. Their meaning is in the column's type once pandas has
registered its types in the process, and in the field's metadata until then.
"""

import json
from typing import Any

import pyarrow as pa

_PERIOD, _INTERVAL = "pandas.period", "pandas.interval"


def is_pandas_label(field: pa.Field) -> bool:
    return _extension(field)[0] in (_PERIOD, _INTERVAL)


def as_labels(column: pa.Array, field: pa.Field) -> pa.Array:
    """The text of a column whose `field` is a pandas label."""
    import pandas as pd

    if isinstance(column, pa.ChunkedArray):
        return pa.chunked_array([as_labels(chunk, field) for chunk in column.chunks], pa.string())
    if pa.types.is_dictionary(column.type):
        return as_labels(column.dictionary, field).take(column.indices)
    name, details = _extension(field)
    stored = getattr(column, "storage", column)
    if name == _PERIOD:
        ordinals = pd.PeriodIndex.from_ordinals(stored.fill_null(0), **json.loads(details))
        texts = list(ordinals.astype(str))
    else:
        closed = json.loads(details)["closed"]
        opening = "[" if closed in ("left", "both") else "("
        closing = "]" if closed in ("right", "both") else ")"
        ends = zip(*(side.to_pylist() for side in stored.flatten()), strict=True)
        texts = [f"{opening}{_end(left)}, {_end(right)}{closing}" for left, right in ends]
    return pa.array(texts, pa.string(), mask=stored.is_null().to_numpy(zero_copy_only=False))


def _end(value: Any) -> str:
    """10 for 10.0, as one missing interval turns the ends of all the others into floats."""
    return str(value).removesuffix(".0")


def _extension(field: pa.Field) -> tuple[str, bytes]:
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if isinstance(kind, pa.ExtensionType):
        return kind.extension_name, kind.__arrow_ext_serialize__()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return name, metadata.get(b"ARROW:extension:metadata", b"")
