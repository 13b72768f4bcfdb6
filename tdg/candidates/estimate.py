"""The candidates' answers for every cell, as plain values that the cache can hold."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.tensor import every_cell
from tdg.candidates.base import Candidate, Variances
from tdg.errors import Note
from tdg.mixed.whitening import Whitened
from tdg.model.coefficients import Coefficients
from tdg.model.outlook import FeatureEffect
from tdg.model.uncertainty import Correlation
from tdg.validation.correlation import compacted, draws_for


@dataclass(frozen=True)
class Estimate:
    """What one `Candidate` answers, under the same names."""

    coefficients: Coefficients
    ranks: tuple[int, ...] | None
    variances: Variances
    correlation: Correlation
    has_cell_effects: bool
    is_dense: bool
    shared_variance: float
    notes: list[Note]
    weak_levels: list[list[tuple[Indices, str]]]

    @classmethod
    def of(cls, candidate: Candidate) -> "Estimate":
        shape = candidate.training.data.shape
        cells, rng = every_cell(shape), np.random.default_rng(list(candidate.name.encode()))
        return cls(
            candidate.coefficients(),
            candidate.ranks,
            candidate.variances(cells),
            candidate.error_draws(cells, draws_for(len(cells)), rng).mapped(compacted),
            candidate.has_cell_effects,
            candidate.is_dense,
            candidate.shared_variance(),
            candidate.notes(),
            [candidate.weak_levels(mode) for mode in range(len(shape))],
        )


@dataclass(frozen=True)
class FullFit:
    """The `candidates` fitted on all rows, by name, and each observed cell's `noise`.

    The others must beat the `baseline` to get weight.
    """

    candidates: dict[str, Estimate]
    data: Whitened
    noise: Floats
    baseline: str
    cell_features: tuple[FeatureEffect, ...]

    def alone(self, name: str) -> Floats:
        """The weights that put everything on one candidate."""
        return np.array([float(name == other) for other in self.candidates])

    def dense_share(self, weights: Floats) -> float:
        """The multiple of the dense model's slopes that these weights give."""
        return float(weights @ [candidate.is_dense for candidate in self.candidates.values()])
