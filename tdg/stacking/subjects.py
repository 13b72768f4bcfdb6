"""What held-out subjects show: the error for a new one, and how alike one subject's rows are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.averages import standard_error
from tdg.errors import Note
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics
from tdg.model.fitted import KindError, SubjectErrors
from tdg.model.kinds import CELLS, CELLS_AND_SUBJECTS, ROWS, SUBJECTS
from tdg.model.parts import SLOPE_PARTS
from tdg.model.uncertainty import Uncertainty
from tdg.stacking.stack import Stack, Tests
from tdg.validation.calibration import MOST_LEVERAGE
from tdg.validation.held_out import HeldOut
from tdg.validation.subject_folds import Repetition

_MEMORISED = 2.0  # times the error of known subjects: half of it is then fitted noise


@dataclass(frozen=True)
class Residuals:
    """Single held-out rows. With a link, `residual` is the working one, of that `precision`."""

    cell: Indices
    subject: Indices
    weight: Floats
    loss: Floats
    residual: Floats
    precision: Floats

    @classmethod
    def of(cls, held: HeldOut, stack: Stack) -> "Residuals":
        held, weights = stack.applied_to(held)
        predictor, family = held.predictor(weights), held.distribution
        z, variance = family.linearised(held.y, predictor)
        loss, cell = held.trials * family.deviance(held.y, predictor), held.cells[held.entry]
        return cls(cell, held.subject, held.weight, loss, z - predictor, variance * held.trials)

    def mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weight))

    def error_of_mean(self, values: Floats) -> float | None:
        """The standard error of `mean`, for rows that depend on each other within subjects."""
        index = np.unique(self.subject, return_inverse=True)[1]
        totals = np.bincount(index, self.weight)
        return standard_error(np.bincount(index, self.weight * values) / totals, totals)

    def shared_variance(self) -> tuple[float, float]:
        """The covariance of two residuals of one subject, and their correlation."""
        weight = self.weight * self.precision

        def over_pairs(values: Floats) -> float:
            return float(np.square(np.bincount(self.subject, values)).sum() - values @ values)

        if len(np.unique(self.subject)) == len(self.subject):
            return 0.0, 0.0
        total = float(np.average(self.residual**2, weights=weight))
        shared = float(np.clip(over_pairs(weight * self.residual) / over_pairs(weight), 0, total))
        return shared, shared / total if total else 0.0


def gap_in_unseen_cells(
    repetition: Repetition, stack: Stack, tests: Tests
) -> tuple[float | None, float | None]:
    """A new subject's loss less that of known ones in the same cell, and its standard error."""
    if not repetition.in_held_out_cells or not {CELLS, CELLS_AND_SUBJECTS} <= tests.keys():
        return None, None
    new, usual = (Residuals.of(tests[kind], stack) for kind in (CELLS_AND_SUBJECTS, CELLS))
    weight, cells = usual.weight * repetition.is_known[usual.subject], len(repetition.companions)
    totals = np.bincount(usual.cell, weight, cells)
    if not (compared := totals[new.cell] > 0).any():
        return None, None
    new = Residuals(*(values[compared] for values in vars(new).values()))
    gaps = (
        new.loss - np.bincount(usual.cell, weight * usual.loss, cells)[new.cell] / totals[new.cell]
    )
    return new.mean(gaps), new.error_of_mean(gaps)


def subject_errors(
    statistics: Statistics, stack: Stack, tests: Tests, errors: Sequence[KindError]
) -> SubjectErrors | None:
    """In held-out cells if those have known subjects, and else in cells with rows."""
    if not (repetition := statistics.folds.repetition):
        return None
    rows = {kind: Residuals.of(held, stack) for kind, held in tests.items()}
    mse, unit = {one.kind: one.mse for one in errors}, float(statistics.scaling.scale[-1] ** 2)
    known, new, (gap, error) = None, None, gap_in_unseen_cells(repetition, stack, tests)
    if not repetition.in_held_out_cells:
        known, new = mse.get(ROWS), mse.get(SUBJECTS)
        each = [
            rows[k].error_of_mean(rows[k].loss) if k in rows else None for k in (ROWS, SUBJECTS)
        ]
        error = float(np.hypot(each[0], each[1])) if each[0] and each[1] else None
    elif gap is not None and repetition.known_share is not None:
        known = max(mse[CELLS] - (1 - repetition.known_share) * unit * gap, 0.0)
        new = max(mse[CELLS] + repetition.known_share * unit * gap, 0.0)
    tested = [rows[kind].subject for kind in (SUBJECTS, CELLS_AND_SUBJECTS) if kind in rows]
    return SubjectErrors(
        column=repetition.column,
        subjects=len(repetition.is_known),
        tested=len(np.unique(np.concatenate([[], *tested]))),
        known_share=repetition.known_share,
        in_held_out_cells=repetition.in_held_out_cells,
        known=known,
        new=new,
        se_difference=error and unit * error,
        correlation=rows[SUBJECTS].shared_variance()[1] if SUBJECTS in rows else None,
    )


def memorising(subjects: SubjectErrors | None, has_dense: bool) -> list[Note]:
    """A warning if a fit without the dense model does far better for subjects that it has seen."""
    if has_dense or not (subjects and subjects.known and subjects.new and subjects.se_difference):
        return []
    if subjects.new - _MEMORISED * subjects.known < 2 * subjects.se_difference:
        return []
    text = (
        f"The fit has memorised its subjects ({subjects.column}): its error for new ones is "
        f"{subjects.new / subjects.known:.1f} times that for known ones, and may be understated. "
        "The method 'dense' keeps a subject's own effect out of the slopes."
    )
    return [Note(text, True)]


def subject_leverage(repetition: Repetition, errors: Uncertainty) -> float:
    """The leverage of a subject in the fit: the slopes' degrees of freedom over the subjects."""
    return float(min(errors.mean_leverage[SLOPE_PARTS].sum() * repetition.across, MOST_LEVERAGE))


def with_repetition(
    errors: Uncertainty, statistics: Statistics, repetition: Repetition, new: Residuals
) -> Uncertainty:
    """The coefficients' variances when rows share a subject's effect of variance τ².

    Residuals of a `new` subject covary by τ² / (1 − leverage), as they share the slopes' error.
    Repeats within an observed cell multiply its variances by Kish's design effect. Repeats across
    cells add τ² × their share of all pairs to every cell's, which is τ² / subjects at most.
    """
    covariance, correlation = new.shared_variance()
    common = covariance * (1 - subject_leverage(repetition, errors)) * repetition.across
    effect, variance = 1 + correlation * repetition.companions[:, None], errors.variance.copy()
    variance[tuple(statistics.cells.T)] *= effect
    ridge = statistics.pooled[FINAL].ridge
    learned = ridge.df / max(len(ridge.coef), 1)  # the rows' share in a slope, beside its prior's
    return replace(
        errors,
        variance=variance + common,
        unseen_variance=errors.unseen_variance + common,
        own_slope_variance=errors.own_slope_variance * effect,
        shared_variance=errors.shared_variance * (1 + learned * (float(effect.mean()) - 1))
        + learned * common,
    )
