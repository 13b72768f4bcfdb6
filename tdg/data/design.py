"""The block-diagonal design, never built: per-cell moments, and passes over shards of rows.

Every pass works in the data's units on X and y centred within cells, and is spread by the
runtime's mapper. Results are added in shard order, so they do not depend on who computed them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array
from tdg.data.shards import Moments, Shard, moments
from tdg.system import runtime
from tdg.system.codec import Blob

_SHARDS_PER_CALL = 16


@dataclass(frozen=True)
class Design:
    """G observed cells and p features; the last column of each G × (p + 1) array is y.

    `weight` is each cell's total weight and `size` its effective number of rows. The shards'
    weights are in multiples of `unit`. If `condensed`, the shards hold no real rows, only a
    factor of each cell's centred Gram matrix.
    """

    shards: tuple[Shard | Blob, ...]
    weight: Array
    size: Array
    mean: Array
    squares: Array
    with_y: Array
    fill: Array
    unit: float
    condensed: bool
    stored_rows: Array

    @property
    def features(self) -> int:
        return len(self.fill)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.shards[0], Shard) and sparse.issparse(self.shards[0].x)

    def _centres(self, columns: Array | None = None) -> Array:
        """What to subtract from the stored [X[:, columns], y] of each cell."""
        mean = self.mean if columns is None else self.mean[:, np.append(columns, -1)]
        return np.zeros_like(mean) if self.condensed else mean

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        call = partial(_on_shard, function, (self.fill, *arguments))
        # Shards in memory never leave the process.
        mapper = runtime.current().mapper if isinstance(self.shards[0], Blob) else runtime.threaded
        return iter(mapper(call, self.shards))

    def gradient(self, columns: Array, coefficients: Array, active: Array) -> Array:
        """X_g'W(y_g − X_g[:, columns] b_g) for the `active` cells, else zero: G × p."""
        out = np.zeros((len(self.weight), self.features))
        sums = np.zeros(len(self.weight))
        centres = self._centres(columns)
        for cells, products, totals in self._each(
            _gradient, columns, centres, coefficients, active
        ):
            out[cells] += products
            sums[cells] += totals
        if not self.condensed:
            out -= sums[:, None] * self.mean[:, :-1]
        out /= self.unit
        return out

    def _compressed(
        self, function: Callable[..., Any], columns: Array, directions: Array | None
    ) -> Iterator[Any]:
        centres = self._centres(columns)
        if directions is not None:
            scores = self._centres()[:, :-1] @ directions
            centres = np.hstack([centres[:, :-1], scores, centres[:, -1:]])
        return self._each(function, columns, directions, centres)

    def grams(self, columns: Array, directions: Array | None = None) -> Array:
        """Each cell's Gram matrix of [X[:, columns], X @ directions, y]."""
        width = len(columns) + (0 if directions is None else directions.shape[1]) + 1
        out = np.zeros((len(self.weight), width, width))
        for cells, grams in self._compressed(_grams, columns, directions):
            for cell, gram in zip(cells, grams, strict=True):
                out[cell] += gram
        out /= self.unit
        return out

    def cross_products(self, rows: Array, columns: Array) -> Array:
        """Each cell's X[:, rows]' W X[:, columns]."""
        out, both = np.zeros((len(self.weight), len(rows), len(columns))), np.append(rows, columns)
        for cells, products in self._each(_crossed, len(rows), both, None, self._centres(both)):
            out[cells] += products
        return out / self.unit

    def summed_gram(self, columns: Array, active: Array) -> Array:
        """Σ_g X_g'W X_g over the `active` cells, for some `columns`."""
        out = np.zeros((len(columns) + 1, len(columns) + 1))
        for gram in self._each(_summed_gram, active, columns, None, self._centres(columns)):
            out += gram
        return out[:-1, :-1] / self.unit

    def factors(self, columns: Array) -> Array:
        """F_g with F_g'F_g = grams(columns), padded with at least one row of zeros."""
        out = np.zeros((len(self.weight), self.stored_rows.max() + 1, len(columns) + 1))
        used = np.zeros(len(self.weight), int)
        for cells, blocks in self._compressed(_blocks, columns, None):
            for cell, block in zip(cells, blocks, strict=True):
                out[cell, used[cell] : used[cell] + len(block)] = block
                used[cell] += len(block)
        return out if self.unit == 1 else out / np.sqrt(self.unit)

    def pooled_products(self, vectors: Array, member: Array) -> Array:
        """Column j is Σ_g member[g, j] X_g'W X_g vectors[:, j]: p × m."""
        means = self._centres()[:, :-1]
        out, sums = np.zeros(vectors.shape), np.zeros(member.shape)
        for cells, products, totals in self._each(_products, vectors, means @ vectors, member):
            out += products
            sums[cells] += totals
        result: Array = (out - means.T @ sums) / self.unit
        return result

    def pooled_grams(self, part: Array) -> Array:
        """Σ X_g'W X_g over the cells of each `part` (0, 1, …): parts × p × p."""
        out = np.zeros((part.max() + 1, self.features, self.features))
        jobs = [
            (number, self.shards[start : start + _SHARDS_PER_CALL])
            for number in np.unique(part)
            for start in range(0, len(self.shards), _SHARDS_PER_CALL)
        ]
        mapper = runtime.current().mapper if isinstance(self.shards[0], Blob) else runtime.threaded
        call = partial(_pooled_gram, self.fill, self._centres(), part)
        for (number, _), gram in zip(jobs, mapper(call, jobs), strict=True):
            out[number] += gram
        out /= self.unit
        return out

    def partition(
        self, parts: int, seed: int, least: int = 1
    ) -> Iterator[tuple["Design", "Design"]]:
        """Divide each cell's rows at random into `parts`: (the rest, the part) for each.

        Rows are first ordered by their content, so the division does not depend on their order.
        A cell with fewer than `least` rows is in no part.
        """
        spread = np.sqrt(self.squares[:, :-1].sum(axis=0))
        probe = np.sqrt(np.arange(2, self.features + 2)) / np.where(spread > 0, spread, np.inf)
        keys = list(self._each(_keys, probe))
        cell, y, score, w = np.hstack(keys)
        order = np.lexsort((w, score, y, cell))
        part = np.empty(len(order), int)
        for rows in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1):
            part[rows] = np.random.default_rng([seed, len(rows)]).permutation(len(rows)) % parts
            if len(rows) < least:
                part[rows] = -1
        shards = np.split(part, np.cumsum([key.shape[1] for key in keys])[:-1])
        for k in range(parts):
            yield self._subset([p != k for p in shards]), self._subset([p == k for p in shards])

    def _subset(self, keeps: list[Array]) -> "Design":
        total = Moments.zeros(len(self.weight), self.features + 1, full=False)
        shards, rows = [], np.zeros(len(self.weight), int)
        for stored, keep in zip(self.shards, keeps, strict=True):
            whole = opened(stored)
            cells, sizes = _sizes(whole, keep)
            bounds = np.append(0, sizes.cumsum())
            shard = Shard(cells, bounds, whole.x[keep], whole.y[keep], whole.w[keep], whole.gaps)
            total.add(cells, moments(shard, self.fill, full=False))
            rows[cells] += sizes
            shards.append(shard)
        weight = total.weight[:, -1] / self.unit
        return replace(
            self,
            shards=tuple(shards),
            weight=weight,
            size=self.size * weight / self.weight,
            mean=total.mean,
            squares=total.squares / self.unit,
            with_y=total.products / self.unit,
            stored_rows=rows,
        )


