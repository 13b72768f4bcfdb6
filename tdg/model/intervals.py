"""From a linear predictor and its variance to a mean and an interval in the response's units."""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Array
from tdg.model.fitted import Model

_MOST_VARIANCE = 9.0  # of a log rate: beyond, its interval spans every count anyway


def bounds(
    model: Model, predictor: Array, mean: Array, variance: Array, level: float, observed: Array
) -> tuple[Array, Array]:
    """For a new row's response, or for its probability. `observed` marks cells that have rows."""
    errors, outcome = model.uncertainty, model.encoder.outcome
    margin = np.sqrt(variance) * errors.multiplier(level, observed)
    if outcome.family == "poisson":
        widened = np.square(margin / special.ndtri((1 + level) / 2))
        return count_bounds(mean, widened, errors.dispersion, level)
    lower, upper = model.scaling.centre[-1] + model.scaling.scale[-1] * np.array(
        [predictor - margin, predictor + margin]
    )
    return outcome.scale.mean(lower), outcome.scale.mean(upper)


def count_bounds(
    mean: Array, variance: Array, dispersion: float, level: float
) -> tuple[Array, Array]:
    """Quantiles of a negative binomial with Var = φ μ + μ² (exp(v) − 1).

    φ is the `dispersion`, and v the `variance` of the logarithm of the `mean` μ.
    """
    from scipy import stats

    mean = np.maximum(mean, 1e-12)
    excess = np.maximum(
        dispersion - 1 + mean * np.expm1(np.minimum(variance, _MOST_VARIANCE)), 1e-6
    )
    shape, tail = (mean / excess, 1 / (1 + excess)), (1 - level) / 2
    return stats.nbinom.ppf(tail, *shape), stats.nbinom.isf(tail, *shape)
