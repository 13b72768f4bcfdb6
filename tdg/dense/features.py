"""The two products with the block-diagonal design that the dense model's solver needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from tdg.algebra import matrices
from tdg.algebra.arrays import Floats, Indices, Mask, Matrix, Sparse
from tdg.algebra.matrices import Repeated
from tdg.design.design import Design
from tdg.design.shards import Shard

_MOST_EMPTY = 2  # places of a grid for each row, up to which one product beats several
_SMALL_GRID = 256  # places, below which a product costs less than the call to it


class Features(Protocol):
    """r features of N rows in G cells. Both products take m vectors at a time."""

    def sums(self, values: Floats) -> Floats:
        """X_g' values_g for each cell g: from N × m to G × m × r."""

    def scores(self, slopes: Floats) -> Floats:
        """x_i' slopes_g for each row i and its cell g: from G × m × r to N × m."""


@dataclass(frozen=True)
class Grid:
    """Some `rows`, each of which has one of the `cells` and one of the distinct rows of `x`.

    `cell` and `unit` say which. `x` holds the features `columns`, with gaps that `fill` stands for.
    """

    x: Matrix
    columns: slice
    rows: Indices
    cells: Indices
    cell: Indices
    unit: Indices
    fill: Floats | None = None

    @cached_property
    def _summing(self) -> Sparse:
        place, ends = self.unit * len(self.cells) + self.cell, np.arange(len(self.rows) + 1)
        shape = (self.x.shape[0] * len(self.cells), len(self.rows))
        return sparse.csc_array((np.ones(len(place), np.float32), place, ends), shape)

    def add_sums(self, values: Floats, out: Floats) -> None:
        by_unit = (self._summing @ values[self.rows]).reshape(self.x.shape[0], -1)
        sums = matrices.transposed_times(self.x, self.fill, by_unit).T
        out[self.cells, :, self.columns] += sums.reshape(len(self.cells), values.shape[1], -1)

    def add_scores(self, slopes: Floats, out: Floats) -> None:
        own = slopes[self.cells, :, self.columns].reshape(-1, self.x.shape[1])
        scores = matrices.times(self.x, self.fill, own.T)
        out[self.rows] += scores.reshape(len(scores), len(self.cells), -1)[self.unit, self.cell]


def grids(
    x: Matrix, unit: Indices, cell: Indices, start: int = 0, fill: Floats | None = None
) -> Iterator[Grid]:
    """For rows with the features `x[unit]`, from column `start`. Units alike in cells share one."""
    lowest = np.full(x.shape[0], cell.max())
    np.minimum.at(lowest, unit, cell)
    order = np.argsort(lowest[unit], kind="stable")
    merged: list[Indices] = []
    for rows in np.split(order, np.flatnonzero(np.diff(lowest[unit[order]])) + 1):
        both = np.append(merged[-1], rows) if merged else rows
        places = len(np.unique(unit[both])) * len(np.unique(cell[both]))
        if merged and places <= _MOST_EMPTY * len(both) + _SMALL_GRID:
            merged[-1] = both
        else:
            merged.append(rows)
    for rows in merged:
        units, at_unit = np.unique(unit[rows], return_inverse=True)
        cells, at_cell = np.unique(cell[rows], return_inverse=True)
        own = x if len(units) == x.shape[0] else x[units]
        yield Grid(own, slice(start, start + x.shape[1]), rows, cells, at_cell, at_unit, fill)


@dataclass(frozen=True)
class InMemory:
    """Features that are held as `grids`, for so many `rows` and `cells`."""

    grids: Sequence[Grid]
    rows: int
    cells: int
    precision: type = np.float64

    def sums(self, values: Floats) -> Floats:
        width = max(grid.columns.stop for grid in self.grids)
        out: Floats = np.zeros((self.cells, values.shape[1], width), self.precision)
        for grid in self.grids:
            grid.add_sums(values.astype(self.precision, copy=False), out)
        return out

    def scores(self, slopes: Floats) -> Floats:
        out = np.zeros((self.rows, slopes.shape[1]))
        for grid in self.grids:
            grid.add_scores(slopes, out)
        return out


class Narrow:
    """A few features `x` of each row, as the sparse block-diagonal design of so many `cells`."""

    def __init__(self, x: Floats, cell: Indices, cells: int) -> None:
        (rows, width), self.cells = x.shape, cells
        columns = cell[:, None] * np.int64(width) + np.arange(width)
        entries = x.ravel(), columns.ravel(), width * np.arange(rows + 1)
        self.design = sparse.csr_array(entries, (rows, cells * width))
        self._summing = self.design.T

    def sums(self, values: Floats) -> Floats:
        sums = (self._summing @ values).reshape(self.cells, -1, values.shape[1])
        return np.ascontiguousarray(sums.mT)

    def scores(self, slopes: Floats) -> Floats:
        return np.asarray(self.design @ slopes.mT.reshape(-1, slopes.shape[1]))


@dataclass(frozen=True)
class ByPasses:
    """The features of a design's `kept` rows, times `factor` (p). Each product is a pass.

    The features are not centred, so a cell's scores are right up to a constant.
    """

    design: Design
    factor: Floats
    kept: Mask

    def sums(self, values: Floats) -> Floats:
        design = self.design
        every: Floats = np.zeros((len(self.kept), values.shape[1]), design.precision)
        every[self.kept] = values
        shape = len(design.size), values.shape[1], design.features
        out: Floats = np.zeros(shape, design.precision)
        for cells, sums in design.each_with(design.by_shard(every), _shard_sums):
            out[cells] += sums
        out *= self.factor.astype(design.precision)
        return out

    def scores(self, slopes: Floats) -> Floats:
        return np.vstack(scores_by_shard(self.design, slopes * self.factor))[self.kept]


def scores_by_shard(design: Design, slopes: Floats) -> list[Floats]:
    """The stored features of each row, times the `slopes` (G × m × p) of its cell."""
    slopes = slopes.astype(design.precision, copy=False)
    own = [slopes[np.unique(cell)] for cell in design.row_cells]
    return list(design.each_with(own, _shard_scores))


def shard_features(shard: Shard, fill: Floats, precision: type) -> InMemory:
    """A shard's rows, with its cells numbered from zero in their sorted order."""
    cell = np.searchsorted(np.sort(shard.cells), shard.cell)
    x, gaps = shard.x, shard.needed(fill)
    found: list[Grid] = []
    if isinstance(x, Repeated):
        gaps, of_subjects = x.fills(gaps)
        found += grids(x.distinct, x.index, cell, x.own.shape[1], of_subjects)
        x = x.own
    for _, rows in shard.blocks() if x.shape[1] else ():
        at, own = np.arange(rows.start, rows.stop), cell[rows]
        found.append(Grid(x[rows], slice(x.shape[1]), at, own[:1], own * 0, at - at[0], gaps))
    return InMemory(found, len(cell), len(shard.cells), precision)


def _shard_sums(shard: Shard, fill: Floats, values: Floats) -> tuple[Indices, Floats]:
    return np.sort(shard.cells), shard_features(shard, fill, values.dtype.type).sums(values)


def _shard_scores(shard: Shard, fill: Floats, slopes: Floats) -> Floats:
    return shard_features(shard, fill, slopes.dtype.type).scores(slopes)
