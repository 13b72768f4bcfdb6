"""What their own effects do for known subjects in held-out rows: the errors, and the intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.averages import standard_error
from tdg.algebra.tensor import flat_index
from tdg.model.fitted import KindError, Model
from tdg.model.kinds import CELLS, ROWS
from tdg.model.parts import SLOPE_PARTS
from tdg.model.subject_effects import OwnEffect, SubjectEffects
from tdg.stacking.stack import Chooser
from tdg.validation.held_out import HeldOut

_PRIOR_ROWS = 20.0  # that speak for a factor of one; a variance from so few is off by a third


def with_own_effects(
    model: Model,
    effects: SubjectEffects,
    cells: Indices,
    chooser: Chooser,
    without_fold: Callable[[int], SubjectEffects],
) -> Model:
    """The model with calibrated `effects`, and with the errors that it then has."""
    of_fold, flat = cache(without_fold), flat_index(cells, model.encoder.shape)
    errors, factors = {error.kind: error for error in model.diagnostics.errors}, {}
    subjects, unit = model.diagnostics.subjects, float(model.scaling.scale[-1] ** 2)
    for kind in (kind for kind in (CELLS, ROWS) if kind in chooser.tests):
        held, stack = chooser.cross_fitted(chooser.tests[kind])
        own = _own_effects(held, flat, of_fold)
        errors[kind], change = _rescored(errors[kind], held, stack, own.shift, unit)
        if not held.distribution.has_link and own.known.any():
            factors[kind] = _factor(model, held, stack, own, flat)
        if subjects and subjects.known and subjects.in_held_out_cells == (kind == CELLS):
            share = subjects.known_share if kind == CELLS else 1.0
            subjects = replace(subjects, known=max(subjects.known + change / (share or 1.0), 0.0))
    observed = factors.get(ROWS, 1.0)
    return replace(
        model,
        subject_effects=replace(effects, factors=(factors.get(CELLS, 1.0), observed)),
        diagnostics=replace(model.diagnostics, errors=tuple(errors.values()), subjects=subjects),
    )


def _own_effects(
    held: HeldOut, flat: Indices, of_fold: Callable[[int], SubjectEffects]
) -> OwnEffect:
    """Those of the held-out rows, from the rows that their folds saw.

    The features of those rows are not at hand, so the offsets of the slopes are left out.
    """
    own, fold, cell = (
        OwnEffect.none(len(held.y)),
        held.fold[held.entry],
        flat[held.cells[held.entry]],
    )
    for number in np.unique(fold):
        effects, rows = of_fold(int(number)), fold == number
        subject = held.subject[rows]
        subject = np.where(np.isin(subject, effects.pairs // effects.width), subject, -1)
        observed, ones = np.full(len(subject), held.in_observed_cells), np.ones((len(subject), 1))
        found = effects.at(subject, cell[rows], observed, ones)
        own.known[rows], own.shift[rows], own.share[rows] = found.known, found.shift, found.share
    return own


def _rescored(
    error: KindError, held: HeldOut, stack: Floats, shift: Floats, unit: float
) -> tuple[KindError, float]:
    """The error once each row's predictor has this `shift`, and by how much its mean changed."""
    family, before = held.distribution, held.predictor(stack)
    each = family.deviance(held.y, before + shift) - family.deviance(held.y, before)
    loss = unit * np.maximum(held.losses(stack) + held.means(held.trials * each), 0)
    mse, shifted = (
        float(np.average(loss, weights=held.importance)),
        held.predictors + shift[:, None],
    )
    rescored = replace(
        error,
        mse=mse,
        se=standard_error(loss, held.importance),
        correlation=replace(held, predictors=shifted).correlation(stack),
    )
    return rescored, mse - error.mse


def _factor(model: Model, held: HeldOut, stack: Floats, own: OwnEffect, flat: Indices) -> float:
    """The known subjects' squared residuals over their stated variance.

    An unseen cell's level is calibrated apart, so there the residuals are taken about their mean.
    """
    errors, predictor, cell = model.uncertainty, held.predictor(stack), flat[held.cells[held.entry]]
    residuals = held.y - predictor - own.shift
    slopes = (errors.variance * errors.mean_leverage)[..., SLOPE_PARTS].sum(axis=-1)
    stated = errors.noise + slopes
    if not held.in_observed_cells:
        rows = held.counts[held.entry]
        residuals -= held.means(residuals)[held.entry]
        residuals *= np.sqrt(rows / np.maximum(rows - 1, 1))
        own = own._replace(known=own.known & (rows > 1))
        unseen = stated[model.rows == 0]
        stated = stated * (unseen.mean() / stated[model.rows > 0].mean() if unseen.size else 1.0)
    variance = stated.flat[cell] * errors.spread.at(predictor) * own.share
    weight = held.weight * own.known / held.weight.mean()
    squares = weight @ (residuals**2 / np.maximum(variance, 1e-300))
    return float((squares + _PRIOR_ROWS) / (weight.sum() + _PRIOR_ROWS))
