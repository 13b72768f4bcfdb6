"""Rows that have the same features are one *unit*, as the plots of one line are.

Where there are fewer units than features, a root of the units' kernel stands in for the features.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xxhash
from numpy.typing import NDArray
from scipy import linalg, sparse

from tdg.algebra import matrices
from tdg.algebra.arrays import Array, Floats, Indices, Matrix
from tdg.algebra.matrices import Repeated
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.design.shards import Shard, opened

_TILE = 1 << 17  # values that are standardised at a time, so that they stay in a core's cache
_LEAST_COLUMNS = 1_024  # of such a tile; a product with a thinner one is bound by memory
_MOST_SHARED = 2_048  # units, whose kernel is small enough to be handed from stage to stage

Keys = NDArray[np.uint64]  # hashes of the units' features


@dataclass(frozen=True)
class Kernel:
    """The products of some units' features, so that each fold need not form its own."""

    keys: Keys
    values: Floats

    def among(self, keys: Keys) -> Floats | None:
        """The kernel of other units, if it has them all."""
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return self.values[np.ix_(at, at)] if (self.keys[at] == keys).all() else None


class Units:
    """Each stored row's `cell`, `subject` (or −1), `unit`, `y`, `weight` and `own` features.

    A unit has the features that follow the own ones, less `centre` and times `factor`: they are
    standardised, over √p. `keys` are the units' hashes, and `first` the positions of their rows.
    """

    def __init__(self, design: Design, scaling: Scaling) -> None:
        self.design = design
        self.factor = scaling.usable / scaling.scale[:-1] / np.sqrt(max(scaling.usable.sum(), 1))
        self.centre = scaling.centre[:-1] * (not design.condensed)  # stand-in rows are centred
        labels = list(design.each(_labels))
        columns = map(np.concatenate, zip(*labels, strict=True))
        self.cell, self.subject, key, self.y, self.weight, own = columns
        self.keys, self.first, self.unit = np.unique(key, return_index=True, return_inverse=True)
        self.own = (own - self.centre[: own.shape[1]]) * self.factor[: own.shape[1]]
        self._ends = np.cumsum([len(each[0]) for each in labels])

    @property
    def width(self) -> int:
        """The number of a unit's features."""
        return self.design.features - int(self.own.shape[1])

    def tiles(self, units: Indices, precision: type) -> Iterator[tuple[slice, Floats]]:
        """The features of some units, a span of them at a time."""
        positions, start = self.first[units], self.own.shape[1]
        order = np.argsort(positions)
        by_shard = np.split(positions[order], np.searchsorted(positions[order], self._ends[:-1]))
        firsts = zip(self.design.shards, by_shard, np.append(0, self._ends), strict=False)
        parts = [_stored(opened(shard), at - first) for shard, at, first in firsts if len(at)]
        fill, centre, factor = self.design.fill[start:], self.centre[start:], self.factor[start:]
        reading = self.design.precision if precision is np.float32 else np.float64
        step = max(_TILE // len(positions), _LEAST_COLUMNS)
        places = np.split(order, np.cumsum([x.shape[0] for x, _ in parts])[:-1])
        for span in (slice(first, first + step) for first in range(0, len(fill), step)):
            tile: Floats = np.empty((len(order), len(fill[span])), reading)
            for (x, gaps), at in zip(parts, places, strict=True):
                tile[at] = _tile(x, span, fill, gaps, reading)
            tile -= centre[span].astype(reading)
            tile = tile.astype(precision, copy=False)
            tile *= factor[span].astype(precision)
            yield span, tile

    def kernel(self, units: Indices, precision: type) -> Floats:
        """The products of some units' features."""
        out: Floats = np.zeros((len(units), len(units)), precision)
        for _, tile in self.tiles(units, precision):
            out += tile @ tile.T
        return out


def shared_kernel(design: Design, scaling: Scaling) -> Kernel | None:
    """The kernel of all units, if they are few, and fewer than their features."""
    units = Units(design, scaling)
    if len(units.keys) > min(_MOST_SHARED, units.width - 1):
        return None
    return Kernel(units.keys, units.kernel(np.arange(len(units.keys)), np.float64))


def count_units(design: Design) -> int:
    """The number of distinct sets of features."""
    return len(np.unique(np.concatenate([labels[2] for labels in design.each(_labels)])))


def pivoted_root(kernel: Floats) -> Floats:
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


def _stored(shard: Shard, rows: Indices) -> tuple[Matrix, bool]:
    x = shard.x
    return (x.distinct[x.index[rows]] if isinstance(x, Repeated) else x[rows]), shard.gaps


def _tile(x: Matrix, span: slice, fill: Floats, gaps: bool, precision: type) -> Floats:
    tile = matrices.filled(x[:, span], fill[span] if gaps else None, precision)
    return np.asarray(tile.toarray() if sparse.issparse(tile) else tile)
