"""Crossed random intercepts, for candidates that bring their slopes with them."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, matvec
from tdg.candidates.base import Training
from tdg.completion.cells import CellData
from tdg.mixed.random_slopes import fit_random_slopes
from tdg.mixed.whitening import whiten
from tdg.model.coefficients import Coefficients, joined
from tdg.model.parts import Part
from tdg.model.uncertainty import Correlation


class Intercepts:
    """Fitted to what the cells' `slopes` (G × s) leave of `data`. Zero if the model has none."""

    def __init__(
        self, training: Training, data: CellData, slopes: Floats, noise: Floats | None = None
    ) -> None:
        residual = np.column_stack([-slopes, np.ones(len(slopes))])
        squares = np.maximum(np.vecdot(residual, matvec(data.gram, residual)), 0)
        mean = np.vecdot(residual, data.mean)[:, None]
        left = replace(data, gram=squares[:, None, None], mean=mean)
        self.training, self.fit = training, None
        if data.intercept:
            self.fit = fit_random_slopes(whiten(left), training.covariances, noise)

    def coefficients(self) -> Coefficients:
        """The intercepts, with slopes of zero."""
        constant, fit = self.training.constant(self.training.centre), self.fit
        if not fit:
            return constant
        effects, own = (
            joined(np.zeros((len(values), len(self.training.support))), values.ravel())
            for values in (fit.effects, fit.own)
        )
        return replace(constant.with_effects(fit.covariances, effects), own=own)

    def variance(self, cells: Indices) -> Floats:
        """The error variance of the intercept that the levels of any `cells` imply."""
        return self.fit.variance(cells)[:, Part.INTERCEPT] if self.fit else np.zeros(len(cells))

    @property
    def own_variance(self) -> float:
        """The variance of a cell's intercept about that."""
        return float(self.fit.own_variance[Part.INTERCEPT]) if self.fit else 0.0

    def beside(self, draws: Correlation, cells: Indices, rng: np.random.Generator) -> Correlation:
        """`draws` of the slopes' errors, with as many of these intercepts' errors."""
        if not self.fit:
            return draws
        number = draws.intercept.shape[1]
        return replace(draws, intercept=self.fit.error_draws(cells, Part.INTERCEPT, number, rng))
