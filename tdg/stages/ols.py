"""Stage 3: the last pass over rows. It leaves per-cell sufficient statistics and per-cell OLS."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array, outer
from tdg.completion.algorithms import Evidence, with_origin
from tdg.completion.cells import CellData, cell_ols
from tdg.completion.layout import find_layout, named_layout
from tdg.data.design import Design
from tdg.data.encoder import Encoder
from tdg.data.scaling import Scaling
from tdg.errors import InputError, Note
from tdg.regression.pooled_ridge import Pooled, fit_pooled
from tdg.settings import Settings, reads
from tdg.stages.ingest import Cohort
from tdg.stages.screen import Screened, training


@dataclass(frozen=True)
class Sums:
    """Each cell's standardised means and centred Gram matrix, as from `size` equal rows."""

    size: Array
    mean: Array
    gram: Array


@dataclass(frozen=True)
class Summed:
    """All that later stages know of the rows.

    The columns of `sums` are the features `columns`, which some fit selected; then for each fit
    the scores of its two shared directions; then y. `halves` are the same under the sample split.
    """

    encoder: Encoder
    cells: Array
    rows: Array
    fill: Array
    screened: Screened
    pooled: tuple[Pooled, ...]
    columns: Array
    sums: Sums
    halves: tuple[Sums, ...]
    notes_so_far: tuple[Note, ...]

    @property
    def intercept(self) -> bool:
        return self.screened.scaling.intercept

    def support(self, fit: int) -> Array:
        return self.screened.selections[fit].columns

    def positions(self, fit: int) -> Array:
        """Where `sums` holds a fit's support, its two scores and y."""
        scores = len(self.columns) + 2 * fit + np.arange(2)
        return np.concatenate([np.searchsorted(self.columns, self.support(fit)), scores, [-1]])

    def cell_data(self, fit: int, *, less_rest: bool, sums: Sums | None = None) -> CellData:
        """The cells that a fit may see, on its support, with y about their own mean.

        With `less_rest`, y is what the features outside the support leave of it.
        """
        sums, at = sums or self.sums, self.positions(fit)
        seen = np.flatnonzero(training(self.screened.fold, fit))
        gram, mean = sums.gram[np.ix_(seen, at, at)], sums.mean[np.ix_(seen, at)]
        if less_rest:
            for block in (gram, gram.mT, mean):
                block[..., -1] -= block[..., -2]
        keep = np.delete(np.arange(len(at)), [-3, -2])
        gram, mean, size = gram[:, keep[:, None], keep], mean[:, keep], sums.size[seen]
        if self.intercept:
            mean[:, -1] -= self.centre(fit)
        else:
            gram, mean = gram + size[:, None, None] * outer(mean, mean), np.zeros_like(mean)
        return CellData(self.cells[seen], self.encoder.shape, size, gram, mean, self.intercept)

    def centre(self, fit: int) -> float:
        """The mean of y in the cells that a fit may see; zero without an intercept."""
        weights = self.sums.size * training(self.screened.fold, fit)
        return float(np.average(self.sums.mean[:, -1], weights=weights)) * self.intercept


@dataclass(frozen=True)
class Statistics(Summed):
    """With the `evidence` of all cells, from which the paper's algorithms start."""

    evidence: Evidence


@reads("sample_split", "body", "arms", "random_state")
def ols(settings: Settings, cohort: Cohort, screened: Screened) -> Statistics:
    """Per-cell statistics on the selected features, and the pooled ridge on all features."""
    design, scaling, encoder = cohort.design, screened.scaling, cohort.encoder
    if not scaling.intercept and not scaling.usable.any():
        raise InputError("Every feature is zero, and there is no intercept: nothing can be fitted.")
    named = named_layout(encoder, cohort.cells, settings.body, settings.arms)
    supports = [selection.columns for selection in screened.selections]
    trains = np.array([training(screened.fold, k) for k in range(len(supports))])
    pooled = fit_pooled(design, scaling, cohort.cells, encoder.shape, trains, supports)
    columns = np.unique(np.concatenate(supports))
    directions = np.vstack([fit.directions for fit in pooled]).T
    whole = _sums(design, scaling, columns, directions)
    parts = design.partition(2, settings.random_state)[0] if settings.sample_split else ()
    halves = tuple(_or_whole(_sums(part, scaling, columns, directions), whole) for part in parts)
    said = [*cohort.notes, *screened.notes]
    if not pooled[0].ridge.converged:
        said.append(Note("The pooled ridge stopped before it had fully converged.", True))
    summed = Summed(
        encoder, cohort.cells, cohort.rows, design.fill, screened, tuple(pooled), columns, whole,
        halves, tuple(said),
    )  # fmt: skip
    return Statistics(**vars(summed), evidence=evidence_for(summed, 0, *named))


def evidence_for(
    statistics: Summed,
    fit: int,
    body: list[Array] | None = None,
    arms: dict[int, Array] | None = None,
) -> Evidence:
    """Post-selection OLS in the cells that a fit may see, and their body and arms."""
    parts = statistics.halves or (statistics.sums,)
    fits = [cell_ols(statistics.cell_data(fit, less_rest=False, sums=part)) for part in parts]
    seen = training(statistics.screened.fold, fit)
    cells, precedence = statistics.cells[seen], statistics.screened.precedence[seen]
    layout = find_layout(cells, statistics.encoder.shape, precedence, body, arms)
    evidence = Evidence(cells, layout, fits[0], fits[-1].coef)
    return with_origin(evidence) if statistics.intercept else evidence


def _sums(design: Design, scaling: Scaling, columns: Array, directions: Array) -> Sums:
    means = (design.mean - scaling.centre) / scaling.scale
    mean = np.column_stack([means[:, columns], means[:, :-1] @ directions, means[:, -1]])
    gram = design.grams(columns, directions / scaling.scale[:-1, None])
    scale = np.concatenate(
        [scaling.scale[columns], np.ones(directions.shape[1]), scaling.scale[-1:]]
    )
    gram /= np.outer(scale, scale)
    gram *= (design.size / np.maximum(design.weight, 1e-300))[:, None, None]
    return Sums(design.size, mean, gram)


def _or_whole(half: Sums, whole: Sums) -> Sums:
    """A cell of one row cannot be split, so both halves have it."""
    empty = half.size == 0
    half.size[empty], half.mean[empty] = whole.size[empty], whole.mean[empty]
    return half
