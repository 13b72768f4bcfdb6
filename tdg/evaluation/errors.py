"""Sufficient statistics of a method's predictions in each cell, so that no row need be kept."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Array, outer


@dataclass(frozen=True)
class Errors:
    """Sums over each of C sets of rows with weights w.

    `losses` (C × 2) is Σ w v, for v = the pooled model's loss and this method's excess over it, and
    `squares` (C × 3 × 3) is Σ w² [1, v][1, v]'. `covered` is the weight inside the intervals, and
    NaN without any. Of the response and the prediction there are the weighted `means`, the `least`
    and the `most` (C × 2), and the `scatter` about those means (C × 2 × 2).
    """

    rows: Array
    weight: Array
    covered: Array
    losses: Array
    squares: Array
    means: Array
    least: Array
    most: Array
    scatter: Array

    @classmethod
    def of_rows(
        cls, y: Array, predicted: Array, w: Array, loss: Array, pooled: Array, covered: Array | None
    ) -> "Errors":
        """With each row as a set of its own."""
        v = w[:, None] * np.column_stack([np.ones(len(y)), pooled, loss - pooled])
        pair, inside = np.column_stack([y, predicted]), w * (np.nan if covered is None else covered)
        scatter = np.zeros((len(y), 2, 2))
        return cls(np.ones(len(y)), w, inside, v[:, 1:], outer(v, v), pair, pair, pair, scatter)

    @classmethod
    def stacked(cls, parts: Sequence["Errors"]) -> "Errors":
        return cls(*(np.concatenate([getattr(p, key.name) for p in parts]) for key in fields(cls)))

    def merged(self, into: Array, sets: int) -> "Errors":
        """With each set added `into` one of so many new `sets`, some of which may stay empty."""
        size = len(into)
        adder = sparse.csc_array((np.ones(size), into, np.arange(size + 1)), (sets, size))

        def total(values: Array) -> Array:
            return np.asarray(adder @ values.reshape(size, -1)).reshape(sets, *values.shape[1:])

        weight = total(self.weight)
        means = total(self.weight[:, None] * self.means) / np.where(weight, weight, 1.0)[:, None]
        shift = self.means - means[into]
        least, most = np.full((2, sets), np.inf), np.full((2, sets), -np.inf)
        for column in range(2):
            np.minimum.at(least[column], into, self.least[:, column])
            np.maximum.at(most[column], into, self.most[:, column])
        return Errors(
            rows=total(self.rows),
            weight=weight,
            covered=total(self.covered),
            losses=total(self.losses),
            squares=total(self.squares),
            means=means,
            least=least.T,
            most=most.T,
            scatter=total(self.scatter + outer(self.weight[:, None] * shift, shift)),
        )

    def mean(self, mix: Array) -> Array:
        """Each set's weighted mean of v'`mix`."""
        return np.asarray(self.losses @ mix / self.weight)

    def standard_errors(self, mix: Array) -> list[float | None]:
        """Those of `mean`, across rows, as `averages.standard_error` defines them."""
        centred = np.column_stack([-self.mean(mix), np.tile(mix, (len(self.rows), 1))])
        shares = self.squares / np.square(self.weight)[:, None, None]
        spread = np.maximum(np.einsum("ci,cij,cj->c", centred, shares, centred), 0)
        errors = np.sqrt(spread / np.maximum(1 - shares[:, 0, 0], 1e-12))
        return [float(e) if rows > 1 else None for e, rows in zip(errors, self.rows, strict=True)]

    def correlation(self, at: int) -> float | None:
        """None where the response is constant. A constant prediction tells nothing, so gets 0."""
        (y_range, predicted_range), scatter = self.most[at] - self.least[at], self.scatter[at]
        if self.rows[at] < 3 or y_range == 0:
            return None
        if predicted_range <= 1e-12 * max(self.most[at, 1], -self.least[at, 1]):
            return 0.0
        return float(scatter[0, 1] / np.sqrt(scatter[0, 0] * scatter[1, 1]))
