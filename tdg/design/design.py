"""The block-diagonal design, never built: per-cell moments, and passes over shards of rows.

Every pass works in the data's units on X and y centred within cells, and is spread by the
runtime's mapper. Results are added in shard order, so they do not depend on who computed them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra import matrices
from tdg.algebra.arrays import Array
from tdg.design.moments import Moments, moments
from tdg.design.shards import Patched, Shard, Stored, from_gram, is_on_shelf, opened
from tdg.system import limits, runtime

_SHARDS_PER_CALL = 16
_ROWS_AT_ONCE = 2_000  # a p × p update is worth its memory traffic only for so many
_LONG_ROW = 2_000  # values of one cell, from which a loop over cells beats copying them all
_LEAST_SAMPLED = 40  # rows of a large cell, so that a random sample all but surely has two
_WORTH_SINGLE = 1 << 25  # values; a pass over fewer takes no time worth any digits
_MOST_OFFSET = 1_000  # deviations from zero, as of the rarest allele; three of seven digits go
_CENTRE_FIRST = 1e6  # deviations from zero; a raw product then keeps ten of sixteen digits
_SINGLE_RANGE = 1e9  # a deviation within this factor of one is far from overflow and underflow
_CONDENSE_UP_TO = 400  # features; beyond this, per-cell Gram matrices cost more than they save


def is_narrow(features: int, rows: Array) -> bool:
    """Whether a Gram matrix for each cell is a good deal smaller than its `rows`."""
    fits = features <= min(_CONDENSE_UP_TO, limits.gram_columns(len(rows)))
    return fits and bool(rows.mean() > 2 * (features + 1))


def even_shares(rows: Array, most: float) -> Array:
    """The share of each cell's `rows` to sample, `most` in all: small cells stay whole."""
    ordered = np.sort(rows)
    caps = (most - (ordered.cumsum() - ordered)) / np.arange(len(rows), 0, -1)
    shares: Array = np.minimum(max(caps.max(), _LEAST_SAMPLED) / np.maximum(rows, 1), 1.0)
    return shares


def ranks_within(cell: Array, seed: int) -> Array:
    """For rows that are sorted by `cell`, each one's place in a random order of its cell's."""
    counts = np.unique(cell, return_counts=True)[1].tolist()
    orders = {n: np.random.default_rng([seed, n]).permutation(n) for n in set(counts)}
    return np.concatenate([orders[n] for n in counts])


def _shared_ranks(cell: Array, score: Array, rank: Array) -> Array:
    """Places from 0 in each cell, for its distinct `score`s in the order of their least `rank`."""
    order = np.lexsort((score, cell))
    is_same = np.isclose(score[order[1:]], score[order[:-1]], rtol=1e-13, atol=0)
    is_first = np.append(True, ~is_same | (np.diff(cell[order]) != 0))
    least = np.minimum.reduceat(rank[order], np.flatnonzero(is_first))
    cells = cell[order[is_first]]
    place, shared = np.empty(len(least), int), np.empty(len(rank), int)
    place[np.lexsort((least, cells))] = np.arange(len(cells)) - np.searchsorted(cells, cells)
    shared[order] = place[is_first.cumsum() - 1]
    return shared


