"""A positive response whose logarithm is fitted by least squares: the setting `log_response`."""

import numpy as np

from tdg.algebra.arrays import Floats, Mask
from tdg.families.gaussian import Gaussian
from tdg.families.links import LOG, Link


class LogNormal(Gaussian):
    coefficient_units = "for the response's logarithm"
    range_advice = "'log_response' needs values above zero. For counts, set family to 'poisson'."

    @property
    def scale(self) -> Link:
        return LOG

    def outside(self, y: Floats) -> Mask:
        return y <= 0

    def to_fit(self, y: Floats) -> Floats:
        return np.log(y)

    def from_fit(self, y: Floats) -> Floats:
        return np.exp(y)

    def expected(
        self, predictor: Floats, variance: Floats | float, smearing: Floats | float
    ) -> tuple[Floats, Floats]:
        """The lognormal mean exp(η + v / 2), times the factor that held-out rows call for."""
        mean = smearing * LOG.mean(predictor + variance / 2)
        return mean, mean


FAMILY = LogNormal()
