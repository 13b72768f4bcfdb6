"""How far a cell's coefficients, and a row's response, may lie from their estimates."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tdg.algebra.arrays import Array
from tdg.errors import InputError


@dataclass(frozen=True)
class Calibration:
    """Held-out cells' residuals: mean `bias` and deviation `spread`, in predicted deviations.

    `df` are the degrees of freedom with which those cells determined the predicted variance.
    """

    bias: Array
    spread: Array
    weights: Array
    df: float

    def multiplier(self, level: float) -> float:
        """The half-width that covers `level` of the held-out rows; at least Student's."""
        low = high = float(special.stdtrit(self.df, (1 + level) / 2))
        if len(self.bias):
            high += float((np.abs(self.bias) + low * self.spread).max())
        for _ in range(50):
            middle, spread = (low + high) / 2, np.maximum(self.spread, 1e-12)
            outside = sum(special.ndtr((sign * self.bias - middle) / spread) for sign in (1, -1))
            too_narrow = self.weights @ outside > (1 - level) * self.weights.sum()
            low, high = (middle, high) if too_narrow else (low, middle)
        return high


@dataclass(frozen=True)
class Uncertainty:
    """Variances in standardised units.

    A cell's intercept and slopes on `columns` are `transform` ((1 + s) × k) times k coordinates
    with independent errors. `variance` (p_1 × … × p_q × 3) is that of one coordinate of each of
    the `kinds`, and `exposure` (3) a row's mean sum of squares over those. `typical` (3) is the
    variance in a cell without rows. `noise` (p_1 × … × p_q) is a row's variance about the truth.

    `floor` (G × s') bounds the variance of each per-cell slope where a cell has rows, as those
    may say little about some feature. `shared` is the mean variance of the other slopes.
    """

    columns: Array
    transform: Array
    kinds: Array
    exposure: Array
    variance: Array
    typical: Array
    noise: Array
    floor: Array
    shared: float
    calibration: Calibration

    def leverage(self, x: Array) -> Array:
        """Each row's sum of squares over the coordinates of each kind; `x` is on `columns`."""
        coordinates = self.transform[0] + x @ self.transform[1:]
        squares: Array = np.square(coordinates) @ np.eye(3)[self.kinds]
        return squares

    def completion_error(self) -> Array:
        """The mean squared error of a row's prediction beyond its noise, for every cell."""
        error: Array = self.variance @ self.exposure
        return error

    def multiplier(self, level: float, observed: Array) -> Array:
        """The half-width of an interval in deviations, for cells with and without rows."""
        if not 0 < level < 1:
            raise InputError(f"The level of an interval must lie between 0 and 1, not {level!r}.")
        normal = special.ndtri((1 + level) / 2)
        return np.where(observed, normal, self.calibration.multiplier(level))
