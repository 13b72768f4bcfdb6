"""Dividing each cell's rows into parts, whatever their order, units and aggregation."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra import matrices
from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.design.design import Design
from tdg.design.sampling import ranks_within
from tdg.design.scaling import Scaling
from tdg.design.shards import Shard

_VARIED = 100  # distinct sets of features; holding out one of fewer would change the question
_SAME = 1e-11  # a relative difference between two rows' lengths that is rounding error


@dataclass(frozen=True)
class RowParts:
    """Each stored row's `rank` in a random order of its cell, and whether it `can_go`.

    If the features are `varied`, rows of a cell that agree in all of them share a rank. A tally
    is then divided as the rows that it counts would be.
    """

    rank: Indices
    can_go: Mask
    varied: bool

    def part(self, number: int, parts: int) -> Mask:
        """The rows of one of so many parts. A cell is never wholly in one."""
        return np.asarray(self.can_go & (self.rank % parts == number))


def row_parts(rows: Design, scaling: Scaling, seed: int) -> RowParts:
    cell, inverse = np.concatenate(rows.row_cells), scaling.usable / scaling.scale[:-1]
    length = np.concatenate(list(rows.each(_lengths, scaling.centre[:-1], inverse)))
    order, pattern = np.argsort(length), np.zeros(len(length), int)
    pattern[order[1:]] = np.cumsum(np.diff(length[order]) > _SAME * (1 + length[order[1:]]))
    if varied := bool(pattern.max() + 1 >= _VARIED):
        pairs, unit = np.unique(cell * (pattern.max() + 1) + pattern, return_inverse=True)
        rank = ranks_within(pairs // (pattern.max() + 1), seed)[unit]
    else:
        rank = np.concatenate(rows.shuffled_ranks(seed, whole_tallies=True))
    return RowParts(rank, (np.bincount(cell, rank) > 0)[cell], varied)


def _lengths(shard: Shard, fill: Floats, centre: Floats, inverse: Floats) -> Floats:
    return matrices.squared_lengths(shard.x, shard.needed(fill), centre, inverse)
