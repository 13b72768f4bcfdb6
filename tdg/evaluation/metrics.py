"""The paper's errors of coefficients (section 6). Tensors are p × p_1 × … × p_q."""

import numpy as np

from tdg.algebra.arrays import Array


def al2e(estimate: Array, truth: Array) -> float:
    """Average ℓ2 error: the root of the mean of ‖β̂_g − β_g‖² over all cells."""
    return float(np.sqrt(np.square(estimate - truth).sum(axis=0).mean()))


def adge(estimate: Array, truth: Array, observed: Array) -> float:
    """Average domain generalisation error: the same over the cells outside the mask `observed`."""
    return al2e(estimate[:, ~observed], truth[:, ~observed])


def tle(estimate: Array, truth: Array) -> float:
    """Transfer learning error: ‖γ̂ − γ‖ for one target cell's coefficient vectors."""
    return float(np.linalg.norm(estimate - truth))
