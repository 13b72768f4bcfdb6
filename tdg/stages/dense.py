"""Give every feature a small slope in every cell, where the data calls for that."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.covariances import covariances_of
from tdg.dense.evidence import has_background
from tdg.dense.fit import fit_dense
from tdg.dense.rows import RowReader, fits_in_memory
from tdg.dense.scores import DenseScores, row_scores
from tdg.design.units import count_units
from tdg.errors import Note, count
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL, View, views
from tdg.fits.selection import Screened, Selection
from tdg.settings import Settings, reads
from tdg.system import runtime

_SUBJECTS_PER_FEATURE = 20  # with fewer, the other candidates begin to memorise subjects


@dataclass(frozen=True)
class Dense:
    """The dense model of each fit, or of none. Only the final fit keeps its slopes."""

    fits: tuple[DenseScores, ...] = ()
    notes: tuple[Note, ...] = ()

    def completing(self, screened: Screened) -> Screened:
        """Where screening was skipped, the features whose effects stand out are the selection."""
        if not screened.is_skipped:
            return screened
        pairs = zip(screened.selections, self.fits, strict=True)
        return replace(
            screened, selections=tuple(replace(s, columns=d.fit.large) for s, d in pairs)
        )


@reads("method", "alpha")
def dense(settings: Settings, cohort: Cohort, screened: Screened) -> Dense:
    """A mixed model of all features for each fit, unless the evidence shows it to be pointless."""
    design, scaling, folds = cohort.design, screened.scaling, screened.folds
    if settings.method != "dense":
        if settings.method != "auto" or settings.alpha or not _is_wide(screened):
            return Dense()
        repeats = screened.is_skipped or folds.repetition  # the test needs independent rows
        if not repeats and not has_background(design, scaling, _found(screened.selections[FINAL])):
            text = "The features show no joint signal beyond the few that screening found"
            return Dense(notes=(Note(f"{text}, so 'dense' was skipped."),))
    covariances = covariances_of(cohort.encoder)

    def fitted(view: View) -> DenseScores:
        is_final = view is each[FINAL]
        reader = RowReader(view.design, scaling, view.active, screened.kernel)
        fit = fit_dense(reader, cohort.cells, covariances, folds.tie_break, roughly=not is_final)
        in_design = in_rows = row_scores(view.design, scaling, fit.slopes)
        if view.rows is not view.design:
            in_rows = row_scores(view.rows, scaling, fit.slopes)
        return DenseScores(fit if is_final else fit.without_slopes(), in_design, in_rows)

    # Fits that work by passes over the rows spread those instead.
    mapper: runtime.Mapper = map
    if fits_in_memory(count_units(design), design.features):
        mapper = runtime.threaded
    fits, each = [], list(views(cohort, folds))
    for scores in mapper(fitted, each):
        fits.append(scores)
        runtime.current().progress(len(fits) / len(each))
    return Dense(tuple(fits), _notes(fits[FINAL]))


def _is_wide(screened: Screened) -> bool:
    """Whether there are many features for the rows of a cell, or for the subjects."""
    features, repetition = np.count_nonzero(screened.scaling.usable), screened.folds.repetition
    if screened.is_skipped or screened.selections[FINAL].alpha is not None:
        return True
    return bool(repetition and features * _SUBJECTS_PER_FEATURE > len(repetition.is_known))


def _found(selection: Selection) -> Indices:
    """The features that stood out in screening, which may then have kept all."""
    return selection.sparse.columns if selection.sparse else selection.columns


def _notes(final: DenseScores) -> tuple[Note, ...]:
    notes = []
    if large := len(final.fit.large):
        notes.append(
            Note(f"'dense' gave {count(large, 'feature')} a larger variance than the rest.")
        )
    if not final.fit.has_own:
        text = "There are too many cells and features to store a slope for each pair"
        notes.append(Note(f"{text}, so 'dense' keeps only the slopes that a cell's levels imply."))
    if not final.fit.converged:
        notes.append(Note("The dense model stopped before it had fully converged.", True))
    return tuple(notes)
