"""Data frames, arrays and sparse matrices in memory, as a `Source`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tdg.errors import InputError
from tdg.table.extensions import as_labels, is_pandas_label
from tdg.table.names import Header
from tdg.table.source import Piece, Source, TablePiece, from_table


@dataclass(frozen=True)
class MatrixPiece(TablePiece):
    """Rows whose numeric columns are one matrix already. `table` holds only the others."""

    matrix: Any
    positions: dict[str, int]
    start: int = 0

    def describe(self, row: int, column: str = "") -> str:
        return super().describe(self.start + row)

    def halves(self) -> tuple["MatrixPiece", "MatrixPiece"]:
        half = self.rows // 2
        return (
            MatrixPiece(self.table[:half], self.matrix[:half], self.positions, self.start),
            MatrixPiece(self.table[half:], self.matrix[half:], self.positions, self.start + half),
        )

    def take(self, names: Sequence[str]) -> Any | None:
        """These columns of the matrix, as a view where they are adjacent; None if it lacks one."""
        if not all(name in self.positions for name in names):
            return None
        at = np.array([self.positions[name] for name in names], dtype=int)
        if at.size and (np.diff(at) == 1).all():
            return self.matrix[:, at[0] : at[-1] + 1]
        return self.matrix[:, at] if sparse.issparse(self.matrix) else self.matrix.take(at, axis=1)

    def as_table(self) -> TablePiece:
        """The same rows with every column in Arrow."""
        others = dict(zip(self.table.column_names, self.table.columns, strict=True))
        numeric = {name: column_at(self.matrix, j) for name, j in self.positions.items()}
        return TablePiece(pa.table(others | numeric))


def with_every_column(piece: Piece) -> Piece:
    """A piece whose `read` gives any of its columns."""
    return piece.as_table() if isinstance(piece, MatrixPiece) else piece


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and not isinstance(data, np.ndarray)


def column_names(data: Any) -> list[str]:
    """The names of a frame's columns, or x0, x1, ... for a matrix."""
    if not is_frame(data):
        return [f"x{position}" for position in range(data.shape[1])]
    return [str(name) for name in getattr(data, "column_names", None) or data.columns]


def to_arrow(values: Any) -> pa.Array:
    """One column as an Arrow array. Python objects of mixed types become their text."""
    try:
        is_arrow = isinstance(values, pa.ChunkedArray)
        column = values if is_arrow else pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        from pandas import isna

        return pa.array([None if isna(value) is True else str(value) for value in values])
    return _plain(column, pa.field("", column.type))


def open_data(
    data: Any, names: Sequence[str], labels: Sequence[str], extra: dict[str, Any]
) -> Source:
    """`data` with columns `names`, of which `labels` hold levels, plus the `extra` columns."""
    Header(names)
    if is_frame(data) and not hasattr(data, "iloc"):
        table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
        columns = dict(zip(names, map(_plain, table.columns, table.schema), strict=True))
        return from_table(pa.table(columns | extra))
    numeric = _numeric_positions(data, names, labels)
    others = {name: j for j, name in enumerate(names) if name not in numeric}
    table = pa.table({name: to_arrow(column_at(data, j)) for name, j in others.items()} | extra)
    if not numeric:
        return from_table(table)
    if is_frame(data):
        data = data.iloc[:, list(numeric.values())].to_numpy()
        numeric = {name: j for j, name in enumerate(numeric)}
    kind = pa.from_numpy_dtype(data.dtype)
    fields = [(name, kind) if name in numeric else table.field(name) for name in [*names, *extra]]
    return Source(pa.schema(fields), (MatrixPiece(table, data, numeric),))


def _numeric_positions(data: Any, names: Sequence[str], labels: Sequence[str]) -> dict[str, int]:
    """Where the features are, if together they form one numeric matrix; else nothing."""
    positions = {name: j for j, name in enumerate(names) if name not in labels}
    dtypes = list(data.dtypes) if is_frame(data) else [data.dtype] * len(names)
    kinds = {dtypes[j] for j in positions.values()}
    if any(getattr(kind, "kind", "") == "c" for kind in kinds):
        raise InputError("Complex data not supported. Give the real and imaginary parts apart.")
    is_plain = all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in kinds)
    return positions if is_plain else {}


def column_at(data: Any, position: int) -> Any:
    """One column of a frame of any library, or of a matrix."""
    if is_frame(data) and not hasattr(data, "iloc"):
        return (data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data))[position]
    if sparse.issparse(data):
        return data[:, [position]].toarray()[:, 0]
    return data.iloc[:, position] if is_frame(data) else data[:, position]


def _plain(column: pa.Array, field: pa.Field) -> pa.Array:
    """Text for pandas' periods and intervals and polars' string views, which Arrow cannot use."""
    if is_pandas_label(field):
        return as_labels(column, field)
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        return column.cast(pa.dictionary(pa.int32(), pa.large_string()))
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column
