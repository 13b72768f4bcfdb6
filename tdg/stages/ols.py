"""The last pass over rows. It leaves per-cell sufficient statistics and per-cell OLS."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdg.completion.layout import named_layout
from tdg.errors import Note
from tdg.mixed.pooled_ridge import PooledRidge, fit_pooled
from tdg.model.population import population_of
from tdg.settings import Settings, reads
from tdg.stages.folds import FINAL, Prepared, View, views
from tdg.stages.ingest import Cohort
from tdg.stages.screen import Screened
from tdg.stages.statistics import (
    Statistics,
    SufficientStatistics,
    Sums,
    sample_of,
    sums_of,
)
from tdg.system import heap, runtime


@reads("sample_split", "body", "arms", "random_state")
def ols(settings: Settings, cohort: Cohort, screened: Screened) -> Statistics:
    """Per-cell statistics on the selected features, and the pooled ridge on all features."""
    layout = named_layout(cohort.encoder, cohort.cells, settings.body, settings.arms)
    folds, each = screened.folds, views(cohort, screened.folds)
    split = settings.random_state if settings.sample_split else None
    # Folds of cells share one design, and so every pass over it, unless each has its own.
    shared = range(1 if isinstance(cohort, Prepared) or folds.of_rows else folds.fits)
    statistics = summarised(cohort, screened, [next(each) for _ in shared], shared, split)
    own_folds = tuple(
        summarised(cohort, screened, [view], [fit], split)
        for fit, view in enumerate(each, start=len(shared))
    )
    notes = [*cohort.notes, *screened.selections[FINAL].notes]
    if not statistics.pooled[FINAL].ridge.converged:
        notes.append(Note("The pooled ridge stopped before it had fully converged.", True))
    final = next(views(cohort, folds))
    real = final.response.rows if final.response else final.design
    return Statistics(
        **vars(statistics),
        rows=cohort.rows,
        fill=cohort.design.fill,
        population=population_of(cohort.encoder, final.rows, real.weight),
        estimates=statistics.cell_estimates(FINAL, *layout),
        own_folds=own_folds,
        notes_so_far=tuple(notes),
    )


def pooled_fits(
    cohort: Cohort, screened: Screened, alike: Sequence[View], fits: Sequence[int]
) -> tuple[PooledRidge, ...]:
    """The pooled ridge of each of `fits`, whose views are `alike` in their design."""
    view, selections = alike[0], [screened.selections[fit] for fit in fits]
    seen, supports = np.array([v.active for v in alike]), [kept.columns for kept in selections]
    is_sparse, shape = selections[0].sparse is not None, cohort.encoder.shape
    found = fit_pooled(
        view.design, screened.scaling, cohort.cells, shape, seen, supports, is_sparse
    )
    if view.pooled and np.array_equal(view.pooled.ridge.coef != 0, found[0].ridge.coef != 0):
        # It was fitted to its own working response, which is not that of the later fits.
        return (replace(view.pooled, unselected=found[0].unselected),)
    return tuple(found)


def summarised(
    cohort: Cohort,
    screened: Screened,
    alike: Sequence[View],
    fits: Sequence[int],
    split: int | None = None,
    interim: tuple[PooledRidge, ...] | None = None,
) -> SufficientStatistics:
    """The statistics of `fits`, whose views are `alike` in their design.

    `split` is the seed of the sample split, if any. Statistics for a step of reweighting take
    `interim` pooled fits as they are, and have no sample.
    """
    view, design, scaling = alike[0], alike[0].design, screened.scaling
    selections = tuple(screened.selections[fit] for fit in fits)
    pooled = interim or pooled_fits(cohort, screened, alike, fits)
    if runtime.current().shelf and not interim:  # what the pooled ridge held
        heap.release_freed()
    columns = np.unique(np.concatenate([selection.columns for selection in selections]))
    wanted = (scaling, columns, np.vstack([fit.directions for fit in pooled]).T)
    sums, parts = (
        sums_of(design, *wanted),
        () if split is None else next(design.partition(2, split)),
    )
    response = (sums.mean[:, -1], design.weight)
    if view.response:
        response = (view.response.totals / view.response.sizes, view.response.sizes)
    return SufficientStatistics(
        encoder=cohort.encoder,
        cells=cohort.cells,
        screened=screened,
        selections=selections,
        seen=np.array([one.active for one in alike]),
        pooled=pooled,
        columns=columns,
        sums=sums,
        response=response,
        noise=design.dispersion * design.size / design.weight if design.dispersion else None,
        dispersion=design.dispersion,
        halves=tuple(_or_whole(sums_of(part, *wanted), sums) for part in parts),
        held_out=sums_of(view.held_out, *wanted) if view.held_out and not interim else None,
        sample=None if interim else sample_of(view.rows, *wanted),
    )


def _or_whole(half: Sums, whole: Sums) -> Sums:
    """A cell of one row cannot be split, so both halves have it."""
    empty = half.size == 0
    half.size[empty], half.mean[empty] = whole.size[empty], whole.mean[empty]
    return half
