"""The three parts of a variance, which are the last axis of every array of variances."""

from enum import IntEnum

import numpy as np

from tdg.algebra.arrays import Floats, Indices


class Part(IntEnum):
    """Cells often differ far more in level, or in the size of all effects, than otherwise."""

    INTERCEPT = 0  # the prediction at the features' mean
    COMMON = 1  # the slopes along the direction of the pooled slopes
    OTHER = 2  # the slopes in each other direction


SLOPE_PARTS = [Part.COMMON, Part.OTHER]


def variance_parts(*, intercept: Floats | float, slopes: Floats | float) -> Floats:
    """Variances by part, with the same for the slopes in every direction: … × 3."""
    each = [intercept if part is Part.INTERCEPT else slopes for part in Part]
    return np.stack(np.broadcast_arrays(*each), axis=-1)


def part_indicators(parts: Indices) -> Floats:
    """The k × 3 matrix that sums k coordinates within their `parts`."""
    return np.asarray(np.eye(len(Part))[parts])
