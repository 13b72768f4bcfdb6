"""Whether the features that screening left out carry signal together."""

import numpy as np

from tdg.algebra.arrays import Indices, inverse_root
from tdg.screening.group_lasso import Problem
from tdg.screening.penalty import refit

_LEAST_CELLS, _LEAST_DIMENSIONS = 3, 10  # for the normal approximation to the mean of m cos²
_DEVIATIONS = 5  # above the mean under noise: a false alarm would undo all of screening
_LEAST_EXCESS = 0.3  # with many cells, unequal covariances alone give an excess below this


def signal_remains(problem: Problem, support: Indices) -> bool:
    """Whether the features left out align between cells more than noise would.

    After a refit on the support, the cells' whitened gradients are independent if nothing is
    left. Then m cos² of the angle between two, in m dimensions, has mean 1 and variance 2.
    """
    others = np.setdiff1d(np.flatnonzero(problem.scaling.usable), support)
    coef, _, df = refit(problem, support)
    gram = problem.grams(np.append(support, others)).sum(axis=0)[:-1, :-1]
    kept, rest = slice(len(support)), slice(len(support), None)
    explained = gram[rest, kept] @ inverse_root(gram[kept, kept])
    root = inverse_root(gram[rest, rest] - explained @ explained.T)
    gradient = problem.gradient(support, coef)[df > 1][:, others] / problem.scaling.scale[others]
    directions = gradient @ root
    lengths = np.linalg.norm(directions, axis=1)
    directions = directions[lengths > 0] / lengths[lengths > 0, None]
    cells, dimensions = directions.shape
    if cells < _LEAST_CELLS or dimensions < _LEAST_DIMENSIONS:
        return False
    pairs = cells * (cells - 1) / 2
    mean = dimensions * (np.square(directions.T @ directions).sum() - cells) / (2 * pairs)
    return bool(mean - 1 > max(_LEAST_EXCESS, _DEVIATIONS * np.sqrt(2 / pairs)))
