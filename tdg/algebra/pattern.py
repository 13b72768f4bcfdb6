"""What the pattern of observed cells allows: which cells it determines, which can be held out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Mask, inverse_root

MOST_HELD_OUT = 2_000  # cells; more would not sharpen the estimate of the error


def level_columns(cells: Indices, shape: Sequence[int]) -> Indices:
    """Each cell's q positions among the L = Σ p_t levels of all group columns."""
    return np.asarray(cells + np.cumsum([0, *shape[:-1]]))


def indicators(cells: Indices, shape: Sequence[int]) -> Any:
    """The sparse main-effects design: cells × L."""
    columns = level_columns(cells, shape)
    starts = np.arange(0, columns.size + 1, len(shape))
    return sparse.csr_array(
        (np.ones(columns.size), columns.ravel(), starts), (len(cells), sum(shape))
    )


def quadratic(matrix: Floats, columns: Indices) -> Floats:
    """z' matrix z for the indicator vectors z that are one at each row of `columns`."""
    return np.asarray(matrix[columns[:, :, None], columns[:, None, :]].sum(axis=(1, 2)))


def identifiable(observed: Indices, cells: Indices, shape: Sequence[int]) -> Mask:
    """Whether chains of `observed` cells link the levels of each of `cells`.

    That is so if main effects determine the cell. If not, no low-rank model does either, as the
    unlinked parts of a factor can be rescaled separately.
    """
    design = indicators(observed, shape)
    values, vectors = np.linalg.eigh((design.T @ design).toarray())
    free = vectors[:, values < 1e-11 * values[-1]]
    return quadratic(free @ free.T, level_columns(cells, shape)) < 1e-9


def cell_folds(cells: Indices, shape: Sequence[int], order: Indices, folds: int) -> Indices:
    """The fold (0, 1, …) that holds out each cell, or −1 for one that must always stay.

    In turn by `order`, a cell joins the emptiest fold whose remaining cells would still determine
    it, which is when its leverage among them is below one. So every level stays represented.
    """
    assignment = np.full(len(cells), -1)
    if folds == 0:
        return assignment
    design, columns = indicators(cells, shape), level_columns(cells, shape)
    root = inverse_root((design.T @ design).toarray())
    whole = root @ root.T
    inverses = [whole] * folds
    sizes, lost = np.zeros(folds, int), np.zeros((folds, sum(shape)), int)
    for cell in order[quadratic(whole, columns[order]) < 1 - 1e-6][:MOST_HELD_OUT]:
        at = columns[cell]
        for fold in np.lexsort((lost[:, at].sum(axis=1), sizes)):
            image = inverses[fold][at].sum(axis=0)
            if (slack := 1 - image[at].sum()) > 1e-6:
                inverses[fold] = inverses[fold] + np.outer(image, image / slack)
                assignment[cell] = fold
                sizes[fold] += 1
                lost[fold, at] += 1
                break
    return assignment
