"""Weigh the candidates by their errors on held-out data, and say how sure the result is."""

from dataclasses import replace

import numpy as np

from tdg.candidates.estimate import FullFit
from tdg.errors import Note
from tdg.fits.statistics import Statistics
from tdg.model.fitted import Model, Spectrum
from tdg.settings import Settings, reads
from tdg.stacking.advice import advise
from tdg.stacking.diagnostics import diagnose
from tdg.stacking.new_levels import with_listed_levels, with_outlooks
from tdg.stacking.stack import Chooser, stacked
from tdg.stacking.status import status_of
from tdg.stacking.subjects import memorising, subject_errors
from tdg.stacking.uncertainty import uncertainty_of
from tdg.stages.refine import Refined
from tdg.stages.spectral import Mode, Spectral
from tdg.validation.held_out import by_kind

_EIGENVALUES = 30  # kept of each mode, for the report


@reads("method", "ranks", "nonlinear", "subject_effects")
def select(settings: Settings, statistics: Statistics, spectral: Spectral, *fits: Refined) -> Model:
    """The model of one `method`, or for "auto" the stack, with its uncertainty and diagnostics."""
    (full,) = (fit for fit in fits if isinstance(fit, FullFit))
    folds = [one for fit in fits if not isinstance(fit, FullFit) for one in fit]
    tests = by_kind(folds, statistics.encoder.outcome.family)
    chooser = Chooser(settings.method, full, tests, statistics.tie_break)
    stack, candidates = chooser.stack, list(full.candidates.values())
    used = [candidates[m] for m in np.flatnonzero(stack.level + stack.unseen + stack.observed)]

    coefficients = stacked(statistics, full, stack)
    uncertainty, residuals = uncertainty_of(statistics, full, stack, tests)
    is_low_rank = any(c.ranks for c in used) or settings.method == "spectral"
    checks = [mode.check if is_low_rank else None for mode in spectral.modes[1:]]
    status, doubts = status_of(statistics, checks, uncertainty, used)
    diagnostics = diagnose(statistics, chooser, tuple(map(_spectrum, spectral.modes)))
    subjects = subject_errors(statistics, stack, tests, diagnostics.errors)

    # Those of the first low-rank candidate, whatever its weight, or else the paper's.
    ranks = next((c.ranks for c in candidates if c.ranks), spectral.tucker.ranks)
    remarks = list(dict.fromkeys(note for candidate in used for note in candidate.notes))
    if settings.ranks and settings.ranks != ranks:
        text = f"The ranks {settings.ranks} are more than the support, the body or the other ranks"
        remarks.append(Note(f"{text} allow; {ranks} are used.", True))
    remarks += memorising(subjects, chooser.has_dense)
    remarks += advise(statistics, full, stack, uncertainty.spread, settings.nonlinear == "none")
    row_counts = np.zeros(statistics.encoder.shape, int)
    row_counts[tuple(statistics.cells.T)] = statistics.rows
    model = Model(
        encoder=statistics.encoder,
        scaling=statistics.scaling,
        fill=statistics.fill,
        rows=row_counts,
        method=settings.method,
        ranks=ranks,
        coefficients=coefficients,
        uncertainty=uncertainty,
        status=status,
        population=statistics.population,
        inclusion=statistics.inclusion,
        diagnostics=replace(
            diagnostics, residuals=residuals, subjects=subjects, cell_features=full.cell_features
        ),
        notes=(*statistics.notes_so_far, *spectral.notes, *remarks, *doubts),
    )
    model = with_outlooks(model, statistics, full, stack, folds)
    return model if settings.subject_effects else with_listed_levels(model)


def _spectrum(mode: Mode) -> Spectrum:
    eigenvalues = tuple(mode.basis.eigenvalues[:_EIGENVALUES].tolist())
    return Spectrum(eigenvalues, mode.basis.threshold, mode.basis.vectors.shape[1], mode.check)
