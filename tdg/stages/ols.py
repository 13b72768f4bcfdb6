"""Stage 4: the last pass over rows. It leaves per-cell sufficient statistics and per-cell OLS."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array, outer
from tdg.completion.algorithms import CellEstimates, with_origin
from tdg.completion.cells import CellData, cell_ols
from tdg.completion.layout import find_layout, named_layout
from tdg.data.design import Design
from tdg.data.encoder import Encoder
from tdg.data.scaling import Scaling
from tdg.errors import InputError, Note
from tdg.model.coefficients import Shared
from tdg.regression.pooled_ridge import PooledRidge, fit_pooled
from tdg.settings import Settings, reads
from tdg.stages.ingest import Cohort
from tdg.stages.screen import FINAL, Screened, Selection


@dataclass(frozen=True)
class Sums:
    """Each cell's standardised means and centred Gram matrix, as from `size` equal rows."""

    size: Array
    mean: Array
    gram: Array

    def take(self, cells: Array, columns: Array) -> "Sums":
        mean, gram = self.mean[np.ix_(cells, columns)], self.gram[np.ix_(cells, columns, columns)]
        return Sums(self.size[cells], mean, gram)


@dataclass(frozen=True)
class SufficientStatistics:
    """All that later stages know of some rows, for one or more fits with these `selections`.

    The columns of `sums` are the features `columns`, which some fit selected; then for each fit
    the scores of its `Shared` directions; then y. `halves` are the same under the sample split.
    """

    encoder: Encoder
    cells: Array
    screened: Screened
    selections: tuple[Selection, ...]
    pooled: tuple[PooledRidge, ...]
    columns: Array
    sums: Sums
    halves: tuple[Sums, ...]

    @property
    def supports(self) -> list[Array]:
        return [selection.columns for selection in self.selections]

    def take(self, sums: Sums, fit: int, cells: Array) -> Sums:
        """Some cells' `sums` of a fit's support, its scores and y, in that order."""
        support = np.searchsorted(self.columns, self.supports[fit])
        scores = len(self.columns) + len(Shared) * fit + np.arange(len(Shared))
        return sums.take(cells, np.concatenate([support, scores, [-1]]))

    def cell_data(self, fit: int, *, less_unselected: bool, sums: Sums | None = None) -> CellData:
        """The cells that a fit may see, on its support, with y about their own mean.

        With `less_unselected`, y is what the ridge on the other features leaves of it.
        """
        seen, selected = np.flatnonzero(self.screened.folds.training(fit)), len(self.supports[fit])
        taken, y = self.take(sums or self.sums, fit, seen), selected + len(Shared)
        if less_unselected:
            for block in (taken.gram, taken.gram.mT, taken.mean):
                block[..., y] -= block[..., selected + Shared.UNSELECTED]
        taken = taken.take(np.arange(len(seen)), np.append(np.arange(selected), y))
        size, mean, gram, intercept = (
            taken.size,
            taken.mean,
            taken.gram,
            self.screened.scaling.intercept,
        )
        if intercept:
            mean[:, -1] -= self.centre(fit)
        else:
            gram, mean = gram + size[:, None, None] * outer(mean, mean), np.zeros_like(mean)
        return CellData(self.cells[seen], self.encoder.shape, size, gram, mean, intercept)

    def centre(self, fit: int) -> float:
        """The mean of y in the cells that a fit may see; zero without an intercept."""
        weights = self.sums.size * self.screened.folds.training(fit)
        mean = np.average(self.sums.mean[:, -1], weights=weights)
        return float(mean) * self.screened.scaling.intercept

    def cell_estimates(
        self, fit: int, body: list[Array] | None = None, arms: dict[int, Array] | None = None
    ) -> CellEstimates:
        """Post-selection OLS in the cells that a fit may see, and their body and arms."""
        parts, folds = self.halves or (self.sums,), self.screened.folds
        fits = [cell_ols(self.cell_data(fit, less_unselected=False, sums=part)) for part in parts]
        cells, tie_break = self.cells[folds.training(fit)], folds.tie_break[folds.training(fit)]
        layout = find_layout(cells, self.encoder.shape, tie_break, body, arms)
        estimates = CellEstimates(cells, layout, fits[0], fits[-1].coef)
        return with_origin(estimates) if self.screened.scaling.intercept else estimates


