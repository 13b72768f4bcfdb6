"""A table's usable rows as shards: in the order of the rows, or subject by subject."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.algebra.matrices import ABSENT, Repeated, compact
from tdg.design.shards import Shard, Subjects, by_cell, regrouped
from tdg.encode.census import Census, usable
from tdg.encode.encoder import Encoder
from tdg.errors import InputError
from tdg.system import runtime
from tdg.table.frames import MatrixPiece
from tdg.table.numbers import Where, refuse_infinite
from tdg.table.source import Piece, Source, SubjectTable

Shards = Callable[[], Iterator[Shard]]  # one worker's share; it can be pickled
_HALVE_ABOVE = 1 << 22  # values of a matrix in memory; a smaller one is not worth a thread
_REGROUPED_BYTES = 1 << 27  # of rows held back, so that a shard has many rows of few cells
_JOINED_VALUES = 1 << 28  # that a shard of repeated subjects stands for
_WIDENED_VALUES = 1 << 24  # the same where curves will build the joined rows


def shares(source: Source, census: Census, *, narrow: bool, widened: bool) -> list[Shards]:
    """The work of one pass. A matrix in memory is copied only if it has gaps or is unsorted."""
    encoder, table = census.encoder, source.subjects
    if table and not narrow:
        theirs = set(table.columns)
        own = encoder.of_features([name for name in encoder.features if name not in theirs])
        shared = encoder.of_features([name for name in encoder.features if name in theirs])
        if len(own.origins) < len(shared.origins):
            most = (_WIDENED_VALUES if widened else _JOINED_VALUES) // len(shared.origins)
            return _by_subject(source.pieces, census, table, own, shared, most)
    pieces = [part for piece in source.pieces for part in _divided(piece, encoder)]
    return [partial(_of_piece, census, narrow, piece) for piece in pieces]


def _divided(piece: Piece, encoder: Encoder) -> list[Piece]:
    """A large matrix in memory as two halves, for two cores."""
    if isinstance(piece, MatrixPiece) and piece.rows * len(encoder.origins) > _HALVE_ABOVE:
        return [*piece.halves()]
    return [piece]


@dataclass(frozen=True)
class _Rows:
    """Encoded rows as they were read. A `cell` is negative for a row that is left out."""

    cell: Indices
    x: Any
    y: Floats
    w: Floats
    size: Floats | None
    subject: Subjects | None

    def __getitem__(self, at: Indices | Mask) -> "_Rows":
        return _Rows(*(None if each is None else each[at] for each in vars(self).values()))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: Sequence["_Rows"]) -> "_Rows":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(None if each[0] is None else np.concatenate(each) for each in fields))  # type: ignore[arg-type]

    def shard(self, gaps: bool) -> Shard:
        return replace(by_cell(**vars(self)), gaps=gaps)


def _encoded(census: Census, encoder: Encoder, piece: Piece) -> Iterator[tuple[Any, _Rows, Where]]:
    """The batches of a piece that have a usable row."""
    observed, subjects = np.full(encoder.shape, -1), census.subjects
    observed[tuple(census.cells.T)] = np.arange(len(census.cells))
    others = list(dict.fromkeys([*encoder.roles, *([subjects.name] if subjects else [])]))
    for batch, x, where in encoder.batches(piece, others):
        (y, w), levels = encoder.outcomes(batch, where), encoder.levels(batch)
        if (keep := usable(levels, y, w)).any():
            cell = np.where(keep, observed[tuple(np.maximum(levels, 0).T)], -1)
            size = encoder.outcome.sizes(batch, where) if encoder.outcome.size else None
            subject = subjects.codes(batch[subjects.name]).astype(np.int32) if subjects else None
            yield batch, _Rows(cell, x, y, w, size, subject), where


def checked(x: Array, encoder: Encoder, where: Where, *, small: bool) -> tuple[Array, bool]:
    """`x`, made compact if `small`, and whether it has gaps. Infinity is an error."""
    if x.dtype.kind != "f":
        fits = small and x.size and x.min() > ABSENT and x.max() < -ABSENT
        if fits or x.dtype != np.int8 or x.min(initial=0) > ABSENT:
            return (x.astype(np.int8, copy=False) if fits else x), False
        return x.astype(np.int16), False  # here -128 is a value
    if small and (x := compact(x)).dtype == np.int8:
        return x, bool(x.min(initial=0) == ABSENT)
    if np.isfinite(x).all():
        return x, False
    refuse_infinite(x, encoder.terms, where)
    return x, True


def _of_piece(census: Census, narrow: bool, piece: Piece) -> Iterator[Shard]:
    encoder = census.encoder
    waiting: list[Shard] = []
    for _, rows, where in _encoded(census, encoder, piece):
        x, gaps = rows.x, False
        if sparse.issparse(x):
            _refuse_gaps(x)
        elif not isinstance(piece, MatrixPiece) or not _is_finite(x):
            x, gaps = checked(x, encoder, where, small=True)
        if narrow or isinstance(piece, MatrixPiece):
            yield replace(rows, x=x).shard(gaps)
            continue
        waiting.append(replace(rows, x=np.ascontiguousarray(x)).shard(gaps))
        if sum(shard.x.nbytes for shard in waiting) >= _REGROUPED_BYTES:
            yield from regrouped(waiting, encoder.batch_rows)
            waiting = []
    yield from regrouped(waiting, encoder.batch_rows) if waiting else ()


def _is_finite(x: Array) -> bool:
    """By one product, which is faster than any test of each value. Overflow only costs time."""
    with np.errstate(all="ignore"):
        return x.dtype.kind != "f" or bool(np.isfinite(np.ones(len(x), x.dtype) @ x).all())


def _refuse_gaps(x: Any) -> None:
    if not np.isfinite(x.data).all():
        raise InputError("The sparse matrix holds NaN or infinity. Fill them, or make it dense.")


def _by_subject(
    pieces: Sequence[Piece],
    census: Census,
    table: SubjectTable,
    own: Encoder,
    shared: Encoder,
    most: int,
) -> list[Shards]:
    """Each piece of the subjects' table, with all rows of its subjects, `most` in a shard."""
    read = runtime.current().mapper(partial(_own_rows, census, table, own), pieces)
    parts = [part for found in read for part in found]
    rows = _Rows.joined([rows for rows, _ in parts])
    positions = np.concatenate([positions for _, positions in parts])
    work: list[Shards] = []
    for piece in table.pieces:
        if (here := (positions >= 0) & (positions < piece.rows)).any():
            work.append(
                partial(
                    _of_subjects, shared, table.keys.name, most, piece, rows[here], positions[here]
                )
            )
        positions = positions - piece.rows
    return work


