"""The one kind of value for holding data out: cells, subjects, single rows, or several at once."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Indices, Mask
from tdg.model.kinds import CELLS, CELLS_AND_SUBJECTS, ROWS, SUBJECTS


@dataclass(frozen=True)
class Split:
    """What one fit may not see. Each field is a mask that is true for what is held out.

    `cells` is over the observed cells, `subjects` over the subjects, and `rows` over the rows in
    their stored order. A level is held out by holding out all its cells; `mode` is then its group
    column, and `kind` says what the cells stand for. Held-out cells that are `ignored` are not
    tested either, as periods after the one that is forecast.
    """

    cells: Mask
    subjects: Mask | None = None
    rows: Mask | None = None
    kind: str = CELLS
    mode: int | None = None
    ignored: Mask | None = None

    @property
    def divides_cells(self) -> bool:
        """Whether the fit sees only some rows of a cell, and so needs a design of its own."""
        return self.subjects is not None or self.rows is not None

    @property
    def tested(self) -> Mask:
        """The held-out cells that are tested."""
        return self.cells if self.ignored is None else self.cells & ~self.ignored

    def is_new(self, subject: Indices) -> Mask:
        """Which of some rows' subjects are held out."""
        return np.zeros(len(subject), bool) if self.subjects is None else self.subjects[subject]

    def removed(self, subject: Indices) -> Mask:
        """Of all rows, with these subjects, those that are held out singly or by their subject."""
        return self.is_new(subject) if self.rows is None else self.is_new(subject) | self.rows

    def by_kind(self, cell: Indices, subject: Indices) -> dict[str, Mask]:
        """Some held-out rows, divided by the kind of prediction that each of them tests."""
        unseen, new = self.cells[cell], self.is_new(subject)
        return {
            self.kind: self.tested[cell] & ~new,
            CELLS_AND_SUBJECTS: unseen & new,
            SUBJECTS: ~unseen & new,
            ROWS: ~unseen & ~new,
        }
