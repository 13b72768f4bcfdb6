"""Choose the features that get a coefficient of their own in every cell.

The folds are drawn here, and each is screened without the cells or rows that it holds out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from tdg.algebra.arrays import Array
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.errors import Note, count
from tdg.model.inclusion import Inclusion
from tdg.screening import group_lasso, penalty
from tdg.screening.group_lasso import Problem
from tdg.screening.spike_slab import SparseFit
from tdg.settings import Settings, reads
from tdg.stages.folds import FINAL, Folds, draw_folds, views
from tdg.stages.ingest import Cohort
from tdg.system import limits, runtime

_ROWS_PER_FEATURE = 1.5  # with fewer in the median cell, OLS has twice the noise in excess error
_OLS_SHARE = 0.75  # of the median cell's rows: the most features that the paper's OLS is given


@dataclass(frozen=True)
class Selection:
    """The `columns` kept. No `alpha` means no screening. `rescreen` adds `sparse`."""

    columns: Array
    alpha: float | None = None
    notes: tuple[Note, ...] = ()
    sparse: SparseFit | None = None


@dataclass(frozen=True)
class Screened:
    """There is one of `selections` for each fit. `rescreen` adds `inclusion`."""

    scaling: Scaling
    folds: Folds
    selections: tuple[Selection, ...]
    notes: tuple[Note, ...]
    inclusion: Inclusion | None = None


@reads(
    "screening", "alpha", "solver", "method", "fit_intercept", "standardize", "cv", "random_state"
)
def screen(settings: Settings, cohort: Cohort) -> Screened:
    """Draw the folds, and run the group Lasso for each where the cells are too small for OLS."""
    design, (scaling, folds) = cohort.design, draw_folds(settings, cohort)
    fits = folds.all_fits
    if not _screens(settings, design, scaling):
        return Screened(scaling, folds, (Selection(np.flatnonzero(scaling.usable)),) * fits, ())
    selections = []
    for problem in problems(cohort, scaling, folds):
        selections.append(_selection(settings, problem))
        runtime.current().progress(len(selections) / fits)
    return Screened(scaling, folds, tuple(selections), selections[FINAL].notes)


def problems(cohort: Cohort, scaling: Scaling, folds: Folds) -> Iterator[Problem]:
    """The rows that each fit may see."""
    return (Problem(view.design, scaling, view.active) for view in views(cohort, folds))


def _screens(settings: Settings, design: Design, scaling: Scaling) -> bool:
    features, cells = int(scaling.usable.sum()), len(design.size)
    is_small = np.median(design.size) <= _ROWS_PER_FEATURE * features
    is_due = is_small or settings.alpha is not None or features > limits.gram_columns(cells)
    if features and (is_due if settings.screening == "auto" else settings.screening):
        return True
    limits.check_memory(
        8 * 8 * cells * features**2,  # eight copies of the Gram matrices at the peak
        f"Without screening, {features:,} features in {cells:,} cells",
        "Turn 'screening' on, or choose fewer features.",
    )
    return False


def is_rescreened(settings: Settings) -> bool:
    """Whether `rescreen` has the last word. Otherwise screening is exactly the paper's."""
    return (
        settings.alpha is None and settings.method != "spectral" and settings.screening is not False
    )


def _selection(settings: Settings, problem: Problem) -> Selection:
    solve = partial(group_lasso.solve, solver=settings.solver)
    solution = penalty.solve_at(problem, settings.alpha, solve, settings.random_state)
    support, most = solution.support, limits.gram_columns(len(problem.active))
    notes = () if solution.converged else (Note(solution.unconverged(), True),)
    if is_rescreened(settings):
        return Selection(support[:most], solution.alpha, notes)
    if settings.method == "spectral":
        rows = np.median(problem.design.size[problem.active])
        most = max(1, min(most, int(_OLS_SHARE * rows) - 1))
    text = f"Screening kept {len(support):,} of {count(problem.scaling.usable.sum(), 'feature')}"
    text += f" at alpha={solution.alpha:.3g}"
    if len(support) > most:
        text += f", more than the cells can carry; the strongest {most:,} are used."
        note, support = Note(text, True), support[:most]
    else:
        support, note = never_nothing(problem, support, text)
    return Selection(np.sort(support), solution.alpha, (note, *notes))


def never_nothing(problem: Problem, support: Array, text: str) -> tuple[Array, Note]:
    """The support to use and `text` as its note, with a warning if it is empty."""
    if len(support):
        return support, Note(f"{text}.")
    text += ": the support is empty"
    if problem.scaling.intercept:
        return support, Note(f"{text}, and cells differ only in intercept.", True)
    usable = np.flatnonzero(problem.scaling.usable)
    strongest = usable[[problem.null_gradient_norms[usable].argmax()]]
    return strongest, Note(f"{text}, so the strongest feature is used.", True)
