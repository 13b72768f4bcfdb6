"""The candidates' weights for each kind of prediction, and the coefficients that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask, matvec
from tdg.candidates import DENSE, FALLBACK
from tdg.candidates.estimate import FullFit
from tdg.covariances import covariances_of
from tdg.dense.fit import dense_covariances
from tdg.design.sampling import RowSample
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics
from tdg.mixed.main_effects import cell_offsets
from tdg.model.coefficients import Coefficients, Terms, blend, joined
from tdg.model.kinds import CELLS, ROWS, SUBJECTS
from tdg.model.parts import variance_parts
from tdg.validation.held_out import HeldOut
from tdg.validation.weights import stack_weights

Tests = Mapping[str, HeldOut]  # by the kind of prediction
_PARTS_OF_ONE_FOLD = 5


@dataclass(frozen=True)
class Stack:
    """The candidates' weights, each set of which sums to one.

    A cell without rows takes its `level` and its slopes (`unseen`) with weights of their own, so
    that the large error of a level does not decide which slopes are used. A cell with rows takes
    both with the weights `observed`. Its variance is that of the weights `stated`: where a
    candidate without cell effects has done as well as the fallback, it has the fallback's error.
    """

    level: Floats
    unseen: Floats
    observed: Floats
    stated: Floats

    @property
    def by_part(self) -> Floats:
        """The weights in a cell without rows, for each `Part` of a variance: m × 3."""
        return variance_parts(intercept=self.level, slopes=self.unseen)

    def applied_to(self, held: HeldOut) -> tuple[HeldOut, Floats]:
        """Residuals and weights that together stand for this stack in the entries of `held`."""
        if held.rests_on_observed_cells:
            return held, self.observed
        return held.at_level(self.level), self.unseen


def in_observed_cells(tests: Tests) -> HeldOut | None:
    """The test that speaks for cells with rows. Known subjects would reward memorising them."""
    return tests.get(SUBJECTS) or tests.get(ROWS)


class Chooser:
    """Chooses the stack of the setting `method` from the folds' `tests`."""

    def __init__(self, method: str, full: FullFit, tests: Tests, tie_break: Indices) -> None:
        self.method, self.full, self.tests, self.tie_break = method, full, tests, tie_break
        self.has_dense = DENSE in full.candidates
        self.stack = self._chosen()

    def _chosen(self) -> Stack:
        if self.method != "auto":
            return Stack(*[self.full.alone(self.method)] * 4)
        level, unseen = self._for_unseen(self.tests.get(CELLS))
        observed = self._for_observed(in_observed_cells(self.tests), unseen)
        return Stack(level, unseen, observed, self._with_cell_effects(observed, FALLBACK))

    def _for_unseen(self, held: HeldOut | None, among: Mask | None = None) -> tuple[Floats, Floats]:
        """The level follows the whole error, and the slopes the error within cells."""
        level = self.full.alone(self.full.baseline)
        if held:
            level = _weights(held, among, level)
        slopes = self.full.alone(DENSE) if self.has_dense else level
        return level, _weights(held, among, slopes, with_bias=False) if held else slopes

    def _for_observed(
        self, held: HeldOut | None, unseen: Floats, among: Mask | None = None
    ) -> Floats:
        """Held-out rows move the weights from those of unseen cells, as far as they convince.

        A cell's own rows, shrunk, are better than none. So the weight of candidates without cell
        effects first moves to the fallback.
        """
        if not held:
            return self._with_cell_effects(unseen, DENSE if self.has_dense else FALLBACK)
        if not self.has_dense:
            return _weights(held, among, self._with_cell_effects(unseen, FALLBACK))
        stack = _weights(held, among, self.full.alone(DENSE))
        start = self._with_cell_effects(stack, FALLBACK)
        return stack if (start == stack).all() else _weights(held, among, start)

    def _with_cell_effects(self, stack: Floats, fallback: str) -> Floats:
        kept = stack * [candidate.has_cell_effects for candidate in self.full.candidates.values()]
        return np.asarray(kept + (stack - kept).sum() * self.full.alone(fallback))

    def cross_fitted(self, held: HeldOut) -> tuple[HeldOut, Floats]:
        """`Stack.applied_to`, with weights for each entry that were chosen without its fold.

        Otherwise choosing the weights would flatter the error.
        """
        chose = held is self.tests.get(CELLS) or held is in_observed_cells(self.tests)
        if self.method != "auto" or not chose:
            return self.stack.applied_to(held)
        part = held.fold if np.ptp(held.fold) else self.tie_break[held.cells] % _PARTS_OF_ONE_FOLD
        level, slopes = np.zeros((2, *held.level.shape))
        for own in (part == number for number in np.unique(part)):
            if held.in_observed_cells:
                level[own] = slopes[own] = self._for_observed(held, self.stack.unseen, ~own)
            else:
                level[own], slopes[own] = self._for_unseen(held, ~own)
        return held.at_level(level), slopes


