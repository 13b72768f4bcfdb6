"""How far a cell's coefficients, and a row's response, may lie from their estimates."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.errors import InputError
from tdg.model.parts import SLOPE_PARTS, Part, part_indicators


@dataclass(frozen=True)
class Calibration:
    """Held-out cells' residuals: mean `bias` and deviation `spread`, in predicted deviations.

    `df` are the degrees of freedom with which those cells determined the predicted variance.
    """

    bias: Floats
    spread: Floats
    weights: Floats
    df: float

    def multiplier(self, level: float) -> float:
        """The half-width that covers `level` of the held-out rows; at least Student's."""
        low = high = float(special.stdtrit(self.df, (1 + level) / 2))
        if not len(self.bias):
            return low
        high += float((np.abs(self.bias) + low * self.spread).max())
        for _ in range(50):  # bisection, to machine precision
            middle, spread = (low + high) / 2, np.maximum(self.spread, 1e-12)
            outside = sum(special.ndtr((sign * self.bias - middle) / spread) for sign in (1, -1))
            too_narrow = self.weights @ outside > (1 - level) * self.weights.sum()
            low, high = (middle, high) if too_narrow else (low, middle)
        return high


@dataclass(frozen=True)
class Spread:
    """A row's variance as a multiple of its cell's: `factors` at the predictions `knots`."""

    knots: tuple[float, ...] = (0.0,)
    factors: tuple[float, ...] = (1.0,)

    def at(self, predictor: Floats) -> Floats:
        return np.asarray(np.interp(predictor, self.knots, self.factors))


@dataclass(frozen=True)
class Correlation:
    """For each `Part`, a root (p_1 × … × p_q × r) of the correlation between cells' errors.

    A cell's row is shorter than one by the part of its error that it shares with no other.
    """

    intercept: Floats
    common: Floats
    other: Floats

    def of(self, part: Part) -> Floats:
        roots = {Part.INTERCEPT: self.intercept, Part.COMMON: self.common, Part.OTHER: self.other}
        return roots[part]

    def mapped(self, change: Callable[[Floats], Floats]) -> "Correlation":
        return Correlation(*(change(self.of(part)) for part in Part))


@dataclass(frozen=True)
class Uncertainty:
    """Variances in standardised units.

    A cell's intercept and slopes on `columns` are `transform` ((1 + s) × k) times k coordinates
    with independent errors, each in one of the `parts`. `variance` (p_1 × … × p_q × 3) is that of
    one coordinate of each `Part`, and `unseen_variance` (3) its median in cells without rows.
    `mean_leverage` (3) is the mean of `leverage`, and `noise` (p_1 × … × p_q) a row's variance.

    `own_slope_variance` (G × s') bounds that of each per-cell slope where a cell has rows, as those
    may say little about some feature. `shared_variance` is the mean one of the other slopes.

    With a link, all of these are on its scale, and `dispersion` is a count's variance over its
    mean. `background` is then a row's error from the dense model's slopes, in cells without rows
    and with; other families count it as noise. For a logged response, `smearing` corrects the
    lognormal mean. Format 1 has no `correlation`. The `calibration` is for unseen cells.
    """

    columns: Indices
    transform: Floats
    parts: Indices
    mean_leverage: Floats
    variance: Floats
    unseen_variance: Floats
    noise: Floats
    own_slope_variance: Floats
    shared_variance: float
    calibration: Calibration
    spread: Spread = field(default_factory=Spread)
    dispersion: float = 1.0
    smearing: float = 1.0
    correlation: Correlation | None = None
    background: tuple[float, float] = (0.0, 0.0)

    def root(self, part: Part) -> Floats:
        """L (cells × r): in one coordinate, two cells' errors have correlation L_g · L_h."""
        if self.correlation is None:
            return np.zeros((self.noise.size, 0))
        return self.correlation.of(part).reshape(self.noise.size, -1)

    def leverage(self, x: Floats) -> Floats:
        """h_c = Σ_{i in part c} ([1, x]' T)_i² for rows `x` on `columns`: Var = Σ_c h_c v_c."""
        coordinates = np.column_stack([np.ones(len(x)), x]) @ self.transform
        return np.asarray(np.square(coordinates) @ part_indicators(self.parts))

    def slope_error(self, variance: Floats) -> float:
        """The same sum for one cell's `variance`, over the slopes alone."""
        return float(variance[SLOPE_PARTS] @ self.mean_leverage[SLOPE_PARTS])

    def completion_error(self) -> Floats:
        """Σ_c mean(h_c) v_c: a prediction's mean squared error beyond noise, for every cell."""
        return np.asarray(self.variance @ self.mean_leverage)

    def multiplier(self, level: float, observed: Mask) -> Floats:
        """The half-width of an interval in deviations, for cells with rows or without."""
        if not 0 < level < 1:
            raise InputError(f"The level of an interval must lie between 0 and 1, not {level!r}.")
        normal = special.ndtri((1 + level) / 2)
        return np.where(observed, normal, self.calibration.multiplier(level))
