"""`additive`: crossed random slopes, β_g = μ + Σ_t a_{t, g_t} + e_g."""

from dataclasses import replace

from tdg.algebra.arrays import Indices
from tdg.candidates.base import Candidate, Variances
from tdg.model.coefficients import Coefficients, Shared


class Additive(Candidate):
    name = "additive"

    def coefficients(self) -> Coefficients:
        training, fit = self.training, self.training.random_slopes
        constant = training.constant(training.centre, Shared.UNSELECTED)
        shared = constant.with_effects(fit.covariances, training.vectors(fit.effects))
        return replace(shared, own=training.vectors(fit.own))

    def variances(self, cells: Indices) -> Variances:
        fit = self.training.random_slopes
        return Variances(fit.variance(cells), misfit=fit.own_variance, own=fit.own_variance)
