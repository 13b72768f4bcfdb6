"""Unfoldings, mode products and tensors in Tucker form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array, Floats, outer


def _stacked(tensor: Array, mode: int) -> Array:
    """The tensor with three axes: the modes before `mode`, itself, and those after it."""
    shape = tensor.shape
    return tensor.reshape(math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :]))


def unfold(tensor: Array, mode: int) -> Array:
    """M_t[tensor]: one row for each index of `mode`."""
    return _stacked(tensor, mode).swapaxes(0, 1).reshape(tensor.shape[mode], -1)


def mode_dot(tensor: Array, matrix: Array, mode: int) -> Array:
    """tensor ×_t matrix as the paper defines it: `matrix` is old size × new size."""
    stacked = _stacked(tensor, mode)
    is_last = stacked.shape[2] == 1
    product: Array = stacked[:, :, 0] @ matrix if is_last else matrix.T @ stacked
    return product.reshape(*tensor.shape[:mode], matrix.shape[1], *tensor.shape[mode + 1 :])


def multiply(tensor: Array, matrices: Sequence[Array]) -> Array:
    """tensor ×_0 matrices[0] ×_1 matrices[1] …"""
    for mode, matrix in enumerate(matrices):
        tensor = mode_dot(tensor, matrix, mode)
    return tensor


def row_kronecker(matrices: Sequence[Array], rows: int) -> Array:
    """Row i is the Kronecker product of the matrices' rows i."""
    product = matrices[0] if matrices else np.ones((rows, 1))
    for matrix in matrices[1:]:
        product = outer(product, matrix).reshape(rows, product.shape[1] * matrix.shape[1])
    return product


def every_cell(shape: Sequence[int]) -> Array:
    """All combinations of level indices in sorted order: cells × q."""
    return np.indices(shape).reshape(len(shape), -1).T


def flat_index(cells: Array, shape: Sequence[int]) -> Array:
    """The position of each cell in `every_cell(shape)`."""
    return np.asarray(np.ravel_multi_index(tuple(cells.T), tuple(shape)))


@dataclass(frozen=True)
class Tucker:
    """β = core ×_0 basis' ×_1 factors[0]' … : `basis` is d × r_0 and each factor p_t × r_t."""

    basis: Array
    core: Array
    factors: tuple[Array, ...]

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    def rows(self, cells: Array) -> list[Array]:
        """Each cell's row of each factor."""
        return [factor.take(cells[:, t], axis=0) for t, factor in enumerate(self.factors)]

    def scores(self, cells: Array) -> Array:
        """The cells' coordinates in the basis: cells × r_0."""
        scores: Array = row_kronecker(self.rows(cells), len(cells)) @ unfold(self.core, 0).T
        return scores

    def at(self, cells: Array) -> Array:
        """The cells' coefficient vectors: cells × d."""
        values: Array = self.scores(cells) @ self.basis.T
        return values

    def sensitivity(self, cells: Array, mode: int) -> Array:
        """∂ scores / ∂ (the cell's row of the factor of group `mode`): cells × r_0 × r_t."""
        others = [row for t, row in enumerate(self.rows(cells)) if t != mode]
        pair = (self.ranks[0], self.ranks[mode + 1])
        stacked = unfold(self.core, mode + 1).reshape(pair[1], pair[0], -1).swapaxes(0, 1)
        core = stacked.reshape(pair[0] * pair[1], -1)
        result: Array = (row_kronecker(others, len(cells)) @ core.T).reshape(-1, *pair)
        return result


def as_tucker(table: Floats, modes: Sequence[int], shape: Sequence[int]) -> Tucker:
    """The tensor whose fibres, the rows of `table`, depend only on the levels of sorted `modes`."""
    factors = [np.eye(size) if t in modes else np.ones((size, 1)) for t, size in enumerate(shape)]
    basis, core = np.linalg.qr(table.T)
    return Tucker(basis, core.reshape(-1, *(f.shape[1] for f in factors)), tuple(factors))
