"""Response families with their canonical links. y is a value, a proportion or a rate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from tdg.algebra.arrays import Array

_MOST_LOGIT = 30.0  # beyond, a probability rounds to one
_MOST_LOG = 300.0  # beyond, the square of a rate overflows
_LEAST_VARIANCE = 1e-9  # keeps a working response finite where a fit is certain, and wrong


@dataclass(frozen=True)
class Family:
    """`mean` inverts `link`, and `variance` is V(μ), which is also dμ/dη."""

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    unit_deviance: Callable[[Array, Array], Array]

    def deviance(self, y: Array, predictor: Array) -> Array:
        return self.unit_deviance(y, self.mean(predictor))

    def linearised(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        """The working response η + (y − μ) / V(μ), and its weight V(μ)."""
        mean = self.mean(predictor)
        variance = np.maximum(self.variance(mean), _LEAST_VARIANCE)
        return predictor + (y - mean) / variance, variance


FAMILIES = {
    "gaussian": Family(np.asarray, np.asarray, np.ones_like, lambda y, mean: np.square(y - mean)),
    "binomial": Family(
        special.logit,
        lambda predictor: special.expit(np.clip(predictor, -_MOST_LOGIT, _MOST_LOGIT)),
        lambda mean: mean * (1 - mean),
        lambda y, mean: 2 * (special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean)),
    ),
    "poisson": Family(
        np.log,
        lambda predictor: np.exp(np.clip(predictor, -_MOST_LOG, _MOST_LOG)),
        np.asarray,
        lambda y, mean: 2 * special.kl_div(y, mean),
    ),
}
