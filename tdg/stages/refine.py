"""Stage 8: fit each candidate, once on everything and once without what each fold holds out."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array, matvec
from tdg.algebra.tensor import Tucker, every_cell
from tdg.candidates import fit_candidates
from tdg.candidates.base import Candidate, Training, Variances
from tdg.completion import algorithms
from tdg.errors import Note
from tdg.model.coefficients import Coefficients, Terms
from tdg.model.parts import Part
from tdg.regression.random_slopes import fit_random_slopes
from tdg.regression.whitening import Whitened, whiten
from tdg.settings import Settings, reads
from tdg.stacking.held_out import HeldOut
from tdg.stages.ols import Statistics, SufficientStatistics, Sums
from tdg.stages.screen import FINAL
from tdg.stages.spectral import Spectral


@dataclass(frozen=True)
class Estimate:
    """A `Candidate`'s answers for every cell, as plain values that the cache can hold."""

    coefficients: Coefficients
    variances: Variances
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


@reads("method", "ranks")
def refine(
    settings: Settings, statistics: Statistics, spectral: Spectral, fold: int
) -> FullFit | HeldOut | None:
    """Fold 0 sees everything. Any other is scored on the cells or rows that it did not see."""
    if fold >= len(statistics.screened.selections):
        return None
    if fold == FINAL:
        training = _training(settings, statistics, FINAL, (statistics.estimates, spectral.tucker))
        estimates = {c.name: _estimate(c) for c in fit_candidates(settings.method, training)}
        return FullFit(estimates, training.data, training.random_slopes.noise)
    if statistics.row_folds:
        (seen, sums), fit = statistics.row_folds[fold - 1], FINAL
        held = np.flatnonzero(sums.size)
    else:
        seen, sums, fit = statistics, statistics.sums, fold
        held = np.flatnonzero(statistics.screened.folds.of_cell == fold)
    training = _training(settings, seen, fit)
    candidates = fit_candidates(settings.method, training)
    scored = _scored(candidates, fold, held, statistics.cells[held], seen.take(sums, fit, held))
    if training.sparse and (final := statistics.selections[FINAL].sparse):
        # With fewer cells, a fold can miss features that the final fit finds. Its larger noise
        # shows that, and such an error says nothing against the final fit.
        final_noise = final.noise[statistics.screened.folds.training(fit)] + final.inclusion.doubt
        missed = np.mean(training.sparse.noise + training.sparse.inclusion.doubt - final_noise)
        scored.predicted[..., Part.OTHER] += max(missed, 0.0)
    return scored


def _training(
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
    # Cells with fewer rows than slopes cannot tell their noise from their own effects. Rescreening
    # can, provided that its features are the whole model.
    sparse, unselected = statistics.selections[fit].sparse, statistics.pooled[fit].unselected
    is_whole = sparse and not unselected and len(sparse.columns) == len(statistics.supports[fit])
    return Training(
        groups=statistics.encoder.group_names,
        support=statistics.supports[fit],
        centre=statistics.centre(fit),
        data=data,
        pooled=statistics.pooled[fit],
        random_slopes=fit_random_slopes(data, sparse.noise if sparse and is_whole else None),
        completion=lambda: completed or complete(),
        raw=lambda: statistics.cell_data(fit, less_unselected=False),
        sparse=sparse,
        ranks=settings.ranks,
        is_final=completed is not None,
    )


def _estimate(candidate: Candidate) -> Estimate:
    shape = candidate.training.data.shape
    return Estimate(
        candidate.coefficients(),
        candidate.variances(every_cell(shape)),
        candidate.has_cell_effects,
        candidate.shared_variance(),
        candidate.notes(),
        [candidate.weak_levels(mode) for mode in range(len(shape))],
    )


def _scored(
    candidates: list[Candidate], fold: int, held: Array, cells: Array, sums: Sums
) -> HeldOut:
    """A residual is c'[x, scores, y] less the intercept, with c = [−slopes, −shared, 1]."""
    terms = Terms.of(np.stack([c.coefficients().at(cells) for c in candidates], axis=1))
    contrasts = np.dstack([-terms.slopes, -terms.shared, np.ones_like(terms.intercept)])
    variances = [candidate.variances(cells) for candidate in candidates]
    leverage = candidates[0].training.data.mean_leverage
    return HeldOut(
        cells=held,
        fold=np.full(len(held), fold),
        size=sums.size,
        bias=matvec(contrasts, sums.mean) - terms.intercept,
        within=contrasts @ sums.gram @ contrasts.mT / sums.size[:, None, None],
        predicted=np.stack([(v.completion + v.misfit) * leverage for v in variances], axis=1),
    )
