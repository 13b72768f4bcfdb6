"""The candidates' residuals where they were not fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from tdg.algebra.arrays import Array, outer
from tdg.algebra.averages import cell_weights
from tdg.families import FAMILIES
from tdg.validation.weights import least_error, losses

REFERENCES = ("mean", "group means")  # predictions that use no feature
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class HeldOut:
    """How m candidates did on `size` held-out rows in each of H observed `cells` (indices).

    `bias` (H × m) holds their mean residuals and `within` (H × m × m) the covariance of their
    residuals. `predicted` (H × m × 3) is the squared error that each had expected, by `Part`.
    `references` (H × 2) are the `REFERENCES`, and `reference_losses` their errors.

    A sample has `counts` (H) real rows of each cell, in turn: their `y`, `weight`, `trials` (or
    exposure) and `subject`, and the candidates' linear `predictors` (rows × m). If the `family`
    has a link, residuals are those of the working response `around` a stack.

    `of_subjects` is the same for the fold of subjects with this fold's number.
    """

    cells: Array
    fold: Array
    size: Array
    bias: Array
    within: Array
    predicted: Array
    references: Array
    reference_losses: Array
    counts: Array
    y: Array
    weight: Array
    trials: Array
    subject: Array
    predictors: Array
    family: str = "gaussian"
    around: Array = field(default_factory=lambda: np.empty(0))
    of_subjects: "HeldOut | None" = None

    @classmethod
    def joined(cls, folds: Sequence["HeldOut"]) -> "HeldOut":
        names = [key.name for key in fields(cls) if key.name not in ("family", "of_subjects")]
        each: dict[str, Any] = {n: np.concatenate([getattr(f, n) for f in folds]) for n in names}
        return cls(**each)

    @property
    def entry(self) -> Array:
        """Each sampled row's place among the H cells."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def products(self) -> Array:
        """P_g, such that a stack w has the mean loss w'P_g w; with a link, near the best stack."""
        products: Array = self.within + outer(self.bias, self.bias)
        if self.family == "gaussian":
            return products
        _, variance = FAMILIES[self.family].linearised(self.y, self.predictors @ self.around)
        products *= self.means(variance * self.trials)[:, None, None]
        # As weights sum to one, a constant added to P_g turns Pearson's loss into the deviance.
        products += (self.losses(self.around) - losses(products, self.around))[:, None, None]
        return products

    def means(self, values: Array, weights: Array | float = 1.0) -> Array:
        """Each cell's weighted mean of the sampled rows' `values` (rows × …)."""
        weights = self.weight * weights
        sums = np.zeros((len(self.counts), *values.shape[1:]))
        np.add.at(sums, self.entry, (weights * values.T).T)
        totals = np.bincount(self.entry, weights, len(self.counts))
        return np.asarray((sums.T / np.maximum(totals, 1e-300)).T)

    def losses(self, stack: Array) -> Array:
        """Each cell's mean squared error or deviance, under one stack or one for each cell."""
        if self.family == "gaussian":
            return losses(self.products, stack)
        each = np.broadcast_to(stack, self.bias.shape)[self.entry]
        return self._deviance((self.predictors * each).sum(axis=1))

    def _deviance(self, predictor: Array) -> Array:
        return self.means(self.trials * FAMILIES[self.family].deviance(self.y, predictor))

    def under(self, family: str) -> "HeldOut":
        """Judged by the family's deviance: linearised at the best stack, by Newton's method."""
        if family == "gaussian":
            return self
        held = replace(self, family=family)
        weights, singles = cell_weights(self.size), np.eye(self.bias.shape[1])
        stack = min(singles, key=lambda single: float(weights @ held.losses(single)))
        for _ in range(_NEWTON_STEPS):
            held = held._linearised(stack)
            step = least_error(np.average(held.products, axis=0, weights=weights))
            if weights @ held.losses(step) >= weights @ held.losses(stack):
                break
            stack = step
        references = [held._deviance(column[self.entry]) for column in self.references.T]
        return replace(held, reference_losses=np.column_stack(references))

    def _linearised(self, stack: Array) -> "HeldOut":
        z, variance = FAMILIES[self.family].linearised(self.y, self.predictors @ stack)
        residuals, weights = z[:, None] - self.predictors, variance * self.trials
        bias = self.means(residuals, weights)
        centred = residuals - bias[self.entry]
        return replace(
            self, bias=bias, within=self.means(outer(centred, centred), weights), around=stack
        )
