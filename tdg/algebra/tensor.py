"""Unfoldings, mode products and tensors in Tucker form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from tdg.algebra.arrays import Floats, Indices, outer

Entry = TypeVar("Entry", bound=np.generic)


def _stacked(tensor: NDArray[Entry], mode: int) -> NDArray[Entry]:
    """The tensor with three axes: the modes before `mode`, itself, and those after it."""
    shape = tensor.shape
    return tensor.reshape(math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :]))


def unfold(tensor: NDArray[Entry], mode: int) -> NDArray[Entry]:
    """M_t[tensor]: one row for each index of `mode`."""
    return _stacked(tensor, mode).swapaxes(0, 1).reshape(tensor.shape[mode], -1)


def mode_dot(tensor: Floats | Indices, matrix: Floats, mode: int) -> Floats:
    """tensor ×_t matrix as the paper defines it: `matrix` is old size × new size."""
    stacked = _stacked(tensor, mode)
    is_last = stacked.shape[2] == 1
    product: Floats = stacked[:, :, 0] @ matrix if is_last else matrix.T @ stacked
    return product.reshape(*tensor.shape[:mode], matrix.shape[1], *tensor.shape[mode + 1 :])


def multiply(tensor: Floats, matrices: Sequence[Floats]) -> Floats:
    """tensor ×_0 matrices[0] ×_1 matrices[1] …"""
    for mode, matrix in enumerate(matrices):
        tensor = mode_dot(tensor, matrix, mode)
    return tensor


def row_kronecker(matrices: Sequence[Floats], rows: int) -> Floats:
    """Row i is the Kronecker product of the matrices' rows i."""
    product = matrices[0] if matrices else np.ones((rows, 1))
    for matrix in matrices[1:]:
        product = outer(product, matrix).reshape(rows, product.shape[1] * matrix.shape[1])
    return product


def every_cell(shape: Sequence[int]) -> Indices:
    """All combinations of level indices in sorted order: cells × q."""
    return np.indices(shape).reshape(len(shape), -1).T


def flat_index(cells: Indices, shape: Sequence[int]) -> Indices:
    """The position of each cell in `every_cell(shape)`."""
    return np.asarray(np.ravel_multi_index(tuple(cells.T), tuple(shape)))


@dataclass(frozen=True)
class Tucker:
    """β = core ×_0 basis' ×_1 factors[0]' … : `basis` is d × r_0 and each factor p_t × r_t."""

    basis: Floats
    core: Floats
    factors: tuple[Floats, ...]

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    def rows(self, cells: Indices) -> list[Floats]:
        """Each cell's row of each factor."""
        return [factor.take(cells[:, t], axis=0) for t, factor in enumerate(self.factors)]

    def scores(self, cells: Indices) -> Floats:
        """The cells' coordinates in the basis: cells × r_0."""
        return row_kronecker(self.rows(cells), len(cells)) @ unfold(self.core, 0).T

    def at(self, cells: Indices) -> Floats:
        """The cells' coefficient vectors: cells × d."""
        return self.scores(cells) @ self.basis.T

    def sensitivity(self, cells: Indices, mode: int) -> Floats:
        """∂ scores / ∂ (the cell's row of the factor of group `mode`): cells × r_0 × r_t."""
        others = [row for t, row in enumerate(self.rows(cells)) if t != mode]
        pair = (self.ranks[0], self.ranks[mode + 1])
        stacked = unfold(self.core, mode + 1).reshape(pair[1], pair[0], -1).swapaxes(0, 1)
        core = stacked.reshape(pair[0] * pair[1], -1)
        return (row_kronecker(others, len(cells)) @ core.T).reshape(-1, *pair)


def as_tucker(table: Floats, modes: Sequence[int], shape: Sequence[int]) -> Tucker:
    """The tensor whose fibres, the rows of `table`, depend only on the levels of sorted `modes`."""
    factors = [np.eye(size) if t in modes else np.ones((size, 1)) for t, size in enumerate(shape)]
    basis, core = np.linalg.qr(table.T)
    return Tucker(basis, core.reshape(-1, *(f.shape[1] for f in factors)), tuple(factors))
