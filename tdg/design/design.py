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
from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.design import passes, rounding
from tdg.design.moments import Moments
from tdg.design.sampling import RowSample, ranks_within, shared_ranks
from tdg.design.shards import Patched, Shard, Stored, from_gram, is_on_shelf, opened
from tdg.system import limits, runtime

_SHARDS_PER_CALL = 16
_WORTH_SINGLE = 1 << 25  # values; a pass over fewer takes no time worth any digits
_KEPT_MOMENTS = 1 << 19  # cells times features, for which a fold's moments take 12 MB
_LONG_ROW = 2_000  # values of one cell, from which a loop over cells beats copying them all
_CONDENSE_UP_TO = 400  # features; beyond this, per-cell Gram matrices cost more than they save


def is_narrow(features: int, rows: Indices) -> bool:
    """Whether a Gram matrix for each cell is a good deal smaller than its `rows`."""
    fits = features <= min(_CONDENSE_UP_TO, limits.gram_columns(len(rows)))
    return fits and bool(rows.mean() > 2 * (features + 1))


@dataclass(frozen=True)
class Design:
    """G observed cells and p features; the last column of each G × (p + 1) array is y.

    `weight` is each cell's total weight and `size` its effective number of rows. The shards'
    weights are in multiples of `unit`. If `condensed`, the shards hold no real rows, only a
    factor of each cell's centred Gram matrix. A working response has a known `dispersion`: its
    variance at a weight of one. If `single`, products with all p features are in single precision.
    """

    shards: tuple[Stored, ...]
    weight: Floats
    size: Floats
    mean: Floats
    squares: Floats
    with_y: Floats
    fill: Floats
    unit: float
    condensed: bool
    stored_rows: Indices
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

    def centres(self, columns: Indices | None = None) -> Floats:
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
        call = partial(passes.on_shard, function, self.fill, common)
        return iter(self.mapper(call, list(zip(self.shards, own, strict=True))))

    @property
    def mapper(self) -> runtime.Mapper:
        """Who runs a pass. Shards in memory never leave the process."""
        return runtime.current().mapper if is_on_shelf(self.shards[0]) else runtime.threaded

    @cached_property
    def row_cells(self) -> list[Indices]:
        """For each shard, the cell of each of its rows."""
        return list(self.each(passes.row_cells))

    def by_shard(self, values: Array) -> list[Array]:
        """Values for all stored rows, divided among the shards."""
        return np.split(values, np.cumsum([len(cell) for cell in self.row_cells])[:-1])

    def gradient(self, columns: Indices, coefficients: Floats, active: Mask) -> Floats:
        """X_g'W(y_g − X_g[:, columns] b_g) for the `active` cells, else zero: G × p."""
        out = np.zeros((len(self.weight), self.features))
        sums = np.zeros(len(self.weight))
        centres = self.centres(columns)
        arguments = columns, centres, coefficients, active, self.precision
        for cells, products, totals in self.each(passes.gradient, *arguments):
            _add_rows(out, cells, products)
            sums[cells] += totals
        for cell in () if self.condensed else np.flatnonzero(sums):
            out[cell] -= sums[cell] * self.mean[cell, :-1]
        if len(far := self._far_from_zero):
            both = np.append(columns, far)
            out[:, far] = 0.0
            centred = both, self.centres(both), coefficients, active
            for cells, products in self.each(passes.centred_gradient, *centred):
                out[np.ix_(cells, far)] += products
        if self.unit != 1:
            out /= self.unit
        return out

    @cached_property
    def _far_from_zero(self) -> Indices:
        return rounding.far_from_zero(self.weight, self.centres()[:, :-1], self.squares[:, :-1])

    def grams(
        self,
        columns: Indices,
        directions: Floats | None = None,
        added: Sequence[Floats] | None = None,
    ) -> Floats:
        """Each cell's Gram matrix of [X[:, columns], X @ directions, y].

        Each shard may have centred values (rows × k), which are `added` to the last k scores.
        """
        centres = self.centres(columns)
        if directions is not None:
            scores = self.centres()[:, :-1] @ directions
            centres = np.hstack([centres[:, :-1], scores, centres[:, -1:]])
        out = np.zeros((len(self.weight), centres.shape[1], centres.shape[1]))
        each = added or [np.empty((0, 0))] * len(self.shards)
        for cells, grams in self.each_with(each, passes.grams, columns, directions, centres):
            _add_rows(out, cells, grams)
        out /= self.unit
        return out

    def cross_products(self, rows: Indices, columns: Indices) -> Floats:
        """Each cell's X[:, rows]' W X[:, columns]."""
        out, both = np.zeros((len(self.weight), len(rows), len(columns))), np.append(rows, columns)
        for cells, products in self.each(
            passes.cross_products, len(rows), both, None, self.centres(both)
        ):
            out[cells] += products
        return out / self.unit

    def summed_gram(self, columns: Indices, active: Mask, *, with_y: bool = False) -> Floats:
        """Σ_g X_g'W X_g over the `active` cells, for some `columns` and perhaps then y."""
        out = np.zeros((len(columns) + 1, len(columns) + 1))
        for gram in self.each(passes.summed_gram, active, columns, None, self.centres(columns)):
            out += gram
        return (out if with_y else out[:-1, :-1]) / self.unit

    def factors(self, columns: Indices) -> Floats:
        """F_g with F_g'F_g = grams(columns), padded with at least one row of zeros."""
        out = np.zeros((len(self.weight), self.stored_rows.max() + 1, len(columns) + 1))
        used = np.zeros(len(self.weight), int)
        for cells, blocks in self.each(passes.centred_blocks, columns, None, self.centres(columns)):
            for cell, block in zip(cells, blocks, strict=True):
                out[cell, used[cell] : used[cell] + len(block)] = block
                used[cell] += len(block)
        return out if self.unit == 1 else out / np.sqrt(self.unit)

    def pooled_products(self, vectors: Floats, member: Mask) -> Floats:
        """Column j is Σ_g member[g, j] X_g'W X_g vectors[:, j]: p × m."""
        means = self.centres()[:, :-1]
        out, sums = np.zeros(vectors.shape[::-1]).T, np.zeros(member.shape)
        rounded: Floats = np.ascontiguousarray(vectors, self.precision)
        for cells, products, totals in self.each(
            passes.pooled_products, rounded, means @ vectors, member
        ):
            out += products
            sums[cells] += totals
        return (out - (sums.T @ means).T) / self.unit

    @property
    def precision(self) -> type:
        return np.float32 if self.single else np.float64

    def rounded(self) -> "Design":
        """For work that can bear a relative error near 1e-7, to take half the time."""
        if self.is_sparse or self.stored_rows.sum() * self.features < _WORTH_SINGLE:
            return self
        return replace(
            self, single=rounding.suits_single(self.weight, self.mean, self.squares, self.unit)
        )

    def pooled_columns(self, columns: Indices, part: Indices) -> Floats:
        """Σ X_g[:, columns]'W X_g over the cells of each `part` (0, 1, …): parts × k × p.

        Cells of a negative part are left out.
        """
        out = np.zeros((part.max() + 1, len(columns), self.features))
        sums, means = np.zeros((len(part), len(columns))), self.centres()[:, :-1]
        arguments = columns, self.centres(columns), part, self.precision
        for found, cells, totals in self.each(passes.pooled_columns, *arguments):
            for number, products in found:
                out[number] += products
            sums[cells] += totals
        for number, products in enumerate(out):
            products -= (sums.T * (part == number)) @ means
        out /= self.unit
        return out

    def pooled_grams(self, part: Indices) -> Floats:
        """Σ X_g'W X_g over the cells of each `part` (0, 1, …): parts × p × p."""
        out = np.zeros((part.max() + 1, self.features, self.features))
        jobs = [
            (number, self.shards[start : start + _SHARDS_PER_CALL])
            for number in np.unique(part)
            for start in range(0, len(self.shards), _SHARDS_PER_CALL)
        ]
        call = partial(passes.pooled_gram, self.fill, self.centres(), part)
        for (number, _), gram in zip(jobs, self.mapper(call, jobs), strict=True):
            out[number] += gram
        out /= self.unit
        return out

    def shuffled_ranks(self, seed: int, *, whole_tallies: bool = False) -> list[Indices]:
        """For each shard, its rows' places in a random order of their cells' rows.

        Rows are first ordered by their content, so the places do not depend on their order.
        With `whole_tallies`, counted rows of a cell that differ only in y share a place: the count
        of one outcome says nothing without that of the others.
        """
        spread = np.sqrt(self.squares[:, :-1].sum(axis=0))
        probe = np.sqrt(np.arange(2, self.features + 2)) / np.where(spread > 0, spread, np.inf)
        keys = list(self.each(passes.content_keys, probe))
        cell, y, score, w = np.hstack(keys)
        order = np.lexsort((w, score, y, cell))
        rank = np.empty(len(order), int)
        rank[order] = ranks_within(cell[order], seed)
        if whole_tallies and self.size.sum() >= len(rank) + 1:  # the weights count rows
            rank = shared_ranks(cell, score, rank)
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

    def _subset(self, keeps: list[Mask]) -> "Design":
        pairs = zip(self.shards, keeps, strict=True)
        return self.part([opened(stored).take(keep) for stored, keep in pairs])

    def where(self, mask: Mask, *, condense: bool = False) -> "Design":
        """The rows in a mask over all stored rows. They stay where they are stored.

        Several stages ask for the same fold's rows, so the answer is kept if its moments are small.
        """
        key = np.packbits(mask).tobytes(), condense
        some = self._parts.get(key) or self.part(self.rows_in(mask).shards, condense=condense)
        if self.mean.size <= _KEPT_MOMENTS:
            self._parts[key] = some
        return some

    @cached_property
    def _parts(self) -> dict[tuple[bytes, bool], "Design"]:
        return {}

    def rows_in(self, mask: Mask) -> "Design":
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
        self, shards: Sequence[Stored], fill: Floats | None = None, *, condense: bool = False
    ) -> "Design":
        """The same cells with other values in their rows: one pass, for the moments."""
        fill = self.fill if fill is None else fill
        total, rows = (
            Moments.zeros(len(self.size), len(fill) + 1, condense),
            np.zeros(len(self.size), int),
        )
        for cells, counts, part in replace(self, shards=tuple(shards), fill=fill).each(
            passes.cell_moments, condense
        ):
            total.add(cells, part)
            rows[cells] += counts
        return design_from(total, shards, rows, self.size, fill, self.unit, condense)

    def values(self, columns: Indices, directions: Floats, share: Floats) -> RowSample:
        """Real rows of [X[:, columns], X @ directions, y]: the `share` (G) of each cell's."""
        parts = zip(*self.each(passes.sampled_values, columns, directions, share), strict=True)
        cell, values, weight, size, subject, drawn = map(np.concatenate, parts)
        whole = RowSample(cell, values, weight / self.unit, size, subject, np.flatnonzero(drawn))
        return whole.take(np.argsort(cell, kind="stable"))


def design_from(
    total: Moments,
    shards: Sequence[Stored],
    rows: Indices,
    size: Floats,
    fill: Floats,
    unit: float,
    condense: bool,
) -> Design:
    """With `condense`, `total` has all cross-products, and they stand in for the `shards`."""

    def in_units(values: Floats) -> Floats:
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


def _add_rows(totals: Floats, at: Indices, values: Floats) -> None:
    """totals[at] += values, without a copy of long rows."""
    if values[0].size < _LONG_ROW:
        totals[at] += values
        return
    for place, row in zip(at, values, strict=True):
        totals[place] += row
