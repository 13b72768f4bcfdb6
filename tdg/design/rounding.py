"""Where products with uncentred features would lose too many digits."""

import numpy as np

from tdg.algebra.arrays import Floats, Indices

_MOST_OFFSET = 1_000  # deviations from zero, as of the rarest allele; three of seven digits go
_CENTRE_FIRST = 1e6  # deviations from zero; a raw product then keeps ten of sixteen digits
_SINGLE_RANGE = 1e9  # a deviation within this factor of one is far from overflow and underflow


def far_from_zero(weight: Floats, means: Floats, squares: Floats) -> Indices:
    """The features whose products lose their digits unless they are centred first.

    The cells have a `weight` (G), and the features' `means` and `squares` about those (G × p).
    """
    raw, within = np.einsum("g,gj,gj->j", weight, means, means), squares.sum(axis=0)
    return np.flatnonzero((raw > _CENTRE_FIRST**2 * within) & (within > 0))


def suits_single(weight: Floats, means: Floats, squares: Floats, unit: float) -> bool:
    """Whether single precision loses no digits to an offset or a scale. The last column is y."""
    raw, within = np.einsum("g,gj,gj->j", weight, means, means), squares.sum(axis=0)
    variance = within[within > 0] / weight.sum()
    is_in_range = ((variance > _SINGLE_RANGE**-2) & (variance < _SINGLE_RANGE**2)).all()
    is_small = raw <= _MOST_OFFSET**2 * np.where(within > 0, within, weight.sum())
    return bool(is_in_range and is_small[:-1].all() and 1 / _SINGLE_RANGE < unit < _SINGLE_RANGE)
