"""How much of a cell's own effect its rows leave unknown."""

import numpy as np

from tdg.algebra.arrays import Floats, inverse_positive
from tdg.mixed.whitening import Whitened


def shrinkage(data: Whitened, own: Floats, noise: Floats) -> Floats:
    """Each cell's S = (I + τ Z'Z τ / σ²)⁻¹, for the variances `own` = τ² by part: G × k × k."""
    root = np.sqrt(own[data.parts])
    information = data.gram * np.outer(root, root)
    information /= noise[:, None, None]
    np.einsum("gii->gi", information)[:] += 1
    return inverse_positive(information)
