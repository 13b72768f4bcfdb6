"""How far off a new level will be: as the known ones are from each other, and then calibrated."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.levels.neighbours import Neighbours
from tdg.mixed.pooled_ridge import PRIOR_DEVIATION
from tdg.mixed.whitening import Whitened
from tdg.model.fitted import Model
from tdg.model.outlook import Outlook
from tdg.model.parts import Part, part_indicators, variance_parts
from tdg.validation import calibration
from tdg.validation.held_out import HeldOut


def neighbours_of(model: Model, mode: int) -> Neighbours:
    cells = np.argwhere(model.rows)
    rows = model.rows[tuple(cells.T)].astype(float)
    return Neighbours(model.encoder, mode, cells, rows, model.uncertainty.transform)


def outlook_of(model: Model, mode: int, *, as_average: bool = False) -> Outlook:
    """From the model alone: each known level's estimate is predicted from those of the others.

    The truth lies further off than an estimate that was shrunk, by that estimate's own error.
    `as_average` ignores what is known of the levels.
    """
    if as_average:
        model = replace(model, encoder=replace(model.encoder, tables=(), orders=()))
    neighbours, errors = neighbours_of(model, mode), model.uncertainty
    weights = neighbours.weights(model.coefficients, model.scaling.intercept)
    shared, own = _errors_of_estimates(model, neighbours)
    importance = neighbours.importance
    if levels := round(importance.sum() ** 2 / max(importance @ importance, 1e-300)):
        found = neighbours.errors(model.coefficients, weights, model.scaling.intercept)
        by_part = part_indicators(errors.parts)
        by_part /= np.maximum(by_part.sum(axis=0), 1)
        shares = neighbours.shares[..., None]
        total = np.average((shares * found**2).sum(axis=1), 0, importance) @ by_part
        common = np.average((shares * found).sum(axis=1) ** 2, 0, importance) @ by_part
        shared, own = shared + common, own + total - common
    else:  # one level says nothing of another, so the response's whole variance is in doubt
        doubt = PRIOR_DEVIATION**2 if model.encoder.outcome.has_link else 1.0
        shared += variance_parts(intercept=doubt, slopes=doubt / max(len(errors.parts) - 1, 1))
    outlook = Outlook(mode, *weights, shared, own, 1.0, levels, 0, calibration.UNCALIBRATED)
    return _with_df(model, outlook)


def calibrated(
    model: Model,
    outlook: Outlook,
    held: HeldOut,
    stack: Floats,
    data: Whitened,
    outside: float,
) -> Outlook:
    """With what `held` levels show beyond it. The share `outside` of the slopes is dense."""
    errors, mode = model.uncertainty, outlook.mode
    noise = errors.noise[tuple(data.cells.T)]
    level, shared = (
        np.unique(data.cells[held.cells, mode], return_inverse=True)[1],
        outlook.shared.copy(),
    )
    unshared = noise[held.cells] / held.size + outlook.own[Part.INTERCEPT]
    between = _between_levels(held.bias @ stack, unshared, level, shared[Part.INTERCEPT])
    shared[Part.INTERCEPT] = max(between, shared[Part.INTERCEPT]) * model.scaling.intercept
    outlook = replace(outlook, shared=shared, held_out=int(level.max()) + 1)
    if model.encoder.outcome.has_link:  # a single cell's working residuals are mostly noise
        return _with_df(model, outlook)
    expected = (shared + outlook.own) * errors.mean_leverage
    held = replace(held, predicted=np.broadcast_to(expected, held.predicted.shape))
    usual = np.broadcast_to(errors.noise.mean(axis=mode, keepdims=True), errors.noise.shape)
    excess, in_noise, found = calibration.calibrate(held, stack, data, noise, usual, outside)
    excess *= np.average(usual[tuple(data.cells[held.cells].T)], weights=held.importance)
    share = shared / np.maximum(shared + outlook.own, 1e-300)
    share[Part.INTERCEPT] = 0.0  # what the level's cells share of that is in already
    outlook = replace(
        outlook,
        shared=shared + share * excess,
        own=outlook.own + (1 - share) * excess,
        noise=1 + in_noise,
        calibration=found,
    )
    return _with_df(model, outlook)


def _between_levels(bias: Floats, variance: Floats, level: Indices, guess: float) -> float:
    """The variance that the cells of a `level` share in their `bias`, beyond their own `variance`.

    It is one step of Fisher scoring from a `guess`, as in a random-effects meta-analysis.
    """
    sampling = 1 / np.bincount(level, 1 / variance)
    mean = sampling * np.bincount(level, bias / variance)
    return float(np.average(mean**2 - sampling, weights=1 / (sampling + guess) ** 2))


def _errors_of_estimates(model: Model, neighbours: Neighbours) -> tuple[Floats, Floats]:
    """The mean variance of a known level's error that its cells share, and of a cell's own."""
    errors, cells = model.uncertainty, neighbours.cells
    variance, level = errors.variance[tuple(cells.T)], cells[:, neighbours.mode]
    counts = np.maximum(np.bincount(level), 1)
    shared = np.zeros(len(Part))
    for part in Part:
        root = errors.root(part)[np.flatnonzero(model.rows)] * np.sqrt(variance[:, part, None])
        sums = np.zeros((len(counts), root.shape[1]))
        np.add.at(sums, level, root)
        shared[part] = np.square(sums / counts[:, None]).sum(axis=1)[level].mean()
    return shared, np.maximum(variance.mean(axis=0) - shared, 0)


def _with_df(model: Model, outlook: Outlook) -> Outlook:
    """n levels are n draws of the error that a level's cells share (Satterthwaite)."""
    errors, share = model.uncertainty, 1.0
    shared, own = (float(part @ errors.mean_leverage) for part in (outlook.shared, outlook.own))
    if not model.encoder.outcome.has_link:
        share = shared / (shared + own + float(np.median(errors.noise)))
    df = max(levels_df(model, outlook) / max(share**2, 1e-6), calibration.LEAST_DF)
    return replace(outlook, calibration=replace(outlook.calibration, df=df))


def levels_df(model: Model, outlook: Outlook) -> float:
    """The degrees of freedom of the variance between levels."""
    return max(outlook.levels - (model.encoder.order(outlook.mode) is None), calibration.LEAST_DF)
