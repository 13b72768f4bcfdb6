"""Samples of each cell's rows, and random orders of them."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask

_LEAST_SAMPLED = 40  # rows of a large cell, so that a random sample all but surely has two


@dataclass(frozen=True)
class RowSample:
    """Rows in the order of their `cell`, with their `weight` and their trials or exposure.

    `subject` numbers their subjects, and is zero where the data names none. `position` is each
    row's number among all that are stored.
    """

    cell: Indices
    values: Floats
    weight: Floats
    size: Floats
    subject: Indices
    position: Indices

    def take(self, rows: Indices | Mask) -> "RowSample":
        return RowSample(*(values[rows] for values in vars(self).values()))


def even_shares(rows: Indices, most: float) -> Floats:
    """The share of each cell's `rows` to sample, `most` in all: small cells stay whole."""
    ordered = np.sort(rows)
    caps = (most - (ordered.cumsum() - ordered)) / np.arange(len(rows), 0, -1)
    return np.minimum(max(caps.max(), _LEAST_SAMPLED) / np.maximum(rows, 1), 1.0)


def ranks_within(cell: Indices, seed: int) -> Indices:
    """For rows that are sorted by `cell`, each one's place in a random order of its cell's."""
    counts = np.unique(cell, return_counts=True)[1].tolist()
    orders = {n: np.random.default_rng([seed, n]).permutation(n) for n in set(counts)}
    return np.concatenate([orders[n] for n in counts])


def shared_ranks(cell: Indices, score: Floats, rank: Indices) -> Indices:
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
