"""Pooled standardisation. It is never per cell, because an unseen cell has no moments."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Mask
from tdg.design.design import Design

_ROUNDING = 1e-14  # a deviation below this share of the mean is rounding error


@dataclass(frozen=True)
class Scaling:
    """[X, y] is standardised as (value − centre) / scale; both have length p + 1.

    Without an `intercept` nothing is centred. `usable` marks the features that can have an effect.
    """

    centre: Floats
    scale: Floats
    usable: Mask
    intercept: bool


def pooled_moments(design: Design) -> tuple[Floats, Floats, Floats]:
    """The mean, variance and covariance with y of each column of [X, y], over all rows."""
    total = design.weight.sum()
    shifted = design.mean - design.mean[0]
    centre = design.weight @ shifted / total
    shifted -= centre
    mean = design.mean[0] + centre
    variance = (design.squares.sum(axis=0) + design.weight @ shifted**2) / total
    covariance = (design.with_y.sum(axis=0) + (design.weight * shifted[:, -1]) @ shifted) / total
    variance[variance <= (_ROUNDING * mean) ** 2] = 0.0
    return mean, variance, covariance


def pooled_scaling(design: Design, fit_intercept: bool, standardize: bool) -> Scaling:
    mean, variance, _ = pooled_moments(design)
    centre = mean if fit_intercept else np.zeros_like(mean)
    spread = np.where(variance > 0, np.sqrt(variance), np.abs(mean - centre))
    scale = np.where(spread > 0, spread, 1.0)
    if not standardize:
        scale[:-1] = 1.0
    return Scaling(centre, scale, spread[:-1] > 0, fit_intercept)
