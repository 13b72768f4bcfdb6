"""A mixed model solved by products with its rows' covariance V, which is never formed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Sparse
from tdg.dense.effects import LOADING_PRECISION, Gradient, RandomEffect
from tdg.mixed.variances import learned

_NOISE_DF = 8.0  # of the prior on a cell's noise: a deviation of 0.5 in its logarithm
_MOST_STEPS = 300  # of conjugate gradients
_KEPT_RESIDUALS = 32  # the first ones span the directions in which rounding error grows fastest
_ROUGHLY = 0.03  # relative residual while variances are learned; a larger one makes them swing
_MOMENTUM = 0.5  # the variances are confounded, so that plain steps creep
_LONGEST = 1.0  # step of a cell's log noise


@dataclass
class RowModel:
    """y_i = a_g + `scale`_g Σ `effects`_i + e_i for row i in cell g; Var e_i = `noise`_g / weight.

    The intercepts a_g are fixed effects if the rows are to be `centred`, and zero otherwise.
    The solver works on whitened rows, whose noise has a variance of one.
    """

    cell: Indices
    weight: Floats
    centred: bool
    effects: Sequence[RandomEffect]
    scale: Floats
    noise: Floats

    @cached_property
    def by_cell(self) -> Sparse:
        """The G × N matrix that adds up each cell's rows."""
        rows = len(self.cell)
        ones = (np.ones(rows), (self.cell, np.arange(rows)))
        return sparse.csr_array(ones, (len(self.noise), rows))

    @cached_property
    def _intercepts(self) -> Floats:
        total = np.bincount(self.cell, self.weight)
        return np.asarray(np.sqrt(self.weight / total[self.cell])[:, None] * self.centred)

    @property
    def gain(self) -> Floats:
        """What a whitened row gains from a unit of its effects: N × 1."""
        return np.sqrt(self.weight * (self.scale**2 / self.noise)[self.cell])[:, None]

    def within(self, whitened: Floats) -> Floats:
        """What the cells' intercepts leave of whitened vectors."""
        means = self.by_cell @ (self._intercepts * whitened)
        return np.asarray(whitened - self._intercepts * means[self.cell])

    def whitened(self, y: Floats) -> Floats:
        """The response as the solver takes it: N × 1."""
        return self.within((y * np.sqrt(self.weight / self.noise[self.cell]))[:, None])

    def product(self, values: Floats) -> Floats:
        """The covariance of all effects, before the cells' scales, times `values`."""
        return np.asarray(sum(effect.product(values) for effect in self.effects))

    def solve(self, sides: Floats, start: Floats | None, tolerance: float) -> tuple[Floats, bool]:
        """V⁻¹ times whitened `sides`, by conjugate gradients; and whether those converged."""
        gain = self.gain

        def apply(vectors: Floats) -> Floats:
            return vectors + self.within(gain * self.product(gain * vectors))

        solution = np.zeros(sides.shape) if start is None else start.copy()
        direction = residual = sides if start is None else sides - apply(start)
        size, goal = _dot(residual, residual), tolerance**2 * _dot(sides, sides)
        earlier = np.empty((sides.shape[1], _KEPT_RESIDUALS, len(sides)))
        for step in range(_MOST_STEPS):
            if size.sum() <= goal.sum() and size[0] <= goal[0]:
                return solution, True
            if step < _KEPT_RESIDUALS:
                earlier[:, step] = (residual / np.sqrt(np.maximum(size, 1e-300))).T
            image = apply(direction)
            length = size / np.maximum(_dot(direction, image), 1e-300)
            solution += length * direction
            residual = _orthogonal(residual - length * image, earlier[:, : step + 1])
            size, previous = _dot(residual, residual), size
            direction = residual + size / np.maximum(previous, 1e-300) * direction
        return solution, False


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", left, right))


def _orthogonal(vectors: Floats, bases: Floats) -> Floats:
    """Each of m `vectors` (N × m), less its part in its own of the `bases` (m × k × N).

    Residuals would be orthogonal but for rounding error, which otherwise grows with every step.
    """
    return np.asarray(vectors - ((bases @ vectors.T[:, :, None]).mT @ bases)[:, 0].T)


