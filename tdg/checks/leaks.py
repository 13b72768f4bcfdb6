"""Features that together reproduce the response, as grain and straw do a total yield."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.design.design import Design
from tdg.system import limits

_MOST_COLUMNS = 100  # of wide data, those most correlated with the response are looked at
_UNEXPLAINED = 1e-3  # share of the variance within cells; leaves room for rounded parts
_COLLINEAR = 1e-10  # share of a column's variance below which it adds nothing to the others
_SPARE_ROWS = 10  # beyond two for each column, so that no exact fit comes about by chance


@dataclass(frozen=True)
class Scatter:
    """Cross-products of [X[:, columns], y], `within` the cells and in `total`."""

    columns: Indices
    within: Floats
    total: Floats

    @property
    def correlation(self) -> Floats:
        """Among the features, over all rows."""
        size = np.sqrt(np.diagonal(self.total)[:-1])
        size = np.where(size > 0, size, np.inf)
        correlation = np.asarray(self.total[:-1, :-1] / size / size[:, None])
        np.fill_diagonal(correlation, 1.0)
        return correlation


def scatter(design: Design) -> Scatter:
    """Of all features, or of those that follow the response most closely."""
    strength = _strength(design.with_y.sum(axis=0)[:-1], design.squares.sum(axis=0)[:-1])
    most = min(_MOST_COLUMNS, limits.gram_columns(len(design.weight)))
    columns = np.sort(np.argsort(-strength, kind="stable")[:most])
    within = design.summed_gram(columns, np.ones(len(design.weight), bool), with_y=True)
    means = design.mean[:, np.append(columns, -1)]
    means = means - means[0]
    means -= design.weight @ means / design.weight.sum()
    return Scatter(columns, within, within + (means.T * design.weight) @ means)


def reproducing(found: Scatter, degrees_of_freedom: int) -> Indices:
    """A few features whose one linear combination is the response within all cells; or none."""
    size = np.sqrt(np.diagonal(found.within))
    if not size[-1]:
        return found.columns[:0]
    size = np.where(size > 0, size, np.inf)
    correlation = found.within / size / size[:, None]
    most = (degrees_of_freedom - _SPARE_ROWS) // 2
    strongest = np.argsort(-np.abs(correlation[-1, :-1]), kind="stable")[: max(most, 0)]
    chosen = _forward(correlation, strongest.tolist())
    for column in chosen[::-1]:
        if column in chosen:
            chosen = _forward(correlation, [c for c in chosen if c != column]) or chosen
    return found.columns[sorted(chosen)]


def _forward(correlation: Floats, candidates: list[int]) -> list[int]:
    """Forward selection, until next to nothing of y is left. Empty if that never happens."""
    left = correlation[np.ix_([*candidates, -1], [*candidates, -1])]
    chosen = []
    while left[-1, -1] > _UNEXPLAINED:
        variance = np.diagonal(left)[:-1]
        gain = _strength(left[-1, :-1], np.where(variance > _COLLINEAR, variance, 0))
        if not gain.any():
            return []
        best = int(gain.argmax())
        chosen.append(candidates[best])
        left = left - np.outer(left[best], left[best]) / left[best, best]
    return chosen


def _strength(with_y: Floats, squares: Floats) -> Floats:
    """The root of the sum of squares of y that each column explains alone."""
    return np.asarray(np.abs(with_y) / np.sqrt(np.where(squares > 0, squares, np.inf)))
