"""Columns of the pooled X'X for several sets of cells, from passes that the sets share."""

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.design.design import Design

_MOST_BYTES = 1 << 26  # of columns held for later sets; beyond, each set has its own pass


class GramColumns:
    """Σ_g X_g'W X_g[:, columns] over any one of the `sets` (k × G masks) of a design's cells.

    Cells that belong to the same sets form a part. A column is computed for every part at once,
    which costs no more than for one set, and folds ask for nearly the same columns.
    """

    def __init__(self, design: Design, sets: Mask) -> None:
        self.design = design
        _, self._first, self._part = np.unique(sets.T, True, True, axis=0)
        self._known: dict[int, Floats] = {}

    def __call__(self, columns: Indices, active: Mask) -> Floats:
        """p × len(columns), for the set `active`."""
        if not self.prepare(columns):
            (alone,) = self.design.pooled_columns(columns, np.where(active, 0, -1))
            return np.transpose(alone)
        out = np.zeros((len(columns), self.design.features))
        for row, column in zip(out, columns, strict=True):
            row[:] = active[self._first] @ self._known[column]
        return out.T

    def prepare(self, columns: Indices) -> bool:
        """Compute those that are not known yet, if there is room."""
        new = np.array([column for column in np.unique(columns) if column not in self._known], int)
        if (
            8 * (len(self._known) + len(new)) * len(self._first) * self.design.features
            > _MOST_BYTES
        ):
            return False
        if len(new):
            found = self.design.pooled_columns(new, self._part)
            self._known |= dict(zip(new.tolist(), found.swapaxes(0, 1), strict=True))
        return True
