"""A stack's variances: what its parts foresee, plus what held-out cells show that they miss."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.pattern import smooth
from tdg.model.uncertainty import Calibration
from tdg.regression.whitening import Whitened

UNCALIBRATED = Calibration(np.empty(0), np.empty(0), np.empty(0), 1e9)


@dataclass(frozen=True)
class Residuals:
    """A stack on H held-out cells: its residuals' mean and variance, and what it `expected`."""

    cells: Array
    weights: Array
    bias: Array
    variance: Array
    expected: Array


def stacked(weights: Array, variances: Array) -> Array:
    """The variance of a weighted sum of errors (first axis) if they all point the same way."""
    variance: Array = np.tensordot(weights, np.sqrt(np.maximum(variances, 0)), 1) ** 2
    return variance


def every_noise(data: Whitened, noise: Array) -> Array:
    """The noise that each cell's levels suggest: main effects of its logarithm."""
    weights = data.size / (data.size + 30)
    tensor: Array = np.exp(smooth(data.cells, data.shape, np.log(noise), weights))
    return tensor


def calibrate(
    held: Residuals, data: Whitened, noise: Array, typical: Array
) -> tuple[Array, Calibration]:
    """The excess error of intercepts and of slopes, as multiples of a cell's `typical` noise.

    `noise` is each observed cell's own. The intervals' calibration is measured with the excess in.
    """
    size, noise = data.size[held.cells], noise[held.cells]
    typical = typical[tuple(data.cells[held.cells].T)]
    foreseen = np.column_stack([held.expected[:, 0], held.expected[:, 1:].sum(axis=1)])
    sampling = np.column_stack([noise / size, noise * np.maximum(1 - 1 / size, 0)])
    found = np.column_stack([held.bias**2, held.variance]) - sampling - foreseen
    excess = np.maximum(held.weights @ found / (held.weights @ typical), 0)
    predicted = typical * (1 + excess.sum()) + foreseen.sum(axis=1)
    # Each cell is one draw of the intercept's error, so a few cells leave that part uncertain.
    share = np.average((foreseen[:, 0] + excess[0] * typical) / predicted, weights=held.weights)
    cells = held.weights.sum() ** 2 / np.square(held.weights).sum()
    bias, spread = held.bias / np.sqrt(predicted), np.sqrt(held.variance / predicted)
    return excess, Calibration(bias, spread, held.weights, float(cells / max(share**2, 1e-6)))


def given_rows(variance: Array, own: Array, data: Whitened, noise: Array) -> Array:
    """The variance (G × 3) that is left in observed cells once their own effect is estimated."""
    precision = np.diagonal(data.gram, axis1=1, axis2=2) @ data.mean_by_kind / noise[:, None]
    unexplained = 1 / (1 + own * precision)
    left: Array = unexplained**2 * variance + unexplained * own
    return left


def slope_floor(own: Array, data: Whitened, noise: Array) -> Array:
    """The posterior variance of each slope of the observed cells' own effects: G × s."""
    root = np.sqrt(own[data.kinds])
    scaled = data.gram * (np.outer(root, root) / noise[:, None, None]) + np.eye(len(root))
    rows = data.transform[1:] * root
    floor: Array = np.maximum((rows @ np.linalg.inv(scaled) * rows).sum(axis=2), 0)
    return floor
