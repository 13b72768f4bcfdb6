"""Spellings of a missing value: the usual ones, and those that the setting `missing` lists.

An entry of `missing` is a spelling for every column, such as "-999", or for some: "dose=-999".
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from tdg.algebra.arrays import Array, Mask
from tdg.errors import InputError, Note, listing
from tdg.table.frames import MatrixPiece
from tdg.table.names import Header
from tdg.table.source import Piece, Source

Codes = Mapping[str, Sequence[str]]  # the spellings of a missing value, by column
_FOR_COLUMNS = re.compile(r"(.*\w.*?)=(.+)")  # but "<=5" is a spelling


def for_every_column(missing: Sequence[str]) -> list[str]:
    return [entry for entry in missing if not _FOR_COLUMNS.fullmatch(entry)]


def for_some_columns(missing: Sequence[str], names: Sequence[str]) -> Codes:
    """The entries that name a column. New rows may lack it, as they do the response."""
    codes: dict[str, list[str]] = {}
    for entry in filter(None, map(_FOR_COLUMNS.fullmatch, missing)):
        with suppress(InputError):
            for name in Header([*dict.fromkeys(names)]).match([entry[1]], "in 'missing'"):
                codes.setdefault(name, []).append(entry[2])
    return codes


def codes_by_column(missing: Sequence[str], names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The spellings that hold in each column that has any."""
    shared, own = for_every_column(missing), for_some_columns(missing, names)
    return {name: (*shared, *own.get(name, ())) for name in names if shared or name in own}


def check_columns(missing: Sequence[str], names: Sequence[str]) -> None:
    """Refuse an entry for a column that the data to fit lacks."""
    entries = filter(None, map(_FOR_COLUMNS.fullmatch, missing))
    Header(names).match([entry[1] for entry in entries], "in 'missing'")


def spelled(texts: pa.Array, codes: Sequence[str]) -> Mask:
    """Which of the trimmed `texts` are one of `codes`. -999 also stands for -999.0."""
    found = pc.match_substring_regex(texts, f"^(?:{'|'.join(map(_pattern, codes))})$")
    return np.asarray(found.fill_null(False))


def _pattern(code: str) -> str:
    if number := re.fullmatch(r"(-?\d+)(?:[.,](\d+?)0*)?", code.strip()):
        whole, part = number[1], (number[2] or "").rstrip("0")
        return whole + (f"[.,]{part}0*" if part else "([.,]0+)?")
    literal = "".join(f"\\x{{{ord(character):x}}}" for character in code.strip())
    return rf"{literal}( 00:00:00(\.0+)?Z?)?"  # a date also stands for its midnight


def with_missing(source: Source, missing: Sequence[str]) -> Source:
    """A table whose columns have types already, with the values in `missing` emptied."""
    if not missing:
        return source
    codes = codes_by_column(missing, source.schema.names)
    pieces = tuple(
        _emptied_matrix(piece, codes) if isinstance(piece, MatrixPiece) else _Emptied(piece, codes)
        for piece in source.pieces
    )
    note = Note(f"Read {listing(missing)} as missing.")
    # A reader that used `subjects` would bypass the codes.
    return replace(source, pieces=pieces, notes=(*source.notes, note), subjects=None)


@dataclass(frozen=True)
class _Emptied:
    piece: Piece
    codes: Codes

    @property
    def rows(self) -> int:
        return self.piece.rows

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        for batch in self.piece.read(columns, batch_rows):
            yield _emptied_batch(batch, self.codes)

    def describe(self, row: int, column: str = "") -> str:
        return self.piece.describe(row, column)


def _emptied_batch(batch: pa.RecordBatch, codes: Codes) -> pa.RecordBatch:
    if not batch.num_columns:
        return batch
    named = zip(batch.schema.names, batch.columns, strict=True)
    columns = [emptied(column, codes[name]) if name in codes else column for name, column in named]
    return pa.record_batch(columns, schema=pa.schema(f.with_nullable(True) for f in batch.schema))


def emptied(column: pa.Array, codes: Sequence[str]) -> pa.Array:
    """The column, null where it holds one of the `codes`."""
    kind = column.type
    if pa.types.is_fixed_size_list(kind):
        values = column.values.slice(column.offset * kind.list_size, len(column) * kind.list_size)
        return type(column).from_arrays(emptied(values, codes), type=kind, mask=column.is_null())
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        offsets = pa.array(column.offsets.to_numpy())  # Arrow takes no mask beside a slice
        values = emptied(column.values, codes)
        return type(column).from_arrays(offsets, values, type=kind, mask=column.is_null())
    found = _is_code(column, codes)
    if not found.any():
        return column
    if pa.types.is_string_view(kind):  # which Arrow cannot take rows from
        return emptied(column.cast(pa.large_string()), codes).cast(kind)
    return column.take(pa.array(np.arange(len(column)), mask=found))


def _is_code(column: pa.Array, codes: Sequence[str]) -> Mask:
    kind = column.type
    if pa.types.is_dictionary(kind):
        found = np.append(_is_code(column.dictionary, codes), False)
        return np.asarray(found[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()])
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return _equals_code(column.to_numpy(zero_copy_only=False), codes)
    try:
        return spelled(pc.utf8_trim_whitespace(column.cast(pa.large_string())), codes)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # records and bytes spell nothing
        return np.zeros(len(column), bool)


def _equals_code(values: Array, codes: Sequence[str]) -> Mask:
    """Floats are compared at their own precision, so that -99.9 is found in float32 too."""
    found = np.zeros(values.shape, bool)
    for code in codes:
        with suppress(ValueError), np.errstate(over="ignore"):
            found |= values == float(code.replace(",", "."))
    return found


def _emptied_matrix(piece: MatrixPiece, codes: Codes) -> MatrixPiece:
    """The user's matrix is copied, and only if it holds a code."""
    batches = [_emptied_batch(batch, codes) for batch in piece.table.to_batches()]
    table = pa.Table.from_batches(batches) if batches else piece.table
    matrix, is_sparse = piece.matrix, sparse.issparse(piece.matrix)
    values = matrix.data if is_sparse else matrix
    found = np.zeros(values.shape, bool)
    for code in {code for listed in codes.values() for code in listed}:
        applies = np.zeros(matrix.shape[1], bool)
        applies[[j for name, j in piece.positions.items() if code in codes.get(name, ())]] = True
        found |= _equals_code(values, [code]) & (applies[matrix.indices] if is_sparse else applies)
    if found.any() and is_sparse:
        raise InputError("A sparse matrix cannot hold the values in 'missing'. Make it dense.")
    if found.any():
        matrix = matrix.astype(np.result_type(matrix.dtype, np.float32))
        matrix[found] = np.nan
    return replace(piece, table=table, matrix=matrix)