@dataclass(frozen=True)
class Design:
    """G observed cells and p features; the last column of each G × (p + 1) array is y.

    `weight` is each cell's total weight and `size` its effective number of rows. The shards'
    weights are in multiples of `unit`. If `condensed`, the shards hold no real rows, only a
    factor of each cell's centred Gram matrix. A working response has a known `dispersion`: its
    variance at a weight of one. If `single`, products with all p features are in single precision.
    """

    shards: tuple[Stored, ...]
    weight: Array
    size: Array
    mean: Array
    squares: Array
    with_y: Array
    fill: Array
    unit: float
    condensed: bool
    stored_rows: Array
    dispersion: float | None = None
    single: bool = False

    @property
    def features(self) -> int:
        return len(self.fill)

    @property
    def is_sparse(self) -> bool:
        first = self.shards[0]
        while isinstance(first, Patched):
            first = first.base
        return isinstance(first, Shard) and sparse.issparse(first.x)

    @property
    def repeats_subjects(self) -> bool:
        """Whether a product costs only as much as the distinct subjects."""
        return isinstance(opened(self.shards[0]).x, matrices.Repeated)

    @property
    def is_narrow(self) -> bool:
        return is_narrow(self.features, self.stored_rows) and not self.is_sparse

    def centres(self, columns: Array | None = None) -> Array:
        """What to subtract from the stored [X[:, columns], y] of each cell."""
        mean = self.mean if columns is None else self.mean.take(np.append(columns, -1), axis=1)
        return np.zeros_like(mean) if self.condensed else mean

    def each(self, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        """`function(shard, fill, *arguments)` of every shard, in order."""
        return self._mapped(function, [()] * len(self.shards), arguments)

    def each_with(
        self, values: Sequence[Array], function: Callable[..., Any], *arguments: Any
    ) -> Iterator[Any]:
        """`function(shard, fill, own, *arguments)` of every shard and its `own` among `values`."""
        return self._mapped(function, [(own,) for own in values], arguments)

    def _mapped(
        self, function: Callable[..., Any], own: Sequence[tuple[Any, ...]], common: tuple[Any, ...]
    ) -> Iterator[Any]:
        call = partial(_on_shard, function, self.fill, common)
        return iter(self.mapper(call, list(zip(self.shards, own, strict=True))))

    @property
    def mapper(self) -> runtime.Mapper:
        """Who runs a pass. Shards in memory never leave the process."""
        return runtime.current().mapper if is_on_shelf(self.shards[0]) else runtime.threaded

    @cached_property
    def row_cells(self) -> list[Array]:
        """For each shard, the cell of each of its rows."""
        return list(self.each(_cells))

    def by_shard(self, values: Array) -> list[Array]:
        """Values for all stored rows, divided among the shards."""
        return np.split(values, np.cumsum([len(cell) for cell in self.row_cells])[:-1])

    def gradient(self, columns: Array, coefficients: Array, active: Array) -> Array:
        """X_g'W(y_g − X_g[:, columns] b_g) for the `active` cells, else zero: G × p."""
        out = np.zeros((len(self.weight), self.features))
        sums = np.zeros(len(self.weight))
        centres = self.centres(columns)
        arguments = columns, centres, coefficients, active, self.precision
        for cells, products, totals in self.each(_gradient, *arguments):
            _add_rows(out, cells, products)
            sums[cells] += totals
        for cell in () if self.condensed else np.flatnonzero(sums):
            out[cell] -= sums[cell] * self.mean[cell, :-1]
        if len(far := self._far_from_zero):
            both = np.append(columns, far)
            out[:, far] = 0.0
            centred = both, self.centres(both), coefficients, active
            for cells, products in self.each(_centred_gradient, *centred):
                out[np.ix_(cells, far)] += products
        if self.unit != 1:
            out /= self.unit
        return out

    @cached_property
    def _far_from_zero(self) -> Array:
        """The features whose products lose their digits unless they are centred first."""
        means, within = self.centres()[:, :-1], self.squares[:, :-1].sum(axis=0)
        raw = np.einsum("g,gj,gj->j", self.weight, means, means)
        return np.flatnonzero((raw > _CENTRE_FIRST**2 * within) & (within > 0))

    def grams(
        self, columns: Array, directions: Array | None = None, added: Sequence[Array] | None = None
    ) -> Array:
        """Each cell's Gram matrix of [X[:, columns], X @ directions, y].

        Each shard may have centred values (rows × k), which are `added` to the last k scores.
        """
        centres = self.centres(columns)
        if directions is not None:
            scores = self.centres()[:, :-1] @ directions
            centres = np.hstack([centres[:, :-1], scores, centres[:, -1:]])
        out = np.zeros((len(self.weight), centres.shape[1], centres.shape[1]))
        each = added or [np.empty((0, 0))] * len(self.shards)
        for cells, grams in self.each_with(each, _grams, columns, directions, centres):
            _add_rows(out, cells, grams)
        out /= self.unit
        return out

    def cross_products(self, rows: Array, columns: Array) -> Array:
        """Each cell's X[:, rows]' W X[:, columns]."""
        out, both = np.zeros((len(self.weight), len(rows), len(columns))), np.append(rows, columns)
        for cells, products in self.each(_crossed, len(rows), both, None, self.centres(both)):
            out[cells] += products
        return out / self.unit

    def summed_gram(self, columns: Array, active: Array, *, with_y: bool = False) -> Array:
        """Σ_g X_g'W X_g over the `active` cells, for some `columns` and perhaps then y."""
        out = np.zeros((len(columns) + 1, len(columns) + 1))
        for gram in self.each(_summed_gram, active, columns, None, self.centres(columns)):
            out += gram
        return (out if with_y else out[:-1, :-1]) / self.unit

    def factors(self, columns: Array) -> Array:
        """F_g with F_g'F_g = grams(columns), padded with at least one row of zeros."""
        out = np.zeros((len(self.weight), self.stored_rows.max() + 1, len(columns) + 1))
        used = np.zeros(len(self.weight), int)
        for cells, blocks in self.each(_blocks, columns, None, self.centres(columns)):
            for cell, block in zip(cells, blocks, strict=True):
                out[cell, used[cell] : used[cell] + len(block)] = block
                used[cell] += len(block)
        return out if self.unit == 1 else out / np.sqrt(self.unit)

    def pooled_products(self, vectors: Array, member: Array) -> Array:
        """Column j is Σ_g member[g, j] X_g'W X_g vectors[:, j]: p × m."""
        means = self.centres()[:, :-1]
        out, sums = np.zeros(vectors.shape[::-1]).T, np.zeros(member.shape)
        rounded: Array = np.ascontiguousarray(vectors, self.precision)
        for cells, products, totals in self.each(_products, rounded, means @ vectors, member):
            out += products
            sums[cells] += totals
        result: Array = (out - (sums.T @ means).T) / self.unit
        return result

    @property
    def precision(self) -> type:
        return np.float32 if self.single else np.float64

    def rounded(self) -> "Design":
        """For work that can bear a relative error near 1e-7, to take half the time."""
        return replace(self, single=self._suits_single())

    def _suits_single(self) -> bool:
        """Whether single precision would save much time, and lose no digits to an offset."""
        if self.is_sparse or self.stored_rows.sum() * self.features < _WORTH_SINGLE:
            return False
        weight, mean = self.weight, self.mean[:, :-1]
        within, raw = self.squares[:, :-1].sum(axis=0), np.einsum("g,gj,gj->j", weight, mean, mean)
        variance = np.append(within, self.squares[:, -1].sum()) / weight.sum()
        variance = variance[variance > 0]
        is_in_range = ((variance > _SINGLE_RANGE**-2) & (variance < _SINGLE_RANGE**2)).all()
        is_small = raw <= _MOST_OFFSET**2 * within
        is_small |= (within == 0) & (raw <= _MOST_OFFSET**2 * weight.sum())
        return bool(
            is_in_range and is_small.all() and 1 / _SINGLE_RANGE < self.unit < _SINGLE_RANGE
        )

    def pooled_columns(self, columns: Array, part: Array) -> Array:
        """Σ X_g[:, columns]'W X_g over the cells of each `part` (0, 1, …): parts × k × p.

        Cells of a negative part are left out.
        """
        out = np.zeros((part.max() + 1, len(columns), self.features))
        sums, means = np.zeros((len(part), len(columns))), self.centres()[:, :-1]
        arguments = columns, self.centres(columns), part, self.precision
        for found, cells, totals in self.each(_columns, *arguments):
            for number, products in found:
                out[number] += products
            sums[cells] += totals
        for number, products in enumerate(out):
            products -= (sums.T * (part == number)) @ means
        out /= self.unit
        return out

    def pooled_grams(self, part: Array) -> Array:
        """Σ X_g'W X_g over the cells of each `part` (0, 1, …): parts × p × p."""
        out = np.zeros((part.max() + 1, self.features, self.features))
        jobs = [
            (number, self.shards[start : start + _SHARDS_PER_CALL])
            for number in np.unique(part)
            for start in range(0, len(self.shards), _SHARDS_PER_CALL)
        ]
        mapper = runtime.current().mapper if is_on_shelf(self.shards[0]) else runtime.threaded
        call = partial(_pooled_gram, self.fill, self.centres(), part)
        for (number, _), gram in zip(jobs, mapper(call, jobs), strict=True):
            out[number] += gram
        out /= self.unit
        return out

    def shuffled_ranks(self, seed: int, *, whole_tallies: bool = False) -> list[Array]:
        """For each shard, its rows' places in a random order of their cells' rows.

        Rows are first ordered by their content, so the places do not depend on their order.
        With `whole_tallies`, counted rows of a cell that differ only in y share a place: the count
        of one outcome says nothing without that of the others.
        """
        spread = np.sqrt(self.squares[:, :-1].sum(axis=0))
        probe = np.sqrt(np.arange(2, self.features + 2)) / np.where(spread > 0, spread, np.inf)
        keys = list(self.each(_keys, probe))
        cell, y, score, w = np.hstack(keys)
        order = np.lexsort((w, score, y, cell))
        rank = np.empty(len(order), int)
        rank[order] = ranks_within(cell[order], seed)
        if whole_tallies and self.size.sum() >= len(rank) + 1:  # the weights count rows
            rank = _shared_ranks(cell, score, rank)
        return np.split(rank, np.cumsum([key.shape[1] for key in keys])[:-1])

    def partition(
        self, parts: int, seed: int, least: int = 1
    ) -> Iterator[tuple["Design", "Design"]]:
        """Divide each cell's rows by their `shuffled_ranks`: (the rest, the part) for each part.

        A cell with fewer than `least` rows is in no part.
        """
        shards = [
            np.where(self.stored_rows[opened(stored).cell] < least, -1, rank % parts)
            for stored, rank in zip(self.shards, self.shuffled_ranks(seed), strict=True)
        ]
        for k in range(parts):
            yield self._subset([p != k for p in shards]), self._subset([p == k for p in shards])

    def _subset(self, keeps: list[Array]) -> "Design":
        pairs = zip(self.shards, keeps, strict=True)
        return self.part([opened(stored).take(keep) for stored, keep in pairs])

    def where(self, mask: Array, *, condense: bool = False) -> "Design":
        """The rows in a mask over all stored rows. They stay where they are stored."""
        return self.part(self.rows_in(mask).shards, condense=condense)

    def rows_in(self, mask: Array) -> "Design":
        """The same without a pass, for rows that are only read. The moments stay those of all."""
        pairs = zip(self.shards, self.by_shard(mask), strict=True)
        some = tuple(Patched(stored, keep=keep) for stored, keep in pairs if keep.any())
        rows = np.bincount(np.concatenate(self.row_cells)[mask], minlength=len(self.size))
        return replace(self, shards=some, stored_rows=rows)

    def part(self, shards: Sequence[Stored], *, condense: bool = False) -> "Design":
        """The design of some of these rows."""
        some = self.with_rows(shards, condense=condense)
        return replace(some, size=self.size * some.weight / self.weight)

    def with_rows(
        self, shards: Sequence[Stored], fill: Array | None = None, *, condense: bool = False
    ) -> "Design":
        """The same cells with other values in their rows: one pass, for the moments."""
        fill = self.fill if fill is None else fill
        total, rows = (
            Moments.zeros(len(self.size), len(fill) + 1, condense),
            np.zeros(len(self.size), int),
        )
        for cells, counts, part in replace(self, shards=tuple(shards), fill=fill).each(
            _moments, condense
        ):
            total.add(cells, part)
            rows[cells] += counts
        return design_from(total, shards, rows, self.size, fill, self.unit, condense)

    def values(self, columns: Array, directions: Array, share: Array) -> "RowSample":
        """Real rows of [X[:, columns], X @ directions, y]: the `share` (G) of each cell's."""
        parts = zip(*self.each(_values, columns, directions, share), strict=True)
        cell, values, weight, size, subject, drawn = map(np.concatenate, parts)
        whole = RowSample(cell, values, weight / self.unit, size, subject, np.flatnonzero(drawn))
        return whole.take(np.argsort(cell, kind="stable"))


@dataclass(frozen=True)
class RowSample:
    """Rows in the order of their `cell`, with their `weight` and their trials or exposure.

    `subject` numbers their subjects, and is zero where the data names none. `position` is each
    row's number among all that are stored.
    """

    cell: Array
    values: Array
    weight: Array
    size: Array
    subject: Array
    position: Array

    def take(self, rows: Array) -> "RowSample":
        return RowSample(*(values[rows] for values in vars(self).values()))


def design_from(
    total: Moments,
    shards: Sequence[Stored],
    rows: Array,
    size: Array,
    fill: Array,
    unit: float,
    condense: bool,
) -> Design:
    """With `condense`, `total` has all cross-products, and they stand in for the `shards`."""

    def in_units(values: Array) -> Array:
        return values if unit == 1 and not condense else values / unit  # wide ones are not copied

    return Design(
        shards=(from_gram(total.products, rows),) if condense else tuple(shards),
        weight=total.weight[:, -1] / unit,
        size=size,
        mean=total.mean,
        squares=in_units(total.squares),
        with_y=in_units(total.products[:, -1] if condense else total.products),
        fill=fill,
        unit=unit,
        condensed=condense,
        stored_rows=np.minimum(rows, len(fill) + 1) if condense else rows,
    )


def _moments(shard: Shard, fill: Array, full: bool) -> tuple[Array, Array, Moments]:
    return shard.cells, np.diff(shard.bounds), moments(shard, fill, full)


def regressors(shard: Shard, fill: Array, columns: Array, directions: Array) -> Array:
    """A shard's rows of [X[:, columns], X @ directions]."""
    return np.hstack([shard.features(slice(None), fill, columns), shard.scores(fill, directions)])


def _values(
    shard: Shard, fill: Array, columns: Array, directions: Array, share: Array
) -> tuple[Array, ...]:
    drawn, shard = shard.drawn(share), shard.thinned(share)
    values = np.column_stack([regressors(shard, fill, columns, directions), shard.y])
    return shard.cell, values, shard.w, shard.sizes, shard.subjects, drawn


def _on_shard(
    function: Callable[..., Any], fill: Array, common: tuple[Any, ...], job: tuple[Stored, Any]
) -> Any:
    shard, own = job
    with runtime.OneBlasThread():
        return function(opened(shard), fill, *own, *common)


def _gradient(
    shard: Shard,
    fill: Array,
    columns: Array,
    centres: Array,
    coefficients: Array,
    active: Array,
    precision: type,
) -> tuple[Array, Array, Array]:
    cell, chosen = shard.cell, shard.features(slice(None), fill, columns)
    fitted = np.vecdot(chosen - centres[cell, :-1], coefficients[cell])
    residual = np.where(active[cell], shard.w * (shard.y - centres[cell, -1] - fitted), 0.0)
    products = matrices.block_sums(
        shard.x, shard.needed(fill), residual.astype(precision), shard.bounds
    )
    return shard.cells, products, np.add.reduceat(residual, shard.bounds[:-1])


def _centred_gradient(
    shard: Shard, fill: Array, columns: Array, centres: Array, coefficients: Array, active: Array
) -> tuple[Array, Array]:
    """`_gradient` for the `columns` that follow those of the `coefficients`."""
    (cells, blocks), k = _blocks(shard, fill, columns, None, centres), coefficients.shape[1]
    products = [
        active[cell] * (block[:, -1] - block[:, :k] @ coefficients[cell]) @ block[:, k:-1]
        for cell, block in zip(cells, blocks, strict=True)
    ]
    return cells, np.array(products)


def _centred(
    shard: Shard, fill: Array, columns: Array, directions: Array | None, centres: Array
) -> Array:
    scores = [] if directions is None else [shard.scores(fill, directions)]
    values = np.column_stack([shard.features(slice(None), fill, columns), *scores, shard.y])
    values -= centres.take(shard.cell, axis=0)
    if (shard.w != 1).any():
        values *= np.sqrt(shard.w[:, None])
    return values


def _blocks(shard: Shard, *arguments: Any) -> tuple[Array, list[Array]]:
    values = _centred(shard, *arguments)
    return shard.cells, [values[rows] for _, rows in shard.blocks()]


def _grams(shard: Shard, fill: Array, added: Array, *arguments: Any) -> tuple[Array, Array]:
    values = _centred(shard, fill, *arguments)
    if added.size:
        values[:, -1 - added.shape[1] : -1] += added * np.sqrt(shard.w[:, None])
    return shard.cells, matrices.block_grams(values, shard.bounds)


def _cells(shard: Shard, fill: Array) -> Array:
    return shard.cell


def _crossed(shard: Shard, fill: Array, rows: int, *arguments: Any) -> tuple[Array, Array]:
    cells, blocks = _blocks(shard, fill, *arguments)
    products = np.empty((len(cells), rows, len(arguments[0]) - rows))
    for product, block in zip(products, blocks, strict=True):
        product[:] = block[:, :rows].T @ block[:, rows:-1]
    return cells, products


def _summed_gram(shard: Shard, fill: Array, active: Array, *arguments: Any) -> Any:
    values = _centred(shard, fill, *arguments)
    values = values if active[shard.cells].all() else values[active[shard.cell]]
    return values.T @ values


def _products(
    shard: Shard, fill: Array, vectors: Array, centres: Array, member: Array
) -> tuple[Array, Array, Array]:
    cell, x, needed = shard.cell, shard.x, shard.needed(fill)
    if isinstance(x, matrices.Repeated):  # small enough to be widened once, for both products
        (own, shared), dtype = x.fills(needed), vectors.dtype.type
        own, shared = matrices.filled(x.own, own, dtype), matrices.filled(x.distinct, shared, dtype)
        x, needed = matrices.Repeated(own, shared, x.index), None
    scores = matrices.times(x, needed, vectors) - centres[cell]
    scores *= shard.w[:, None] * member[cell]
    out = matrices.transposed_times(x, needed, scores.astype(vectors.dtype))
    return shard.cells, out, np.add.reduceat(scores, shard.bounds[:-1])


def _columns(
    shard: Shard, fill: Array, columns: Array, centres: Array, part: Array, precision: type
) -> tuple[list[tuple[int, Array]], Array, Array]:
    cell, numbers, needed = shard.cell, np.setdiff1d(part[shard.cells], [-1]), shard.needed(fill)
    scores = (shard.features(slice(None), fill, columns) - centres[cell, :-1]) * shard.w[:, None]
    totals, masks = np.add.reduceat(scores, shard.bounds[:-1]), part[cell] == numbers[:, None]
    scores = scores.astype(precision)
    if isinstance(shard.x, matrices.Repeated) and len(numbers):  # the parts share their subjects
        side_by_side = np.hstack([scores * rows[:, None] for rows in masks])
        found = np.split(matrices.transposed_times(shard.x, needed, side_by_side).T, len(numbers))
    else:
        found = [matrices.transposed_times(shard.x[rows], needed, scores[rows]).T for rows in masks]
    return list(zip(numbers.tolist(), found, strict=True)), shard.cells, totals


def _pooled_gram(
    fill: Array, centres: Array, part: Array, job: tuple[int, tuple[Stored, ...]]
) -> Array:
    number, shards = job
    out = np.zeros((len(fill), len(fill)))
    waiting: list[Array] = []
    with runtime.OneBlasThread():
        for shard in map(opened, shards):
            cell = shard.cell
            mine = np.flatnonzero(part[cell] == number)
            for start in range(0, len(mine), _ROWS_AT_ONCE):
                rows = mine[start : start + _ROWS_AT_ONCE]
                x = matrices.filled(shard.x[rows], shard.needed(fill))
                block = np.asarray(x - centres[cell[rows], :-1])
                block *= np.sqrt(shard.w[rows, None])
                waiting.append(block)
                if sum(map(len, waiting)) >= _ROWS_AT_ONCE:
                    out += _emptied(waiting)
    return out + _emptied(waiting) if waiting else out


def _emptied(blocks: list[Array]) -> Array:
    """The Gram matrix of some blocks of rows, which it takes out of their list."""
    stacked = np.vstack(blocks) if len(blocks) > 1 else blocks[0]
    blocks.clear()
    return np.asarray(stacked.T @ stacked)


def _add_rows(totals: Array, at: Array, values: Array) -> None:
    """totals[at] += values, without a copy of long rows."""
    if values[0].size < _LONG_ROW:
        totals[at] += values
        return
    for place, row in zip(at, values, strict=True):
        totals[place] += row


def _keys(shard: Shard, fill: Array, probe: Array) -> Array:
    return np.stack(
        [shard.cell, shard.y, shard.scores(fill, probe[:, None])[:, 0], shard.w * shard.sizes]
    )
