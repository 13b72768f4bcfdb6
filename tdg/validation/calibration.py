"""A stack's variances: what its candidates predict, plus what held-out cells show them to miss."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.algebra.averages import cell_weights, standard_error
from tdg.algebra.tensor import every_cell
from tdg.mixed.main_effects import MainEffects
from tdg.mixed.whitening import Whitened
from tdg.model.parts import SLOPE_PARTS, Part, variance_parts
from tdg.model.uncertainty import Calibration
from tdg.validation.held_out import HeldOut
from tdg.validation.weights import losses

UNCALIBRATED = Calibration(np.empty(0), np.empty(0), np.empty(0), 1e9)  # normal quantiles
MOST_LEVERAGE = 0.8  # the correction has a pole at one; this caps it at ninefold
_ENOUGH_CELLS = 20  # held out; with fewer, chance explains even an excess that is real and large
LEAST_DF = 2.0  # with fewer, an interval is too wide to say anything
_LEVELS_PRIOR = 0.5  # cells' worth of shrinkage of a level's effect on the noise
_HALF_WEIGHT_ROWS = 30  # a log variance from these has about the spread between real cells


def correlated(weights: Floats, variances: list[Floats] | Floats) -> Floats:
    """(Σ_m w_m √v_m)²: the variance of a weighted sum of errors that all point the same way.

    A candidate has one weight, or one for each `Part`.
    """
    pairs = zip(weights, variances, strict=True)
    return np.asarray(sum(w * np.sqrt(np.maximum(variance, 0)) for w, variance in pairs) ** 2)


def beyond_chance(values: Floats, weights: Floats, errors: float) -> float:
    """The weighted mean of `values`, less so many standard `errors`."""
    error = standard_error(values, weights)
    return float(np.average(values, weights=weights)) - errors * (
        np.inf if error is None else error
    )


def out_of_sample(noise: Floats, leverage: float) -> Floats:
    """σ² (1 + h) / (1 − h), for residuals of a fit with mean leverage h (Akaike's FPE)."""
    leverage = min(leverage, MOST_LEVERAGE)
    return noise * (1 + leverage) / (1 - leverage)


def noise_by_levels(data: Whitened, noise: Floats) -> Floats:
    """exp(main effects of log σ²_g): the noise that each cell's levels suggest."""
    weights = data.size / (data.size + _HALF_WEIGHT_ROWS)
    levels = MainEffects(data.cells, data.shape, weights / weights.mean(), _LEVELS_PRIOR)
    return np.exp(levels.at(every_cell(data.shape), np.log(noise))).reshape(data.shape)


def calibrate(
    held: HeldOut, stack: Floats, data: Whitened, noise: Floats, by_levels: Floats, outside: float
) -> tuple[Floats, float, Calibration]:
    """excess = mean(found − sampling − predicted error) / mean noise, for intercepts and slopes.

    `noise` is each observed cell's own, and the share `outside` of the slopes lies outside the
    support. Returns the excess of one coordinate by part, the excess for which the model has no
    coordinate, and the intervals' calibration with both in.
    """
    weights, noise = cell_weights(held.size), noise[held.cells]
    by_levels = by_levels[tuple(data.cells[held.cells].T)]
    bias, variance = held.bias @ stack, losses(held.within, stack)
    predicted = correlated(stack, held.predicted.swapaxes(0, 1))
    predicted[:, Part.OTHER] += held.missed
    found = [
        bias**2 - noise / held.size - predicted[:, Part.INTERCEPT],
        variance - noise * np.maximum(1 - 1 / held.size, 0) - predicted[:, SLOPE_PARTS].sum(axis=1),
    ]
    mean = np.average(found, axis=1, weights=weights)
    if len(weights) >= _ENOUGH_CELLS:
        # Were the candidates right, chance would still move the intercepts' mean by this much.
        chance = 2 * np.square(weights * (bias**2 - found[0])).sum() / weights.sum() ** 2
        mean[0] *= max(1 - chance / max(mean[0] ** 2, 1e-300), 0)
    if held.distribution.has_link:  # a working response is so noisy that chance would dominate
        mean[1] = beyond_chance(found[1], weights, 2)
    excess = np.maximum(mean / np.average(by_levels, weights=weights), 0)
    total = by_levels * (1 + excess.sum()) + predicted.sum(axis=1)
    in_intercept = (predicted[:, Part.INTERCEPT] + excess[0] * by_levels) / total
    df = _degrees_of_freedom(in_intercept, weights)
    calibration = Calibration(bias / np.sqrt(total), np.sqrt(variance / total), weights, df)
    if held.distribution.has_link:  # those residuals are mostly the family's noise, which is known
        df = _degrees_of_freedom(np.ones(len(weights)), weights)
        calibration = replace(UNCALIBRATED, weights=weights, df=df)
    leverage = np.array([data.mean_leverage[Part.INTERCEPT], data.mean_leverage[SLOPE_PARTS].sum()])
    inside = excess * [1, 1 - outside] * (leverage > 0)
    intercept, slopes = inside / np.where(leverage > 0, leverage, np.inf)
    by_part = variance_parts(intercept=intercept, slopes=slopes)
    return by_part, float((excess - inside).sum()), calibration


def unchecked(data: Whitened, variance: Floats, noise: Floats) -> Calibration:
    """Student's quantiles, for cells of this `variance` and `noise` when none was held out.

    Only the cells beyond those that the levels' main effects take up show how far a cell can stray.
    """
    spare = len(data.size) - (sum(data.shape) - len(data.shape) + 1)
    errors = variance * data.mean_leverage
    share = float(np.mean(errors[..., Part.INTERCEPT] / (errors.sum(axis=-1) + noise)))
    return replace(UNCALIBRATED, df=max(spare, LEAST_DF) / max(share**2, 1e-9))


def _degrees_of_freedom(share: Floats, weights: Floats) -> float:
    """H / s² (Satterthwaite): H cells are H draws of the intercept's share s of the variance."""
    cells = weights.sum() ** 2 / np.square(weights).sum()
    return float(cells / max(np.average(share, weights=weights) ** 2, 1e-6))


def given_rows(
    completion: Floats, own: Floats, shrinkage: Floats, data: Whitened
) -> tuple[Floats, Floats]:
    """diag(S²) v and diag(S) τ², the two errors that an observed cell's rows leave: each G × 3.

    v is the variance of `completion`, τ² that of the cell's `own` effect, and S its `shrinkage`.
    """
    of_completion = np.square(shrinkage).sum(axis=2) @ data.mean_by_part
    of_own = np.diagonal(shrinkage, axis1=1, axis2=2) @ data.mean_by_part
    return of_completion * completion, of_own * own


def own_slope_variance(own: Floats, shrinkage: Floats, data: Whitened) -> Floats:
    """diag(T τ S τ T'): that of each slope of the observed cells' own effects, G × s."""
    rows = data.transform[1:] * np.sqrt(own[data.parts])
    return np.asarray(np.maximum((rows @ shrinkage * rows).sum(axis=2), 0))
