"""Encoded rows, grouped by cell, and the per-cell moments that summarise them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array, outer
from tdg.system.codec import Blob, put

ABSENT = -128  # stands for a missing value in int8 storage


@dataclass(frozen=True)
class Shard:
    """Rows `bounds[i]:bounds[i + 1]` belong to observed cell `cells[i]`, which appears once.

    `x` keeps its compact type, may be sparse, and has missing values if `gaps`. `size` holds each
    row's trials or exposure, if the response has any.
    """

    cells: Array
    bounds: Array
    x: Any
    y: Array
    w: Array
    gaps: bool = False
    size: Array | None = None

    @property
    def cell(self) -> Array:
        """Each row's."""
        return np.repeat(self.cells, np.diff(self.bounds))

    @property
    def sizes(self) -> Array:
        return np.ones(len(self.y)) if self.size is None else self.size

    def take(self, keep: Array) -> "Shard":
        """The rows in the mask `keep`."""
        cells, counts = np.unique(self.cell[keep], return_counts=True)
        present = self.cells[np.isin(self.cells, cells)]
        bounds = np.append(0, counts[np.searchsorted(cells, present)].cumsum())
        size = None if self.size is None else self.size[keep]
        return Shard(present, bounds, self.x[keep], self.y[keep], self.w[keep], self.gaps, size)

    def thinned(self, share: Array) -> "Shard":
        """About the `share` (G) of each cell's rows, at random."""
        if (share[self.cells] >= 1).all():
            return self
        drawn = np.random.default_rng(len(self.y)).random(len(self.y)) < share[self.cell]
        return self.take(drawn)

    def blocks(self) -> Iterator[tuple[int, slice]]:
        for cell, start, stop in zip(self.cells, self.bounds, self.bounds[1:], strict=False):
            yield int(cell), slice(start, stop)

    def features(self, rows: slice, fill: Array, columns: Array | None = None) -> Any:
        """Some rows in float64 with missing values filled; dense if `columns` are named."""
        x = self.x[rows]
        if columns is not None:
            by_rows = not sparse.issparse(x) and x.flags.c_contiguous
            x, fill = x.take(columns, axis=1) if by_rows else x[:, columns], fill[columns]
            x = x.toarray() if sparse.issparse(x) else x
        if not self.gaps:
            return x.astype(float, copy=False)
        if x.dtype != np.int8:
            return np.where(np.isnan(x), fill, x)
        filled = (x == ABSENT) * (fill - ABSENT)  # thrice as fast as np.where on scattered gaps
        filled += x
        return filled


def by_cell(cell: Array, x: Any, y: Array, w: Array, size: Array | None = None) -> Shard:
    """Group rows by `cell`, leaving out those where it is negative. Copies only if it must."""
    starts = np.flatnonzero(np.diff(cell, prepend=-2))
    if cell.min() < 0 or len(starts) > cell.max() + 1 or len(set(cell[starts])) < len(starts):
        small = cell.astype(np.int16) if cell.max() < 1 << 15 else cell  # NumPy radix-sorts these
        order = np.argsort(small, kind="stable")[(cell < 0).sum() :]
        by_columns = not sparse.issparse(x) and x.strides[0] < x.strides[1]
        x = x.T.take(order, axis=1).T if by_columns else x[order]
        cell, y, w = cell[order], y[order], w[order]
        size = None if size is None else size[order]
        starts = np.flatnonzero(np.diff(cell, prepend=-2))
    return Shard(cell[starts], np.append(starts, len(cell)), x, y, w, size=size)


def merged(shards: Sequence[Shard]) -> Shard:
    """Dense shards as one."""
    cell, x, y, w = (
        np.concatenate([getattr(s, key) for s in shards]) for key in ("cell", "x", "y", "w")
    )
    sizes = [shard.size for shard in shards if shard.size is not None]
    whole = by_cell(cell, x, y, w, np.concatenate(sizes) if sizes else None)
    return replace(whole, gaps=any(shard.gaps for shard in shards))


@dataclass(frozen=True)
class Patched:
    """A shard with another `y` and `w`, or one more `column`, which shares its features."""

    base: "Stored"
    y: Array | None = None
    w: Array | None = None
    column: Array | None = None


Stored = Shard | Blob | Patched


def opened(stored: Stored) -> Shard:
    if not isinstance(stored, Patched):
        return stored.load() if isinstance(stored, Blob) else stored
    shard = opened(stored.base)
    if stored.column is not None:
        x = (
            np.where(shard.x == ABSENT, np.nan, shard.x)
            if shard.x.dtype == np.int8 and shard.gaps
            else shard.x
        )
        shard = replace(shard, x=np.column_stack([x, stored.column]))
    return shard if stored.y is None or stored.w is None else replace(shard, y=stored.y, w=stored.w)


