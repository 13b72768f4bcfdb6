"""Coordinates in which one prior variance suits every slope, for the additive and refined fits."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra import ridge
from tdg.algebra.arrays import NULL, Floats, Indices, outer
from tdg.completion.cells import CellData
from tdg.model.parts import Part, part_indicators

_MOST_PENALTY = 1e3  # times the rows; without signal the penalty is infinite, and whitening fails


@dataclass(frozen=True)
class Whitened:
    """Cell statistics for θ (k), where [intercept, slopes] = `transform` ((1 + s) × k) @ θ.

    In these coordinates the pooled ridge's posterior precision is the number of rows times the
    identity; `ridge` (k × k) is its prior's part. `parts` gives each coordinate's `Part`.
    """

    cells: Indices
    shape: tuple[int, ...]
    size: Floats
    gram: Floats
    with_y: Floats
    y_squares: Floats
    transform: Floats
    ridge: Floats
    parts: Indices

    @property
    def by_part(self) -> Floats:
        """The k × 3 indicator matrix of `parts`."""
        return part_indicators(self.parts)

    @property
    def mean_by_part(self) -> Floats:
        """The k × 3 matrix that averages the coordinates of each part."""
        return np.asarray(self.by_part / np.maximum(self.by_part.sum(axis=0), 1))

    @property
    def mean_leverage(self) -> Floats:
        """The mean over rows of Σ_{i in part} z_i², for a row's whitened coordinates z."""
        return np.asarray(np.diagonal(self.gram.sum(axis=0)) @ self.by_part / self.size.sum())


def whiten(data: CellData) -> Whitened:
    size, rows = data.size, data.size.sum()
    centre = size @ data.mean / rows
    offsets = data.mean - np.append(centre[:-1], 0.0)
    grams = data.gram + size[:, None, None] * outer(offsets, offsets)
    within, total = data.gram.sum(axis=0), grams.sum(axis=0)[:-1, :-1]
    scale = np.sqrt(np.diagonal(total) / rows)
    scale = np.where(scale > 1e-7 * np.abs(centre[:-1]), scale, np.inf)  # else a constant
    gram, with_y = within[:-1, :-1] / np.outer(scale, scale), within[:-1, -1] / scale
    equations = ridge.NormalEquations(
        with_y, within[-1, -1], np.trace(gram), rows - len(size) * data.intercept
    )
    pooled = ridge.exact(gram, equations)
    penalty = min(pooled.penalty, _MOST_PENALTY * rows)

    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    keep = values > NULL * values.max(initial=0.0)
    values, vectors = values[keep] + penalty, vectors[:, keep]
    common = np.sqrt(values) * (pooled.coef @ vectors)
    rotation = np.linalg.qr(common[:, None], "complete")[0] if len(common) else np.empty((0, 0))
    slopes = (vectors * np.sqrt(rows / values)) @ rotation
    prior, slopes = penalty * slopes.T @ slopes, slopes / scale[:, None]
    parts = np.where(np.arange(len(values)) == 0, Part.COMMON, Part.OTHER)
    gram, with_y = slopes.T @ grams[:, :-1, :-1] @ slopes, grams[:, :-1, -1] @ slopes
    transform = np.vstack([-centre[:-1] @ slopes, slopes])
    if data.intercept:
        border = size[:, None] * np.column_stack([np.ones(len(size)), offsets[:, :-1] @ slopes])
        gram = np.pad(gram, ((0, 0), (1, 0), (1, 0)))
        gram[:, 0, :] = gram[:, :, 0] = border
        with_y = np.column_stack([size * offsets[:, -1], with_y])
        transform = np.column_stack([np.eye(len(transform), 1), transform])
        prior, parts = np.pad(prior, ((1, 0), (1, 0))), np.append(Part.INTERCEPT, parts)
    y_squares = grams[:, -1, -1]
    return Whitened(data.cells, data.shape, size, gram, with_y, y_squares, transform, prior, parts)
