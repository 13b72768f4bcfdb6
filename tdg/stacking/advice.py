"""Settings that a fit's own rows clearly call for: a family, a logarithm, curves or an exposure."""

from dataclasses import replace

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, positive_part
from tdg.candidates.estimate import FullFit
from tdg.errors import Note
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics
from tdg.glm.exposure import doubt_exposure
from tdg.model.uncertainty import Spread
from tdg.stacking.stack import Stack, fitted_values

_MOST_ROWS = 10_000  # enough to measure a share of the error to about 1%
_MOST_FEATURES = 30
_CLEARLY = 0.05  # share of the error that curves would remove
_FALSE_ALARMS = 1e-4
_PERFECT = 1e-9  # a mean squared residual of the standardised predictor that is only rounding
_FANS_OUT = 4.0  # variance at the highest predictions over that at the lowest
_SMALL_COUNT = 10  # a median above which counts are as good as continuous
_LEAST_SKEW = 0.5  # that of a Poisson with mean 4; ratings and years of school have less


def advise(
    statistics: Statistics, full: FullFit, stack: Stack, spread: Spread, is_linear: bool
) -> list[Note]:
    rows = statistics.rows_of(FINAL)
    outcome, scaling = statistics.encoder.outcome, statistics.scaling
    name, y = statistics.encoder.response, rows.values[:, -1]
    notes = []
    if outcome.distribution.is_linear:
        notes += _of_response(name, scaling.centre[-1] + scaling.scale[-1] * y, spread)
    some = slice(None, None, 1 + len(y) // _MOST_ROWS)
    x = rows.values[some, : len(statistics.supports[FINAL])]
    predictor = fitted_values(statistics, full, stack, rows.take(np.arange(len(y))[some]))
    weight, size = rows.weight[some], rows.size[some]
    if is_linear:
        z, variance = outcome.distribution.linearised(y[some], predictor)
        root = np.sqrt(weight * size * variance)
        error = (weight * size) @ outcome.distribution.deviance(y[some], predictor)
        strongest = np.argsort(-np.abs((root**2 * z) @ x))[:_MOST_FEATURES]
        gain = _curvature(np.column_stack([predictor, x[:, strongest]]), z - predictor, root)
        if gain > _CLEARLY * error and error > _PERFECT * root @ root:
            text = f"The residuals are curved: curves would remove about {gain / error:.0%} of the"
            notes.append(Note(f"{text} error or more. Try the setting nonlinear = 'auto'."))
    doubts = doubt_exposure(statistics.encoder, x, y[some], predictor, weight, size)
    return [replace(note, advice=True) for note in notes] + doubts


def _of_response(name: str, y: Floats, spread: Spread) -> list[Note]:
    values = np.unique(y.round(9 - min(int(np.log10(np.ptp(y) or 1.0)), 0)))
    if len(values) == 2:
        text = f"{name!r} takes two values, and a linear fit's predictions can lie beyond them"
        return [Note(f"{text}. For probabilities, set family = 'binomial'.")]
    is_skewed = np.mean((y - y.mean()) ** 3) > _LEAST_SKEW * y.std() ** 3 and len(values) > 2
    if is_skewed and values[0] >= 0 and not (values % 1).any() and np.median(y) <= _SMALL_COUNT:
        return [Note(f"{name!r} looks like a count. If it is, set family = 'poisson'.")]
    if is_skewed and values[0] > 0 and spread.factors[-1] > _FANS_OUT * min(spread.factors):
        text = f"{name!r} is positive and skewed, and its errors grow with the prediction"
        return [Note(f"{text}. Try the setting log_response = true.")]
    return []


def _curvature(x: Floats, residual: Floats, root: Floats) -> float:
    """The weighted squares, beyond chance, that squares and cubes of the columns of `x` explain."""
    x = np.clip(x, *np.quantile(x, [0.01, 0.99], axis=0))  # so that no single row makes a curve
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-9)
    lines, residual = np.column_stack([np.ones(len(x)), x]), root * residual
    left = []
    for design in (lines, np.hstack([lines, x * x, x * x * x])):
        design = root[:, None] * design
        values, vectors = positive_part(design.T @ design)
        coef = vectors @ (residual @ design @ vectors / values)
        left.append((np.square(residual - design @ coef).sum(), len(x) - len(values)))
    (straight, more), (curved, df) = left
    if df < 1 or more == df or curved <= 0:
        return 0.0
    gain, chance = straight - curved, (more - df) * curved / df
    return (
        float(gain - chance) if special.fdtrc(more - df, df, gain / chance) < _FALSE_ALARMS else 0.0
    )
