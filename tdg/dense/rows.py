"""The rows of one fit as the dense model sees them, with their features in the cheapest form."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.dense.features import ByPasses, Features, Grid, InMemory, grids
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.design.shards import Shard
from tdg.design.units import Kernel, Units, pivoted_root

_MOST_HELD = 1 << 26  # values of features in memory; beyond, every product is a pass over the rows
_MOST_KERNEL = 4_096  # units; the root of a larger kernel costs more than it saves
_ORDERING_FEATURES = 8  # enough to tell units apart, unless they are coded and so have no units
# Products of a unit's features in one step, from which single precision saves more than its digits
# are worth: in a model that is kept, and in one that is needed only roughly.
_WORTH_SINGLE = (1 << 21, 1 << 17)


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

    def __init__(
        self, design: Design, scaling: Scaling, active: Mask, kernel: Kernel | None = None
    ) -> None:
        self.design, self.scaling, self._kernel = design.rounded(), scaling, kernel
        self._units = units = Units(self.design, scaling)
        self.factor, self.centre, self.cell = units.factor, units.centre, units.cell
        y = (units.y - scaling.centre[-1] * (not design.condensed)) / scaling.scale[-1]
        labels = units.cell, units.subject, units.unit
        self.rows = Rows(*labels, y, units.weight / design.unit, np.arange(len(y)))[
            active[self.cell]
        ]

    def by_passes(self, rows: Rows) -> ByPasses:
        """The standardised features over √p, from the rows where they are stored."""
        kept = np.zeros(len(self.cell), bool)
        kept[rows.position] = True
        return ByPasses(self.design, self.factor, kept)

    def cheapest(self, rows: Rows) -> Features:
        """Features with the same products between any two of `rows` as those of `by_passes`."""
        is_small = fits_in_memory(len(np.unique(rows.unit)), self.design.features)
        return self.in_memory(rows)[0] if is_small else self.by_passes(rows)

    def in_memory(self, rows: Rows, *, roughly: bool = False) -> tuple[InMemory, Floats]:
        """The same in memory, whatever the size; and the squared length of each row's features."""
        units, unit = np.unique(rows.unit, return_inverse=True)
        own = self._units.own[rows.position]
        size = len(rows) * min(len(units), self.design.features)
        precision = np.float32 if size > _WORTH_SINGLE[roughly] else np.float64
        x = self._root(units, precision)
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

    def _root(self, units: Indices, precision: type) -> Floats:
        """The features of some units, or a root of their kernel if that is smaller."""
        every = self._units
        if len(units) < every.width and len(units) <= _MOST_KERNEL:
            kernel = self._kernel.among(every.keys[units]) if self._kernel else None
            kernel = every.kernel(units, precision) if kernel is None else kernel
            return pivoted_root(kernel).astype(precision, copy=False)
        out: Floats = np.empty((len(units), every.width), precision)
        for span, tile in every.tiles(units, precision):
            out[:, span] = tile
        return out


def fits_in_memory(units: int, features: int) -> bool:
    """Whether so many units' features, or else a root of their kernel, can be held."""
    return units * features <= _MOST_HELD or units <= _MOST_KERNEL


def _columns(shard: Shard, fill: Floats, columns: Indices) -> Floats:
    return np.asarray(shard.features(slice(None), fill, columns))


def sampled(rows: Rows, most_units: int, most_rows: int) -> Rows:
    """All rows of a random share of the subjects, or where there are none of the units."""
    owner = rows.subject if rows.subject.min() >= 0 else rows.unit
    share = min(most_units / len(np.unique(rows.unit)), most_rows / len(rows))
    owners, index = np.unique(owner, return_inverse=True)
    rank = np.random.default_rng(0).permutation(len(owners))
    return rows[rank[index] < max(share * len(owners), 1)] if share < 1 else replace(rows)
