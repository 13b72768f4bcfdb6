"""Weights for the candidate methods from their errors on held-out cells.

`products` (H × m × m) holds each held-out cell's mean products of the candidates' residuals, so
the stack w has the mean squared error w' products[g] w there. Candidate 0 is the pooled model.
"""

from itertools import combinations

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.averages import standard_error

_CONVINCING = 2.5  # standard errors of gain at which the pooled model is no longer favoured
_NEGLIGIBLE = 0.05  # a weight


def losses(products: Array, stack: Array) -> Array:
    values: Array = np.maximum(products @ stack @ stack, 0)
    return values


def least_error(mean: Array) -> Array:
    """The point of the simplex that minimises w' mean w; of equals, the one with fewest parts."""
    best: Array = np.eye(len(mean))[0]
    least = mean[0, 0]
    for parts in range(1, len(mean) + 1):
        for face in map(list, combinations(range(len(mean)), parts)):
            system = np.pad(
                mean[np.ix_(face, face)] / max(mean[0, 0], 1e-300), (0, 1), constant_values=1
            )
            system[-1, -1] = 0
            stack = np.zeros(len(mean))
            stack[face] = np.linalg.lstsq(system, np.eye(parts + 1)[-1])[0][:-1]
            error = stack @ mean @ stack
            if (
                stack.min() >= 0
                and np.isclose(stack.sum(), 1)
                and error < least - 1e-12 * mean[0, 0]
            ):
                best, least = stack, error
    return best


def _evidence(products: Array, weights: Array, stack: Array, against: Array) -> float:
    """The mean relative gain of `stack` over `against`, in standard errors across cells."""
    ours, theirs = losses(products, stack), losses(products, against)
    gains = (theirs - ours) / np.maximum(theirs + ours, 1e-300)
    error = standard_error(gains, weights)
    return 0.0 if error is None else float(np.average(gains, weights=weights) / (error + 1e-12))


def stack_weights(products: Array, weights: Array) -> Array:
    """The stack with the least error, simplified wherever the cells give no evidence against it."""
    stack = least_error(np.average(products, axis=0, weights=weights))
    singles = np.eye(len(stack))
    leader = singles[stack.argmax()]
    if stack.max() > 0.8 and _evidence(products, weights, stack, leader) < _CONVINCING:
        stack = leader
    trust = np.clip(_evidence(products, weights, stack, singles[0]) / _CONVINCING, 0, 1) ** 2
    stack = trust * stack + (1 - trust) * singles[0]
    stack[stack < _NEGLIGIBLE] = 0.0
    weighted: Array = stack / stack.sum()
    return weighted


def cross_fitted(products: Array, weights: Array, fold: Array) -> Array:
    """For each cell, the stack chosen without its fold: H × m."""
    stacks = np.tile(np.eye(1, products.shape[1]), (len(fold), 1))
    for number in np.unique(fold):
        if (others := fold != number).any():
            stacks[~others] = stack_weights(products[others], weights[others])
    return stacks
