"""What held-out subjects show: the error for a new one, and how alike one subject's rows are."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.averages import standard_error
from tdg.families import FAMILIES
from tdg.model.fitted import SubjectErrors
from tdg.model.uncertainty import Uncertainty
from tdg.validation.held_out import HeldOut


@dataclass(frozen=True)
class SubjectFolds:
    """For each of `numbers` k, one more fit goes without the subjects whose `share` is k.

    If `with_cells`, it goes without the cells of fold k too. A subject `is_known` in held-out
    cells if it has rows in two folds; such subjects have the `known_share` of those cells' rows.

    `companions` (G) is the mean number of other rows that a row's subject has in its cell, and
    `across` the share of all pairs of rows that have one subject and two cells.
    """

    column: str
    shares: int
    share: Array
    numbers: tuple[int, ...]
    with_cells: bool
    is_known: Array
    known_share: float | None
    companions: Array
    across: float


@dataclass(frozen=True)
class Residuals:
    """Single held-out rows. With a link, `residual` is the working one, of that `precision`."""

    cell: Array
    subject: Array
    weight: Array
    loss: Array
    residual: Array
    precision: Array

    @classmethod
    def of(cls, held: HeldOut, family: str, stacks: Array) -> "Residuals":
        """Under one stack, or one for each row."""
        predictor, distribution = (held.predictors * stacks).sum(axis=1), FAMILIES[family]
        z, variance = distribution.linearised(held.y, predictor)
        loss = held.trials * distribution.deviance(held.y, predictor)
        cell = held.cells[held.entry]
        return cls(cell, held.subject, held.weight, loss, z - predictor, variance * held.trials)

    def __getitem__(self, rows: Array) -> "Residuals":
        return Residuals(*(values[rows] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.cell)

    def mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.weight))

    def losses_by(self, key: Array) -> tuple[Array, Array, Array]:
        """The distinct values of `key`, and the mean loss and the total weight of each."""
        keys, index = np.unique(key, return_inverse=True)
        weight = np.bincount(index, self.weight)
        return keys, np.bincount(index, self.weight * self.loss) / weight, weight


@dataclass(frozen=True)
class SubjectTest:
    """The rows that the folds of subjects held out: of `new` subjects in cells that the fit saw,
    of new subjects in `unseen` cells, and of `known` subjects in cells that it saw.

    `leverage` is that of a subject in the fit: its slopes' degrees of freedom over the subjects.
    """

    folds: SubjectFolds
    new: Residuals
    unseen: Residuals
    known: Residuals
    leverage: float

    def shared_variance(self) -> tuple[float, float]:
        """τ², the variance of a subject's own effect, and the correlation of a new one's errors.

        Those covary by τ² / (1 − leverage), as they share the slopes' error too.
        """
        rows = self.new
        weight = rows.weight * rows.precision

        def over_pairs(values: Array) -> float:
            return float(np.square(np.bincount(rows.subject, values)).sum() - values @ values)

        if len(np.unique(rows.subject)) == len(rows):
            return 0.0, 0.0
        total = float(np.average(rows.residual**2, weights=weight))
        shared = float(np.clip(over_pairs(weight * rows.residual) / over_pairs(weight), 0, total))
        return shared * (1 - self.leverage), shared / total if total else 0.0

    def gap(self, usual: Residuals) -> tuple[float | None, float | None]:
        """A new subject's loss less a known one's, and its standard error across subjects.

        In held-out cells each subject is compared with itself in the `usual` folds, which knew it.
        """
        if not self.folds.with_cells:
            return _difference(self.new, self.known)
        cells = len(self.folds.companions)
        (ours, new, weight), (theirs, known, _) = (
            rows.losses_by(rows.subject * np.int64(cells) + rows.cell)
            for rows in (self.unseen, usual[self.folds.is_known[usual.subject]])
        )
        pairs, here, there = np.intersect1d(ours, theirs, return_indices=True)
        if not len(pairs):
            return None, None
        subject, weight = np.unique(pairs // cells, return_inverse=True)[1], weight[here]
        totals = np.bincount(subject, weight)
        gaps = np.bincount(subject, weight * (new[here] - known[there])) / totals
        return float(np.average(gaps, weights=totals)), standard_error(gaps, totals)


def _difference(new: Residuals, known: Residuals) -> tuple[float | None, float | None]:
    if not len(new) or not len(known):
        return None, None
    first, second = (standard_error(*rows.losses_by(rows.subject)[1:]) for rows in (new, known))
    error = None if first is None or second is None else float(np.hypot(first, second))
    return new.mean(new.loss) - known.mean(known.loss), error


def subject_errors(test: SubjectTest, usual: Residuals, mse: float, unit: float) -> SubjectErrors:
    """`mse` is the run's own held-out error, for a response of variance `unit`."""
    folds, (gap, error) = test.folds, test.gap(usual)
    known = new = None
    if not folds.with_cells:
        known, new = (unit * r.mean(r.loss) if len(r) else None for r in (test.known, test.new))
        if folds.known_share is None:  # the run's own folds of rows test many more of the known
            known = mse
    elif gap is not None and folds.known_share is not None:
        known = max(mse - (1 - folds.known_share) * unit * gap, 0.0)
        new = max(mse + folds.known_share * unit * gap, 0.0)
    return SubjectErrors(
        column=folds.column,
        subjects=len(folds.share),
        tested=len(np.union1d(test.new.subject, test.unseen.subject)),
        known_share=folds.known_share,
        in_held_out_cells=folds.with_cells,
        known=known,
        new=new,
        se_difference=error and unit * error,
        correlation=test.shared_variance()[1],
    )


def with_repetition(
    errors: Uncertainty, test: SubjectTest, cells: Array, learned: float
) -> Uncertainty:
    """The coefficients' variances when rows share a subject's effect of variance τ².

    Repeats within one of the observed `cells` multiply its variances by Kish's design effect.
    Repeats across cells add τ² × their share of all pairs to every cell's: τ² / subjects at most.
    The rows decide only the share `learned` of a pooled slope, and its prior the rest.
    """
    shared, correlation = test.shared_variance()
    effect, common = 1 + correlation * test.folds.companions[:, None], shared * test.folds.across
    variance = errors.variance.copy()
    variance[tuple(cells.T)] *= effect
    return replace(
        errors,
        variance=variance + common,
        unseen_variance=errors.unseen_variance + common,
        own_slope_variance=errors.own_slope_variance * effect,
        shared_variance=errors.shared_variance * (1 + learned * (float(effect.mean()) - 1))
        + learned * common,
    )


def for_new_subjects(
    errors: Uncertainty, test: SubjectTest, cells: Array, excess: float
) -> Uncertainty:
    """Noise raised by what new subjects' rows showed beyond the variances.

    That is measured in the observed `cells`, and is `excess` in the others.
    """
    is_observed, factor = np.zeros(errors.noise.shape, bool), 1.0
    is_observed[tuple(cells.T)] = True
    if len(rows := test.new):
        at = tuple(cells[rows.cell].T)
        expected = errors.completion_error()[at] / (1 - test.leverage)
        factor = rows.mean(rows.loss - expected) / rows.mean(errors.noise[at])
    factors = np.where(is_observed, factor, 1 + excess / errors.noise.mean())
    return replace(errors, noise=errors.noise * np.maximum(factors, 1))
