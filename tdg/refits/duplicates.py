"""Rows that exactly repeat another: counting them, and noticing a jump in their share."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from tdg.algebra.arrays import Indices
from tdg.encode.encoder import BATCH_ROWS, Duplicates
from tdg.fits.cohort import Cohort
from tdg.model.fitted import Model
from tdg.system import runtime
from tdg.table.source import Piece, Source

Hashes = NDArray[np.uint64]
_COUNTED_ROWS = 1 << 20  # of a longer table, a sample of the distinct rows with all their copies
_COLUMNS, _COLUMNS_IF_LONG = 32, 8  # that are compared, so that the pass costs little
_LEAST_PATTERNS = 20  # distinct rows; that so many all occur an even number of times is no chance
_LEAST_SHARE, _LEAST_ROWS = 0.02, 10  # of further repeats that count as a jump
_STANDARD_ERRORS = 4
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # odd, and with well-mixed bits


def with_duplicates(cohort: Cohort, source: Source) -> Cohort:
    """The `cohort` that was read from `source`, with its repeated rows counted."""
    duplicates = _counted(source, cohort.encoder.roles)
    return replace(cohort, encoder=replace(cohort.encoder, duplicates=duplicates))


def _counted(source: Source, roles: Sequence[str]) -> Duplicates:
    """Compare the rows in the columns `roles`, and in others from across the table."""
    most = _COLUMNS if source.rows <= _COUNTED_ROWS else _COLUMNS_IF_LONG
    others = sorted({*source.own_columns} - {*roles})
    others = others[:: math.ceil(len(others) / most) or 1]
    own = {*source.own_columns}
    columns = tuple(
        name
        for name in sorted(own & {*roles, *others})
        if not pa.types.is_nested(source.schema.field(name).type)
    )
    rate = min(_COUNTED_ROWS / source.rows, 1.0)
    parts = list(runtime.current().mapper(partial(_tally, columns, rate), source.pieces))
    hashes, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
    counts = np.bincount(np.unique(hashes, return_inverse=True)[1], counts).astype(int)
    copies = int(np.gcd.reduce(counts)) if len(counts) >= _LEAST_PATTERNS else 1
    return Duplicates(columns, max(1 - len(counts) / rate / source.rows, 0.0), copies)


def _tally(columns: Sequence[str], rate: float, piece: Piece) -> tuple[Hashes, Indices]:
    """The lowest share `rate` of all possible hashes, and how many of the rows have each."""
    limit = np.uint64(min(int(rate * 2**64), 2**64 - 1))
    kept = [hashes[hashes <= limit] for hashes in row_hashes(piece, columns)]
    return np.unique(np.concatenate([np.empty(0, np.uint64), *kept]), return_counts=True)


def row_hashes(piece: Piece, columns: Sequence[str]) -> Iterator[Hashes]:
    """A hash of each row's values in `columns`, a batch at a time."""
    for batch in piece.read(columns, BATCH_ROWS):
        hashes = np.zeros(batch.num_rows, np.uint64)
        for column in batch.columns:
            hashes ^= _as_bits(column)
            hashes ^= hashes >> np.uint64(32)
            hashes *= _MULTIPLIER
        yield hashes


def _as_bits(column: pa.Array) -> Hashes:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return np.asarray(column.to_numpy(zero_copy_only=False), np.float64).view(np.uint64)
    if pa.types.is_primitive(column.type) and column.type.bit_width >= 32:  # dates and times
        return _as_bits(column.view(pa.int32() if column.type.bit_width == 32 else pa.int64()))
    try:
        encoded = column.dictionary_encode()
    except pa.ArrowNotImplementedError:  # a type that Arrow cannot compare tells no rows apart
        return np.zeros(len(column), np.uint64)
    values = [*encoded.dictionary.to_pylist(), None]
    hashes = np.array([xxhash.xxh3_64_intdigest(repr(v).encode()) for v in values], np.uint64)
    return np.asarray(hashes[encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()])


def more_duplicates(current: Model, refit: Model) -> Iterator[str]:
    """A reason if more rows repeat than the growth of the table explains.

    Rows with few possible values repeat by chance. If a share u of them is distinct, then among g
    times as many from the same population at least u^g is, by Jensen's inequality.
    """
    before, after = current.encoder.duplicates, refit.encoder.duplicates
    if after is None:
        return
    rows = int(refit.rows.sum())
    growth = max(rows / current.rows.sum(), 1.0)
    if before and before.columns == after.columns:
        by_chance = 1 - (1 - before.share) ** growth
        margin = max(_LEAST_SHARE * rows, _LEAST_ROWS)
        margin += _STANDARD_ERRORS * math.sqrt(rows * by_chance)
        if (after.share - by_chance) * rows > margin:
            yield (
                f"Exactly repeated rows rose from {before.share:.0%} to {after.share:.0%} of the "
                "data, as when the same rows are appended twice."
            )
            return
    if after.copies > (before.copies if before else 1) and growth > 1:
        yield f"All rows are exactly repeated {after.copies} times, as in a file added to itself."
