"""Which cells or rows each fit holds out, and the rows as each fit sees them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.pattern import cell_folds
from tdg.design.design import Design
from tdg.design.scaling import Scaling, pooled_scaling
from tdg.errors import InputError
from tdg.glm.working import Response
from tdg.mixed.pooled_ridge import PooledRidge
from tdg.settings import Settings
from tdg.stages.ingest import Cohort
from tdg.stages.subject_folds import RowLabels, draw_subject_folds
from tdg.validation.subjects import SubjectFolds

FINAL = 0  # the number of the fit that sees everything; the folds' count from 1


@dataclass(frozen=True)
class Folds:
    """Fit k sees all but the cells with `of_cell == k`.

    Where no cell can be held out there are `of_rows` folds of each cell's rows instead.
    `tie_break` ranks the cells by their content, for choices that level names must not sway.
    The fits without some `subjects` come after the other `fits`.
    """

    of_cell: Array
    of_rows: int
    tie_break: Array
    seed: int
    subjects: SubjectFolds | None = None

    @property
    def fits(self) -> int:
        return 1 + max(int(self.of_cell.max()), self.of_rows)

    @property
    def all_fits(self) -> int:
        return self.fits + len(self.subjects.numbers if self.subjects else ())

    def training(self, fit: int) -> Array:
        """The mask of the cells that a fit may see."""
        mask: Array = (self.of_cell != fit) | (fit == FINAL)
        return mask


@dataclass(frozen=True)
class View:
    """One fit's `design`, of which it may see the `active` cells, and real `rows` to check it on.

    A fold of rows or subjects has a design of those `held_out` as well. With a link, `design` is
    the working response of `response`, and `pooled` has been fitted already.
    """

    design: Design
    active: Array
    rows: Design
    held_out: Design | None = None
    response: Response | None = None
    pooled: PooledRidge | None = None


@dataclass(frozen=True)
class Prepared(Cohort):
    """A cohort whose folds are drawn, since each has its own features or working response."""

    scaling: Scaling
    folds: Folds
    views: tuple[View, ...]


def draw_folds(settings: Settings, cohort: Cohort) -> tuple[Scaling, Folds]:
    """Cells are ranked by size, then by the features; the response only settles what is tied."""
    if isinstance(cohort, Prepared):
        return cohort.scaling, cohort.folds
    design, seed = cohort.design, settings.random_state
    scaling = pooled_scaling(design, settings.fit_intercept, settings.standardize)
    if not scaling.intercept and not scaling.usable.any():
        raise InputError("Every feature is zero, and there is no intercept: nothing can be fitted.")
    spread = design.squares / design.weight[:, None] / scaling.scale**2
    level = np.abs(design.mean - scaling.centre) / scaling.scale
    features = (spread + level)[:, :-1].sum(axis=1) / max(design.features, 1)
    keys = np.round([level[:, -1], spread[:, -1], features, design.size], 7)  # past rounding error
    ranked = np.lexsort(keys)
    order = ranked[np.random.default_rng(seed).permutation(len(ranked))]
    of_cell = cell_folds(cohort.cells, cohort.encoder.shape, order, settings.cv) + 1
    largest = int(cohort.rows.max())
    of_rows = 0 if of_cell.any() or largest == 1 else min(settings.cv, largest)
    folds = Folds(of_cell, of_rows, np.argsort(ranked), seed)
    if named := cohort.subjects:
        rows, most = named.rows or design, folds.fits - 1
        subjects = draw_subject_folds(rows, named.column, of_cell, most, settings.cv, seed)
        folds = replace(folds, subjects=subjects)
    return scaling, folds


def views(cohort: Cohort, folds: Folds) -> Iterator[View]:
    """That of each fit, in turn."""
    if isinstance(cohort, Prepared):
        yield from cohort.views
        return
    rows = cohort.sample or cohort.design
    for fit in range(folds.of_cell.max() + 1):
        yield View(cohort.design, folds.training(fit), rows)
    for training, held in (
        rows.partition(folds.of_rows, folds.seed, least=2) if folds.of_rows else ()
    ):
        yield View(training, folds.training(FINAL), held, held)
    yield from _without_subjects(cohort, folds)


def _without_subjects(cohort: Cohort, folds: Folds) -> Iterator[View]:
    if not (cohort.subjects and folds.subjects):
        return
    rows = cohort.subjects.rows or cohort.design
    labels = RowLabels.of(rows)
    for number in folds.subjects.numbers:
        masks = np.split(labels.held_out(folds.subjects, number), labels.starts)
        training = rows.where([~mask for mask in masks], condense=cohort.design.condensed)
        held, active = (
            rows.where(masks),
            folds.training(number if folds.subjects.with_cells else FINAL),
        )
        yield View(training, active, held, held)
