"""All that the stages after `ols` know of the rows: each cell's sums, and a sample to check on."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask, outer
from tdg.completion.algorithms import CellEstimates, with_origin
from tdg.completion.cells import CellData, cell_ols
from tdg.completion.layout import find_layout
from tdg.dense.fit import DenseFit
from tdg.design.sampling import RowSample
from tdg.design.scaling import Scaling
from tdg.encode.encoder import Encoder
from tdg.errors import Note
from tdg.fits.folds import FINAL, Folds
from tdg.fits.selection import Selection
from tdg.mixed.pooled_ridge import PooledRidge
from tdg.model.coefficients import Shared
from tdg.model.fitted import Population
from tdg.model.inclusion import Inclusion
from tdg.validation.split import Split

DENSE = len(Shared)  # the place of the dense model's score, after those of the shared directions


@dataclass(frozen=True)
class Sums:
    """Each cell's standardised means and centred Gram matrix, as from `size` equal rows."""

    size: Floats
    mean: Floats
    gram: Floats

    def take(self, cells: Indices, columns: Indices) -> "Sums":
        width, entries = self.mean.shape[1], np.arange(self.mean.shape[1])[columns]
        flat = self.gram.reshape(len(self.size), -1).take(cells, axis=0)
        gram = flat.take(width * entries[:, None] + entries, axis=1)
        mean = self.mean[np.ix_(cells, columns)]
        return Sums(self.size[cells], mean, gram)


@dataclass(frozen=True)
class SufficientStatistics:
    """The statistics of one design, for one or more fits with these `splits` and `selections`.

    The columns of `sums` are the features `columns`, which some fit selected; then for each fit
    the scores of its `Shared` directions; then each fit's `dense` score, or zero; then y. `halves`
    are the same under the sample split, and `sample` has real rows with the same columns. A row
    of weight one counts as `per_weight` (G) rows.

    `response` holds each cell's mean of the real response, and its weight. A working response has
    a known `noise` in each cell, which follows from its `dispersion`.
    """

    encoder: Encoder
    cells: Indices
    scaling: Scaling
    tie_break: Indices
    splits: tuple[Split, ...]
    selections: tuple[Selection, ...]
    pooled: tuple[PooledRidge, ...]
    dense: tuple[DenseFit | None, ...]
    columns: Indices
    sums: Sums
    response: tuple[Floats, Floats]
    noise: Floats | None
    dispersion: float | None
    halves: tuple[Sums, ...]
    sample: RowSample | None
    per_weight: Floats

    @property
    def supports(self) -> list[Indices]:
        return [selection.columns for selection in self.selections]

    def seen(self, fit: int) -> Mask:
        """The cells that a fit may see."""
        return ~self.splits[fit].cells

    def positions(self, fit: int) -> Indices:
        """Where `sums` and `sample` hold a fit's support, its three scores and y, in that order."""
        support, start = np.searchsorted(self.columns, self.supports[fit]), len(self.columns)
        shared = start + len(Shared) * fit + np.arange(len(Shared))
        return np.concatenate([support, shared, [start + len(Shared) * len(self.splits) + fit, -1]])

    def rows_of(self, fit: int) -> RowSample:
        """The sample's rows, with a fit's columns."""
        assert self.sample is not None
        return replace(self.sample, values=self.sample.values.take(self.positions(fit), axis=1))

    def cell_data(self, fit: int, less: int | None = None, sums: Sums | None = None) -> CellData:
        """The cells that a fit may see, on its support, with y about their own mean.

        `less` names a score to take off y: one of the `Shared` directions, or `DENSE`.
        """
        seen, selected = np.flatnonzero(self.seen(fit)), len(self.supports[fit])
        taken = (sums or self.sums).take(seen, self.positions(fit))
        if less is not None:
            for block in (taken.gram, taken.gram.mT, taken.mean):
                block[..., -1] -= block[..., selected + less]
        taken = taken.take(np.arange(len(seen)), np.append(np.arange(selected), -1))
        size, mean, gram = taken.size, taken.mean, taken.gram
        if intercept := self.scaling.intercept:
            mean[:, -1] -= self.centre(fit)
        else:
            gram, mean = gram + size[:, None, None] * outer(mean, mean), np.zeros_like(mean)
        return CellData(self.cells[seen], self.encoder.shape, size, gram, mean, intercept)

    def centre(self, fit: int) -> float:
        """The mean of y in the cells that a fit may see; zero without an intercept."""
        weights = self.sums.size * self.seen(fit) / (1.0 if self.noise is None else self.noise)
        return float(np.average(self.sums.mean[:, -1], weights=weights)) * self.scaling.intercept

    def cell_estimates(
        self, fit: int, body: list[Indices] | None = None, arms: dict[int, Indices] | None = None
    ) -> CellEstimates:
        """Post-selection OLS in the cells that a fit may see, and their body and arms."""
        parts, seen = self.halves or (self.sums,), self.seen(fit)
        fits = [cell_ols(self.cell_data(fit, sums=part)) for part in parts]
        cells, tie_break = self.cells[seen], self.tie_break[seen]
        layout = find_layout(cells, self.encoder.shape, tie_break, body, arms)
        estimates = CellEstimates(cells, layout, fits[0], fits[-1].coef)
        return with_origin(estimates) if self.scaling.intercept else estimates


@dataclass(frozen=True)
class Statistics(SufficientStatistics):
    """The statistics of all rows, with the `estimates` from which the paper's algorithms start.

    Of the `folds`, those with a design of their own have their statistics in `own_folds`.
    """

    folds: Folds
    rows: Indices
    fill: Floats
    population: Population | None
    inclusion: Inclusion | None
    estimates: CellEstimates
    own_folds: tuple[SufficientStatistics, ...]
    notes_so_far: tuple[Note, ...]

    @property
    def final_dense(self) -> DenseFit | None:
        return self.dense[FINAL]

    def of_fold(self, fold: int) -> tuple[SufficientStatistics, int]:
        """The statistics that hold a fold, and its fit's number there."""
        shared = len(self.splits)
        return (self, fold) if fold < shared else (self.own_folds[fold - shared], 0)
