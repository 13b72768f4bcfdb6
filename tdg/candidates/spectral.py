"""`spectral`: the paper's Algorithm 1, as it is."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.candidates.base import UNSELECTED, Candidate, Training, Variances
from tdg.errors import Note
from tdg.model.coefficients import Coefficients, joined
from tdg.model.parts import Part


class Spectral(Candidate):
    name = "spectral"
    stackable = has_cell_effects = False

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        self.estimates, self.tucker = training.completion()

    def coefficients(self) -> Coefficients:
        basis, has_intercept = self.tucker.basis.T, Part.INTERCEPT in self.training.data.parts
        basis = joined(basis[:, 1:], intercept=basis[:, 0]) if has_intercept else joined(basis)
        constant = self.training.constant(self.training.centre + self.estimates.origin)
        return replace(constant, tuckers=(replace(self.tucker, basis=basis.T),))

    def variances(self, cells: Indices) -> Variances:
        """A lower bound, as the paper gives none. Held-out cells supply the rest."""
        return Variances(self.training.pooled_variance(cells))

    def notes(self) -> list[Note]:
        text = f"{UNSELECTED}, which 'spectral' ignores. method='auto' uses it."
        return [Note(text, warning=True)] if self.training.pooled.unselected else []

    def weak_levels(self, mode: int) -> list[tuple[Indices, str]]:
        armless = np.flatnonzero(~self.estimates.layout.arms[mode].used.any(axis=0))
        reason = f"Its level of {self.training.groups[mode]} is on no arm that crosses the body."
        return [(armless, reason)]
