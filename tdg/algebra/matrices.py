"""Feature matrices as they are stored, and products with them that never widen one whole.

A matrix is dense in its compact type, sparse, or `Repeated`. Where a function takes a `fill` (p),
it stands for the missing values; None says that there are none.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array, Floats, Indices, Mask

ABSENT = -128  # stands for a missing value in int8 storage
_TILE = 1 << 17  # values: in float64 they stay in a core's cache from one operation to the next
_VIEW = 1 << 19  # values of a tile that is read in place, where long rows stream faster
_FEW_BLOCKS = 30  # of rows; a call for each costs less than making a sparse matrix
_SMALL_BLOCK = 1_000  # products, which take as long as a call
_LEAST_COLUMNS = 128  # of a tile; BLAS slows down on thinner ones


@dataclass(frozen=True)
class Repeated:
    """[own, distinct[index]]: each row's own features, then those of its subject."""

    own: Array
    distinct: Array
    index: Indices

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.own.shape[1] + self.distinct.shape[1]

    def __getitem__(self, rows: slice | Indices | Mask) -> "Repeated":
        return Repeated(self.own[rows], self.distinct, self.index[rows])

    def trimmed(self) -> "Repeated":
        """Without the subjects that no row refers to."""
        used, index = np.unique(self.index, return_inverse=True)
        return Repeated(self.own, self.distinct[used], index)

    def fills(self, fill: Floats | None) -> tuple[Floats | None, Floats | None]:
        """Those of `own` and of `distinct`."""
        width = self.own.shape[1]
        return (None, None) if fill is None else (fill[:width], fill[width:])

    def by_subject(self, weights: Array, bounds: Indices) -> Any:
        """The rows' `weights`, summed for each block of rows and each subject."""
        shape = len(bounds) - 1, len(self.distinct)
        return sparse.csr_array((weights, self.index, bounds), shape=shape)


def compact(x: Any) -> Any:
    """`x` as int8 where that loses nothing, as with genotypes and indicators."""
    if not isinstance(x, np.ndarray) or x.dtype == np.int8:
        return x
    for part in (x[:1], x):
        gaps = np.isnan(part)
        with np.errstate(invalid="ignore"):
            small = part.astype(np.int8)
        if not (((small == part) & (small != ABSENT)) | gaps).all():
            return x
    if gaps.any():
        small *= ~gaps  # with the next line, far faster than assigning by a mask
        small += gaps.view(np.int8) * np.int8(ABSENT)
    return np.ascontiguousarray(small)


def count_gaps(x: Any) -> Array:
    """How many values of each column are missing, in a matrix that has gaps."""
    if isinstance(x, Repeated):
        rows = np.bincount(x.index, minlength=len(x.distinct)).astype(float)
        return np.append(count_gaps(x.own), np.einsum("i,ij->j", rows, _is_gap(x.distinct)))
    return np.asarray(_is_gap(x).sum(axis=0))


def _is_gap(x: Array) -> Mask:
    return x == ABSENT if x.dtype == np.int8 else np.isnan(x)


def with_nan(x: Any) -> Array:
    """A dense or repeated matrix that has gaps, in floating point with NaN for them."""
    if isinstance(x, Repeated):
        return np.hstack([x.own, with_nan(x.distinct)[x.index]])
    return np.where(x == ABSENT, np.float32(np.nan), x) if x.dtype == np.int8 else np.asarray(x)


def filled(x: Any, fill: Floats | None, dtype: type = np.float64) -> Any:
    """All of `x` in floating point. A sparse matrix stays one."""
    if isinstance(x, Repeated):
        own, shared = x.fills(fill)
        rows = filled(x.distinct[x.index], shared, dtype)
        return np.hstack([filled(x.own, own, dtype), rows]) if x.own.size else rows
    if fill is None:
        return x.astype(dtype, copy=isinstance(x, np.ndarray) and not x.flags.aligned)
    if x.dtype != np.int8:
        return np.where(np.isnan(x), fill.astype(dtype), x).astype(dtype, copy=False)
    gaps = x == ABSENT  # arithmetic is thrice as fast as np.where on scattered gaps
    values = gaps.astype(dtype)
    values *= fill.astype(dtype)
    values += x * ~gaps
    return values


def columns_of(x: Any, fill: Floats | None, columns: Indices) -> Floats:
    """Some columns, dense and in float64."""
    if isinstance(x, Repeated):
        (own, shared), width = x.fills(fill), x.own.shape[1]
        is_own = columns < width
        rows = columns_of(x.distinct, shared, columns[~is_own] - width)[x.index]
        if not is_own.any():
            return rows
        out = np.empty((len(rows), len(columns)))
        out[:, is_own], out[:, ~is_own] = columns_of(x.own, own, columns[is_own]), rows
        return out
    if sparse.issparse(x):
        return np.asarray(x[:, columns].toarray(), float)
    x = x.take(columns, axis=1) if x.flags.c_contiguous and x.flags.aligned else x[:, columns]
    return np.asarray(filled(x, None if fill is None else fill[columns]))


