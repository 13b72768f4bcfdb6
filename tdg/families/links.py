"""Links between a mean μ and a linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats

_MOST_LOGIT = 30.0  # beyond, a probability rounds to one
_MOST_LOG = 300.0  # beyond, the square of a rate overflows


@dataclass(frozen=True)
class Link:
    """`predictor` gives η from μ, `mean` gives μ from η, and `slope` gives dμ/dη from μ."""

    predictor: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]

    def around(self, mean: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """The interval mean ± margin, made symmetric in η so that it stays in the mean's range."""
        centre, width = self.predictor(mean), margin / self.slope(mean)
        return self.mean(centre - width), self.mean(centre + width)


IDENTITY = Link(np.asarray, np.asarray, np.ones_like)
LOG = Link(np.log, lambda predictor: np.exp(np.clip(predictor, -_MOST_LOG, _MOST_LOG)), np.asarray)
LOGIT = Link(
    special.logit,
    lambda predictor: special.expit(np.clip(predictor, -_MOST_LOGIT, _MOST_LOGIT)),
    lambda mean: mean * (1 - mean),
)
