"""Holding out subjects, to learn how much of a fit's accuracy rests on knowing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.design.design import Design
from tdg.design.shards import Shard, Subjects
from tdg.validation.split import Split

_ENOUGH_SUBJECTS = 1_000  # tested; each further fold of subjects needs passes of its own
_LEAST_KNOWN = 0.1  # share of held-out cells' rows; fewer say too little about known subjects


@dataclass(frozen=True)
class Repetition:
    """How the subjects that `column` names recur.

    A subject `is_known` in held-out cells if it has rows in two folds. Such subjects have the
    `known_share` of those cells' rows, which is None if no cell is held out.

    `companions` (G) is the mean number of other rows that a row's subject has in its cell, and
    `across` the share of all pairs of rows that have one subject and two cells.
    """

    column: str
    is_known: Mask
    known_share: float | None
    companions: Floats
    across: float

    @property
    def in_held_out_cells(self) -> bool:
        """Whether held-out cells have enough known subjects to compare with new ones."""
        return (self.known_share or 0.0) >= _LEAST_KNOWN


def repetition_of(rows: Design, column: str, of_cell: Indices) -> Repetition | None:
    """None if no subject recurs. `of_cell` is the fold that holds out each cell, or zero."""
    subjects, cells = row_subjects(rows), len(of_cell)
    visits = np.bincount(subjects)
    if visits.max() < 2:
        return None
    keys = subjects * np.int64(cells) + np.concatenate(rows.row_cells)
    pairs, repeats = np.unique(keys, return_counts=True)
    subject, cell = np.divmod(pairs, cells)
    lowest, highest = np.full(len(visits), of_cell.max()), np.zeros(len(visits), int)
    np.minimum.at(lowest, subject, of_cell[cell])
    np.maximum.at(highest, subject, of_cell[cell])
    is_known, tested = lowest < highest, repeats * (of_cell[cell] > 0)
    return Repetition(
        column=column,
        is_known=is_known,
        known_share=float(tested @ is_known[subject] / tested.sum()) if tested.any() else None,
        companions=np.bincount(cell, repeats**2.0) / np.bincount(cell, repeats) - 1,
        across=float((np.square(visits).sum() - np.square(repeats).sum()) / visits.sum() ** 2),
    )


def with_subjects(splits: Sequence[Split], rows: Design, shares: int, seed: int) -> list[Split]:
    """The last `splits` each hold out one of so many `shares` of the subjects too.

    To test known subjects, they also hold out some rows of the next share. No cell is emptied.
    """
    cell, subject = np.concatenate(rows.row_cells), row_subjects(rows)
    share = np.random.default_rng(seed).permutation(subject.max() + 1) % shares
    is_later_visit = _visits(rows, subject) % shares == 1

    def without(split: Split, number: int) -> Split:
        new = share == number
        known = (share == (number + 1) % shares)[subject] & is_later_visit & ~split.cells[cell]
        is_emptied = np.bincount(cell, ~(new[subject] | known)) == 0
        stays = np.isin(np.arange(len(share)), subject[is_emptied[cell]])
        is_seen = np.bincount(subject, ~known & ~split.cells[cell]) > 0
        new, known = new & ~stays, known & (is_seen & ~stays)[subject]
        return replace(split, subjects=new, rows=known) if new.any() or known.any() else split

    first = max(len(splits) - math.ceil(_ENOUGH_SUBJECTS * shares / len(share)), 0)
    return [*splits[:first], *(without(split, k) for k, split in enumerate(splits[first:]))]


def row_subjects(rows: Design) -> Indices:
    """Each stored row's subject; zero where the data names none."""
    return np.concatenate(list(rows.each(_subjects)))


def _subjects(shard: Shard, fill: Floats) -> Subjects:
    return shard.subjects


def _visits(rows: Design, subject: Indices) -> Indices:
    """Each row's number among those of its subject, from 0, in an order that its content gives."""
    y, rank = np.concatenate(list(rows.each(_responses))), np.concatenate(rows.shuffled_ranks(0))
    of_cell = rows.mean[np.concatenate(rows.row_cells), -1]  # else the cells' names settle ties
    order = np.lexsort((of_cell, y, rank, subject))
    ordered, visit = subject[order], np.empty(len(order), int)
    visit[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return visit


def _responses(shard: Shard, fill: Floats) -> Floats:
    return shard.y
