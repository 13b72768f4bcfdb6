"""What single held-out rows show: how their error varies with the prediction, and what covers."""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Indices
from tdg.model.fitted import ResidualBins
from tdg.model.uncertainty import Spread
from tdg.validation.held_out import HeldOut

_MOST_BINS, _ROWS_PER_BIN = 10, 100  # then a bin's deviation is known to about 7%
_FALSE_ALARMS = 1e-3  # of the test that the spread varies
_NOTICEABLE = 1.3  # largest deviation over least; at that, a 95% interval covers 91 to 97%
_LEVEL = 0.95
_SHOWN_BINS, _ROWS_PER_SHOWN_BIN = 20, 25


def _bins(predictor: Floats, number: int) -> list[Indices]:
    """The rows of each of `number` equal bins, from the lowest predictions. Ties stay together."""
    edges = np.quantile(predictor, np.arange(1, number) / number, method="lower")
    index = np.searchsorted(edges.round(9), predictor.round(9))
    return [np.flatnonzero(index == k) for k in np.unique(index)]


def spread_by_prediction(held: HeldOut, stack: Floats, variance: Floats) -> Spread:
    """The rows' deviation in bins of the prediction, if Kruskal and Wallis's test says it varies.

    Residuals are taken about their cell's mean, in units of its `variance` (H) within.
    """
    predictor, entry = held.predictors @ stack, held.entry
    residual = held.y - predictor - (held.bias @ stack)[entry]
    usable = (held.size[entry] > 1) & (variance[entry] > 0)
    predictor, weight, entry = predictor[usable], held.weight[usable], entry[usable]
    if len(predictor) < 2 * _ROWS_PER_BIN:
        return Spread()
    squares = residual[usable] ** 2 / (variance[entry] * (1 - 1 / held.size[entry]))
    bins = _bins(predictor, min(_MOST_BINS, len(squares) // _ROWS_PER_BIN))
    ranks = (np.argsort(np.argsort(squares)) + 0.5) / len(squares) - 0.5
    statistic = 12 * sum(ranks[rows].sum() ** 2 / len(rows) for rows in bins)
    means = np.array([np.average(squares[rows], weights=weight[rows]) for rows in bins])
    is_noticeable = means.max() > _NOTICEABLE**2 * means.min() > 0
    if not is_noticeable or special.chdtrc(len(bins) - 1, statistic) > _FALSE_ALARMS:
        return Spread()
    knots = tuple(float(np.median(predictor[rows])) for rows in bins)
    return Spread(knots, tuple((means / np.average(squares, weights=weight)).tolist()))


def residual_bins(
    held: HeldOut, stack: Floats, margin: Floats, dispersion: float, centre: float, unit: float
) -> ResidualBins | None:
    """For the report. `margin` is each row's 95% half-width on the linear predictor's scale."""
    predictor, family, weight = held.predictors @ stack, held.distribution, held.weight
    if len(predictor) < 2 * _ROWS_PER_SHOWN_BIN:
        return None
    mean, y = centre + unit * family.mean(predictor), centre + unit * held.y
    covered = np.abs(held.y - predictor) <= margin
    if family.predicts_totals:
        lower, upper = family.interval(predictor, margin, mean * held.trials, _LEVEL, dispersion)
        covered = (lower - 1e-9 <= y * held.trials) & (y * held.trials <= upper + 1e-9)
    bins = _bins(predictor, min(_SHOWN_BINS, len(y) // _ROWS_PER_SHOWN_BIN))
    fifths, sizes = _bins(predictor, 5) if family.covers_rows else [], weight * held.trials
    return ResidualBins(
        prediction=np.array([np.average(mean[rows], weights=sizes[rows]) for rows in bins]),
        observed=np.array([np.average(y[rows], weights=sizes[rows]) for rows in bins]),
        size=np.array([held.trials[rows].sum() for rows in bins]),
        quantiles=np.array([np.quantile((y - mean)[rows], ResidualBins.LEVELS) for rows in bins]),
        upper_ends=tuple(float(mean[rows].max()) for rows in fifths),
        coverage=tuple(float(np.average(covered[rows], weights=weight[rows])) for rows in fifths),
    )
