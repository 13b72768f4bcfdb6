"""Choose the features that get a coefficient of their own in every cell.

The folds are drawn here, and each is screened without the cells or rows that it holds out.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.design.design import Design
from tdg.design.scaling import Scaling
from tdg.design.units import count_units, shared_kernel
from tdg.errors import Note, count
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL, LARGE, Folds, draw_folds, views
from tdg.fits.selection import Screened, Selection
from tdg.screening import group_lasso, penalty
from tdg.screening.group_lasso import Problem
from tdg.settings import Settings, reads
from tdg.system import limits, runtime

_ROWS_PER_FEATURE = 1.5  # with fewer in the median cell, OLS has twice the noise in excess error
_OLS_SHARE = 0.75  # of the median cell's rows: the most features that the paper's OLS is given
_FEW_FEATURES = 600  # with no more, a kernel takes no time to form again
_AS_A_START = 1e-5  # duality gap; single precision can confirm that much
_REPEATS = 2  # rows for each distinct set of features, from which the rows are far from independent


@reads(
    "screening",
    "alpha",
    "solver",
    "method",
    "fit_intercept",
    "standardize",
    "cv",
    "random_state",
    "new_levels",
)
def screen(settings: Settings, cohort: Cohort) -> Screened:
    """Draw the folds, and run the group Lasso for each where the cells are too small for OLS."""
    design, (scaling, folds) = cohort.design, draw_folds(settings, cohort)
    fits = len(folds.splits)
    skipped = _is_left_to_dense(settings, cohort, folds)
    repeats = (skipped or folds.repetition) and design.features > _FEW_FEATURES
    kernel = shared_kernel(design, scaling) if repeats else None
    if skipped:
        nothing = (Selection(np.empty(0, int), notes=(Note(skipped),)),) * fits
        return Screened(
            scaling, folds, nothing, nothing[FINAL].notes, is_skipped=True, kernel=kernel
        )
    if not _screens(settings, design, scaling):
        return Screened(scaling, folds, (Selection(np.flatnonzero(scaling.usable)),) * fits, ())
    selections = []
    for problem in problems(cohort, scaling, folds):
        selections.append(_selection(settings, problem))
        runtime.current().progress(len(selections) / fits)
    return Screened(scaling, folds, tuple(selections), selections[FINAL].notes, kernel=kernel)


def problems(cohort: Cohort, scaling: Scaling, folds: Folds) -> Iterator[Problem]:
    """The rows that each fit may see."""
    return (Problem(view.design, scaling, view.active) for view in views(cohort, folds))


def _is_left_to_dense(settings: Settings, cohort: Cohort, folds: Folds) -> str | None:
    """Why screening is skipped, if it is. It would take long, and mistake repeats for evidence."""
    design, rows = cohort.design, int(cohort.rows.sum())
    if settings.screening != "auto" or settings.alpha is not None:
        return None
    text = "'dense' looks for large effects itself"
    if settings.method == "dense":
        return f"Screening was skipped, as {text}." if _is_small(design) else None
    if settings.method != "auto" or rows * design.features <= LARGE or not _is_small(design):
        return None
    distinct = len(folds.repetition.is_known) if folds.repetition else count_units(design)
    if _REPEATS * distinct > rows:
        return None
    repeats = f"the {rows:,} rows repeat only {distinct:,} sets of features"
    return f"Screening was skipped, as {repeats} and it takes rows to be independent. {text}."


def _is_small(design: Design, features: int | None = None) -> bool:
    """Whether the cells have too few rows, or memory too little room, for OLS on all features."""
    features = design.features if features is None else features
    is_small = np.median(design.size) <= _ROWS_PER_FEATURE * features
    return bool(is_small or features > limits.gram_columns(len(design.size)))


def _screens(settings: Settings, design: Design, scaling: Scaling) -> bool:
    features, cells = int(scaling.usable.sum()), len(design.size)
    is_due = _is_small(design, features) or settings.alpha is not None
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
    if is_rescreened(settings):  # then this is only a start, which needs few digits
        problem = replace(problem, design=problem.design.rounded())
        solve = partial(solve, tolerance=_AS_A_START)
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


def never_nothing(problem: Problem, support: Indices, text: str) -> tuple[Indices, Note]:
    """The support to use and `text` as its note, with a warning if it is empty."""
    if len(support):
        return support, Note(f"{text}.")
    text += ": the support is empty"
    if problem.scaling.intercept:
        return support, Note(f"{text}, and cells differ only in intercept.", True)
    usable = np.flatnonzero(problem.scaling.usable)
    strongest = usable[[problem.null_gradient_norms[usable].argmax()]]
    return strongest, Note(f"{text}, so the strongest feature is used.", True)
