"""The per-cell moments that summarise shards of rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array, Floats, Indices, Mask, outer
from tdg.algebra.matrices import (
    ABSENT,
    Repeated,
    block_grams,
    block_summing,
    filled,
    spans,
    with_nan,
)
from tdg.design.shards import Shard

_LONG_ROW = 2_000  # moments of one cell, from which a loop over cells beats copying them all
_MOST_CANCELLATION = 100  # a raw sum of squares over the centred one: two digits of sixteen
_SPARSE_COST = 10  # of an entry in a sparse product, against one in a dense product
_CANCELLED = 1e-12  # share of a raw sum of squares that is only rounding once the mean is taken out


@dataclass
class Moments:
    """Weighted moments of [X, y] in each cell, about the cell's own means.

    `weight`, `mean` and `squares` (G × (p + 1)) count the values that are present. `products`
    holds the cross-products with y (G × (p + 1)), or all of them (G × (p + 1) × (p + 1)).
    """

    weight: Floats
    mean: Floats
    squares: Floats
    products: Floats

    @classmethod
    def zeros(cls, cells: int, width: int, full: bool) -> "Moments":
        weight, mean, squares = (np.zeros((cells, width)) for _ in range(3))
        return cls(weight, mean, squares, np.zeros((cells, width, width) if full else mean.shape))

    def __getitem__(self, at: Indices | slice) -> "Moments":
        return Moments(self.weight[at], self.mean[at], self.squares[at], self.products[at])

    def add(self, at: Indices, other: "Moments") -> None:
        """Take in more rows of the cells `at`."""
        if not self.weight[at, -1].any():
            for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
                ours[at] = theirs
        elif len(at) == 1 or self.products[0].size < _LONG_ROW:
            self._merge(slice(at[0], at[0] + 1) if len(at) == 1 else at, other)
        else:
            for i in range(len(at)):
                self.add(at[i : i + 1], other[i : i + 1])

    def _merge(self, at: Indices | slice, other: "Moments") -> None:
        """Chan's update, which is exact under large offsets."""
        total = self.weight[at] + other.weight
        share = other.weight / np.where(total > 0, total, 1.0)
        shift = other.mean - self.mean[at]
        pull = self.weight[at] * share * shift
        between = outer(pull, shift) if self.products.ndim == 3 else pull * shift[:, -1:]
        self.products[at] += other.products + between
        self.squares[at] += other.squares + pull * shift
        self.mean[at] += share * shift
        self.weight[at] = total


def moments(shard: Shard, fill: Floats | None, full: bool) -> Moments:
    """The moments of a shard's cells. Without `fill`, `products` is NaN for columns with gaps."""
    out = Moments.zeros(len(shard.cells), shard.x.shape[1] + 1, full)
    starts, counts = shard.bounds[:-1], np.diff(shard.bounds)
    y, total = shard.y - np.repeat(shard.y[starts], counts), np.add.reduceat(shard.w, starts)
    centre = np.add.reduceat(shard.w * y, starts) / total
    y -= np.repeat(centre, counts)
    out.weight[:], out.mean[:, -1] = total[:, None], shard.y[starts] + centre
    out.squares[:, -1] = np.add.reduceat(shard.w * y**2, starts)
    centred, fill = replace(shard, y=y), fill if shard.gaps else None
    is_whole = isinstance(shard.x, np.ndarray) and (fill is not None or not shard.gaps)
    if is_whole and shard.has_small_cells(shard.x.shape[1]):
        _of_small_cells(centred, fill, out)
        return out
    if full:
        _with_all_products(centred, fill, out)
        return out
    out.products[:, -1] = out.squares[:, -1]
    features = Moments(*(values[:, :-1] for values in vars(out).values()))
    if sparse.issparse(shard.x):
        _of_sparse(centred, features)
    elif isinstance(shard.x, Repeated):
        _of_repeated(centred, fill, features)
    else:
        _of_dense(centred, fill, features)
    return out


def _columns(of: Moments, span: slice) -> Moments:
    return Moments(*(values[:, span] for values in vars(of).values()))


def _readable(x: Any, gaps: bool, fill: Floats | None) -> Any:
    """With the gaps filled, or else as NaN."""
    if fill is not None:
        return filled(x, fill)
    if gaps:
        return with_nan(x)
    return filled(x, None) if isinstance(x, Repeated) else x


def _of_small_cells(shard: Shard, fill: Floats | None, out: Moments) -> None:
    """All cells at once. A shift by each one's first row keeps a constant exactly constant."""
    x, counts = filled(shard.x, fill), np.diff(shard.bounds)
    origin, summing = x[shard.bounds[:-1]], block_summing(shard.w, shard.bounds)
    x = x - origin.repeat(counts, axis=0)
    mean = summing @ x / out.weight[:, -1:]
    x -= mean.repeat(counts, axis=0)
    out.mean[:, :-1], out.squares[:, :-1] = origin + mean, summing @ np.square(x)
    values = np.column_stack([x, shard.y])
    if out.products.ndim == 3:
        out.products[:] = block_grams(values * np.sqrt(shard.w[:, None]), shard.bounds)
    else:
        out.products[:] = summing @ (values * shard.y[:, None])


def _with_all_products(shard: Shard, fill: Floats | None, out: Moments) -> None:
    for i, (_, rows) in enumerate(shard.blocks()):
        x = _readable(shard.x[rows], shard.gaps, fill)
        out.mean[i, :-1], out.squares[i, :-1], products = _dense_moments(
            x, shard.y[rows], shard.w[rows], out.weight[i, :-1], full=True
        )
        out.products[i, :-1], out.products[i, -1, :-1] = products, products[:, -1]
        out.products[i, -1, -1] = out.squares[i, -1]