def _weights(
    held: HeldOut, among: Mask | None, baseline: Floats, *, with_bias: bool = True
) -> Floats:
    among = np.ones(len(held.size), bool) if among is None else among
    among = among & (with_bias or held.counts > 1)
    if not among.any():
        return baseline
    products = held.products(with_bias=with_bias)
    relative = not held.distribution.has_link
    return stack_weights(products[among], held.importance[among], baseline, relative=relative)


def fitted_values(statistics: Statistics, full: FullFit, stack: Stack, rows: RowSample) -> Floats:
    """The stack's linear predictor for some of the final fit's own `rows`."""
    x, scores = np.split(rows.values[:, :-2], [len(statistics.supports[FINAL])], axis=1)
    each = [c.coefficients.at(statistics.cells) for c in full.candidates.values()]
    vectors = np.tensordot(stack.observed, each, 1)[rows.cell]
    dense = full.dense_share(stack.observed) * rows.values[:, -2]
    return np.asarray(np.vecdot(joined(x, 1.0, scores), vectors) + dense)


def stacked(statistics: Statistics, full: FullFit, stack: Stack) -> Coefficients:
    """The model's coefficients."""
    parts = [candidate.coefficients for candidate in full.candidates.values()]
    coefficients = blend(parts, stack.level, stack.unseen, stack.observed)
    if statistics.scaling.intercept and (stack.level != stack.unseen).any():
        coefficients = _levelled(coefficients, statistics, full, stack.level - stack.unseen)
    shares = full.dense_share(stack.unseen), full.dense_share(stack.observed)
    return _with_dense(coefficients, statistics, *shares) if any(shares) else coefficients


def _levelled(
    coefficients: Coefficients, statistics: Statistics, full: FullFit, difference: Floats
) -> Coefficients:
    """With the intercepts making up for what other slopes add at a cell's typical features."""
    cells, means = statistics.cells, statistics.sums.mean[:, statistics.positions(FINAL)[:-1]]
    terms = Terms.of(np.stack([c.coefficients.at(cells) for c in full.candidates.values()], axis=1))
    offsets = matvec(np.dstack([terms.slopes, terms.shared]), means[:, :-1]) @ difference
    offsets += full.dense_share(difference) * means[:, -1]
    fitted = cell_offsets(cells, coefficients.shape, statistics.sums.size)
    effects, own = coefficients.effects.copy(), coefficients.own.copy()
    Terms.of(effects).intercept[:] += fitted.fit(offsets)
    Terms.of(own).intercept[:] -= fitted.at(cells, offsets)
    return replace(coefficients, effects=effects, own=own)


def _with_dense(
    coefficients: Coefficients, statistics: Statistics, unseen: float, observed: float
) -> Coefficients:
    """With these multiples of the dense model's slopes added, in cells without rows and with."""
    fit, cells = statistics.final_dense, statistics.cells
    assert fit is not None
    others = np.setdiff1d(np.flatnonzero(statistics.scaling.usable), coefficients.columns)
    before = coefficients.with_columns(others)
    covariances = dense_covariances(covariances_of(statistics.encoder), cells)
    after = before.with_effects(covariances, joined(unseen * fit.effects[:, before.columns]))
    if fit.has_own:
        slopes = Terms.of(after.own).slopes
        slopes += observed * fit.slopes[:, before.columns]
        slopes -= Terms.of(after.completed(cells) - before.completed(cells)).slopes
    return after
