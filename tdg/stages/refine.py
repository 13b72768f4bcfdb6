"""Fit each candidate, once on everything and once without what each fold holds out."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array, matvec
from tdg.algebra.tensor import Tucker, every_cell
from tdg.candidates import fit_candidates
from tdg.candidates.base import Candidate, Training, Variances
from tdg.completion import algorithms
from tdg.covariances import covariances_of
from tdg.errors import Note
from tdg.mixed.main_effects import MainEffects
from tdg.mixed.random_slopes import fit_random_slopes
from tdg.mixed.whitening import Whitened, whiten
from tdg.model.coefficients import Coefficients, Terms
from tdg.model.parts import Part
from tdg.model.uncertainty import Correlation
from tdg.settings import Settings, reads
from tdg.stages.folds import FINAL
from tdg.stages.spectral import Spectral
from tdg.stages.statistics import Statistics, SufficientStatistics
from tdg.validation.correlation import compacted, draws_for
from tdg.validation.held_out import HeldOut


@dataclass(frozen=True)
class Estimate:
    """A `Candidate`'s answers for every cell, as plain values that the cache can hold."""

    coefficients: Coefficients
    variances: Variances
    correlation: Correlation
    has_cell_effects: bool
    shared_variance: float
    notes: list[Note]
    weak_levels: list[list[tuple[Array, str]]]


@dataclass(frozen=True)
class FullFit:
    """The candidates fitted on all rows, by name, and each observed cell's noise."""

    candidates: dict[str, Estimate]
    data: Whitened
    noise: Array

    def alone(self, name: str) -> Array:
        """The weights that put everything on one candidate."""
        weights: Array = np.eye(len(self.candidates))[list(self.candidates).index(name)]
        return weights


@reads("method", "ranks")
def refine(
    settings: Settings, statistics: Statistics, spectral: Spectral, fold: int
) -> FullFit | HeldOut | None:
    """Fold 0 sees everything. Any other is scored on the cells or rows that it did not see."""
    if fold >= statistics.screened.folds.fits:
        return None
    if fold != FINAL:
        usual = held_out(settings, statistics, fold)
        return replace(usual, of_subjects=_without_subjects(settings, statistics, fold))
    training = training_for(settings, statistics, FINAL, (statistics.estimates, spectral.tucker))
    estimates = {c.name: _estimate(c) for c in fit_candidates(settings.method, training)}
    return FullFit(estimates, training.data, training.random_slopes.noise)


def held_out(settings: Settings, statistics: Statistics, fold: int) -> HeldOut:
    """Fit the candidates without a fold, and see how they do on it."""
    seen, fit = statistics.of_fold(fold)
    training = training_for(settings, seen, fit)
    scored = _scored(fit_candidates(settings.method, training), seen, fit, fold)
    if training.sparse and (final := statistics.selections[FINAL].sparse) and not seen.dispersion:
        # With fewer cells, a fold can miss features that the final fit finds. Its larger noise
        # shows that, and such an error says nothing against the final fit.
        final_noise = final.noise[seen.seen[fit]] + final.inclusion.doubt
        missed = np.mean(training.sparse.noise + training.sparse.inclusion.doubt - final_noise)
        scored.predicted[..., Part.OTHER] += max(missed, 0.0)
    return scored


def _without_subjects(settings: Settings, statistics: Statistics, fold: int) -> HeldOut | None:
    """The same for the fold of subjects with this number, if there is one."""
    folds = statistics.screened.folds
    if not folds.subjects or fold not in folds.subjects.numbers:
        return None
    seen, fit = statistics.of_fold(folds.fits + folds.subjects.numbers.index(fold))
    return _scored(
        fit_candidates(settings.method, training_for(settings, seen, fit)), seen, fit, fold
    )


def training_for(
    settings: Settings,
    statistics: SufficientStatistics,
    fit: int,
    completed: tuple[algorithms.CellEstimates, Tucker] | None = None,
) -> Training:
    """Earlier stages have `completed` the paper's estimate for the final fit only."""

    def complete() -> tuple[algorithms.CellEstimates, Tucker]:
        estimates = statistics.cell_estimates(fit)
        return estimates, algorithms.spectral(estimates, settings.ranks)

    data = whiten(statistics.cell_data(fit, less_unselected=True))
    covariances = covariances_of(statistics.encoder)
    return Training(
        covariances=covariances,
        groups=statistics.encoder.group_names,
        support=statistics.supports[fit],
        centre=statistics.centre(fit),
        data=data,
        pooled=statistics.pooled[fit],
        random_slopes=fit_random_slopes(data, covariances, _known_noise(statistics, fit)),
        completion=lambda: completed or complete(),
        raw=lambda: statistics.cell_data(fit, less_unselected=False),
        sparse=statistics.selections[fit].sparse,
        ranks=settings.ranks,
        is_final=completed is not None,
    )


