"""The errors for known and for new subjects, and the uncertainty that allows for repetition."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdg.model.fitted import SubjectErrors
from tdg.model.parts import SLOPE_PARTS
from tdg.model.uncertainty import Uncertainty
from tdg.stages.folds import FINAL
from tdg.stages.statistics import Statistics
from tdg.stages.uncertainty import Stack
from tdg.validation.calibration import MOST_LEVERAGE
from tdg.validation.held_out import HeldOut
from tdg.validation.subjects import (
    Residuals,
    SubjectTest,
    for_new_subjects,
    subject_errors,
    with_repetition,
)


def allow_for_subjects(
    statistics: Statistics, fits: Sequence[HeldOut], stack: Stack, errors: Uncertainty, mse: float
) -> tuple[Uncertainty, SubjectErrors]:
    """`fits` are the folds' results, and `mse` the model's error in them."""
    folds, outcome = statistics.screened.folds, statistics.encoder.outcome
    assert folds.subjects is not None
    if not folds.subjects.numbers:
        subjects = folds.subjects
        return errors, SubjectErrors(subjects.column, len(subjects.share), subjects.known_share)
    test, unit = (
        _test(statistics, fits, stack, errors),
        float(statistics.screened.scaling.scale[-1] ** 2),
    )
    usual = Residuals.of(HeldOut.joined(fits), outcome.family, stack.unseen)
    found = subject_errors(test, usual, mse, unit)
    ridge = statistics.pooled[FINAL].ridge
    wider = with_repetition(errors, test, statistics.cells, ridge.df / max(len(ridge.coef), 1))
    if outcome.family == "poisson" and len(rows := test.new):
        pearson = rows.mean(rows.precision * rows.residual**2)
        wider = replace(wider, dispersion=max(wider.dispersion, pearson))
    if outcome.has_link:
        return wider, found
    gap = (found.new - mse) / unit if found.in_held_out_cells and found.new else 0.0
    counted = float((wider.unseen_variance - errors.unseen_variance) @ errors.mean_leverage)
    wider = for_new_subjects(wider, test, statistics.cells, gap - counted / (1 - test.leverage))
    if outcome.log:  # the lognormal mean grows with the variance, and the rows' total must not
        added = wider.noise + wider.completion_error() - errors.noise - errors.completion_error()
        growth = np.exp(unit * added[tuple(statistics.cells.T)] / 2)
        smearing = errors.smearing / float(np.average(growth, weights=statistics.rows))
        wider = replace(wider, smearing=smearing)
    return wider, found


def _test(
    statistics: Statistics, fits: Sequence[HeldOut], stack: Stack, errors: Uncertainty
) -> SubjectTest:
    folds = statistics.screened.folds
    assert folds.subjects is not None
    held = HeldOut.joined([fit.of_subjects for fit in fits if fit.of_subjects])
    number = held.fold[held.entry]
    is_new = folds.subjects.share[held.subject] == number
    is_unseen = (folds.of_cell[held.cells[held.entry]] == number) & folds.subjects.with_cells
    stacks = np.where(is_unseen[:, None], stack.unseen, stack.observed)
    rows = Residuals.of(held, statistics.encoder.outcome.family, stacks)
    leverage = min(errors.mean_leverage[SLOPE_PARTS].sum() * folds.subjects.across, MOST_LEVERAGE)
    kinds = rows[is_new & ~is_unseen], rows[is_unseen], rows[~is_new]
    return SubjectTest(folds.subjects, *kinds, float(leverage))