def opened(shard: Shard | Blob) -> Shard:
    return shard.load() if isinstance(shard, Blob) else shard


def _sizes(shard: Shard, keep: Array) -> tuple[Array, Array]:
    sizes = np.add.reduceat(keep.astype(int), shard.bounds[:-1])
    return shard.cells[sizes > 0], sizes[sizes > 0]


def _on_shard(function: Callable[..., Any], arguments: tuple[Any, ...], shard: Shard | Blob) -> Any:
    with runtime.OneBlasThread():
        return function(opened(shard), *arguments)


def _gradient(
    shard: Shard, fill: Array, columns: Array, centres: Array, coefficients: Array, active: Array
) -> tuple[Array, Array, Array]:
    blocks = [(cell, rows) for cell, rows in shard.blocks() if active[cell]]
    products, totals = np.empty((len(blocks), len(fill))), np.empty(len(blocks))
    for i, (cell, rows) in enumerate(blocks):
        chosen = shard.features(rows, fill, columns) - centres[cell, :-1]
        residual = shard.w[rows] * (shard.y[rows] - centres[cell, -1] - chosen @ coefficients[cell])
        products[i], totals[i] = residual @ shard.features(rows, fill), residual.sum()
    return np.array([cell for cell, _ in blocks], dtype=int), products, totals


