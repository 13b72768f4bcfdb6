"""The group Lasso on a fixed set of k features: ½ Σ_g ‖y_g − X_g b_g‖² + penalty · Σ_j ‖b_·j‖."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from tdg.algebra.arrays import Array, matvec
from tdg.system import runtime

_LARGE = 1 << 19  # numbers in the cells' matrices, from which iterations are bound by memory
_CHUNK = 1 << 17  # numbers that stay in a core's cache between two products
_REFRESH = 1e-5  # the fall of the gap after which rounding errors of single precision are cleared


def norms(coef: Array) -> Array:
    """‖b_·j‖ for each feature."""
    values: Array = np.sqrt(np.einsum("gj,gj->j", coef, coef))
    return values


def duality_gap(
    size: float, aligned: float, residual: float, largest: float, penalty: float
) -> float:
    """At the rescaled residual, from Σ_j ‖b_·j‖, b'X'r, ‖r‖² and the largest ‖X_j'r‖."""
    shrink = min(1.0, penalty / largest) if largest > 0 else 1.0
    return (1 - shrink) ** 2 * residual / 2 + penalty * size - shrink * aligned


class WorkingSet:
    """`whole` holds each cell's Gram matrix of [X, y], or if `by_factors` a factor of it."""

    def __init__(self, whole: Array, by_factors: bool, y_squares: float) -> None:
        self.by_factors, self.y_squares = by_factors, y_squares
        if by_factors:
            self.matrix = whole[:, :, :-1]
            self.with_y = matvec(self.matrix.mT, whole[:, :, -1])
            diagonal = np.einsum("gij,gij->gj", self.matrix, self.matrix)
        else:
            self.matrix, self.with_y = whole[:, :-1, :-1], whole[:, :-1, -1].copy()
            diagonal = np.diagonal(self.matrix, axis1=1, axis2=2)
        self.curvature = np.maximum(diagonal.max(axis=0), 1e-300)

    def times(self, coef: Array, matrix: Array | None = None) -> Array:
        """X_g'X_g b_g."""
        matrix = self.matrix if matrix is None else matrix
        product = matvec(matrix, coef)
        return matvec(matrix.mT, product) if self.by_factors else product

    def sums(self, coef: Array, fitted: Array) -> tuple[float, float, float]:
        """The first three arguments of `duality_gap`, given `fitted` = times(coef)."""
        aligned = float(np.vdot(coef, self.with_y - fitted))
        residual = self.y_squares - float(np.vdot(coef, self.with_y)) - aligned
        return float(norms(coef).sum()), aligned, residual

    def minimise(
        self, coef: Array, penalty: float, target: float, most: int
    ) -> tuple[Array, Array, int]:
        """The solution to a gap of `target`, its `times`, and the iterations used."""
        used, fitted = 0, self.times(coef)
        with self._quick_times() as times:
            while used < most and (gap := self._gap(coef, fitted, penalty)) > target:
                aim = target if times == self.times else max(target, _REFRESH * gap)
                coef, steps = self._fista(times, coef, fitted, penalty, aim, most - used)
                used, fitted = used + steps, self.times(coef)
        return coef, fitted, max(used, 1)

    def _gap(self, coef: Array, fitted: Array, penalty: float) -> float:
        largest = norms(self.with_y - fitted).max(initial=0.0)
        return duality_gap(*self.sums(coef, fitted), largest, penalty)

    @contextmanager
    def _quick_times(self) -> Iterator[Callable[[Array], Array]]:
        """`times` for steps: on large sets in single precision, a few cells at a time per core."""
        if self.matrix.size < _LARGE:
            yield self.times
            return
        root, single = np.sqrt(self.curvature), np.empty(self.matrix.shape, np.float32)
        np.divide(self.matrix, root if self.by_factors else np.outer(root, root), out=single)
        step = max(1, _CHUNK // single[0].size)
        with runtime.OneBlasThread() as allowed, ThreadPoolExecutor(runtime.THREADS) as pool:
            shares = np.array_split(np.arange(0, len(single), step), min(allowed, runtime.THREADS))

            def times(move: Array) -> Array:
                size = np.abs(move * root).max() or 1.0
                values = (move * (root / size)).astype(np.float32)

                def multiply(starts: Array) -> None:
                    for cells in (slice(start, start + step) for start in starts):
                        values[cells] = self.times(values[cells], single[cells])

                others = pool.map(multiply, shares[1:])
                multiply(shares[0])
                list(others)
                product: Array = values * (root * size)
                return product

            yield times

    def _fista(
        self,
        times: Callable[[Array], Array],
        coef: Array,
        fitted: Array,
        penalty: float,
        target: float,
        most: int,
    ) -> tuple[Array, int]:
        """Accelerated proximal gradient with restarts, a step per feature and a step search."""
        point, point_fitted, momentum, stiffness = coef, fitted, 1.0, 1.0
        for iteration in range(1, most + 1):
            while True:
                step = 1 / (stiffness * self.curvature)
                trial = point + step * (self.with_y - point_fitted)
                lengths = norms(trial)
                trial *= np.maximum(lengths - step * penalty, 0) / np.where(
                    lengths > 0, lengths, 1.0
                )
                move = trial - point
                change, scaled = times(move), move * self.curvature
                if np.vdot(move, change) <= stiffness * np.vdot(move, scaled) * (1 + 1e-6):
                    break
                stiffness *= 1.5
            advance, trial_fitted = trial - coef, point_fitted + change
            if np.vdot(scaled, advance) < 0:
                momentum = 1.0
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            push = (momentum - 1) / following
            point = trial + push * advance
            point_fitted = trial_fitted + push * (trial_fitted - fitted)
            coef, fitted, momentum = trial, trial_fitted, following
            if iteration % 3 == 0 and self._gap(coef, fitted, penalty) <= target:
                return coef, iteration
        return coef, most
