"""Encoded rows, grouped by cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdg.algebra import matrices
from tdg.algebra.arrays import Array, Floats, Indices, Mask, outer, triangular_root
from tdg.algebra.matrices import Repeated, with_nan
from tdg.system.codec import Blob, put

_SMALL_CELL = 4_000  # values, which take as long as the calls for one cell
_FEW_COLUMNS = 1 / 16  # of all; gathering so many takes less time than a product with all
Subjects = NDArray[np.int32]  # each row's subject, by its number


@dataclass(frozen=True)
class Shard:
    """Rows `bounds[i]:bounds[i + 1]` belong to observed cell `cells[i]`, which appears once.

    `x` keeps its compact type, may be sparse or `Repeated`, and has missing values if `gaps`.
    `size` holds each row's trials or exposure, and `subject` its subject's number, if it has any.
    """

    cells: Indices
    bounds: Indices
    x: Any
    y: Floats
    w: Floats
    gaps: bool = False
    size: Floats | None = None
    subject: Subjects | None = None

    @property
    def cell(self) -> Indices:
        """Each row's."""
        return self.cells.repeat(self.bounds[1:] - self.bounds[:-1])

    @property
    def sizes(self) -> Floats:
        return np.ones(len(self.y)) if self.size is None else self.size

    @property
    def subjects(self) -> Subjects:
        return np.zeros(len(self.y), np.int32) if self.subject is None else self.subject

    def take(self, keep: Mask) -> "Shard":
        """The rows in the mask `keep`."""
        cells, counts = np.unique(self.cell[keep], return_counts=True)
        present = self.cells[np.isin(self.cells, cells)]
        bounds = np.append(0, counts[np.searchsorted(cells, present)].cumsum())
        some = self._rows(keep, present, bounds)
        return replace(some, x=some.x.trimmed()) if isinstance(some.x, Repeated) else some

    def run(self, start: int, stop: int) -> "Shard":
        """Consecutive rows, which share this shard's memory."""
        first = np.searchsorted(self.bounds, start, "right") - 1
        last = np.searchsorted(self.bounds, stop)
        bounds = np.clip(self.bounds[first : last + 1], start, stop) - start
        return self._rows(slice(start, stop), self.cells[first:last], bounds)

    def _rows(self, at: Mask | slice, cells: Indices, bounds: Indices) -> "Shard":
        size = None if self.size is None else self.size[at]
        subject = None if self.subject is None else self.subject[at]
        return Shard(cells, bounds, self.x[at], self.y[at], self.w[at], self.gaps, size, subject)

    def drawn(self, share: Floats) -> Mask:
        """The mask of about the `share` (G) of each cell's rows, at random."""
        return np.random.default_rng(len(self.y)).random(len(self.y)) < share[self.cell]

    def thinned(self, share: Floats) -> "Shard":
        """The rows that are `drawn`."""
        return self if (share[self.cells] >= 1).all() else self.take(self.drawn(share))

    def blocks(self) -> Iterator[tuple[int, slice]]:
        for cell, start, stop in zip(self.cells, self.bounds, self.bounds[1:], strict=False):
            yield int(cell), slice(start, stop)

    def has_small_cells(self, columns: int) -> bool:
        """Whether a loop over the cells, for so many `columns`, would spend its time in calls."""
        return len(self.y) * columns <= _SMALL_CELL * len(self.cells)

    def features(self, rows: slice, fill: Floats, columns: Indices | None = None) -> Any:
        """Some rows in float64 with missing values filled; dense if `columns` are named."""
        x = self.x if rows == slice(None) else self.x[rows]
        if columns is None:
            return matrices.filled(x, self.needed(fill))
        return matrices.columns_of(x, self.needed(fill), columns)

    def scores(self, fill: Floats, directions: Floats) -> Floats:
        """X @ directions."""
        scores, used = np.zeros((len(self.y), directions.shape[1])), directions.any(axis=0)
        columns = np.flatnonzero(directions.any(axis=1))
        if 0 < len(columns) <= _FEW_COLUMNS * len(directions):
            scores[:] = self.features(slice(None), fill, columns) @ directions[columns]
        elif used.any():
            scores[:, used] = matrices.times(self.x, self.needed(fill), directions[:, used])
        return scores

    def needed(self, fill: Floats) -> Floats | None:
        """`fill`, if there is anything to fill."""
        return fill if self.gaps else None


