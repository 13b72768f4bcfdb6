"""Screen again, with the structure across cells that the group Lasso ignores.

The group Lasso asks each feature to stand out alone. Real features share a low-rank pattern of
slopes, so each one found makes the next easier to see.
"""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.design.gram_columns import GramColumns
from tdg.errors import Note, count
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL
from tdg.fits.selection import Screened, Selection
from tdg.screening.dense import signal_remains
from tdg.screening.group_lasso import Problem
from tdg.screening.spike_slab import SparseFit, fit_spike_slab
from tdg.settings import Settings, reads
from tdg.stages.screen import is_rescreened, never_nothing, problems
from tdg.system import limits, runtime

_KEEP_ALL_UP_TO = 500  # features, where the signal turns out to be spread over them


@reads("screening", "alpha", "method")
def rescreen(settings: Settings, cohort: Cohort, screened: Screened) -> Screened:
    """Give each feature its probability of being real, and keep those over one half."""
    if screened.is_skipped or not is_rescreened(settings) or not screened.scaling.usable.any():
        return replace(screened, notes=())

    sets = np.array([~split.cells for split in screened.folds.splits if not split.divides_cells])
    shared = GramColumns(cohort.design.rounded(), sets)

    def sparse_fit(problem: Problem, start: Indices) -> SparseFit | None:
        """Its passes only rank the features, so they need few digits."""
        gram = shared if problem.design is cohort.design else None
        problem = replace(problem, design=gram.design if gram else problem.design.rounded())
        cells = cohort.cells[problem.active]
        return fit_spike_slab(problem, cells, cohort.encoder.shape, start, gram)

    each = problems(cohort, screened.scaling, screened.folds)
    if screened.selections[FINAL].alpha is None:  # the cells are large enough for every feature
        fit = sparse_fit(next(each), screened.selections[FINAL].columns)
        return replace(screened, inclusion=fit.inclusion if fit else None)
    selections = []
    for problem, first in zip(each, screened.selections, strict=True):
        fit = sparse_fit(problem, first.columns)
        selections.append(_selection(problem, first, fit, may_widen=settings.screening == "auto"))
        runtime.current().progress(len(selections) / len(screened.selections))
    inclusion = final.inclusion if (final := selections[FINAL].sparse) else None
    if not all(selection.sparse for selection in selections):  # the folds need the same candidates
        selections = [replace(selection, sparse=None) for selection in selections]
    return replace(
        screened, selections=tuple(selections), notes=selections[FINAL].notes, inclusion=inclusion
    )


def _selection(
    problem: Problem, first: Selection, fit: SparseFit | None, may_widen: bool
) -> Selection:
    support, usable = fit.columns if fit else first.columns, np.flatnonzero(problem.scaling.usable)
    text = f"Screening kept {len(support):,} of {count(len(usable), 'feature')}"
    text += f" (the group Lasso alone {len(first.columns):,}, at alpha={first.alpha:.3g})"
    is_few = len(usable) <= min(limits.gram_columns(len(problem.active)), _KEEP_ALL_UP_TO)
    if may_widen and is_few and signal_remains(problem, support):
        support, note = (
            usable,
            Note(f"{text}, but the others carry signal together, so all are used."),
        )
    else:
        support, note = never_nothing(problem, support, text)
    return Selection(np.sort(support), first.alpha, (note, *first.notes), fit)
