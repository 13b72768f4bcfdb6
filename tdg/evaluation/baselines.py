"""The paper's baselines, on arrays. None adds an intercept: centre first, or add ones."""

import numpy as np

from tdg.algebra.arrays import Floats, positive_part
from tdg.transfer.correction import cross_validated_lasso


def cell_ols(x: Floats, y: Floats, weight: Floats | None = None) -> Floats:
    """Least squares on one cell's rows; the shortest solution if there are many."""
    root = np.ones(len(y)) if weight is None else np.sqrt(weight)
    return np.asarray(np.linalg.lstsq(root[:, None] * x, root * y)[0])


def cell_lasso(x: Floats, y: Floats, weight: Floats | None = None, random_state: int = 0) -> Floats:
    """The Lasso on one cell's rows, with its penalty by five-fold cross-validation."""
    weight = np.ones(len(y)) if weight is None else weight
    return cross_validated_lasso(x, y, weight, False, random_state).coef


def maximin(coefs: Floats, second_moment: Floats) -> Floats:
    """B'v for the v in the simplex that minimises v'BΣB'v, with a row of B per observed cell."""
    from scipy.optimize import nnls

    values, vectors = positive_part(second_moment)
    points = (coefs @ vectors * np.sqrt(values)).T
    # The non-negative least-squares solution is a multiple of the nearest point of the hull.
    system = np.vstack([points / max(np.abs(points).max(initial=0.0), 1e-300), np.ones(len(coefs))])
    shares = nnls(system, np.eye(1, len(system), len(points))[0], maxiter=50 * len(coefs))[0]
    return np.asarray(shares @ coefs / shares.sum())


def meta_lm(basis: Floats, x: Floats, y: Floats, weight: Floats | None = None) -> Floats:
    """Meta-LM*: least squares on one cell's rows within the source cells' `basis` (p × r_0)."""
    return basis @ cell_ols(x @ basis, y, weight)
