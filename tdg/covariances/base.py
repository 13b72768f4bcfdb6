"""A covariance between cells, given by its root so that it need never be formed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Indices, Sparse


@dataclass(frozen=True)
class Covariance:
    """A random effect is R u, for independent u of one variance; so cells covary as R R'.

    A cell's row of R depends only on its levels of the group columns `modes`, which have `sizes`
    levels. `loadings` holds that row for each combination of those levels, in sorted order. Its
    rows should have a mean square length of about one, so that variances can be compared.
    """

    name: str
    modes: tuple[int, ...]
    sizes: tuple[int, ...]
    loadings: Sparse

    @property
    def width(self) -> int:
        """The number of independent effects u."""
        return int(self.loadings.shape[1])

    def root(self, cells: Indices) -> Sparse:
        """R for some cells (n × q level indices): n × `width`."""
        if not self.modes:
            return self.loadings[np.zeros(len(cells), int)]
        return self.loadings[np.ravel_multi_index(tuple(cells.T[list(self.modes)]), self.sizes)]


COMMON = Covariance("common", (), (), sparse.csr_array(np.ones((1, 1))))  # one effect for all cells


def joint_root(covariances: Sequence[Covariance], cells: Indices) -> Sparse:
    """The roots of several covariances side by side: the design of a sum of random effects."""
    return sparse.hstack([covariance.root(cells) for covariance in covariances], "csr")
