"""What every family answers for.

A row has a response y, a weight, and a size: its trials or exposure, or else one. y is always per
unit of size, so it is a proportion or a rate, and Var y = φ V(μ) / size for a dispersion φ.
"""

from abc import ABC, abstractmethod

import numpy as np

from tdg.algebra.arrays import Floats, Mask
from tdg.families.links import IDENTITY, Link

_LONGEST_STEP = 1e9  # keeps a working response finite where a fit is certain, and wrong


class Family(ABC):
    """A subclass gives its link, variance, deviance and objective. The rest has defaults."""

    link_function: Link
    objective: str  # LightGBM's
    size_setting: str | None = None  # the setting that names the column of sizes
    counts_events = False  # whole values of y × size are events, whose dispersion is one or more
    has_labels = False  # the response may be two labels, for no and yes
    predicts_totals = False  # a prediction is for the row's whole size, not for one unit of it
    covers_rows = False  # an interval is for a new row's response, not for its mean
    mean_name = "mean"
    ratio_name = "rate"  # what y is, where rows have a size
    loss_name = "deviance"
    coefficient_units = "on the link's scale"
    ratio_advice = ""  # follows the warning that a response does not grow with its size
    range_advice = ""  # follows the error for a value that is `outside`

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A family has no state, so workers make their own."""
        return type(self), ()

    @abstractmethod
    def variance(self, mean: Floats) -> Floats:
        """V(μ)."""

    @abstractmethod
    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        """The deviance of a row whose size is one."""

    @property
    def has_link(self) -> bool:
        """Whether a fit needs reweighting. Its noise then follows from the family's variance."""
        return self.link_function is not IDENTITY

    @property
    def scale(self) -> Link:
        """The link from the units of the response's column to the linear predictor."""
        return self.link_function

    @property
    def is_linear(self) -> bool:
        """Whether the mean, in the response's units, is the linear predictor itself."""
        return self.scale is IDENTITY

    def outside(self, y: Floats) -> Mask:
        """Which values the response cannot take. A missing value is not among them."""
        return np.zeros(len(y), bool)

    def to_fit(self, y: Floats) -> Floats:
        """The values that are fitted, from those in the response's units."""
        return y

    def from_fit(self, y: Floats) -> Floats:
        """The inverse of `to_fit`."""
        return y

    def link(self, mean: Floats) -> Floats:
        return self.link_function.predictor(mean)

    def mean(self, predictor: Floats) -> Floats:
        return self.link_function.mean(predictor)

    def deviance(self, y: Floats, predictor: Floats) -> Floats:
        return self.unit_deviance(y, self.mean(predictor))

    def pearson(self, y: Floats, mean: Floats) -> Floats:
        """The squared Pearson residual of a row whose size is one."""
        return np.square(y - mean) / self.variance(mean)

    def linearised(self, y: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """The working response η + (y − μ) / μ', and its weight μ'² / V(μ), with μ' = dμ/dη."""
        mean = self.mean(predictor)
        if not self.has_link:
            return y, 1 / self.variance(mean)
        slope = self.link_function.slope(mean)
        capped = np.maximum(slope, np.abs(y - mean) / _LONGEST_STEP)
        return predictor + (y - mean) / capped, capped * (slope / self.variance(mean))

    def overall_mean(self, total: float, size: float) -> float:
        """Σ size × y over Σ size, kept inside the range so that its link is finite."""
        return total / size

    def cell_means(self, totals: Floats, sizes: Floats, dispersion: float = 1.0) -> Floats:
        """Each cell's mean. With events, half of one at the overall rate keeps its link finite."""
        if not self.counts_events:
            return totals / sizes
        overall, half = self.overall_mean(totals.sum(), sizes.sum()), dispersion / 2
        return (totals + half) / (sizes + half / overall)

    def expected(
        self, predictor: Floats, variance: Floats | float, smearing: Floats | float
    ) -> tuple[Floats, Floats]:
        """The mean in the response's units, and its derivative in the predictor.

        Only a transformed response needs the `variance` of a row about the predictor, and the
        `smearing` factor.
        """
        mean = self.mean(predictor)
        return mean, self.link_function.slope(mean)

    def interval(
        self,
        predictor: Floats,
        margin: Floats,
        prediction: Floats,
        level: float,
        dispersion: Floats | float,
    ) -> tuple[Floats, Floats]:
        """Bounds for a `prediction` at a `level`, where those of its predictor are ± `margin`."""
        return self.scale.mean(predictor - margin), self.scale.mean(predictor + margin)
