"""Unfoldings, mode products and tensors in Tucker form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, outer

Entry = TypeVar("Entry", bound=np.generic)
_FEW_CELLS = (
    150  # for so many, each cell's own products take no longer than those of a whole tensor
)
_MOSTLY_EMPTY = 8  # cells of a tensor for each one of interest, from which it is not worth forming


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
    product = np.asarray(stacked[:, :, 0] @ matrix if is_last else matrix.T @ stacked, float)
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


def _unchecked_index(cells: Indices, shape: Sequence[int]) -> Indices:
    """`flat_index` at a third of its cost, for inner loops."""
    index = cells[:, 0]
    for mode in range(1, len(shape)):
        index = index * shape[mode] + cells[:, mode]
    return index


class CellTensor:
    """The tensor (n × p_1 × … × p_q) that has `values` (M × n) in some `cells`, and else zeros."""

    def __init__(self, values: Floats, cells: Indices, shape: Sequence[int]) -> None:
        self.values, self.cells, self.shape, self.whole = values, cells, tuple(shape), None
        if len(shape) == 1 or math.prod(shape) <= _MOSTLY_EMPTY * len(cells):
            self.whole = np.zeros((values.shape[1], *shape))
            self.whole.reshape(len(self.whole), -1)[:, _unchecked_index(cells, shape)] = values.T

    def times(self, matrices: Sequence[Floats], but: int | None = None) -> Floats:
        """Its product with one of `matrices` along each group's mode, `but` for one."""
        modes = sorted((t for t in range(len(self.shape)) if t != but), key=self.shape.__getitem__)
        tensor = self.whole
        if tensor is None:
            tensor = self._sparse_product(matrices[modes[-1]], modes.pop())
        for mode in reversed(modes):
            tensor = mode_dot(tensor, matrices[mode], mode + 1)
        return tensor

    def _sparse_product(self, matrix: Floats, mode: int) -> Floats:
        n, others = self.values.shape[1], self.shape[:mode] + self.shape[mode + 1 :]
        fibres, fibre = math.prod(others), flat_index(np.delete(self.cells, mode, 1), others)
        at = (fibre[:, None] + fibres * np.arange(n)).ravel(), self.cells[:, mode].repeat(n)
        unfolded = sparse.coo_array((self.values.ravel(), at), (n * fibres, len(matrix)))
        return np.asarray(np.moveaxis((unfolded @ matrix).reshape(n, *others, -1), -1, mode + 1))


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
        shape = [len(factor) for factor in self.factors]
        if _FEW_CELLS < len(cells) > math.prod(shape) / _MOSTLY_EMPTY:
            whole = self.core
            for mode, factor in enumerate(self.factors, start=1):
                whole = mode_dot(whole, factor.T, mode)
            return whole.reshape(len(whole), -1).take(_unchecked_index(cells, shape), axis=1).T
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
