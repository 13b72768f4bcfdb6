"""The rows of one fit as the dense model sees them, with their features in the cheapest form.

Rows that have the same features are one *unit*, as the plots of one line are. Where there are
fewer units than features, a root of the units' kernel stands in for the features.
"""

from dataclasses import dataclass, replace

import numpy as np
import xxhash
from scipy import linalg, sparse

from tdg.algebra import matrices
from tdg.algebra.arrays import Array, Floats, Indices, Mask, Matrix
from tdg.algebra.matrices import Repeated
from tdg.dense.features import ByPasses, Features, Grid, InMemory, grids
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.design.shards import Shard, opened

_MOST_HELD = 1 << 26  # values of features in memory; beyond, every product is a pass over the rows
_MOST_KERNEL = 4_096  # units; the root of a larger kernel costs more than it saves
_ORDERING_FEATURES = 8  # enough to tell units apart, unless they are coded and so have no units
_TILE = 1 << 21  # values that are standardised at a time
_WORTH_SINGLE = 1 << 21  # products of a unit's features in one step; fewer take no time anyway


@dataclass(frozen=True)
class Rows:
    """Each row's `cell`, `subject` (or −1), `unit`, standardised `y`, `weight` and `position`.

    A position is the row's number among all that the design stores.
    """

    cell: Indices
    subject: Indices
    unit: Indices
    y: Floats
    weight: Floats
    position: Indices

    def __getitem__(self, at: Mask | Indices) -> "Rows":
        return Rows(*(values[at] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.cell)


class RowReader:
    """Reads the `rows` of a design's `active` cells, and the features of any of them."""

    def __init__(self, design: Design, scaling: Scaling, active: Mask) -> None:
        self.design, self.scaling = design.rounded(), scaling
        self.factor = scaling.usable / scaling.scale[:-1] / np.sqrt(max(scaling.usable.sum(), 1))
        self.centre = scaling.centre[:-1] * (not design.condensed)  # stand-in rows are centred
        labels = list(design.each(_labels))
        cell, subject, key, y, weight, own = map(np.concatenate, zip(*labels, strict=True))
        self.ends, self.cell = np.cumsum([len(each[0]) for each in labels]), cell
        _, self._first, unit = np.unique(key, return_index=True, return_inverse=True)
        self._own = (own - self.centre[: own.shape[1]]) * self.factor[: own.shape[1]]
        y = (y - scaling.centre[-1] * (not design.condensed)) / scaling.scale[-1]
        rows = Rows(cell, subject, unit, y, weight / design.unit, np.arange(len(y)))
        self.rows = rows[active[cell]]

    def by_passes(self, rows: Rows) -> ByPasses:
        """The standardised features over √p, from the rows where they are stored."""
        kept = np.zeros(len(self.cell), bool)
        kept[rows.position] = True
        return ByPasses(self.design, self.factor, kept)

    def cheapest(self, rows: Rows) -> Features:
        """Features with the same products between any two of `rows` as those of `by_passes`."""
        is_small = fits_in_memory(len(np.unique(rows.unit)), self.design.features)
        return self.in_memory(rows)[0] if is_small else self.by_passes(rows)

    def in_memory(self, rows: Rows) -> tuple[InMemory, Floats]:
        """The same in memory, whatever the size; and the squared length of each row's features."""
        units, unit = np.unique(rows.unit, return_inverse=True)
        own = self._own[rows.position]
        size = len(rows) * min(len(units), self.design.features)
        precision = np.float32 if size > _WORTH_SINGLE else np.float64
        x = self._root(self._first[units], precision)
        found: list[Grid] = list(grids(x, unit, rows.cell, own.shape[1]))
        if own.size:
            found += grids(own.astype(precision), np.arange(len(rows)), rows.cell)
        lengths = np.vecdot(x, x, dtype=float)[unit] + np.vecdot(own, own)
        return InMemory(found, len(rows), len(self.design.size), precision), lengths

    def columns(self, rows: Rows, columns: Indices) -> Floats:
        """Some standardised features of `rows`."""
        values = np.vstack(list(self.design.each(_columns, columns)))[rows.position]
        return np.asarray((values - self.centre[columns]) / self.scaling.scale[columns])

    def sample(self, rows: Rows, most_units: int, most_rows: int) -> Rows:
        """`sampled`, with the units in an order that no feature's scale or origin sways."""
        if rows.subject.min() >= 0 or (len(rows) <= most_rows and rows.unit.max() < most_units):
            return sampled(rows, most_units, most_rows)
        some = self.columns(rows, np.flatnonzero(self.scaling.usable)[:_ORDERING_FEATURES])
        length = np.zeros(rows.unit.max() + 1)
        length[rows.unit] = np.vecdot(some, some)
        order = np.argsort(length, kind="stable")
        found = sampled(replace(rows, unit=np.argsort(order)[rows.unit]), most_units, most_rows)
        return replace(found, unit=order[found.unit])

    def _root(self, positions: Indices, precision: type) -> Floats:
        """The features of the rows at `positions`, or a root of their kernel if that is smaller."""
        order, start = np.argsort(positions), self._own.shape[1]
        by_shard = np.split(positions[order], np.searchsorted(positions[order], self.ends[:-1]))
        firsts = zip(self.design.shards, by_shard, np.append(0, self.ends), strict=False)
        parts = [_stored(opened(shard), at - first) for shard, at, first in firsts if len(at)]
        fill, centre, factor = self.design.fill[start:], self.centre[start:], self.factor[start:]
        is_kernel = len(positions) < len(fill) and len(positions) <= _MOST_KERNEL
        out: Floats = np.zeros((len(order), len(order) if is_kernel else len(fill)), precision)
        reading = self.design.precision if precision is np.float32 else np.float64
        step = max(_TILE // len(positions), 1)
        for span in (slice(first, first + step) for first in range(0, len(fill), step)):
            tile = np.vstack([_tile(x, span, fill, gaps, reading) for x, gaps in parts])
            tile -= centre[span].astype(reading)
            tile = np.multiply(tile, factor[span], dtype=precision)
            if is_kernel:
                out += tile @ tile.T
            else:
                out[:, span] = tile
        return np.asarray((_pivoted_root(out) if is_kernel else out)[np.argsort(order)])


def fits_in_memory(units: int, features: int) -> bool:
    """Whether so many units' features, or else a root of their kernel, can be held."""
    return units * features <= _MOST_HELD or units <= _MOST_KERNEL


def count_units(design: Design) -> int:
    """The number of distinct sets of features."""
    return len(np.unique(np.concatenate([labels[2] for labels in design.each(_labels)])))


def _pivoted_root(kernel: Floats) -> Floats:
    """Cholesky's root of a kernel that may be singular, with as many columns as its rank."""
    (factorise,) = linalg.get_lapack_funcs(["pstrf"], [kernel])
    root, pivots, rank, _ = factorise(kernel, lower=True, overwrite_a=True)
    return np.asarray(np.tril(root)[np.argsort(pivots), : max(rank, 1)])


def _labels(shard: Shard, fill: Floats) -> tuple[Array, ...]:
    """Each row's cell, subject, a hash of its unit's features, y, weight and own features."""
    x, own, index = shard.x, np.zeros((len(shard.y), 0)), np.arange(len(shard.y))
    if isinstance(x, Repeated):
        own, index = matrices.filled(x.own, x.fills(shard.needed(fill))[0]), x.index
        x = x.distinct
    if sparse.issparse(x):
        x = sparse.csr_array(x)
        cuts = zip(
            np.split(x.indices, x.indptr[1:-1]), np.split(x.data, x.indptr[1:-1]), strict=True
        )
        contents = (columns.tobytes() + values.tobytes() for columns, values in cuts)
    else:
        contents = (row.tobytes() for row in np.ascontiguousarray(x))
    key = np.fromiter(map(xxhash.xxh3_64_intdigest, contents), np.uint64)[index]
    subject = np.full(len(index), -1) if shard.subject is None else shard.subject
    return shard.cell, subject, key, shard.y, shard.w, own


def _columns(shard: Shard, fill: Floats, columns: Indices) -> Floats:
    return np.asarray(shard.features(slice(None), fill, columns))


def _stored(shard: Shard, rows: Indices) -> tuple[Matrix, bool]:
    x = shard.x
    return (x.distinct[x.index[rows]] if isinstance(x, Repeated) else x[rows]), shard.gaps


def _tile(x: Matrix, span: slice, fill: Floats, gaps: bool, precision: type) -> Floats:
    tile = matrices.filled(x[:, span], fill[span] if gaps else None, precision)
    return np.asarray(tile.toarray() if sparse.issparse(tile) else tile)


def sampled(rows: Rows, most_units: int, most_rows: int) -> Rows:
    """All rows of a random share of the subjects, or where there are none of the units."""
    owner = rows.subject if rows.subject.min() >= 0 else rows.unit
    share = min(most_units / len(np.unique(rows.unit)), most_rows / len(rows))
    owners, index = np.unique(owner, return_inverse=True)
    rank = np.random.default_rng(0).permutation(len(owners))
    return rows[rank[index] < max(share * len(owners), 1)] if share < 1 else replace(rows)