def _known_noise(statistics: SufficientStatistics, fit: int) -> Array | None:
    """That of a working response, or that which rescreening found if it kept the whole model.

    Cells with fewer rows than slopes could not tell their noise from their own effects.
    """
    if statistics.noise is not None:
        noise: Array = statistics.noise[statistics.seen[fit]]
        return noise
    sparse, support = statistics.selections[fit].sparse, statistics.supports[fit]
    if sparse and not statistics.pooled[fit].unselected and len(sparse.columns) == len(support):
        return sparse.noise
    return None


def _estimate(candidate: Candidate) -> Estimate:
    shape = candidate.training.data.shape
    cells, rng = every_cell(shape), np.random.default_rng(list(candidate.name.encode()))
    return Estimate(
        candidate.coefficients(),
        candidate.variances(cells),
        candidate.error_draws(cells, draws_for(len(cells)), rng).mapped(compacted),
        candidate.has_cell_effects,
        candidate.shared_variance(),
        candidate.notes(),
        [candidate.weak_levels(mode) for mode in range(len(shape))],
    )


def _scored(
    candidates: list[Candidate], seen: SufficientStatistics, fit: int, fold: int
) -> HeldOut:
    """A residual is c'[x, scores, y] less the intercept, with c = [−slopes, −shared, 1]."""
    held = np.flatnonzero(seen.held_out.size if seen.held_out else ~seen.seen[fit])
    cells, sums = seen.cells[held], (seen.held_out or seen.sums).take(held, seen.positions(fit))
    terms = Terms.of(np.stack([c.coefficients().at(cells) for c in candidates], axis=1))
    contrasts = np.dstack([-terms.slopes, -terms.shared, np.ones_like(terms.intercept)])
    variances = [candidate.variances(cells) for candidate in candidates]
    leverage = candidates[0].training.data.mean_leverage
    rows, references = seen.rows_of(fit, held), _references(seen, fit, held)
    counts = np.bincount(np.searchsorted(held, rows.cell), minlength=len(held))
    blocks = zip(
        np.split(rows.values, counts.cumsum()[:-1]), contrasts, terms.intercept, strict=True
    )
    predictors = [a - values[:, :-1] @ c[:, :-1].T for values, c, a in blocks]
    return HeldOut(
        cells=held,
        fold=np.full(len(held), fold),
        size=sums.size,
        bias=matvec(contrasts, sums.mean) - terms.intercept,
        within=contrasts @ sums.gram @ contrasts.mT / sums.size[:, None, None],
        predicted=np.stack([(v.completion + v.misfit) * leverage for v in variances], axis=1),
        references=references,
        reference_losses=np.square(sums.mean[:, -1:] - references)
        + sums.gram[:, -1:, -1] / sums.size[:, None],
        counts=counts,
        y=rows.values[:, -1],
        weight=rows.weight,
        trials=rows.size,
        subject=rows.subject,
        predictors=np.vstack(predictors),
    )


def _references(seen: SufficientStatistics, fit: int, held: Array) -> Array:
    """What the `held` cells get without features: the mean, and the groups' means. H × 2."""
    active, shape, outcome = seen.seen[fit], seen.encoder.shape, seen.encoder.outcome
    (mean, weight), family = (values[active] for values in seen.response), outcome.distribution
    overall = np.average(mean, weights=weight)
    if outcome.has_link:  # half an event, so that a cell without any has a finite link
        overall = family.overall_mean(mean @ weight, weight.sum())
        mean = family.cell_means(mean * weight, weight, seen.dispersion or 1.0)
    linked = family.link(mean)
    if not active.all():
        levels = MainEffects(seen.cells[active], shape, weight * family.variance(mean))
        linked = levels.at(seen.cells, linked)
    return np.column_stack([np.full(len(held), family.link(overall)), linked[held]])
