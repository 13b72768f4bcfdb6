"""Folds that hold out subjects, to learn how much of a fit's accuracy rests on knowing them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.design.design import Design
from tdg.design.shards import Shard
from tdg.validation.subjects import SubjectFolds

_ENOUGH_SUBJECTS = 1_000  # tested; each further fold costs a whole fit
_LEAST_KNOWN = 0.1  # share of held-out cells' rows; fewer say too little about known subjects


@dataclass(frozen=True)
class RowLabels:
    """Each row's `cell` and `subject`, shard after shard. A shard starts at each of `starts`."""

    cell: Array
    subject: Array
    starts: Array
    rank: Array  # among the cell's rows, in an order by content
    y: Array

    @classmethod
    def of(cls, rows: Design) -> "RowLabels":
        cells, subjects, values = zip(*rows.each(_labels), strict=True)
        starts = np.cumsum([len(cell) for cell in cells])[:-1]
        rank, y = np.concatenate(rows.shuffled_ranks(0)), np.concatenate(values)
        return cls(np.concatenate(cells), np.concatenate(subjects), starts, rank, y)

    def held_out(self, folds: SubjectFolds, number: int) -> Array:
        """The rows of the subjects in that share, but for those that would empty a cell.

        Where held-out cells cannot test known subjects, some rows of the next share do.
        """
        share = folds.share[self.subject]
        held: Array = share == number
        if not folds.with_cells:
            held |= (share == number % folds.shares + 1) & (self._visit() % folds.shares == 1)
        is_emptied = np.bincount(self.cell, ~held) == 0
        kept = np.isin(self.subject, self.subject[is_emptied[self.cell]])
        return held & ~kept

    def _visit(self) -> Array:
        """Each row's number among those of its subject, from 0."""
        order = np.lexsort((self.y, self.rank, self.subject))
        ordered, visit = self.subject[order], np.empty(len(order), int)
        visit[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        return visit


def _labels(shard: Shard, fill: Array) -> tuple[Array, Array | None, Array]:
    return shard.cell.astype(np.int32), shard.subject, shard.y


def draw_subject_folds(
    rows: Design, column: str, of_cell: Array, most: int, shares: int, seed: int
) -> SubjectFolds | None:
    """Up to `most` folds, each with one of `shares` of the subjects. None if no subject recurs."""
    labels, cells = RowLabels.of(rows), len(of_cell)
    visits = np.bincount(labels.subject)
    if visits.max() < 2 or not most:
        return None
    pairs, repeats = np.unique(labels.subject * np.int64(cells) + labels.cell, return_counts=True)
    subject, cell = np.divmod(pairs, cells)
    lowest, highest = np.full(len(visits), shares), np.zeros(len(visits), int)
    np.minimum.at(lowest, subject, of_cell[cell])
    np.maximum.at(highest, subject, of_cell[cell])
    is_known, tested = lowest < highest, repeats * (of_cell[cell] > 0)
    known_share = float(tested @ is_known[subject] / tested.sum()) if tested.any() else None
    folds = SubjectFolds(
        column=column,
        shares=shares,
        share=np.random.default_rng(seed).permutation(len(visits)) % shares + 1,
        numbers=(),
        with_cells=(known_share or 0.0) >= _LEAST_KNOWN,
        is_known=is_known,
        known_share=known_share,
        companions=np.bincount(cell, repeats**2.0) / np.bincount(cell, repeats) - 1,
        across=float((np.square(visits).sum() - np.square(repeats).sum()) / visits.sum() ** 2),
    )

    def tests_new_subjects(number: int) -> bool:
        return bool((folds.share[labels.subject[labels.held_out(folds, number)]] == number).any())

    numbers = [number for number in range(1, most + 1) if tests_new_subjects(number)]
    enough = math.ceil(_ENOUGH_SUBJECTS * shares / len(visits))
    return replace(folds, numbers=tuple(numbers[:enough]))