@dataclass(frozen=True)
class Statistics(SufficientStatistics):
    """Those of all rows, with the `estimates` from which the paper's algorithms start.

    Each of `row_folds` has the statistics of its training rows and the sums of its held-out ones.
    """

    rows: Array
    fill: Array
    estimates: CellEstimates
    row_folds: tuple[tuple[SufficientStatistics, Sums], ...]
    notes_so_far: tuple[Note, ...]


@reads("sample_split", "body", "arms", "random_state")
def ols(settings: Settings, cohort: Cohort, screened: Screened) -> Statistics:
    """Per-cell statistics on the selected features, and the pooled ridge on all features."""
    scaling, folds, encoder = screened.scaling, screened.folds, cohort.encoder
    if not scaling.intercept and not scaling.usable.any():
        raise InputError("Every feature is zero, and there is no intercept: nothing can be fitted.")
    layout = named_layout(encoder, cohort.cells, settings.body, settings.arms)

    def summarised(design: Design, selections: tuple[Selection, ...]) -> SufficientStatistics:
        supports = [selection.columns for selection in selections]
        is_sparse = selections[FINAL].sparse is not None
        trains = np.array([folds.training(fit) for fit in range(len(supports))])
        pooled = tuple(
            fit_pooled(design, scaling, cohort.cells, encoder.shape, trains, supports, is_sparse)
        )
        columns = np.unique(np.concatenate(supports))
        whole = _sums(design, scaling, columns, pooled)
        parts = next(design.partition(2, settings.random_state)) if settings.sample_split else ()
        halves = tuple(_or_whole(_sums(part, scaling, columns, pooled), whole) for part in parts)
        return SufficientStatistics(
            encoder, cohort.cells, screened, selections, pooled, columns, whole, halves
        )

    statistics, row_folds = (
        summarised(cohort.design, screened.selections[: 1 + folds.of_cell.max()]),
        [],
    )
    for fit, (training, held_out) in enumerate(folds.row_splits(cohort), start=1):
        seen = summarised(training, (screened.selections[fit],))
        row_folds.append((seen, _sums(held_out, scaling, seen.columns, seen.pooled)))
    notes = [*cohort.notes, *screened.selections[FINAL].notes]
    if not statistics.pooled[FINAL].ridge.converged:
        notes.append(Note("The pooled ridge stopped before it had fully converged.", True))
    return Statistics(
        **vars(statistics),
        rows=cohort.rows,
        fill=cohort.design.fill,
        estimates=statistics.cell_estimates(FINAL, *layout),
        row_folds=tuple(row_folds),
        notes_so_far=tuple(notes),
    )


def _sums(design: Design, scaling: Scaling, columns: Array, fits: tuple[PooledRidge, ...]) -> Sums:
    directions = np.vstack([fit.directions for fit in fits]).T
    means = (design.mean - scaling.centre) / scaling.scale
    mean = np.column_stack([means[:, columns], means[:, :-1] @ directions, means[:, -1]])
    gram = design.grams(columns, directions / scaling.scale[:-1, None])
    scale = np.hstack([scaling.scale[columns], np.ones(directions.shape[1]), scaling.scale[-1]])
    gram /= np.outer(scale, scale)
    gram *= (design.size / np.maximum(design.weight, 1e-300))[:, None, None]
    return Sums(design.size, mean, gram)


def _or_whole(half: Sums, whole: Sums) -> Sums:
    """A cell of one row cannot be split, so both halves have it."""
    empty = half.size == 0
    half.size[empty], half.mean[empty] = whole.size[empty], whole.mean[empty]
    return half