def spans(x: Array, *, is_copied: bool = True) -> Iterator[slice]:
    """The columns of a dense matrix, a tile at a time."""
    step = max((_TILE if is_copied else _VIEW) // max(len(x), 1), _LEAST_COLUMNS)
    return (slice(start, start + step) for start in range(0, x.shape[1], step))


def tiles(x: Any, fill: Floats | None, dtype: type = np.float64) -> Iterator[tuple[slice, Any]]:
    """A dense or sparse matrix in floating point, some columns at a time."""
    if sparse.issparse(x) or (x.dtype == dtype and fill is None and x.flags.aligned):
        yield slice(None), x.astype(dtype, copy=False)
        return
    for span in spans(x):
        yield span, filled(x[:, span], None if fill is None else fill[span], dtype)


def times(x: Any, fill: Floats | None, vectors: Array) -> Array:
    """X V, in the precision of the `vectors` (p × m)."""
    if isinstance(x, Repeated):
        (own, shared), width = x.fills(fill), x.own.shape[1]
        scores = times(x.distinct, shared, vectors[width:])[x.index]
        return scores + times(x.own, own, vectors[:width]) if width else scores
    out = np.zeros((x.shape[0], vectors.shape[1]))
    for span, tile in tiles(x, fill, vectors.dtype.type):
        out += tile @ vectors[span]
    return out


def transposed_times(x: Any, fill: Floats | None, scores: Array) -> Array:
    """X'S, in the precision of the `scores` (rows × m)."""
    if isinstance(x, Repeated):
        own, shared = x.fills(fill)
        each = x.by_subject(np.ones(len(scores), scores.dtype), np.arange(len(scores) + 1))
        out = transposed_times(x.distinct, shared, each.T @ scores)
        return np.vstack([transposed_times(x.own, own, scores), out]) if x.own.size else out
    out = np.empty((scores.shape[1], x.shape[1]), scores.dtype)
    for span, tile in tiles(x, fill, scores.dtype.type):
        out[:, span] = scores.T @ tile
    return out.T


def block_sums(x: Any, fill: Floats | None, weights: Array, bounds: Indices) -> Array:
    """The sum of the rows `bounds[i]:bounds[i + 1]` for each i, in the `weights`' precision."""
    out, dtype = np.zeros((len(bounds) - 1, x.shape[1]), weights.dtype), weights.dtype.type
    if isinstance(x, Repeated):
        (own, shared), width = x.fills(fill), x.own.shape[1]
        if width:
            out[:, :width] = block_sums(x.own, own, weights, bounds)
        summing = x.by_subject(weights, bounds)
        for span, tile in tiles(x.distinct, shared, dtype):
            out[:, width:][:, span] = summing @ tile
        return out
    if isinstance(x, np.ndarray) and len(out) > _FEW_BLOCKS and x.size <= _SMALL_BLOCK * len(out):
        return np.asarray(block_summing(weights, bounds) @ filled(x, fill, dtype))
    for total, (start, stop) in zip(out, pairwise(bounds), strict=True):
        if weights[start:stop].any():
            for span, tile in tiles(x[start:stop], fill, dtype):
                total[span] = weights[start:stop] @ tile
    return out


def block_summing(weights: Array, bounds: Indices) -> Any:
    """The sparse matrix that adds up the rows `bounds[i]:bounds[i + 1]`, with their `weights`."""
    return sparse.csr_array(
        (weights, np.arange(len(weights)), bounds), (len(bounds) - 1, len(weights))
    )


def block_grams(values: Floats, bounds: Indices) -> Floats:
    """The Gram matrix of the rows `bounds[i]:bounds[i + 1]` for each i."""
    blocks, width = len(bounds) - 1, values.shape[1]
    if blocks > _FEW_BLOCKS and len(values) * width**2 <= _SMALL_BLOCK * blocks:
        pairs = np.einsum("ij,ik->ijk", values, values).reshape(len(values), -1)
        sums = block_summing(np.ones(len(values)), bounds) @ pairs
        return np.asarray(sums.reshape(blocks, width, width))
    grams = np.empty((blocks, width, width))
    for gram, (start, stop) in zip(grams, pairwise(bounds.tolist()), strict=True):
        np.matmul(values[start:stop].T, values[start:stop], out=gram)
    return grams


def squared_lengths(x: Any, fill: Floats | None, centre: Floats, factor: Floats) -> Floats:
    """‖(x_i − centre) × factor‖² for each row."""
    if isinstance(x, Repeated):
        (own, shared), width = x.fills(fill), x.own.shape[1]
        of_subjects = squared_lengths(x.distinct, shared, centre[width:], factor[width:])
        return of_subjects[x.index] + squared_lengths(x.own, own, centre[:width], factor[:width])
    if sparse.issparse(x):
        x, weights = x.astype(float), factor**2
        return np.asarray(
            x.multiply(x) @ weights - 2 * x @ (centre * weights) + centre**2 @ weights
        )
    out = np.zeros(len(x))
    for span, tile in tiles(x, fill):
        out += np.square(tile - centre[span]) @ factor[span] ** 2
    return out
