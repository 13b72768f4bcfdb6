"""How likely each feature is to have an effect in any cell."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices

NO_SET = -1


@dataclass(frozen=True)
class Inclusion:
    """For each of the p features, in standardised units.

    `effect` is the mean square of its slopes if it is real. Features with the same number in `sets`
    are near-duplicates of which one is real. `doubt` is the variance that not knowing the support
    adds to a row's prediction.
    """

    probability: Floats
    effect: Floats
    sets: Indices
    doubt: float

    @property
    def slope_variance(self) -> Floats:
        """w (1 − w) b²: what the doubt about a feature adds to the variance of its slopes."""
        return np.asarray(self.probability * (1 - self.probability) * self.effect)
