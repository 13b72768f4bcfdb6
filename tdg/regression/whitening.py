"""Coordinates in which one prior variance suits every slope, for the additive and refined fits."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra import ridge
from tdg.algebra.arrays import NULL, Array, outer
from tdg.completion.cells import CellData

INTERCEPT, COMMON, OTHER = 0, 1, 2


@dataclass(frozen=True)
class Whitened:
    """Cell statistics for θ (k), where [intercept, slopes] = `transform` ((1 + s) × k) @ θ.

    In these coordinates the pooled ridge's posterior precision is the number of rows times the
    identity; `ridge` (k × k) is its prior's part. `kinds` sorts the coordinates into the
    INTERCEPT, the COMMON direction of the pooled slopes, and the OTHER directions.
    """

    cells: Array
    shape: tuple[int, ...]
    size: Array
    gram: Array
    with_y: Array
    energy: Array
    transform: Array
    ridge: Array
    kinds: Array

    @property
    def by_kind(self) -> Array:
        """The k × 3 indicator matrix of `kinds`."""
        return np.eye(3)[self.kinds]

    @property
    def mean_by_kind(self) -> Array:
        """The k × 3 matrix that averages the coordinates of each kind."""
        means: Array = self.by_kind / np.maximum(self.by_kind.sum(axis=0), 1)
        return means

    @property
    def exposure(self) -> Array:
        """A row's mean sum of squares over the coordinates of each kind."""
        squares: Array = np.diagonal(self.gram.sum(axis=0)) @ self.by_kind / self.size.sum()
        return squares


def whiten(data: CellData) -> Whitened:
    size, rows = data.size, data.size.sum()
    centre = size @ data.mean / rows
    offsets = data.mean - np.append(centre[:-1], 0.0)
    grams = data.gram + size[:, None, None] * outer(offsets, offsets)
    within, total = data.gram.sum(axis=0), grams.sum(axis=0)[:-1, :-1]
    scale = np.sqrt(np.diagonal(total) / rows)
    scale = np.where(scale > 1e-7 * np.abs(centre[:-1]), scale, np.inf)
    gram, with_y = within[:-1, :-1] / np.outer(scale, scale), within[:-1, -1] / scale
    target = ridge.Target(with_y, within[-1, -1], np.trace(gram), rows - len(size) * data.intercept)
    pooled = ridge.exact(gram, target)
    penalty = min(pooled.penalty, 1e3 * rows)

    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    keep = values > NULL * values.max(initial=0.0)
    values, vectors = values[keep] + penalty, vectors[:, keep]
    common = np.sqrt(values) * (pooled.coef @ vectors)
    rotation = np.linalg.qr(common[:, None], "complete")[0] if len(common) else np.empty((0, 0))
    slopes = (vectors * np.sqrt(rows / values)) @ rotation
    prior, slopes = penalty * slopes.T @ slopes, slopes / scale[:, None]
    kinds = np.where(np.arange(len(values)) == 0, COMMON, OTHER)
    gram, with_y = slopes.T @ grams[:, :-1, :-1] @ slopes, grams[:, :-1, -1] @ slopes
    transform = np.vstack([-centre[:-1] @ slopes, slopes])
    if data.intercept:
        border = size[:, None] * np.column_stack([np.ones(len(size)), offsets[:, :-1] @ slopes])
        gram = np.pad(gram, ((0, 0), (1, 0), (1, 0)))
        gram[:, 0, :] = gram[:, :, 0] = border
        with_y = np.column_stack([size * offsets[:, -1], with_y])
        transform = np.column_stack([np.eye(len(transform), 1), transform])
        prior, kinds = np.pad(prior, ((1, 0), (1, 0))), np.append(INTERCEPT, kinds)
    energy = grams[:, -1, -1]
    return Whitened(data.cells, data.shape, size, gram, with_y, energy, transform, prior, kinds)
