"""`dense`: the dense model's slopes, with crossed random intercepts.

It is the best of the candidates where every feature has a small effect, as markers do. The stage
`dense` has fitted the slopes, and the stack adds them to this candidate's intercepts.
"""

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.candidates.base import Candidate, Training, Variances
from tdg.candidates.intercepts import Intercepts
from tdg.errors import Note
from tdg.model.coefficients import Coefficients
from tdg.model.parts import Part, variance_parts
from tdg.model.uncertainty import Correlation


class Dense(Candidate):
    name = "dense"
    is_dense = True

    @classmethod
    def applies(cls, training: Training) -> bool:
        return training.dense is not None

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        assert training.dense is not None
        self.fit, data = training.dense, training.less_dense()
        no_slopes = np.zeros((len(data.size), len(training.support)))
        self.intercepts = Intercepts(training, data, no_slopes, self.fit.noise)

    def coefficients(self) -> Coefficients:
        return self.intercepts.coefficients()

    def variances(self, cells: Indices) -> Variances:
        """The slopes' joint error is part of the noise. Here is that of a single slope."""
        slopes = self.training.pooled_variance(cells)[:, Part.OTHER] + self.fit.slope_variance
        own = variance_parts(intercept=self.intercepts.own_variance, slopes=0.0)
        level = self.intercepts.variance(cells)
        return Variances(variance_parts(intercept=level, slopes=slopes), own, own)

    def error_draws(self, cells: Indices, draws: int, rng: np.random.Generator) -> Correlation:
        return self.intercepts.beside(super().error_draws(cells, draws, rng), cells, rng)

    def shared_variance(self) -> float:
        return self.fit.slope_variance

    def notes(self) -> list[Note]:
        return []
