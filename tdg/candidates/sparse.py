"""`sparse`: the posterior mean of rescreening's slopes, with crossed random intercepts.

Its prior on how slopes covary makes it the best of the candidates where a cell has fewer rows than
there are real features.
"""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Array, matvec, normal_draws
from tdg.candidates.base import Candidate, Training, Variances
from tdg.errors import Note
from tdg.mixed.random_slopes import fit_random_slopes
from tdg.mixed.whitening import whiten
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
        residual = np.column_stack([-slopes, np.ones(len(slopes))])
        squares = np.maximum((residual * matvec(data.gram, residual)).sum(axis=1), 0)
        mean = (residual * data.mean).sum(axis=1, keepdims=True)
        left = replace(data, gram=squares[:, None, None], mean=mean)
        self.intercepts = (
            fit_random_slopes(whiten(left), training.covariances) if data.intercept else None
        )

    def coefficients(self) -> Coefficients:
        constant, slab = self.training.constant(self.training.centre), self.fit.slab
        common, others = self.weights[:, 0], self.weights[:, 1:]
        effects, own = constant.effects, joined(self.own)
        Terms.of(effects[: constant.shape[0]]).slopes[:] = common
        if fit := self.intercepts:
            no_slopes = np.zeros((len(fit.effects), len(common)))
            constant = constant.with_effects(
                fit.covariances, joined(no_slopes, fit.effects.ravel())
            )
            Terms.of(own).intercept[:] = self.intercepts.own.ravel()
        tuckers = (replace(slab.kronecker, basis=joined(others.T).T),) if slab.factors else ()
        return replace(constant, tuckers=constant.tuckers + tuckers, own=own)

    def variances(self, cells: Array) -> Variances:
        """The slopes' summed variance, z' spread z + σ² df / N, divided among the coordinates."""
        training, z = self.training, self.fit.slab.loadings(cells)
        leverage = training.data.mean_leverage[SLOPE_PARTS].sum() or np.inf
        of_factors = self.fit.slab.df * training.pooled_variance(cells)[:, Part.OTHER]
        completion = ((z @ self.fit.spread * z).sum(axis=1) + of_factors) / leverage
        own = self.fit.slab.own * len(self.fit.columns) / leverage
        level, own_level = np.zeros(len(cells)), 0.0
        if self.intercepts:
            level = self.intercepts.variance(cells)[:, Part.INTERCEPT]
            own_level = self.intercepts.own_variance[Part.INTERCEPT]
        misfit = variance_parts(intercept=own_level, slopes=own)
        return Variances(variance_parts(intercept=level, slopes=completion), misfit, misfit)

    def error_draws(self, cells: Array, draws: int, rng: np.random.Generator) -> Correlation:
        """The factors' errors go with the levels, as those of crossed random slopes do."""
        training, by_levels = self.training, super().error_draws(cells, draws, rng)
        size = self.fit.slab.df * training.pooled_variance(cells)[:, Part.OTHER].mean()
        slopes = by_levels.other * np.sqrt(size / np.square(by_levels.other).mean())
        slopes += self.fit.slab.loadings(cells) @ normal_draws(self.fit.spread, draws, rng)
        intercept = by_levels.intercept
        if self.intercepts:
            intercept = self.intercepts.error_draws(cells, Part.INTERCEPT, draws, rng)
        return Correlation(intercept, slopes, slopes)

    def shared_variance(self) -> float:
        return 0.0

    def notes(self) -> list[Note]:
        return []