class Learner:
    """Learns a model's variances in place. Each round goes on solving where the last stopped.

    `signs` (N × m) are the random probes, and a cell's rows stand for `count` real ones. The
    cells' scales and noise are drawn to multiples of those that the model starts with. The noise
    stays as it is if it `is_known`.
    """

    scale_df = 4.0  # of the prior on how much the cells' scales differ, which is learned

    def __init__(
        self, model: RowModel, y: Floats, signs: Floats, count: Floats, *, is_known: bool
    ) -> None:
        self.model, self.y, self.count, self.is_known = model, y, count, is_known
        self.first_scale, self.first_noise = model.scale, model.noise
        self.scale_precision = LOADING_PRECISION
        self.probes = model.within(signs)
        self.solution = np.hstack([model.whitened(y), self.probes]) / 2

    def run(self, rounds: int) -> None:
        model, previous = self.model, None
        self._solve()
        for _ in range(rounds):
            gradient = self.gradient()
            steps = [self._noise_step(), self._scale_step(gradient)]
            steps += [step for effect in model.effects for step in effect.steps(gradient)]
            if previous:
                steps = [now + _MOMENTUM * last for now, last in zip(steps, previous, strict=True)]
            model.noise, model.scale = (
                model.noise * np.exp(steps[0]),
                model.scale * np.exp(steps[1]),
            )
            for effect, variances, loadings in zip(
                model.effects, steps[2::2], steps[3::2], strict=True
            ):
                effect.log_variances = effect.log_variances + variances
                effect.loadings = effect.loadings + loadings
            previous = steps
            self._solve()

    def gradient(self) -> Gradient:
        model, gain = self.model, self.model.gain
        solved = gain * self.solution
        probes = np.hstack([solved[:, :1], gain * self.probes])
        free = np.minimum(self.residual_df() / np.maximum(self.count, 1), 1)
        return Gradient(probes, solved, gain[:, 0] ** 2 * free[model.cell], model.by_cell)

    def residual_df(self) -> Floats:
        """Each cell's rows, less its intercept and its share of the effects' degrees of freedom."""
        by_cell = self.model.by_cell
        left = by_cell @ (self.probes * self.solution[:, 1:]).mean(axis=1)
        return np.asarray(np.maximum(left + self.count - np.diff(by_cell.indptr), 0))

    def _solve(self) -> None:
        sides = np.hstack([self.model.whitened(self.y), self.probes])
        self.solution = self.model.solve(sides, self.solution, _ROUGHLY)[0]

    def _noise_step(self) -> Floats:
        if self.is_known:
            return np.zeros(len(self.count))
        relative, df = self.model.noise / self.first_noise, self.residual_df()
        squares = relative * (self.model.by_cell @ self.solution[:, 0] ** 2)
        pooled = learned(squares.sum(), df.sum(), 1.0, 1.0)
        step = np.log(learned(squares, df, pooled, _NOISE_DF) / relative)
        return np.clip(step, -_LONGEST, _LONGEST)

    def _scale_step(self, gradient: Gradient) -> Floats:
        """Newton's step for each cell's log scale, with the average information.

        Scales that differ no more than by chance are drawn together more strongly in the next.
        """
        fitted = self.model.product(gradient.solved)
        products = gradient.by_cell @ (gradient.probes * fitted)
        df = np.maximum(products[:, 1:].mean(axis=1), 1e-12)
        slope = products[:, 0] - df
        slope -= slope.sum() * df / df.sum()  # the variances take the step that all cells share
        logs, precision = np.log(self.model.scale / self.first_scale), self.scale_precision
        information = df + gradient.by_cell @ (gradient.precision * fitted[:, 0] ** 2)
        step, free = (
            (slope - precision * logs) / (information + precision),
            information / (information + precision),
        )
        spread = learned(
            np.square(logs + step).sum(), free.sum(), 1 / LOADING_PRECISION, self.scale_df
        )
        self.scale_precision = max(1 / float(spread), LOADING_PRECISION)
        return np.asarray(step)