def is_on_shelf(stored: Stored) -> bool:
    return is_on_shelf(stored.base) if isinstance(stored, Patched) else isinstance(stored, Blob)


def shelved(shard: Shard, shelf: str | None) -> Stored:
    return shard if shelf is None else put(shelf, shard)


def compact(x: Any) -> Any:
    """`x` as int8 where that loses nothing, as with genotypes and indicators."""
    if sparse.issparse(x) or x.dtype == np.int8:
        return x
    for part in (x[:1], x):
        gaps = np.isnan(part)
        with np.errstate(invalid="ignore"):
            small = part.astype(np.int8)
        if not (((small == part) & (small != ABSENT)) | gaps).all():
            return x
    small[gaps] = ABSENT
    return np.ascontiguousarray(small)


@dataclass
class Moments:
    """Weighted moments of [X, y] in each cell, about the cell's own means.

    `weight`, `mean` and `squares` (G × (p + 1)) count the values that are present. `products`
    holds the cross-products with y (G × (p + 1)), or all of them (G × (p + 1) × (p + 1)).
    """

    weight: Array
    mean: Array
    squares: Array
    products: Array

    @classmethod
    def zeros(cls, cells: int, width: int, full: bool) -> "Moments":
        weight, mean, squares = (np.zeros((cells, width)) for _ in range(3))
        return cls(weight, mean, squares, np.zeros((cells, width, width) if full else mean.shape))

    def add(self, at: Array | slice, other: "Moments") -> None:
        """Take in more rows of the cells `at` (Chan's update, exact under large offsets)."""
        total = self.weight[at] + other.weight
        share = other.weight / np.where(total > 0, total, 1.0)
        shift = other.mean - self.mean[at]
        pull = self.weight[at] * share * shift
        between = outer(pull, shift) if self.products.ndim == 3 else pull * shift[:, -1:]
        self.products[at] += other.products + between
        self.squares[at] += other.squares + pull * shift
        self.mean[at] += share * shift
        self.weight[at] = total


def moments(shard: Shard, fill: Array | None, full: bool) -> Moments:
    """The moments of a shard's cells. Without `fill`, `products` is NaN for columns with gaps."""
    out = Moments.zeros(len(shard.cells), shard.x.shape[1] + 1, full)
    for i, (_, rows) in enumerate(shard.blocks()):
        x = shard.x[rows] if fill is None else shard.features(rows, fill)
        w, y = shard.w[rows], shard.y[rows] - shard.y[rows.start]
        out.weight[i] = total = w.sum()
        centre = w @ y / total
        y -= centre
        out.mean[i, -1], out.squares[i, -1] = shard.y[rows.start] + centre, w @ y**2
        if sparse.issparse(x):
            x = x.astype(float)
            mean = w @ x / total
            squares = w @ x.multiply(x)
            squares = np.where(
                squares > (1 + 1e-12) * total * mean**2, squares - total * mean**2, 0
            )
            products = (w * y) @ x
        else:
            mean, squares, products = _dense_moments(x, y, w, out.weight[i, :-1], full)
        out.mean[i, :-1], out.squares[i, :-1] = mean, squares
        if full:
            out.products[i, :-1], out.products[i, -1, :-1] = products, products[:, -1]
            out.products[i, -1, -1] = out.squares[i, -1]
        else:
            out.products[i, :-1], out.products[i, -1] = products, out.squares[i, -1]
    return out


def _dense_moments(
    x: Array, y: Array, w: Array, weight: Array, full: bool
) -> tuple[Array, Array, Array]:
    """Means, sums of squares and cross-products for centred `y`; lowers `weight` for gaps."""
    origin = x[0].astype(float)  # a shift by one row keeps a constant column exactly constant
    with np.errstate(invalid="ignore"):
        shifted = x - origin
        sums, with_y = np.stack([w, w * y]) @ shifted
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


def from_gram(grams: Array, rows: Array) -> Shard:
    """A few rows for each cell with the same cross-products as its centred [X, y]."""
    scale = np.sqrt(np.maximum(np.diagonal(grams, axis1=1, axis2=2), 0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(grams / outer(divisor, divisor))
    factors = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.mT * scale[:, None, :]
    sizes = np.minimum(rows, grams.shape[1])
    stacked = np.vstack([factor[-size:] for factor, size in zip(factors, sizes, strict=True)])
    x, y = np.ascontiguousarray(stacked[:, :-1]), stacked[:, -1].copy()
    return Shard(np.arange(len(rows)), np.append(0, sizes.cumsum()), x, y, np.ones(len(y)))
