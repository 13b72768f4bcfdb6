"""`CellSplit`: held-out cells as a scikit-learn cross-validator."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.model_selection import BaseCrossValidator

from tdg.algebra.arrays import Indices
from tdg.encode.census import take_census
from tdg.errors import InputError
from tdg.estimators import inputs
from tdg.evaluation.splits import Holdout, split_rows
from tdg.settings import Columns
from tdg.table.frames import column_names, open_data
from tdg.table.labels import label_text
from tdg.table.names import free_name
from tdg.table.source import from_table


class CellSplit(BaseCrossValidator):  # type: ignore[misc]
    """Test on whole cells that training never sees. Works as `cv=` in scikit-learn.

    Parameters
    ----------
    groups : names or positions of the group columns of X.
    n_splits : folds of cells. Each leaves every level represented in training, so a cell that
        alone links a level to the others is never tested.
    cells : instead of folds, hold out these cells (tuples of levels) together.
    smallest : instead of folds, hold out this many smallest cells together.
    levels : instead of cells, hold out whole levels of this group column, in `n_splits` folds.
    last : with `levels`, test each of so many last levels on a fit to the earlier ones. The
        levels are numbers or dates, or those of an ordered categorical.
    subject : a column of X, or else the `groups=` array of `split`, such as a patient id. Split k
        then tests only the k-th of `n_splits` shares of the subjects, and trains on the others.
    random_state : seed for the folds.
    """

    def __init__(
        self,
        groups: Sequence[str | int],
        n_splits: int = 5,
        *,
        cells: Sequence[Sequence[Any]] | None = None,
        smallest: int | None = None,
        levels: str | int | None = None,
        last: int | None = None,
        subject: str | int | None = None,
        random_state: inputs.RandomState = 0,
    ) -> None:
        self.groups = groups
        self.n_splits = n_splits
        self.cells = cells
        self.smallest = smallest
        self.levels = levels
        self.last = last
        self.subject = subject
        self.random_state = random_state

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Indices, Indices]]:
        """Row positions (train, test). Splits with no row to test are left out."""
        X = inputs.as_table(X)
        names = column_names(X)
        labels = inputs.named(self.groups, names, "a group column")
        subject = inputs.named(self.subject, names, "the subject")
        (piece,) = open_data(X, names, [*labels, *subject], {}).pieces
        table = pa.Table.from_batches(piece.read([*dict.fromkeys([*labels, *subject])], 1 << 30))
        if groups is not None and not subject:
            subject = (free_name("subject", names),)
            table = table.append_column(subject[0], inputs.vector(groups, "groups", len(table)))
        response = free_name("y", names)
        table = table.append_column(response, pa.array(np.zeros(len(table))))
        held = inputs.named(self.levels, names, "the levels to hold out")
        roles = Columns.checked(
            groups=labels, response=response, exclude=("*",), ordered=held if self.last else ()
        )
        encoder = take_census(from_table(table), roles).encoder
        holdout = self._holdout(next(iter(subject), None), next(iter(held), None))
        for train, test in split_rows(table, encoder, holdout, inputs.seed(self.random_state)):
            if test.any():
                yield np.flatnonzero(train), np.flatnonzero(test)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        if X is None:
            return self._holdout(
                None if self.subject is None else "subject",
                None if self.levels is None else "levels",
            ).splits
        return sum(1 for _ in self.split(X, y, groups))

    def _holdout(self, subject: str | None, levels: str | None) -> Holdout:
        if self.last and not levels:
            raise InputError("'last' needs 'levels': the group column of periods.")
        named = [":".join(str(label_text(level)) for level in cell) for cell in self.cells or ()]
        return Holdout.checked(
            hold_out=named,
            smallest=self.smallest,
            folds=self.n_splits,
            subject=subject,
            hold_out_levels=levels,
            last_periods=self.last,
        )
