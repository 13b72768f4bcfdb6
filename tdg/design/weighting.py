"""What weights stand for, which decides how much evidence a cell holds."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.design.shards import Shard
from tdg.encode.outcome import Outcome
from tdg.errors import Note

_MOST_REPEATS = 10  # larger whole weights are more likely to come from a survey
_LEAST_MISSED = 3.0  # equal rows that chance would give; it gives none about once in fifty times
_MOST_EQUAL = 0.1  # share of those that a tally may have, as rounded features can coincide
# Every row of a national survey stands for this many people or more. Some tallied counts are less.
_LEAST_EXPANSION = 100


@dataclass
class WeightSums:
    """Each cell's Σw and Σw², the `distinct` weights while few, and whether all are `whole`."""

    total: Floats
    squared: Floats
    distinct: set[float] = field(default_factory=set)
    whole: bool = True

    @classmethod
    def zeros(cls, cells: int) -> "WeightSums":
        return cls(np.zeros(cells), np.zeros(cells))

    def see(self, cell: Indices, w: Floats) -> None:
        self.total += np.bincount(cell, w, len(self.total))
        self.squared += np.bincount(cell, w**2, len(self.total))
        self.whole = self.whole and bool((w == w.round()).all())
        if len(self.distinct) <= _MOST_REPEATS:
            self.distinct.update(np.unique(w)[: _MOST_REPEATS + 1].tolist())

    def add(self, other: "WeightSums") -> None:
        self.total += other.total
        self.squared += other.squared
        self.distinct |= other.distinct
        self.whole = self.whole and other.whole

    def evidence(
        self, outcome: Outcome, shards: Iterable[Shard], fill: Floats, spread: Floats
    ) -> tuple[str, float, Floats, list[Note]]:
        """What the weights stand for, that of one row, each cell's effective rows, and the notes.

        The `shards` are read only to tell a tally. `spread` is each feature's deviation.
        """
        weighting = outcome.weighting
        may_count = weighting == "auto" and self.whole and self.distinct != {1.0}
        if may_count and _is_tally(shards, fill, spread):
            text = (
                "The table is a tally, with one row for each value of the response, so the weights "
                "count rows. For survey weights set weighting='survey'."
            )
            return "frequency", 1.0, self.total, [Note(text)]
        is_doubtful = may_count and outcome.has_link and min(self.distinct) < _LEAST_EXPANSION
        return weighting, *self._effective(weighting, warn=is_doubtful)

    def _effective(self, weighting: str, *, warn: bool) -> tuple[float, Floats, list[Note]]:
        """With `warn`, it is a warning that whole weights are not taken for counts of rows."""
        if weighting == "frequency":
            return 1.0, self.total, []
        unit, size = min(self.distinct), self.total
        repeats = np.array(list(self.distinct)) / unit
        are_repeats = np.allclose(repeats, repeats.round(), 0, 1e-9)
        are_repeats = are_repeats and max(repeats.max(), len(repeats)) < _MOST_REPEATS + 0.5
        if weighting == "auto" and are_repeats:
            size = size / unit
            text = (
                "The weights are small whole multiples of the least one and count as repeated "
                "rows. For survey weights set weighting='survey'."
            )
            if len(repeats) == 1:
                return unit, size, []
        else:
            unit = float(self.squared.sum() / size.sum())
            size = size**2 / np.where(self.squared > 0, self.squared, 1.0)
            rows = f"{size.sum():,.0f} equally weighted rows"
            text = f"The weights count as survey weights, worth {rows}."
        if warn and unit != 1:
            text += (
                f" But they are whole numbers: if they count {self.total.sum():,.0f} rows, set "
                "weighting='frequency'. If not, weighting='survey' ends this warning."
            )
            return unit, size, [Note(text, True)]
        return unit, size, [Note(text)]


def _is_tally(shards: Iterable[Shard], fill: Floats, spread: Floats) -> bool:
    """Whether rows with the same cell and features all differ in y, as in a table of counts.

    Rows of single people would often agree in y too.
    """
    probe = np.random.default_rng(0).uniform(1, 2, len(fill)) / np.where(spread > 0, spread, np.inf)
    keys = np.vstack(
        [
            np.column_stack([s.cell, s.scores(fill, probe[:, None]).round(8), s.sizes, s.y])
            for s in shards
        ]
    )

    def equal_pairs(columns: Floats) -> float:
        counts = np.unique(columns, axis=0, return_counts=True)[1]
        return float(counts @ (counts - 1.0) / 2)

    agree = equal_pairs(keys[:, -1:]) / max(len(keys) * (len(keys) - 1) / 2, 1)
    by_chance = agree * equal_pairs(keys[:, :-1])
    return equal_pairs(keys) <= _MOST_EQUAL * (by_chance - _LEAST_MISSED)
