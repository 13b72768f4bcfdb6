"""Stage 2: choose the features that get a coefficient of their own in every cell.

The folds of held-out cells are drawn here, and each is screened without its own cells.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tdg.algebra.arrays import Array, inverse_root
from tdg.algebra.pattern import cell_folds
from tdg.data import limits
from tdg.data.design import Design
from tdg.data.scaling import Scaling, pooled_scaling
from tdg.errors import Note, count
from tdg.screening import group_lasso, penalty
from tdg.screening.group_lasso import Problem, Solution
from tdg.settings import Alpha, Settings, reads
from tdg.stages.ingest import Cohort
from tdg.system import runtime

_KEEP_ALL_UP_TO = 500  # features, where the signal turns out to be spread over them


@dataclass(frozen=True)
class Selection:
    """The sorted `columns` kept, and their `strengths` ‖b_·j‖. No `alpha` means no screening."""

    columns: Array
    strengths: Array
    alpha: float | None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Screened:
    """`selections[0]` saw every cell, and `selections[k]` all but those with `fold == k`.

    `precedence` ranks the cells by their content, for choices that level names must not sway.
    """

    scaling: Scaling
    fold: Array
    precedence: Array
    selections: tuple[Selection, ...]
    notes: tuple[Note, ...]


@reads(
    "screening", "alpha", "solver", "method", "fit_intercept", "standardize", "cv", "random_state"
)
def screen(settings: Settings, cohort: Cohort) -> Screened:
    screening, alpha, solver, method = (
        settings.screening,
        settings.alpha,
        settings.solver,
        settings.method,
    )
    fit_intercept, standardize, cv, random_state = (
        settings.fit_intercept,
        settings.standardize,
        settings.cv,
        settings.random_state,
    )
    design = cohort.design
    scaling = pooled_scaling(design, fit_intercept, standardize)
    precedence = _precedence(design, scaling)
    order = np.argsort(precedence)[np.random.default_rng(random_state).permutation(len(precedence))]
    fold = cell_folds(cohort.cells, cohort.encoder.shape, order, cv) + 1
    usable, room = np.flatnonzero(scaling.usable), limits.gram_columns(len(fold))
    too_small = np.median(design.size) <= 1.5 * len(usable)
    wanted = screening is True or (screening == "auto" and (too_small or alpha is not None))
    if not len(usable) or not (wanted or (screening == "auto" and len(usable) > room)):
        limits.check_memory(
            8 * 8 * len(fold) * len(usable) ** 2,
            f"Without screening, {len(usable):,} features in {len(fold):,} cells",
            "Turn 'screening' on, or choose fewer features.",
        )
        everything = Selection(usable, np.zeros(len(usable)), None)
        return Screened(scaling, fold, precedence, (everything,) * (fold.max() + 1), ())
    splits = design.partition(penalty.ROW_FOLDS, random_state) if alpha == "cv" else []
    may_widen = screening == "auto" and alpha is None and method != "spectral"
    selections = []
    for k in range(fold.max() + 1):
        problem = Problem(design, scaling, training(fold, k))
        solution = lasso(problem, alpha, splits, partial(group_lasso.solve, solver=solver))
        # The paper's per-cell OLS needs rows to spare; the other methods do not.
        carried = int(0.75 * np.median(design.size[problem.active])) - 1
        most = max(1, min(room, carried) if method == "spectral" else room)
        widen = may_widen and len(usable) <= min(room, _KEEP_ALL_UP_TO)
        selections.append(_selection(problem, solution, most, widen))
        runtime.current().progress((k + 1) / (fold.max() + 1))
    return Screened(scaling, fold, precedence, tuple(selections), selections[0].notes)


def training(fold: Array, k: int) -> Array:
    """The cells that fit number `k` may see."""
    mask: Array = fold != k if k else np.ones(len(fold), bool)
    return mask


def lasso(problem: Problem, alpha: Alpha, splits: penalty.Splits, solve: penalty.Solve) -> Solution:
    if alpha is None:
        return penalty.by_noise(problem, solve)
    if alpha == "cv":
        return penalty.by_validation(problem, splits, solve)
    return solve(problem, alpha, None)


def unconverged(solution: Solution) -> str:
    return (
        f"The group Lasso did not converge at alpha={solution.alpha:.3g}: its relative duality gap "
        f"is {solution.gap:.1e}. A larger alpha makes the problem easier."
    )


def _precedence(design: Design, scaling: Scaling) -> Array:
    """By size, then by the features; the response only settles what those leave tied."""
    spread = design.squares / design.weight[:, None] / scaling.scale**2
    level = np.abs(design.mean - scaling.centre) / scaling.scale
    keys = np.round(
        [level[:, -1], spread[:, -1], (spread + level)[:, :-1].mean(axis=1), design.size], 7
    )
    return np.argsort(np.lexsort(keys))


def _selection(problem: Problem, solution: Solution, most: int, may_widen: bool) -> Selection:
    support, usable = solution.support, np.flatnonzero(problem.scaling.usable)
    text = f"Screening kept {len(support):,} of {count(len(usable), 'feature')}"
    text += f" at alpha={solution.alpha:.3g}"
    if may_widen and _signal_remains(problem, support):
        note = Note(f"{text}, but the others carry signal together, so all are used.")
        support = usable
    elif len(support) > most:
        note = Note(
            f"{text}, more than the cells can carry; the strongest {most:,} are used.", True
        )
        support = support[:most]
    elif len(support):
        note = Note(f"{text}.")
    elif problem.scaling.intercept:
        note = Note(f"{text}: the support is empty, and cells differ only in intercept.", True)
    else:
        note = Note(f"{text}: the support is empty, so the strongest feature is used.", True)
        support = usable[[problem.first_pulls[usable].argmax()]]
    strengths = np.zeros(problem.design.features)
    strengths[solution.columns] = solution.norms
    notes = (note,) if solution.converged else (note, Note(unconverged(solution), True))
    return Selection(np.sort(support), strengths[np.sort(support)], solution.alpha, notes)


def _signal_remains(problem: Problem, support: Array) -> bool:
    """Whether the features left out align between cells more than noise would.

    After a refit on the support, the cells' whitened gradients are independent if nothing is
    left, so m cos² of the angle between two of them, in m dimensions, averages one.
    """
    others = np.setdiff1d(np.flatnonzero(problem.scaling.usable), support)
    coef, _, df = penalty.refit(problem, support)
    gram = problem.grams(np.append(support, others)).sum(axis=0)[:-1, :-1]
    kept, rest = slice(len(support)), slice(len(support), None)
    explained = gram[rest, kept] @ inverse_root(gram[kept, kept])
    root = inverse_root(gram[rest, rest] - explained @ explained.T)
    gradient = problem.gradient(support, coef)[df > 1][:, others] / problem.scaling.scale[others]
    directions = gradient @ root
    lengths = np.linalg.norm(directions, axis=1)
    directions = directions[lengths > 0] / lengths[lengths > 0, None]
    cells, dimensions = directions.shape
    if cells < 3 or dimensions < 10:
        return False
    pairs = cells * (cells - 1)
    excess = dimensions * (np.square(directions.T @ directions).sum() - cells) / pairs - 1
    return bool(excess > max(0.3, 5 * np.sqrt(4 / pairs)))