def _own_rows(
    census: Census, table: SubjectTable, own: Encoder, piece: Piece
) -> list[tuple[_Rows, Indices]]:
    """The usable rows with their own features, and their subjects' places in the table."""
    parts = []
    for batch, rows, where in _encoded(census, own, piece):
        refuse_infinite(rows.x, own.terms, where)
        keep, x = rows.cell >= 0, rows.x.astype(np.result_type(rows.x, np.float32))
        parts.append((replace(rows, x=x)[keep], table.keys.codes(batch[table.key])[keep]))
    return parts


def _of_subjects(
    shared: Encoder, key: str, most: int, piece: Piece, rows: _Rows, positions: Indices
) -> Iterator[Shard]:
    most, start = max(most, shared.batch_rows), 0
    order = np.argsort(positions, kind="stable")
    ordered = positions[order]
    for _, x, where in shared.batches(piece, [key]):
        first, last = np.searchsorted(ordered, [start, start + x.shape[0]])
        mine, start = order[first:last], start + x.shape[0]
        if not len(mine):
            continue
        used, index = np.unique(positions[mine] - (start - x.shape[0]), return_inverse=True)
        x, gaps = checked(
            x if len(used) == len(x) else x[used],
            shared,
            partial(_among, where, used),
            small=True,
        )
        # Subjects that share their cells go together, so that a shard has few cells.
        lowest = np.full(len(used), rows.cell.max())
        np.minimum.at(lowest, index, rows.cell[mine])
        ranked = np.argsort(lowest[index], kind="stable")
        for part in np.array_split(ranked, -(-len(ranked) // most)):
            part = part[np.argsort(mine[part])]
            some = rows[mine[part]]
            repeated = Repeated(some.x, x, index[part]).trimmed()
            yield replace(some, x=repeated).shard(gaps or bool(np.isnan(some.x).any()))


def _among(where: Where, rows: Indices, row: int, column: str = "") -> str:
    return where(int(rows[row]), column)
