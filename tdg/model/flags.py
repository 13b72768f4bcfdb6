"""What makes a row's prediction less trustworthy: a value filled in, far out, or never seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tdg.algebra.arrays import Array, Floats, Indices, Mask, Matrix, as_dense
from tdg.checks.outliers import is_code
from tdg.encode.encoder import Encoder
from tdg.encode.profile import extremes, has_long_tail
from tdg.errors import Note, count
from tdg.table.kinds import shown
from tdg.table.numbers import Where

FILLED, FAR, UNSEEN = "filled in", "far outside the range", "unseen category"
_WARNINGS = {
    FILLED: "Filled in missing values with their mean in training: {}.",
    FAR: "Far outside the range in training, so the prediction is an extrapolation: {}.",
    UNSEEN: "Counted as missing, being no category seen in training: {}.",
}
# How far beyond the range in training is far, in widths of it: ordinarily, and past a long tail.
_FAR, _FAR_PAST_TAIL = 1, 3
_NAMED = 3  # columns in a row's flag, and in a warning


@dataclass
class _Cases:
    """One cause's rows in each input column, and a description of the first in the first few."""

    rows: Indices
    first: dict[int, str] = field(default_factory=dict)


@dataclass
class Flags:
    """Checks batches of encoded rows. It keeps the latest batch's flags, and counts them all."""

    encoder: Encoder
    _cases: dict[str, _Cases] = field(default_factory=dict)
    _latest: dict[str, tuple[Indices, Mask]] = field(default_factory=dict)

    def check(self, x: Matrix, gaps: Mask | None, unseen: Mapping[int, Mask], where: Where) -> None:
        """`gaps` marks the NaN in `x`. Of those, `unseen` has the rows of unknown categories."""
        self._latest = {}
        columns, far = self._far(x)
        if far.any():
            self._mark(FAR, *self._by_input(columns, far), where)
        if gaps is None:
            return
        columns = np.flatnonzero(gaps.any(axis=0))
        inputs, filled = self._by_input(columns, gaps[:, columns])
        unknown = np.zeros_like(filled)
        for column, rows in unseen.items():
            unknown[:, inputs == column] = rows[:, None]
        self._mark(FILLED, inputs, filled & ~unknown, where)
        self._mark(UNSEEN, inputs, unknown, where)

    def texts(self, rows: int) -> Array:
        """The latest batch's flags, such as "filled in: dose, ph; unseen category: soil"."""
        texts = np.full(rows, "", object)
        for cause in (cause for cause in _WARNINGS if cause in self._latest):
            inputs, marks = self._latest[cause]
            flagged = np.flatnonzero(marks.any(axis=1))
            packed = np.ascontiguousarray(np.packbits(marks[flagged], axis=1))
            keys = packed.view(f"V{packed.shape[1]}").ravel()
            _, first, index = np.unique(keys, return_index=True, return_inverse=True)
            each = [f"{cause}: {self._names(inputs[marks[row]])}" for row in flagged[first]]
            texts[flagged[texts[flagged] != ""]] += "; "
            texts[flagged] += np.array(each, object)[index]
        return texts

    @property
    def notes(self) -> list[Note]:
        """One warning for each cause."""
        notes = []
        for cause, cases in self._cases.items():
            named = [
                f"{count(int(cases.rows[i]), 'value')} in {self.encoder.features[i]!r} ({first})"
                for i, first in cases.first.items()
            ]
            if others := int(np.count_nonzero(cases.rows)) - len(named):
                named.append(f"likewise {count(others, 'more column')}")
            notes.append(Note(_WARNINGS[cause].format("; ".join(named)), warning=True))
        return notes

    @cached_property
    def _fences(self) -> tuple[Floats, Floats]:
        """Each feature's bounds. One that did not vary has no effect, and so none."""
        profiles = self.encoder.profiles
        low, median, high = profiles.low[:-1], profiles.quantiles[:-1, 2], profiles.high[:-1]
        width = np.where(high > low, high - low, np.inf)
        is_long, is_upper = has_long_tail(low, median, high), high - median > median - low
        below = np.where(is_long & ~is_upper, _FAR_PAST_TAIL, _FAR)
        above = np.where(is_long & is_upper, _FAR_PAST_TAIL, _FAR)
        return low - below * width, high + above * width

    def _far(self, x: Matrix) -> tuple[Indices, Mask]:
        """Some encoded columns, and which of their values are far out. Older runs have no range."""
        if not self.encoder.profiles:
            return np.empty(0, int), np.empty((0, 0), bool)
        (lower, upper), (least, most) = self._fences, extremes(x)
        # -999 is near an income of 0 to 500,000, but no income.
        unsigned = (self.encoder.profiles.low[:-1] >= 0) & np.isfinite(lower)
        columns = np.flatnonzero((least < lower) | (most > upper) | (unsigned & (least < 0)))
        values = as_dense(x[:, columns])
        coded = unsigned[columns] & (values < 0) & is_code(values)
        return columns, (values < lower[columns]) | (values > upper[columns]) | coded

    def _by_input(self, columns: Indices, marks: Mask) -> tuple[Indices, Mask]:
        """From marks on sorted encoded columns to marks on the input columns they come from."""
        inputs, starts = np.unique(self.encoder.origins[columns], return_index=True)
        if len(inputs) < len(columns):
            marks = np.logical_or.reduceat(marks, starts, axis=1)
        return inputs, marks

    def _mark(self, cause: str, inputs: Indices, marks: Mask, where: Where) -> None:
        if not marks.any():
            return
        self._latest[cause] = inputs, marks
        cases = self._cases.setdefault(cause, _Cases(np.zeros(len(self.encoder.features), int)))
        rows = marks.sum(axis=0)
        cases.rows[inputs] += rows
        for place in np.flatnonzero(rows)[:_NAMED]:
            if (column := int(inputs[place])) not in cases.first and len(cases.first) < _NAMED:
                row = int(marks[:, place].argmax())
                first = f"first: {where(row, self.encoder.features[column])}"
                cases.first[column] = f"{first}; {self._range(column)}" if cause == FAR else first

    def _range(self, column: int) -> str:
        profiles, terms = self.encoder.profiles, np.flatnonzero(self.encoder.origins == column)
        low, high = np.nanmin(profiles.low[terms]), np.nanmax(profiles.high[terms])
        kind = profiles.kinds[terms[0]]
        return f"in training {shown(low, kind)} to {shown(high, kind)}"

    def _names(self, inputs: Indices) -> str:
        names = ", ".join(self.encoder.features[i] for i in inputs[:_NAMED])
        return names if len(inputs) <= _NAMED else f"{names} and {len(inputs) - _NAMED:,} more"