def _blocks(
    shard: Shard, fill: Array, columns: Array, directions: Array | None, centres: Array
) -> tuple[Array, list[Array]]:
    blocks = []
    for cell, rows in shard.blocks():
        scores = [] if directions is None else [shard.features(rows, fill) @ directions]
        block = np.column_stack([shard.features(rows, fill, columns), *scores, shard.y[rows]])
        block -= centres[cell]
        if (shard.w[rows] != 1).any():
            block *= np.sqrt(shard.w[rows, None])
        blocks.append(block)
    return shard.cells, blocks


def _grams(shard: Shard, *arguments: Any) -> tuple[Array, list[Array]]:
    cells, blocks = _blocks(shard, *arguments)
    return cells, [block.T @ block for block in blocks]


def _crossed(shard: Shard, fill: Array, rows: int, *arguments: Any) -> tuple[Array, Array]:
    cells, blocks = _blocks(shard, fill, *arguments)
    products = np.empty((len(cells), rows, len(arguments[0]) - rows))
    for product, block in zip(products, blocks, strict=True):
        product[:] = block[:, :rows].T @ block[:, rows:-1]
    return cells, products


def _summed_gram(shard: Shard, fill: Array, active: Array, *arguments: Any) -> Any:
    cells, blocks = _blocks(shard, fill, *arguments)
    return sum(block.T @ block for cell, block in zip(cells, blocks, strict=True) if active[cell])


def _products(
    shard: Shard, fill: Array, vectors: Array, centres: Array, member: Array
) -> tuple[Array, Array, Array]:
    cell = np.repeat(shard.cells, np.diff(shard.bounds))
    scores, out = np.empty((len(cell), vectors.shape[1])), np.zeros(vectors.shape)
    step = max(1, len(cell)) if sparse.issparse(shard.x) else 128
    for start in range(0, len(cell), step):
        rows = slice(start, start + step)
        x = shard.features(rows, fill)
        scores[rows] = (
            (x @ vectors - centres[cell[rows]]) * shard.w[rows, None] * member[cell[rows]]
        )
        out += x.T @ scores[rows]
    return shard.cells, out, np.add.reduceat(scores, shard.bounds[:-1])


def _pooled_gram(
    fill: Array, centres: Array, part: Array, job: tuple[int, tuple[Shard | Blob, ...]]
) -> Array:
    number, shards = job
    out = np.zeros((len(fill), len(fill)))
    waiting: list[Array] = []
    with runtime.OneBlasThread():
        for position, shard in enumerate(map(opened, shards), start=1):
            for cell, rows in shard.blocks():
                if part[cell] == number:
                    block = np.asarray(shard.features(rows, fill) - centres[cell, :-1])
                    waiting.append(block * np.sqrt(shard.w[rows, None]))
            # A p × p update is worth its memory traffic only for many rows at once.
            if waiting and (position == len(shards) or sum(map(len, waiting)) >= 2_000):
                stacked, waiting = np.vstack(waiting), []
                out += stacked.T @ stacked
    return out


def _keys(shard: Shard, fill: Array, probe: Array) -> Array:
    cell = np.repeat(shard.cells, np.diff(shard.bounds))
    return np.stack([cell, shard.y, shard.features(slice(None), fill) @ probe, shard.w])
