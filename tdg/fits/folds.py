"""What each fit holds out, and the rows as each fit sees them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Indices, Mask
from tdg.algebra.pattern import cell_folds
from tdg.design.design import Design
from tdg.design.scaling import Scaling, pooled_scaling
from tdg.encode.encoder import Encoder
from tdg.encode.merged import merged_columns
from tdg.errors import InputError
from tdg.fits.cohort import Cohort
from tdg.glm.working import Response
from tdg.mixed.pooled_ridge import PooledRidge
from tdg.settings import Settings
from tdg.validation.level_folds import level_folds
from tdg.validation.row_folds import row_parts
from tdg.validation.split import Split
from tdg.validation.subject_folds import Repetition, repetition_of, row_subjects, with_subjects

FINAL = 0  # the number of the fit that sees everything; the folds' count from 1
LARGE = 1 << 25  # values of features, from which one more fit takes seconds


@dataclass(frozen=True)
class Folds:
    """One of the `splits` for each fit, of which the `FINAL` one holds nothing out.

    `of_cell` is the fold that tests each cell as an unseen one, or zero. `tie_break` ranks the
    cells by their content, for choices that level names must not sway.
    """

    splits: tuple[Split, ...]
    of_cell: Indices
    tie_break: Indices
    repetition: Repetition | None = None


@dataclass(frozen=True)
class View:
    """One fit's `design`, of which it may see the `active` cells, and real `rows` to check it on.

    If the `split` divides cells, those `rows` are the held-out ones alone. With a link, `design`
    is the working response of `response`, and `pooled` has been fitted already.
    """

    split: Split
    design: Design
    rows: Design
    response: Response | None = None
    pooled: PooledRidge | None = None

    @property
    def active(self) -> Mask:
        return ~self.split.cells


@dataclass(frozen=True)
class Prepared(Cohort):
    """A cohort whose folds are drawn, since each has its own features or working response."""

    scaling: Scaling
    folds: Folds
    views: tuple[View, ...]


def draw_folds(settings: Settings, cohort: Cohort) -> tuple[Scaling, Folds]:
    """`cv` folds of cells, which hold out subjects too where those recur.

    Otherwise one more fold holds out rows, or `cv` of them where no cell can be held out. Further
    folds hold out whole levels, where new ones are to be predicted.
    """
    if isinstance(cohort, Prepared):
        return cohort.scaling, cohort.folds
    design, seed, cv = cohort.design, settings.random_state, settings.cv
    scaling = scaling_for(settings, design, cohort.encoder)
    if not scaling.intercept and not scaling.usable.any():
        raise InputError("Every feature is zero, and there is no intercept: nothing can be fitted.")
    ranked = _by_content(design, scaling)
    order = ranked[np.random.default_rng(seed).permutation(len(ranked))]
    of_cell = cell_folds(cohort.cells, cohort.encoder.shape, order, cv) + 1
    whole = Split(np.zeros(len(of_cell), bool))
    splits = [Split(of_cell == fold) for fold in range(1, of_cell.max() + 1)]
    repetition = repetition_of(design, cohort.subject, of_cell) if cohort.subject and cv else None
    if repetition:
        splits = with_subjects([*splits, *[whole] * (cv - len(splits))], design, cv, seed)
        splits = [split for split in splits if split.cells.any() or split.divides_cells]
    if cv and not any(split.divides_cells for split in splits):
        masks = _row_folds(cohort, scaling, cv, seed, only_one=bool(splits))
        splits += [Split(whole.cells, rows=rows) for rows in masks if rows.any()]
    levels = level_folds(cohort.encoder, cohort.cells, order, cv, settings.new_levels == "predict")
    return scaling, Folds((whole, *levels, *splits), of_cell, np.argsort(ranked), repetition)


def scaling_for(settings: Settings, design: Design, encoder: Encoder) -> Scaling:
    """Features of levels get no slopes of their own, except under the paper's method."""
    scaling = pooled_scaling(design, settings.fit_intercept, settings.standardize)
    if settings.method != "spectral":
        scaling.usable[merged_columns(encoder, *encoder.tables)] = False
    return scaling


def _by_content(design: Design, scaling: Scaling) -> Indices:
    """The cells in order of size, then of the features; the response only settles what is tied."""
    spread = design.squares / design.weight[:, None] / scaling.scale**2
    level = np.abs(design.mean - scaling.centre) / scaling.scale
    features = (spread + level)[:, :-1].sum(axis=1) / max(design.features, 1)
    keys = np.round([level[:, -1], spread[:, -1], features, design.size], 7)  # past rounding error
    return np.lexsort(keys)


def _row_folds(cohort: Cohort, scaling: Scaling, cv: int, seed: int, only_one: bool) -> list[Mask]:
    """`only_one` is drawn beside folds of cells, unless it would cost much or say little."""
    rows = cohort.real_rows
    if only_one and rows.stored_rows.sum() * rows.features > LARGE:
        return []
    parts = row_parts(rows, scaling, seed)
    return [parts.part(k, cv) for k in range(int(parts.varied) if only_one else cv)]


def views(cohort: Cohort, folds: Folds) -> Iterator[View]:
    """The view of each fit, in turn. Those that hold out only whole cells share one design."""
    if isinstance(cohort, Prepared):
        yield from cohort.views
        return
    rows = cohort.real_rows
    for split in folds.splits:
        if not split.divides_cells:
            yield View(split, cohort.design, rows)
            continue
        removed, cell = split.removed(row_subjects(rows)), np.concatenate(rows.row_cells)
        training = rows.where(~removed, condense=cohort.design.condensed)
        yield View(split, training, rows.rows_in(removed | split.cells[cell]))
