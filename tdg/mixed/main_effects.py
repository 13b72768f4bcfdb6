"""One number for each cell, as a sum of effects of its levels."""

from collections.abc import Sequence

import numpy as np

from tdg.algebra.arrays import Floats, Indices, dense_if_small
from tdg.algebra.averages import cell_weights
from tdg.algebra.pattern import indicators
from tdg.mixed.posterior import Posterior

_ROUNDING = 1e-11  # what the levels leave of a standardised mean that they explain exactly
_NEARLY_NONE = 1e-3  # cells' worth of shrinkage, which gives a level without rows the mean


class MainEffects:
    """Effects of the levels, fitted to values of `cells` that have the precisions `weight`.

    The levels' effects have the prior precision `penalty`, about an overall mean that has none.
    """

    def __init__(
        self, cells: Indices, shape: Sequence[int], weight: Floats, penalty: float = 0.0
    ) -> None:
        self.shape, self.weight, self.penalty = shape, weight, penalty
        column = np.repeat(np.arange(len(shape)), shape)
        self.about_mean = (
            np.eye(len(column)) - (column == column[:, None]) / np.array(shape)[column]
        )
        design = dense_if_small(indicators(cells, shape))
        self.posterior = Posterior(design, weight, penalty * self.about_mean)

    def fit(self, values: Floats) -> Floats:
        """The levels' effects (L), with the overall mean in those of the first group column."""
        centre = np.average(values, axis=0, weights=self.weight)
        effects = self.posterior.mean(values - centre)
        effects[: self.shape[0]] += centre
        return effects

    def at(self, cells: Indices, values: Floats) -> Floats:
        """What the effects that are fitted to `values` give in any `cells`."""
        return np.asarray(indicators(cells, self.shape) @ self.fit(values))

    def residuals(self, values: Floats) -> Floats:
        """Rows whose cross-products are those of the columns of `values` (G × k), less the levels.

        They are √weight times the cells' residuals, followed by the penalty's own rows.
        """
        effects = self.posterior.mean(values)
        rest: Floats = np.sqrt(self.weight)[:, None] * (values - self.posterior.design @ effects)
        rest[np.abs(rest) < _ROUNDING] = 0.0
        of_prior = [np.sqrt(self.penalty) * self.about_mean @ effects] if self.penalty else []
        return np.vstack([rest, *of_prior])


def cell_offsets(cells: Indices, shape: Sequence[int], size: Floats) -> MainEffects:
    """For what slopes add at the mean features of `cells`, to carry it to cells without rows."""
    return MainEffects(cells, shape, cell_weights(size), _NEARLY_NONE)
