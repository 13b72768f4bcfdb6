"""The candidates' residuals where they were not fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from tdg.algebra.arrays import Floats, Indices, outer
from tdg.algebra.averages import cell_weights
from tdg.families import FAMILIES
from tdg.families.family import Family
from tdg.glm.reweighting import reweighed
from tdg.model.kinds import FORECASTS, KINDS, LEVELS, ROWS, SUBJECTS
from tdg.model.parts import Part
from tdg.validation.weights import least_error, losses

REFERENCES = ("mean", "group means")  # predictions that use no feature
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class HeldOut:
    """How m candidates did on one `kind` of prediction, in H entries: a fold's rows of one cell.

    An entry has `size` rows in one of the observed `cells` (indices). `bias` (H × m) holds the
    candidates' mean residuals there, and `within` (H × m × m) the covariance of their residuals.
    `level` (H × m) is each one's prediction for a typical row of the cell. In unseen cells,
    `predicted` (H × m × 3) is the squared error that each had expected, by `Part`. `missed` is the
    error that the fold has over the final fit, for lack of data. `references` (H × 2) are the
    `REFERENCES`, and `reference_losses` their errors.

    A sample has `counts` (H) real rows of each entry, in turn: their `y`, `weight`, `trials` (or
    exposure) and `subject`, and the candidates' linear `predictors` (rows × m). If the `family`
    has a link, residuals are those of the working response `around` a stack.
    """

    kind: str
    cells: Indices
    fold: Indices
    size: Floats
    bias: Floats
    within: Floats
    level: Floats
    predicted: Floats
    missed: Floats
    references: Floats
    reference_losses: Floats
    counts: Indices
    y: Floats
    weight: Floats
    trials: Floats
    subject: Indices
    predictors: Floats
    family: str = "gaussian"
    around: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of_rows(cls, **known: Any) -> "HeldOut":
        """With `bias`, `within` and `reference_losses` taken from the sample."""
        held = cls(bias=np.empty(0), within=np.empty(0), reference_losses=np.empty(0), **known)
        return held._linearised(np.zeros(held.predictors.shape[1]))._with_reference_losses()

    @property
    def distribution(self) -> Family:
        return FAMILIES[self.family]

    @property
    def in_observed_cells(self) -> bool:
        return self.kind in (ROWS, SUBJECTS)

    @property
    def rests_on_observed_cells(self) -> bool:
        """Whether the predictions are those of cells with rows, or mixtures of such."""
        return self.kind in (ROWS, SUBJECTS, LEVELS, FORECASTS)

    @property
    def importance(self) -> Floats:
        """How much each entry counts. An unseen cell is one test, however many rows it has."""
        return self.size if self.in_observed_cells else cell_weights(self.size)

    @property
    def entry(self) -> Indices:
        """Each sampled row's place among the H entries."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def products(self, *, with_bias: bool = True) -> Floats:
        """P_g, such that a stack w has the mean loss w'P_g w; with a link, near the best stack."""
        products: Floats = self.within + with_bias * outer(self.bias, self.bias)
        if not self.distribution.has_link:
            return products
        _, variance = self.distribution.linearised(self.y, self.predictors @ self.around)
        products *= self.means(variance * self.trials)[:, None, None]
        # As weights sum to one, a constant added to P_g turns Pearson's loss into the deviance.
        products += (self.losses(self.around) - losses(products, self.around))[:, None, None]
        return products

    def means(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Each entry's weighted mean of the sampled rows' `values` (rows × …)."""
        weights, starts = self.weight * weights, self.counts.cumsum() - self.counts
        sums = np.add.reduceat(weights * values.T, starts, axis=-1)
        return np.asarray((sums / np.maximum(np.add.reduceat(weights, starts), 1e-300)).T)

    def predictor(self, stack: Floats) -> Floats:
        """Each sampled row's linear predictor, under one stack or one for each entry."""
        each = np.broadcast_to(stack, self.level.shape)[self.entry]
        return np.asarray(np.vecdot(self.predictors, each))

    def losses(self, stack: Floats) -> Floats:
        """Each entry's mean squared error or deviance, under one stack or one for each entry."""
        if self.distribution.has_link:
            return self._deviance(self.predictor(stack))
        return losses(self.products(), stack)

    def correlation(self, stack: Floats) -> float | None:
        """The correlation of prediction and response within entries, if both vary there."""
        both = np.column_stack([self.y, self.distribution.mean(self.predictor(stack))])
        both -= self.means(both, self.trials)[self.entry]
        (of_y, product), (_, of_mean) = both.T * (self.weight * self.trials) @ both
        return float(product / np.sqrt(of_y * of_mean)) if of_mean > 1e-18 * of_y > 0 else None

    def at_level(self, stack: Floats) -> "HeldOut":
        """As if every candidate kept its slopes, but had the cells' level from this `stack`."""
        stack = np.broadcast_to(stack, self.level.shape)
        shift, predicted = np.vecdot(self.level, stack)[:, None] - self.level, self.predicted.copy()
        of_level = predicted[..., Part.INTERCEPT]
        of_level[:] = np.vecdot(np.sqrt(np.maximum(of_level, 0)), stack)[:, None] ** 2
        return replace(
            self,
            bias=self.bias - shift,
            level=self.level + shift,
            predicted=predicted,
            predictors=self.predictors + shift[self.entry],
        )

    def under(self, family: str) -> "HeldOut":
        """Judged by the family's deviance: linearised at the best stack, by Newton's method."""
        held = replace(self, family=family)
        if not held.distribution.has_link:
            return self

        def error(stack: Floats) -> float:
            return float(held.importance @ held.losses(stack))

        def improved(working: HeldOut, stack: Floats) -> Floats:
            step = least_error(np.average(working.products(), axis=0, weights=held.importance))
            return min(stack, step, key=error)

        def moved(before: Floats, after: Floats, _: HeldOut) -> float:
            return float(np.abs(after - before).max())

        start = min(np.eye(self.level.shape[1]), key=error)
        found = reweighed(start, held._linearised, improved, moved, 1e-3, _NEWTON_STEPS)
        return found.working._with_reference_losses()

    def _deviance(self, predictor: Floats) -> Floats:
        return self.means(self.trials * self.distribution.deviance(self.y, predictor))

    def _with_reference_losses(self) -> "HeldOut":
        each = [self._deviance(column[self.entry]) for column in self.references.T]
        return replace(self, reference_losses=np.column_stack(each))

    def _linearised(self, stack: Floats) -> "HeldOut":
        z, variance = self.distribution.linearised(self.y, self.predictors @ stack)
        residuals, weights = z[:, None] - self.predictors, variance * self.trials
        bias = self.means(residuals, weights)
        centred = residuals - bias[self.entry]
        return replace(
            self, bias=bias, within=self.means(outer(centred, centred), weights), around=stack
        )


def by_kind(results: Iterable[HeldOut], family: str) -> dict[str, HeldOut]:
    """The folds' results joined for each kind of prediction, and judged by the `family`."""
    names = [key.name for key in fields(HeldOut) if key.name not in ("kind", "family", "around")]
    results, joined = sorted(results, key=lambda one: one.fold[0]), {}
    for kind in KINDS:
        if own := [one for one in results if one.kind == kind]:
            each: dict[str, Any] = {n: np.concatenate([getattr(f, n) for f in own]) for n in names}
            joined[kind] = HeldOut(kind=kind, **each).under(family)
    return joined
