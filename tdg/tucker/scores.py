"""Least squares for a Tucker tensor's core and factors, while its basis stays as it is.

Every sum over cells is a product along the modes of a tensor, so a step makes no small product for
each cell.
"""

import math
from collections.abc import Sequence

import numpy as np

from tdg.algebra.arrays import Floats, Indices, matvec, orthonormalised, outer, solve_positive
from tdg.algebra.tensor import CellTensor, Tucker, mode_dot, unfold


class ScoreEquations:
    """The `cells`' normal equations for their r scores and then the origin, which they share.

    `grams` are M × (r + 1) × (r + 1) and `sides` M × (r + 1).
    """

    def __init__(self, grams: Floats, sides: Floats, cells: Indices, shape: Sequence[int]) -> None:
        self.rank = sides.shape[1] - 1
        self.grams = CellTensor(grams[:, :-1, :-1].reshape(len(cells), -1), cells, shape)
        # Each cell's own side, then how that falls as the origin rises.
        self.sides = CellTensor(np.hstack([sides[:, :-1], grams[:, :-1, -1]]), cells, shape)
        self.origin_gram, self.origin_side = grams[:, -1, -1].sum(), sides[:, -1].sum()

    def improved(self, tucker: Tucker, origin: float) -> tuple[Tucker, float]:
        """The best core with the origin, then the best of each factor in turn."""
        factors, squares = list(tucker.factors), list(map(_squares, tucker.factors))
        core, origin = self._core(tucker.core, origin, factors, squares)
        for mode in range(len(factors)):
            factor = self._factor(core, origin, factors, squares, mode)
            factors[mode], triangle = orthonormalised(factor)
            core, squares[mode] = mode_dot(core, triangle.T, mode + 1), _squares(factors[mode])
        return Tucker(tucker.basis, core, tuple(factors)), origin

    def _core(
        self, core: Floats, origin: float, factors: list[Floats], squares: list[Floats]
    ) -> tuple[Floats, float]:
        side, with_origin = self.sides.times(factors).reshape(2, -1)
        system = np.empty((core.size + 1, core.size + 1))
        system[:-1, :-1] = _as_matrices(self.grams.times(squares), core.shape)[0]
        system[-1, :-1] = system[:-1, -1] = with_origin
        system[-1, -1] = self.origin_gram
        descent = np.append(side, self.origin_side) - system @ np.append(core, origin)
        diagonal = system.ravel()[:: core.size + 2]
        diagonal += 1e-11 * diagonal + 1e-14 * diagonal.sum() + 1e-100
        step = solve_positive(system, descent)
        return core + step[:-1].reshape(core.shape), origin + float(step[-1])

    def _factor(
        self, core: Floats, origin: float, factors: list[Floats], squares: list[Floats], mode: int
    ) -> Floats:
        """One small system for each level."""
        slopes, factor = unfold(core, mode + 1), factors[mode]
        others = core.shape[: mode + 1] + core.shape[mode + 2 :]
        grams = _as_matrices(unfold(self.grams.times(squares, mode), mode + 1), others)
        systems, both = slopes @ grams @ slopes.T, self.sides.times(factors, mode)
        sides = unfold(both[: self.rank] - origin * both[self.rank :], mode + 1) @ slopes.T
        descent, diagonals = sides - matvec(systems, factor), np.einsum("lii->li", systems)
        diagonals += 1e-13 * diagonals.sum(axis=1, keepdims=True) + 1e-100
        if len(slopes) == 1:
            return np.asarray(factor + descent / diagonals)
        return np.asarray(factor + np.linalg.solve(systems, descent[:, :, None])[:, :, 0])


def _squares(factor: Floats) -> Floats:
    """Each level's u u', as a row."""
    return outer(factor, factor).reshape(len(factor), -1)


def _as_matrices(pairs: Floats, ranks: Sequence[int]) -> Floats:
    """Entries in the order (…, i_0, j_0, i_1, j_1, …), as matrices with rows i and columns j."""
    tensor, axes = pairs.reshape(-1, *(r for rank in ranks for r in (rank, rank))), 2 * len(ranks)
    ordered = tensor.transpose(0, *range(1, axes, 2), *range(2, axes + 1, 2))
    return ordered.reshape(len(tensor), math.prod(ranks), -1)