def by_cell(
    cell: Indices,
    x: Any,
    y: Floats,
    w: Floats,
    size: Floats | None = None,
    subject: Subjects | None = None,
) -> Shard:
    """Group rows by `cell`, leaving out those where it is negative. Copies only if it must."""
    starts = np.flatnonzero(np.diff(cell, prepend=-2))
    if cell.min() < 0 or len(starts) > cell.max() + 1 or len(set(cell[starts])) < len(starts):
        small = cell.astype(np.int16) if cell.max() < 1 << 15 else cell  # NumPy radix-sorts these
        order = np.argsort(small, kind="stable")[(cell < 0).sum() :]
        by_columns = isinstance(x, np.ndarray) and x.strides[0] < x.strides[1]
        x = x.T.take(order, axis=1).T if by_columns else x[order]
        cell, y, w = cell[order], y[order], w[order]
        size = None if size is None else size[order]
        subject = None if subject is None else subject[order]
        starts = np.flatnonzero(np.diff(cell, prepend=-2))
    return Shard(cell[starts], np.append(starts, len(cell)), x, y, w, False, size, subject)


def regrouped(shards: Sequence[Shard], most: int) -> Iterator[Shard]:
    """The rows of dense shards in the order of their cells, at `most` in each new shard."""
    if len(shards) == 1:
        yield shards[0]
        return
    gaps = any(shard.gaps for shard in shards)
    matrix = [shard.x for shard in shards]
    if len({x.dtype for x in matrix}) > 1:
        matrix = [with_nan(shard.x) if shard.gaps else shard.x for shard in shards]
    origin = np.repeat(np.arange(len(shards)), [len(shard.y) for shard in shards])
    place = np.concatenate([np.arange(len(shard.y)) for shard in shards])
    cell, y, w, size, subject = (
        None
        if getattr(shards[0], key) is None
        else np.concatenate([getattr(s, key) for s in shards])
        for key in ("cell", "y", "w", "size", "subject")
    )
    assert cell is not None and y is not None and w is not None
    ordered = by_cell(cell, np.column_stack([origin, place]), y, w, size, subject)
    for start in range(0, len(y), most):
        shard = ordered.run(start, min(start + most, len(y)))
        x = np.empty((len(shard.y), matrix[0].shape[1]), np.result_type(*matrix))
        for number in np.unique(shard.x[:, 0]):
            rows = shard.x[:, 0] == number
            x[rows] = matrix[number][shard.x[rows, 1]]
        yield replace(shard, x=x, gaps=gaps)


@dataclass(frozen=True)
class Patched:
    """A shard with another `y` and `w`, one more `column`, or only the rows to `keep`.

    It shares the features of its `base`.
    """

    base: "Stored"
    y: Floats | None = None
    w: Floats | None = None
    column: Array | None = None
    keep: Mask | None = None


Stored = Shard | Blob | Patched


def opened(stored: Stored) -> Shard:
    if not isinstance(stored, Patched):
        return stored.mapped() if isinstance(stored, Blob) else stored
    shard = opened(stored.base)
    if stored.keep is not None:
        shard = shard.take(stored.keep)
    if stored.column is not None:
        x = with_nan(shard.x) if shard.gaps else shard.x
        x = matrices.filled(x, None) if isinstance(x, Repeated) else x
        shard = replace(shard, x=np.column_stack([x, stored.column]))
    return shard if stored.y is None or stored.w is None else replace(shard, y=stored.y, w=stored.w)


def is_on_shelf(stored: Stored) -> bool:
    return is_on_shelf(stored.base) if isinstance(stored, Patched) else isinstance(stored, Blob)


def shelved(shard: Shard, shelf: str | None) -> Stored:
    return shard if shelf is None else put(shelf, shard, mappable=True)


def from_gram(grams: Floats, rows: Indices) -> Shard:
    """A few rows for each cell with the same cross-products as its centred [X, y]."""
    scale = np.sqrt(np.maximum(np.diagonal(grams, axis1=1, axis2=2), 0))
    divisor = np.where(scale > 0, scale, 1.0)
    correlations, diagonal = grams / outer(divisor, divisor), np.arange(grams.shape[1])
    correlations[:, diagonal, diagonal] = scale > 0  # exactly, or rounding would choose the pivot
    roots, sizes = map(triangular_root, correlations), np.minimum(rows, grams.shape[1])
    stacked = np.vstack([root.T[:size] for root, size in zip(roots, sizes, strict=True)])
    stacked *= scale.repeat(sizes, axis=0)
    x, y = np.ascontiguousarray(stacked[:, :-1]), stacked[:, -1].copy()
    return Shard(np.arange(len(rows)), np.append(0, sizes.cumsum()), x, y, np.ones(len(y)))
