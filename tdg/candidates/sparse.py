"""`sparse`: the posterior mean of rescreening's slopes, with crossed random intercepts.

Its prior on how slopes covary makes it the best of the candidates where a cell has fewer rows than
there are real features.
"""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Indices, normal_draws
from tdg.candidates.base import Candidate, Training, Variances
from tdg.candidates.intercepts import Intercepts
from tdg.errors import Note
from tdg.model.coefficients import Coefficients, Terms, joined
from tdg.model.parts import SLOPE_PARTS, Part, variance_parts
from tdg.model.uncertainty import Correlation


class Sparse(Candidate):
    name = "sparse"

    @classmethod
    def applies(cls, training: Training) -> bool:
        return training.sparse is not None

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        assert training.sparse is not None
        self.fit, data = training.sparse, training.raw()
        place = training.support == self.fit.columns[:, None]
        self.weights, self.own = place.T @ self.fit.weights, self.fit.own @ place
        slopes = self.fit.slab.loadings(data.cells) @ self.weights.T + self.own
        self.intercepts = Intercepts(training, data, slopes)

    def coefficients(self) -> Coefficients:
        found, slab = self.intercepts.coefficients(), self.fit.slab
        common, others = self.weights[:, 0], self.weights[:, 1:]
        Terms.of(found.effects[: found.shape[0]]).slopes[:] = common
        Terms.of(found.own).slopes[:] = self.own
        tuckers = (replace(slab.kronecker, basis=joined(others.T).T),) if slab.factors else ()
        return replace(found, tuckers=found.tuckers + tuckers)

    def variances(self, cells: Indices) -> Variances:
        """The slopes' summed variance, z' spread z + σ² df / N, divided among the coordinates."""
        training, z = self.training, self.fit.slab.loadings(cells)
        leverage = training.data.mean_leverage[SLOPE_PARTS].sum() or np.inf
        of_factors = self.fit.slab.df * training.pooled_variance(cells)[:, Part.OTHER]
        completion = ((z @ self.fit.spread * z).sum(axis=1) + of_factors) / leverage
        own = self.fit.slab.own * len(self.fit.columns) / leverage
        level = self.intercepts.variance(cells)
        misfit = variance_parts(intercept=self.intercepts.own_variance, slopes=own)
        return Variances(variance_parts(intercept=level, slopes=completion), misfit, misfit)

    def error_draws(self, cells: Indices, draws: int, rng: np.random.Generator) -> Correlation:
        """The factors' errors go with the levels, as those of crossed random slopes do."""
        training, by_levels = self.training, super().error_draws(cells, draws, rng)
        size = self.fit.slab.df * training.pooled_variance(cells)[:, Part.OTHER].mean()
        slopes = by_levels.other * np.sqrt(size / np.square(by_levels.other).mean())
        slopes += self.fit.slab.loadings(cells) @ normal_draws(self.fit.spread, draws, rng)
        return self.intercepts.beside(Correlation(by_levels.intercept, slopes, slopes), cells, rng)

    def shared_variance(self) -> float:
        return 0.0

    def notes(self) -> list[Note]:
        return []
