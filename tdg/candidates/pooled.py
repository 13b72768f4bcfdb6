"""`pooled`: one ridge for all cells, with a main effect for each level."""

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.candidates.base import Candidate, Variances
from tdg.errors import Note
from tdg.model.coefficients import Coefficients, Shared, Terms
from tdg.model.parts import Part
from tdg.model.uncertainty import Correlation


class Pooled(Candidate):
    name = "pooled"
    has_cell_effects = False

    def coefficients(self) -> Coefficients:
        coefficients = self.training.constant(0.0, Shared.POOLED)
        Terms.of(coefficients.effects).intercept[:] = self.training.pooled.effects
        return coefficients

    def variances(self, cells: Indices) -> Variances:
        """All rows estimate the slopes, but only its levels' rows a cell's intercept."""
        variance = self.training.pooled_variance(cells)
        if Part.INTERCEPT in self.training.data.parts:
            of_levels = self.training.random_slopes.variance(cells)
            variance[:, Part.INTERCEPT] = of_levels[:, Part.INTERCEPT]
        return Variances(variance)

    def error_draws(self, cells: Indices, draws: int, rng: np.random.Generator) -> Correlation:
        slopes = np.tile(rng.standard_normal(draws), (len(cells), 1))
        return Correlation(super().error_draws(cells, draws, rng).intercept, slopes, slopes)

    def shared_variance(self) -> float:
        return self.training.pooled.ridge.variance

    def notes(self) -> list[Note]:
        return []
