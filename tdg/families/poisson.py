"""Counts, and the rates at which they arise over an exposure."""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Mask
from tdg.families.family import Family
from tdg.families.links import LOG

_MOST_VARIANCE = 9.0  # of a log rate: beyond, its interval spans every count anyway
_LEAST_COUNT = 1e-12  # expected; the quantiles of a smaller one are all zero too
_LEAST_EXCESS = 1e-6  # of the variance over the mean; the negative binomial is Poisson by then


class Poisson(Family):
    link_function = LOG
    objective = "poisson"
    size_setting = "exposure"
    counts_events = True
    predicts_totals = True
    covers_rows = True
    coefficient_units = "in log rates"
    ratio_advice = "If it is a rate already, give that column as the 'weight' instead."
    range_advice = "The family 'poisson' needs counts of zero or more."

    def variance(self, mean: Floats) -> Floats:
        return np.asarray(mean)

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        return np.asarray(2 * special.kl_div(y, mean))

    def outside(self, y: Floats) -> Mask:
        return y < 0

    def overall_mean(self, total: float, size: float) -> float:
        """Without any event, half of one is assumed."""
        return (total or 0.5) / size

    def interval(
        self,
        predictor: Floats,
        margin: Floats,
        prediction: Floats,
        level: float,
        dispersion: Floats | float,
    ) -> tuple[Floats, Floats]:
        """Quantiles of a negative binomial count with Var = φ m + m² (exp(v) − 1).

        m is the predicted count, φ the dispersion, and v the variance of the predictor.
        """
        from scipy import stats

        count = np.maximum(prediction, _LEAST_COUNT)
        variance = np.minimum(np.square(margin / special.ndtri((1 + level) / 2)), _MOST_VARIANCE)
        excess = np.maximum(dispersion - 1 + count * np.expm1(variance), _LEAST_EXCESS)
        shape, tail = (count / excess, 1 / (1 + excess)), (1 - level) / 2
        return stats.nbinom.ppf(tail, *shape), stats.nbinom.isf(tail, *shape)


FAMILY = Poisson()
