"""Weights for the candidates from their errors on held-out cells.

A stack is a vector of weights w that sum to one. In held-out cell g it has the mean squared error
w' products[g] w, and that cell counts `weights[g]`. The `baseline` is a stack too.
"""

from itertools import combinations

import numpy as np

from tdg.algebra.arrays import Floats, outer
from tdg.algebra.averages import standard_error

_CONVINCING = 2.5  # standard errors of gain at which a simpler stack is no longer favoured
_DOMINANT = 0.8  # a weight from which a candidate stands alone, unless the others convince
_NEGLIGIBLE = 0.05  # a weight that is not worth the coefficients that it brings into the model
_TIED = 1e-12  # a relative gain that is rounding error


def losses(products: Floats, stack: Floats) -> Floats:
    """Each cell's mean squared error under one stack, or under a stack of its own."""
    return np.asarray(np.maximum(np.einsum("...i,...ij,...j->...", stack, products, stack), 0))


def least_error(mean: Floats) -> Floats:
    """The point of the simplex that minimises w' mean w; of equals, the one with fewest parts."""
    size, unit = len(mean), max(np.diagonal(mean).min(), 1e-300)
    subsets = (face for parts in range(size) for face in combinations(range(size), parts + 1))
    faces = np.array([[m in face for m in range(size)] for face in subsets], float)
    systems = np.zeros((len(faces), size + 1, size + 1))  # Lagrange's, for weights that sum to one
    systems[:, :-1, :-1] = np.where(outer(faces, faces), mean / unit, 0.0)
    systems[:, :-1, -1] = systems[:, -1, :-1] = faces
    stacks = np.linalg.pinv(systems, 1e-15)[:, :-1, -1] * faces
    stacks[:size] = faces[:size]
    is_valid = (stacks >= 0).all(axis=1) & np.isclose(stacks.sum(axis=1), 1)
    best, least = np.zeros(size), np.inf
    for stack in stacks[is_valid]:
        if (error := float(stack @ mean @ stack)) < least - _TIED * unit:
            best, least = stack, error
    return best


def _z_score(ours: Floats, theirs: Floats, weights: Floats, relative: bool) -> float:
    """The mean gain of `ours` over `theirs` losses, in standard errors across cells."""
    gains = (theirs - ours) / (np.maximum(theirs + ours, 1e-300) if relative else 1.0)
    error = standard_error(gains, weights)
    return 0.0 if error is None else float(np.average(gains, weights=weights) / (error + _TIED))


def stack_weights(
    products: Floats, weights: Floats, baseline: Floats, *, relative: bool = True
) -> Floats:
    """The stack with the least error, simplified wherever the cells give no evidence against it.

    A cell's gain is `relative` to its error, unless the cells' errors are on one scale already.
    """

    def evidence(stack: Floats, against: Floats) -> float:
        return _z_score(losses(products, stack), losses(products, against), weights, relative)

    stack = least_error(np.average(products, axis=0, weights=weights))
    leader = np.eye(len(stack))[stack.argmax()]
    if stack.max() > _DOMINANT and evidence(stack, leader) < _CONVINCING:
        stack = leader
    trust = np.clip(evidence(stack, baseline) / _CONVINCING, 0, 1) ** 2
    stack = trust * stack + (1 - trust) * baseline
    stack[stack < _NEGLIGIBLE] = 0.0
    return np.asarray(stack / stack.sum())
