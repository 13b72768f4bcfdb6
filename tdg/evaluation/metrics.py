"""The paper's errors of coefficients (section 6). Tensors are p × p_1 × … × p_q."""

import numpy as np

from tdg.algebra.arrays import Floats, Mask


def al2e(estimate: Floats, truth: Floats) -> float:
    """Average ℓ2 error: the root of the mean of ‖β̂_g − β_g‖² over all cells."""
    return float(np.sqrt(np.square(estimate - truth).sum(axis=0).mean()))


def adge(estimate: Floats, truth: Floats, observed: Mask) -> float:
    """Average domain generalisation error: the same over the cells outside the mask `observed`."""
    return al2e(estimate[:, ~observed], truth[:, ~observed])


def tle(estimate: Floats, truth: Floats) -> float:
    """Transfer learning error: ‖γ̂ − γ‖ for one target cell's coefficient vectors."""
    return float(np.linalg.norm(estimate - truth))
