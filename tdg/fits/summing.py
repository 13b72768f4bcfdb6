"""The passes over the rows that leave a fit's `SufficientStatistics`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.dense.scores import DenseScores, RowScores, side_by_side
from tdg.design.design import Design
from tdg.design.sampling import RowSample, even_shares
from tdg.design.scaling import Scaling
from tdg.fits.cohort import Cohort
from tdg.fits.folds import View
from tdg.fits.selection import Screened
from tdg.fits.statistics import SufficientStatistics, Sums
from tdg.mixed.pooled_ridge import PooledRidge, fit_pooled
from tdg.system import heap, runtime

_SAMPLE_VALUES = 1 << 21  # every later stage loads them
_SAMPLE_ROWS = (5_000, 100_000)  # at least and at most; then a deviance is known to about 0.5%


def pooled_fits(
    cohort: Cohort, screened: Screened, alike: Sequence[View], fits: Sequence[int]
) -> tuple[PooledRidge, ...]:
    """The pooled ridge of each of `fits`, whose views are `alike` in their design."""
    view, selections = alike[0], [screened.selections[fit] for fit in fits]
    seen, supports = np.array([v.active for v in alike]), [kept.columns for kept in selections]
    is_sparse, shape = selections[0].sparse is not None, cohort.encoder.shape
    found = fit_pooled(
        view.design,
        screened.scaling,
        cohort.cells,
        shape,
        seen,
        supports,
        is_sparse,
        screened.kernel,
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
    dense: Sequence[DenseScores] = (),
    split: int | None = None,
    interim: tuple[PooledRidge, ...] | None = None,
) -> SufficientStatistics:
    """The statistics of `fits`, whose views are `alike` in their design.

    `dense` has the scores of every fit, or of none. `split` is the seed of the sample split, if
    any. Statistics for a step of reweighting take `interim` pooled fits, and have no sample.
    """
    view, design, scaling = alike[0], alike[0].design, screened.scaling
    selections = tuple(screened.selections[fit] for fit in fits)
    pooled = interim or pooled_fits(cohort, screened, alike, fits)
    if runtime.current().shelf and not interim:  # what the pooled ridge held
        heap.release_freed()
    columns = np.unique(np.concatenate([selection.columns for selection in selections]))
    shared = [*(fit.directions for fit in pooled), np.zeros((len(fits), design.features))]
    wanted = (scaling, columns, np.vstack(shared).T)
    own = [dense[fit] for fit in fits] if dense else []
    sums = _sums(design, *wanted, side_by_side([one.in_design for one in own]))
    sample, in_rows = None, side_by_side([one.in_rows for one in own])
    if not interim:
        sample = _sample(view.rows, *wanted, in_rows)
    parts = () if split is None else next(design.partition(2, split))
    real = view.response.rows if view.response else design
    response = (sums.mean[:, -1], design.weight)
    if view.response:
        response = (view.response.totals / view.response.sizes, view.response.sizes)
    return SufficientStatistics(
        encoder=cohort.encoder,
        cells=cohort.cells,
        scaling=scaling,
        tie_break=screened.folds.tie_break,
        splits=tuple(one.split for one in alike),
        selections=selections,
        pooled=pooled,
        dense=tuple(one.fit for one in own) or (None,) * len(fits),
        columns=columns,
        sums=sums,
        response=response,
        noise=design.dispersion * design.size / design.weight if design.dispersion else None,
        dispersion=design.dispersion,
        halves=tuple(_or_whole(_sums(part, *wanted, None), sums) for part in parts),
        sample=sample,
        per_weight=real.size / np.maximum(real.weight, 1e-300),
    )


def _or_whole(half: Sums, whole: Sums) -> Sums:
    """A cell of one row cannot be split, so both halves have it."""
    empty = half.size == 0
    half.size[empty], half.mean[empty] = whole.size[empty], whole.mean[empty]
    return half


def _sums(
    design: Design, scaling: Scaling, columns: Indices, directions: Floats, dense: RowScores | None
) -> Sums:
    """The `dense` scores take the place of the last directions, which are zero."""
    means = design.mean - scaling.centre
    means /= scaling.scale
    mean = np.column_stack([means[:, columns], means[:, :-1] @ directions, means[:, -1]])
    if dense:
        mean[:, -1 - dense.means.shape[1] : -1] = dense.means
    raw = directions / scaling.scale[:-1, None]
    gram = design.grams(columns, raw, dense.centred if dense else None)
    scale = np.hstack([scaling.scale[columns], np.ones(directions.shape[1]), scaling.scale[-1]])
    gram /= np.outer(scale, scale)
    gram *= (design.size / np.maximum(design.weight, 1e-300))[:, None, None]
    return Sums(design.size, mean, gram)


def _sample(
    rows: Design, scaling: Scaling, columns: Indices, directions: Floats, dense: RowScores | None
) -> RowSample:
    """Standardised real rows, with the columns of `_sums`."""
    most = np.clip(_SAMPLE_VALUES // (len(columns) + directions.shape[1]), *_SAMPLE_ROWS)
    raw, centre = directions / scaling.scale[:-1, None], scaling.centre
    sample = rows.values(columns, raw, even_shares(rows.stored_rows, most))
    values = sample.values - np.hstack([centre[columns], centre[:-1] @ raw, centre[-1]])
    values /= np.hstack([scaling.scale[columns], np.ones(raw.shape[1]), scaling.scale[-1]])
    if dense:
        scores = np.vstack(dense.centred)[sample.position] + dense.means[sample.cell]
        values[:, -1 - scores.shape[1] : -1] = scores
    return replace(sample, values=values)