def _of_dense(shard: Shard, fill: Floats | None, out: Moments) -> None:
    for i, (_, rows) in enumerate(shard.blocks()):
        block, y, w = shard.x[rows], shard.y[rows], shard.w[rows]
        for span in spans(block, is_copied=block.dtype != float or shard.gaps):
            x = _readable(block[:, span], shard.gaps, None if fill is None else fill[span])
            mean, squares, with_y = out.mean[i, span], out.squares[i, span], out.products[i, span]
            mean[:], squares[:], with_y[:], is_exact = _raw_moments(x, y, w)
            if not is_exact.all():
                again = np.flatnonzero(~is_exact)
                weight = out.weight[i, span][again]
                found = _dense_moments(x[:, again], y, w, weight, full=False)
                mean[again], squares[again], with_y[again] = found
                out.weight[i, span][again] = weight


def _raw_moments(x: Array, y: Floats, w: Floats) -> tuple[Floats, Floats, Floats, Mask]:
    """As `_dense_moments` at half its cost, and which columns have no gap or offset to spoil it."""
    x = filled(x, None)
    with np.errstate(invalid="ignore", over="ignore"):
        sums, with_y = w @ x, (w * y) @ x
        raw = np.einsum("ij,ij->j", x, x) if (w == 1).all() else w @ np.square(x)
        mean = sums / w.sum()
        squares = raw - sums * mean
        return mean, squares, with_y, raw <= _MOST_CANCELLATION * squares


def _of_sparse(shard: Shard, out: Moments) -> None:
    for i, (_, rows) in enumerate(shard.blocks()):
        x, w = shard.x[rows].astype(float), shard.w[rows]
        out.mean[i] = w @ x / w.sum()
        out.squares[i] = _about_mean(w @ x.multiply(x), w.sum() * out.mean[i] ** 2)
        out.products[i] = (w * shard.y[rows]) @ x


def _about_mean(raw: Floats, of_mean: Floats) -> Floats:
    return np.where(raw > (1 + _CANCELLED) * of_mean, raw - of_mean, 0)


def _of_repeated(shard: Shard, fill: Floats | None, out: Moments) -> None:
    """Small whole numbers lose nothing in raw sums, which need only the distinct subjects."""
    x, width = shard.x, shard.x.own.shape[1]
    own, shared = x.fills(fill)
    if width:
        _of_dense(replace(shard, x=x.own), own, _columns(out, slice(width)))
    out = _columns(out, slice(width, None))
    if x.distinct.dtype != np.int8:
        for i, (_, rows) in enumerate(shard.blocks()):
            one = shard.run(rows.start, rows.stop)
            _of_dense(replace(one, x=x.distinct[x.index[rows]]), shared, out[i : i + 1])
        return
    summing, with_y = (x.by_subject(w, shard.bounds) for w in (shard.w, shard.w * shard.y))
    if summing.nnz * _SPARSE_COST > summing.shape[0] * summing.shape[1]:
        summing, with_y = summing.toarray(), with_y.toarray()
    for span in spans(x.distinct):
        tile, part = x.distinct[:, span], _columns(out, span)
        if shared is None and shard.gaps:  # only the means are of use, for the fill
            present, origin = tile != ABSENT, tile.max(axis=0)
            part.weight[:] = summing @ present.astype(float)
            sums = summing @ (np.subtract(tile, origin, dtype=float) * present)
            part.mean[:] = np.where(
                part.weight > 0, origin + sums / np.maximum(part.weight, 1e-300), 0
            )
            part.squares[:] = part.products[:] = np.nan
            continue
        values = filled(tile, None if shared is None else shared[span])
        sums = summing @ values
        mean = sums / part.weight
        part.squares[:] = _about_mean(summing @ np.square(values), sums * mean)
        # A constant gets its exact value, or joining shards would make it vary by rounding.
        varies = part.squares > 0
        part.mean[:] = np.where(varies, mean, values[x.index[shard.bounds[:-1]]])
        part.products[:] = (with_y @ values) * varies


def _dense_moments(
    x: Array, y: Floats, w: Floats, weight: Floats, full: bool
) -> tuple[Floats, Floats, Floats]:
    """Means, sums of squares and cross-products for centred `y`; lowers `weight` for gaps."""
    origin = x[0].astype(float)  # a shift by one row keeps a constant column exactly constant
    with np.errstate(invalid="ignore"):
        shifted = x.astype(float)
        shifted -= origin
        sums, with_y = np.array([w, w * y]) @ shifted
    if not np.isfinite(sums).all():
        present = np.isfinite(x)
        origin = np.nan_to_num(x[present.argmax(axis=0), np.arange(x.shape[1])].astype(float))
        shifted = np.where(present, x - origin, 0.0)
        weight[:] = np.where(present.all(axis=0), weight, w @ present)
        sums, with_y = w @ shifted, np.where(present.all(axis=0), with_y, np.nan)
    mean = sums / np.where(weight > 0, weight, 1.0)
    if (w != 1).any():
        shifted *= np.sqrt(w)[:, None]
    if not full:
        squares = np.einsum("ij,ij->j", shifted, shifted) - sums * mean
        return origin + mean, np.maximum(squares, 0), with_y
    gram = shifted.T @ shifted - np.outer(sums, mean)
    return origin + mean, np.maximum(np.diagonal(gram), 0), np.column_stack([gram, with_y])
