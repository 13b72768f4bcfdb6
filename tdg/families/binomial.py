"""Yes or no, and successes out of trials."""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Mask
from tdg.families.family import Family
from tdg.families.links import LOGIT


class Binomial(Family):
    link_function = LOGIT
    objective = "cross_entropy"
    size_setting = "trials"
    counts_events = True
    has_labels = True
    mean_name = "probability"
    ratio_name = "proportion"
    coefficient_units = "in log odds"
    ratio_advice = "If it is a percentage, divide it by 100."
    range_advice = (
        "The family 'binomial' needs two labels, a proportion, or a count of 'trials'. "
        "Divide a percentage by 100."
    )

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        return np.asarray(2 * (special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean)))

    def outside(self, y: Floats) -> Mask:
        return (y < 0) | (y > 1)

    def overall_mean(self, total: float, size: float) -> float:
        """If all trials came out alike, half a success and half a failure are added."""
        return total / size if 0 < total < size else (total + 0.5) / (size + 1)


FAMILY = Binomial()
