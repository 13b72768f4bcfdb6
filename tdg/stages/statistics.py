"""All that the stages after `ols` know of the rows: each cell's sums, and a sample to check on."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array, outer
from tdg.completion.algorithms import CellEstimates, with_origin
from tdg.completion.cells import CellData, cell_ols
from tdg.completion.layout import find_layout
from tdg.design.design import Design, RowSample, even_shares
from tdg.design.scaling import Scaling
from tdg.encode.encoder import Encoder
from tdg.errors import Note
from tdg.mixed.pooled_ridge import PooledRidge
from tdg.model.coefficients import Shared
from tdg.model.fitted import Population
from tdg.stages.screen import Screened, Selection

_SAMPLE_VALUES = 1 << 21  # every later stage loads them
_SAMPLE_ROWS = (5_000, 100_000)  # at least and at most; then a deviance is known to about 0.5%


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
    """Those of one design, for one or more fits with these `selections` that see the cells `seen`.

    The columns of `sums` are the features `columns`, which some fit selected; then for each fit
    the scores of its `Shared` directions; then y. `halves` are the same under the sample split, and
    `held_out` those of a fold of rows. `sample` has real rows with the same columns.

    `response` holds each cell's mean of the real response, and its weight. A working response has
    a known `noise` in each cell, which follows from its `dispersion`.
    """

    encoder: Encoder
    cells: Array
    screened: Screened
    selections: tuple[Selection, ...]
    seen: Array
    pooled: tuple[PooledRidge, ...]
    columns: Array
    sums: Sums
    response: tuple[Array, Array]
    noise: Array | None
    dispersion: float | None
    halves: tuple[Sums, ...]
    held_out: Sums | None
    sample: RowSample | None

    @property
    def supports(self) -> list[Array]:
        return [selection.columns for selection in self.selections]

    def positions(self, fit: int) -> Array:
        """Where `sums` and `sample` hold a fit's support, its scores and y, in that order."""
        support = np.searchsorted(self.columns, self.supports[fit])
        scores = len(self.columns) + len(Shared) * fit + np.arange(len(Shared))
        return np.concatenate([support, scores, [-1]])

    def rows_of(self, fit: int, cells: Array) -> RowSample:
        """The sample's rows in some `cells`, with a fit's columns."""
        assert self.sample is not None
        sample = replace(self.sample, values=self.sample.values[:, self.positions(fit)])
        return sample.take(np.isin(sample.cell, cells))

    def cell_data(self, fit: int, *, less_unselected: bool, sums: Sums | None = None) -> CellData:
        """The cells that a fit may see, on its support, with y about their own mean.

        With `less_unselected`, y is what the ridge on the other features leaves of it.
        """
        seen, selected = np.flatnonzero(self.seen[fit]), len(self.supports[fit])
        taken, y = (sums or self.sums).take(seen, self.positions(fit)), selected + len(Shared)
        if less_unselected:
            for block in (taken.gram, taken.gram.mT, taken.mean):
                block[..., y] -= block[..., selected + Shared.UNSELECTED]
        taken = taken.take(np.arange(len(seen)), np.append(np.arange(selected), y))
        size, mean, gram = taken.size, taken.mean, taken.gram
        if intercept := self.screened.scaling.intercept:
            mean[:, -1] -= self.centre(fit)
        else:
            gram, mean = gram + size[:, None, None] * outer(mean, mean), np.zeros_like(mean)
        return CellData(self.cells[seen], self.encoder.shape, size, gram, mean, intercept)

    def centre(self, fit: int) -> float:
        """The mean of y in the cells that a fit may see; zero without an intercept."""
        weights = self.sums.size * self.seen[fit] / (1.0 if self.noise is None else self.noise)
        mean = np.average(self.sums.mean[:, -1], weights=weights)
        return float(mean) * self.screened.scaling.intercept

    def cell_estimates(
        self, fit: int, body: list[Array] | None = None, arms: dict[int, Array] | None = None
    ) -> CellEstimates:
        """Post-selection OLS in the cells that a fit may see, and their body and arms."""
        parts, seen = self.halves or (self.sums,), self.seen[fit]
        fits = [cell_ols(self.cell_data(fit, less_unselected=False, sums=part)) for part in parts]
        cells, tie_break = self.cells[seen], self.screened.folds.tie_break[seen]
        layout = find_layout(cells, self.encoder.shape, tie_break, body, arms)
        estimates = CellEstimates(cells, layout, fits[0], fits[-1].coef)
        return with_origin(estimates) if self.screened.scaling.intercept else estimates


@dataclass(frozen=True)
class Statistics(SufficientStatistics):
    """Those of all rows, with the `estimates` from which the paper's algorithms start.

    Folds with a design of their own have their statistics in `own_folds`.
    """

    rows: Array
    fill: Array
    population: Population | None
    estimates: CellEstimates
    own_folds: tuple[SufficientStatistics, ...]
    notes_so_far: tuple[Note, ...]

    def of_fold(self, fold: int) -> tuple[SufficientStatistics, int]:
        """The statistics that hold a fold, and its fit's number there."""
        shared = len(self.selections)
        return (self, fold) if fold < shared else (self.own_folds[fold - shared], 0)


def sums_of(design: Design, scaling: Scaling, columns: Array, directions: Array) -> Sums:
    means = design.mean - scaling.centre
    means /= scaling.scale
    mean = np.column_stack([means[:, columns], means[:, :-1] @ directions, means[:, -1]])
    gram = design.grams(columns, directions / scaling.scale[:-1, None])
    scale = np.hstack([scaling.scale[columns], np.ones(directions.shape[1]), scaling.scale[-1]])
    gram /= np.outer(scale, scale)
    gram *= (design.size / np.maximum(design.weight, 1e-300))[:, None, None]
    return Sums(design.size, mean, gram)


def sample_of(rows: Design, scaling: Scaling, columns: Array, directions: Array) -> RowSample:
    """Standardised real rows, with the columns of `sums_of`."""
    most = np.clip(_SAMPLE_VALUES // (len(columns) + directions.shape[1]), *_SAMPLE_ROWS)
    raw, centre = directions / scaling.scale[:-1, None], scaling.centre
    sample = rows.values(columns, raw, even_shares(rows.stored_rows, most))
    values = sample.values - np.hstack([centre[columns], centre[:-1] @ raw, centre[-1]])
    values /= np.hstack([scaling.scale[columns], np.ones(raw.shape[1]), scaling.scale[-1]])
    return replace(sample, values=values)
