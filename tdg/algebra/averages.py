"""Weighted means over cells, and their standard errors."""

import numpy as np

from tdg.algebra.arrays import Floats, Indices


def cell_weights(size: Floats) -> Floats:
    """How much each cell counts: as its rows while it is small, and as one cell once large."""
    return size / (size + np.median(size))


def standard_error(values: Floats, weights: Floats | Indices) -> float | None:
    """√(Σ s²(v − v̄)² / (1 − Σ s²)) for independent values v with shares s; None for just one."""
    share = weights / weights.sum()
    if len(values) < 2:
        return None
    length = np.hypot.reduce(share * (values - share @ values))  # the squares may overflow
    return float(length / np.sqrt(max(1 - share @ share, 1e-12)))
