"""The cells' matrices on the k features that may be active, kept from one solve to the next."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from tdg.algebra.arrays import Array, Floats, Indices, matvec
from tdg.system import runtime

Product = Callable[[Floats], Floats]  # from b (G × k) to X_g'X_g b_g
_LARGE = 1 << 19  # numbers in the cells' matrices, from which iterations are bound by memory
_CHUNK = 1 << 17  # numbers that stay in a core's cache between two products


class Rows(Protocol):
    """Each cell's Gram matrix of [X[:, columns], y], or a factor of it with `height` rows."""

    @property
    def height(self) -> int: ...

    def grams(self, columns: Indices) -> Floats: ...

    def factors(self, columns: Indices) -> Floats: ...


class WorkingSet:
    """Gram matrices of `columns`, or the rows themselves once there are fewer of those.

    `with_y` (G × k) is X_g'y_g, and `curvature` (k) each feature's largest ‖X_gj‖².
    """

    def __init__(self, rows: Rows, columns: Indices) -> None:
        self.rows, self.by_factors = rows, len(columns) >= rows.height
        self.columns = columns
        self._blocks: list[Floats] = []
        self.with_y, self.curvature = self._gather(columns)
        self._chunks: list[tuple[slice, Floats]] = []

    def _gather(self, columns: Indices) -> tuple[Floats, Floats]:
        """Read one more block. Returns its `with_y` and `curvature`."""
        if self.by_factors:
            whole = self.rows.factors(columns)
            block = whole[:, :, :-1]
            with_y, diagonal = (
                matvec(block.mT, whole[:, :, -1]),
                np.einsum("gij,gij->gj", block, block),
            )
        else:
            whole = self.rows.grams(columns)
            block, with_y = whole[:, :-1, :-1], whole[:, :-1, -1].copy()
            diagonal = np.diagonal(block, axis1=1, axis2=2)
        self._blocks.append(block)
        return with_y, np.maximum(diagonal.max(axis=0), 1e-300)

    def extend(self, columns: Indices) -> None:
        """Take in more features without reading the others again. Only if `by_factors`."""
        with_y, curvature = self._gather(columns)
        self.columns, self._chunks = np.append(self.columns, columns), []
        self.with_y = np.hstack([self.with_y, with_y])
        self.curvature = np.append(self.curvature, curvature)

    def placed(self, columns: Indices, coef: Floats) -> Floats:
        """The coefficients of some of the set's `columns`, with zeros for its others."""
        order, whole = np.argsort(self.columns), np.zeros(self.with_y.shape)
        whole[:, order[np.searchsorted(self.columns, columns, sorter=order)]] = coef
        return whole

    @property
    def is_large(self) -> bool:
        return sum(block.size for block in self._blocks) >= _LARGE

    def times(self, coef: Floats) -> Floats:
        """X_g'X_g b_g."""
        if not self.by_factors:
            return matvec(self._blocks[0], coef)
        ends = np.cumsum([block.shape[2] for block in self._blocks])
        fitted = np.sum(list(map(matvec, self._blocks, np.hsplit(coef, ends[:-1]))), axis=0)
        return np.hstack([matvec(block.mT, fitted) for block in self._blocks])

    def _in_single_precision(self) -> Iterator[tuple[slice, Array]]:
        """A few cells at a time, with their blocks side by side and every curvature one."""
        inverse, (count, height, _) = self.curvature**-0.5, self._blocks[0].shape
        scale = inverse if self.by_factors else np.outer(inverse, inverse)
        step = max(1, _CHUNK // (height * len(inverse)))
        for cells in (slice(start, start + step) for start in range(0, count, step)):
            whole = np.concatenate([block[cells] for block in self._blocks], axis=2)
            whole *= scale
            yield cells, whole.astype(np.float32)

    @contextmanager
    def quick_times(self) -> Iterator[Product]:
        """`times` for steps: on large sets in single precision, a few cells at a time per core."""
        if not self.is_large:
            yield self.times
            return
        root, self._chunks = np.sqrt(self.curvature), self._chunks or [*self._in_single_precision()]
        with runtime.OneBlasThread() as allowed, ThreadPoolExecutor(runtime.THREADS) as pool:
            threads = min(allowed, runtime.THREADS)
            shares = [self._chunks[first::threads] for first in range(threads)]

            def times(move: Floats) -> Floats:
                scaled = move * root
                size = max(scaled.max(), -scaled.min()) or 1.0
                values = (scaled / size).astype(np.float32)[:, :, None]

                def multiply(chunks: list[tuple[slice, Array]]) -> None:
                    for cells, matrix in chunks:
                        product = matrix @ values[cells]
                        values[cells] = matrix.mT @ product if self.by_factors else product

                others = pool.map(multiply, shares[1:])
                multiply(shares[0])
                list(others)
                return values[:, :, 0] * (root * size)

            yield times
