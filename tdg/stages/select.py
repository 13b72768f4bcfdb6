"""Weigh the candidates by their error on held-out cells, and say how sure that is."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.averages import cell_weights, standard_error
from tdg.candidates import BASELINE, FALLBACK
from tdg.errors import Note
from tdg.model.coefficients import blend
from tdg.model.fitted import Diagnostics, Model, ResidualBins, Score, Spectrum
from tdg.settings import Settings, reads
from tdg.stages.advice import advise
from tdg.stages.folds import FINAL
from tdg.stages.new_subjects import allow_for_subjects
from tdg.stages.refine import FullFit
from tdg.stages.spectral import Spectral
from tdg.stages.statistics import Statistics
from tdg.stages.uncertainty import Stack, uncertainty_of
from tdg.stages.verdict import judge
from tdg.validation.held_out import REFERENCES, HeldOut
from tdg.validation.weights import cross_fitted, stack_weights

_EIGENVALUES = 30  # kept of each mode, for the report


@reads("method", "ranks", "nonlinear")
def select(
    settings: Settings, statistics: Statistics, spectral: Spectral, *fits: FullFit | HeldOut | None
) -> Model:
    """The model of one `method`, or for "auto" the stack, with its uncertainty and diagnostics."""
    (full,) = (fit for fit in fits if isinstance(fit, FullFit))
    folds = [fit for fit in fits if isinstance(fit, HeldOut)]
    held = HeldOut.joined(folds).under(statistics.encoder.outcome.family) if folds else None

    stack = _stack(settings.method, full, held, statistics.screened.folds.of_rows > 0)
    candidates = list(full.candidates.values())
    used = [candidates[m] for m in np.flatnonzero(stack.unseen + stack.observed)]
    coefficients = blend([c.coefficients for c in candidates], stack.unseen, stack.observed)
    uncertainty, residuals = uncertainty_of(statistics, full, stack, held)
    status, doubts = judge(statistics, spectral, uncertainty, used, bool(coefficients.tuckers))

    # Those of the first low-rank candidate, whatever its weight, or else the paper's.
    ranks = [*(t for c in candidates for t in c.coefficients.tuckers), spectral.tucker][0].ranks
    remarks = list(dict.fromkeys(note for candidate in used for note in candidate.notes))
    if settings.ranks and settings.ranks != ranks:
        text = f"The ranks {settings.ranks} are more than the support, the body or the other ranks"
        remarks.append(Note(f"{text} allow; {ranks} are used.", True))
    remarks += advise(statistics, coefficients, uncertainty.spread, settings.nonlinear == "none")
    row_counts = np.zeros(statistics.encoder.shape, int)
    row_counts[tuple(statistics.cells.T)] = statistics.rows
    diagnostics = _diagnostics(settings.method, statistics, spectral, full, stack, held, residuals)
    if statistics.screened.folds.subjects:
        scores = diagnostics.row_scores or diagnostics.scores
        mse = next(score.mse or 0.0 for score in scores if score.method == settings.method)
        uncertainty, subjects = allow_for_subjects(statistics, folds, stack, uncertainty, mse)
        diagnostics = replace(diagnostics, subjects=subjects)
    return Model(
        encoder=statistics.encoder,
        scaling=statistics.screened.scaling,
        fill=statistics.fill,
        rows=row_counts,
        method=settings.method,
        ranks=ranks,
        coefficients=coefficients,
        uncertainty=uncertainty,
        status=status,
        population=statistics.population,
        inclusion=statistics.screened.inclusion,
        diagnostics=diagnostics,
        notes=(*statistics.notes_so_far, *spectral.notes, *remarks, *doubts),
    )


def _stack(method: str, full: FullFit, held: HeldOut | None, of_rows: bool) -> Stack:
    """Held-out cells choose the weights for unseen cells, and held-out rows for observed ones."""
    if method != "auto":
        return Stack(full.alone(method), full.alone(method))
    unseen = full.alone(BASELINE)
    if held and of_rows:
        return Stack(unseen, stack_weights(held.products, held.size, full.alone(FALLBACK)))
    if held:
        unseen = stack_weights(held.products, cell_weights(held.size), baseline=unseen)
    # In observed cells, the weight of candidates without cell effects moves to the fallback.
    # Held-out cells cannot test that, but a cell's own rows, shrunk, are better than none.
    kept = unseen * [candidate.has_cell_effects for candidate in full.candidates.values()]
    return Stack(unseen, observed=kept + (unseen - kept).sum() * full.alone(FALLBACK))


def _scores(
    method: str, full: FullFit, stack: Array, held: HeldOut, of_rows: bool, unit: float
) -> tuple[tuple[Score, ...], tuple[Score, ...]]:
    """Those of each method and of the `REFERENCES`, for a response of variance `unit`.

    The stack is scored with weights from the other folds, or choosing them would flatter it.
    """
    weights = held.size if of_rows else cell_weights(held.size)
    losses = {name: held.losses(full.alone(name)) for name in full.candidates}
    if method == "auto":
        baseline = full.alone(FALLBACK if of_rows else BASELINE)
        losses[method] = held.losses(cross_fitted(held.products, weights, baseline, held.fold))
    shares = dict(zip(full.candidates, stack.tolist(), strict=True))

    def score(name: str, loss: Array, against: str) -> Score:
        errors = [standard_error(values, weights) for values in (loss, loss - losses[against])]
        mean = unit * float(np.average(loss, weights=weights))
        return Score(name, shares.get(name), mean, *(error and unit * error for error in errors))

    references = zip(REFERENCES, held.reference_losses.T, strict=True)
    return (
        tuple(score(name, loss, BASELINE) for name, loss in losses.items()),
        tuple(score(name, loss, method) for name, loss in references),
    )


def _diagnostics(
    method: str,
    statistics: Statistics,
    spectral: Spectral,
    full: FullFit,
    stack: Stack,
    held: HeldOut | None,
    residuals: ResidualBins | None,
) -> Diagnostics:
    screened, of_rows = statistics.screened, statistics.screened.folds.of_rows > 0
    shares = zip(full.candidates, stack.unseen.tolist(), strict=True)
    scores = unscored = tuple(Score(name, share, None, None, None) for name, share in shares)
    references: tuple[Score, ...] = ()
    if held:
        weights, unit = stack.observed if of_rows else stack.unseen, screened.scaling.scale[-1] ** 2
        scores, references = _scores(method, full, weights, held, of_rows, float(unit))
    pairs = zip(statistics.encoder.groups, statistics.estimates.layout.body, strict=True)
    return Diagnostics(
        scores=unscored if of_rows else scores,
        held_out_cells=int(np.count_nonzero(screened.folds.of_cell)),
        spectra=tuple(
            Spectrum(
                tuple(mode.basis.eigenvalues[:_EIGENVALUES].tolist()),
                mode.basis.threshold,
                mode.basis.vectors.shape[1],
                mode.check,
            )
            for mode in spectral.modes
        ),
        body=tuple(tuple(labels.texts[i] for i in levels) for labels, levels in pairs),
        alpha=screened.selections[FINAL].alpha,
        selected=screened.selections[FINAL].columns,
        held_out_rows=round(held.size.sum()) if held and of_rows else 0,
        row_scores=scores if of_rows else (),
        references=references,
        residuals=residuals,
    )
