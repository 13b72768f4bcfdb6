"""Sufficient statistics of a method's predictions in each cell, so that no row need be kept."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask, outer
from tdg.design.moments import Moments, moments
from tdg.design.shards import by_cell

_ROUNDING = 1e-12  # a deviation below this share of the mean is rounding error


@dataclass
class Errors:
    """Sums over each of C sets of rows with weights w.

    `losses` (C × 2) is Σ w v, for v = the pooled model's loss and this method's excess over it, and
    `squares` (C × 3 × 3) is Σ w² [1, v][1, v]'. `covered` is the weight inside the intervals, and
    NaN without any. `moments` are those of the response and the prediction.
    """

    rows: Floats
    covered: Floats
    losses: Floats
    squares: Floats
    moments: Moments

    @classmethod
    def zeros(cls, sets: int) -> "Errors":
        rows, covered = np.zeros((2, sets))
        sums = np.zeros((sets, 2)), np.zeros((sets, 3, 3))
        return cls(rows, covered, *sums, Moments.zeros(sets, 2, full=False))

    @property
    def weight(self) -> Floats:
        return self.moments.weight[:, -1]

    def see(
        self,
        into: Indices,
        y: Floats,
        predicted: Floats,
        w: Floats,
        loss: Floats,
        pooled: Floats,
        covered: Mask | None,
    ) -> None:
        """Add each row `into` its set."""
        v = w[:, None] * np.column_stack([np.ones(len(y)), pooled, loss - pooled])
        inside = w * (np.nan if covered is None else covered)
        self._sum(into, np.ones(len(y)), inside, v[:, 1:], outer(v, v))
        shard = by_cell(into, y[:, None], predicted, w)
        self.moments.add(shard.cells, moments(shard, None, full=False))

    def add(self, into: Indices, other: "Errors") -> None:
        """Add each set of the `other` errors `into` one of these."""
        self._sum(into, other.rows, other.covered, other.losses, other.squares)
        for at in np.flatnonzero(other.rows):
            self.moments.add(into[at : at + 1], other.moments[at : at + 1])

    def _sum(self, into: Indices, *parts: Floats) -> None:
        totals = self.rows, self.covered, self.losses, self.squares
        for total, part in zip(totals, parts, strict=True):
            np.add.at(total, into, part)

    def mean(self, mix: Floats) -> Floats:
        """Each set's weighted mean of v'`mix`."""
        return np.asarray(self.losses @ mix / self.weight)

    def standard_errors(self, mix: Floats) -> list[float | None]:
        """Those of `mean`, across rows, as `averages.standard_error` defines them."""
        centred = np.column_stack([-self.mean(mix), np.tile(mix, (len(self.rows), 1))])
        shares = self.squares / np.square(self.weight)[:, None, None]
        spread = np.maximum(np.einsum("ci,cij,cj->c", centred, shares, centred), 0)
        errors = np.sqrt(spread / np.maximum(1 - shares[:, 0, 0], _ROUNDING))
        return [float(e) if rows > 1 else None for e, rows in zip(errors, self.rows, strict=True)]

    def correlation(self, at: int) -> float | None:
        """None where the response is constant. A constant prediction tells nothing, so gets 0."""
        squares, mean = self.moments.squares[at], self.moments.mean[at]
        y_varies, prediction_varies = squares > self.weight[at] * (_ROUNDING * mean) ** 2
        if self.rows[at] < 3 or not y_varies:
            return None
        if not prediction_varies:
            return 0.0
        return float(self.moments.products[at, 0] / np.sqrt(squares.prod()))
