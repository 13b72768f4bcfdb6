"""What a candidate is given, and what it must answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.tensor import Tucker
from tdg.completion.algorithms import CellEstimates
from tdg.completion.cells import CellData
from tdg.covariances.base import Covariance
from tdg.dense.fit import DenseFit
from tdg.errors import Note
from tdg.mixed.pooled_ridge import PooledRidge
from tdg.mixed.random_slopes import RandomSlopes
from tdg.mixed.whitening import Whitened
from tdg.model.coefficients import Coefficients, Shared, Terms, joined
from tdg.model.parts import Part
from tdg.model.uncertainty import Correlation
from tdg.screening.spike_slab import SparseFit

UNSELECTED = "The features that screening left out carry signal together"


@dataclass(frozen=True)
class Training:
    """The cells that one fit may see, and the first fits that candidates build on.

    In `data`, y is measured from `centre`, and the ridge on the features outside `support` is
    taken off. `completion()` is the paper's estimate, and `raw()` the cells' plain statistics.
    `sparse` is there if the features were rescreened. `dense` is there if that model was fitted,
    and `less_dense()` is then what its slopes leave of y. `is_final` is false within a fold.
    """

    groups: list[str]
    covariances: list[Covariance]
    support: Indices
    centre: float
    data: Whitened
    pooled: PooledRidge
    random_slopes: RandomSlopes
    completion: Callable[[], tuple[CellEstimates, Tucker]]
    raw: Callable[[], CellData]
    less_dense: Callable[[], CellData]
    sparse: SparseFit | None
    dense: DenseFit | None
    ranks: tuple[int, ...] | None
    is_final: bool

    def vectors(self, whitened: Floats) -> Floats:
        """Coefficient vectors (n × d) from whitened coordinates (n × k)."""
        values = whitened @ self.data.transform.T
        return joined(values[:, 1:], intercept=values[:, 0])

    def constant(self, intercept: float, *directions: Shared) -> Coefficients:
        """The same `intercept` and shared `directions` in every cell, to which a fit adds."""
        shape, cells = self.data.shape, self.data.cells
        effects, own = (joined(np.zeros((n, len(self.support)))) for n in (sum(shape), len(cells)))
        every_cell = Terms.of(effects[: shape[0]])  # each has one level of the first column
        every_cell.intercept[:], every_cell.shared[:, list(directions)] = intercept, 1.0
        return Coefficients(shape, self.support, self.pooled.directions, effects, (), cells, own)

    def pooled_variance(self, cells: Indices) -> Floats:
        """σ² / N, the variance of a whitened coordinate that all rows estimate: cells × 3."""
        noise = np.average(self.random_slopes.noise, weights=self.data.size)
        return np.full((len(cells), len(Part)), noise / self.data.size.sum())


@dataclass(frozen=True)
class Variances:
    """Those of one whitened coordinate of each `Part`.

    `completion` (cells × 3) is the error in what a cell's levels imply. `misfit` is how far a cell
    lies from that, as its rows would show it, and `own` the prior variance of its own effect.
    """

    completion: Floats
    misfit: Floats | float = 0.0
    own: Floats | float = 0.0


class Candidate(ABC):
    """A method, fitted on construction."""

    name: ClassVar[str]
    stackable: ClassVar[bool] = True  # whether "auto" may give it weight
    has_cell_effects: ClassVar[bool] = True  # whether a cell's own rows move it off its completion
    is_dense: ClassVar[bool] = False  # whether the dense model's slopes add to its coefficients

    def __init__(self, training: Training) -> None:
        self.training = training

    @classmethod
    def applies(cls, training: Training) -> bool:
        """Whether the method can be fitted. The answer must be the same in every fold."""
        return True

    @property
    def ranks(self) -> tuple[int, ...] | None:
        """The Tucker ranks of a method that has some."""
        return None

    @abstractmethod
    def coefficients(self) -> Coefficients:
        """Every cell's coefficients."""

    @abstractmethod
    def variances(self, cells: Indices) -> Variances:
        """How far those of `cells` may be from the truth."""

    def error_draws(self, cells: Indices, draws: int, rng: np.random.Generator) -> Correlation:
        """Draws (cells × `draws`) of the error of completion. Only their correlation counts."""
        fit = self.training.random_slopes
        return Correlation(*(fit.error_draws(cells, part, draws, rng) for part in Part))

    def shared_variance(self) -> float:
        """The mean variance of a slope outside the support."""
        ridge = self.training.pooled.unselected
        return ridge.variance if ridge else 0.0

    def notes(self) -> list[Note]:
        """What people should know if the model uses this method."""
        text = f"{UNSELECTED}, and have one ridge slope each that all cells share."
        return [Note(text)] if self.training.pooled.unselected else []

    def weak_levels(self, mode: int) -> list[tuple[Indices, str]]:
        """Levels of a group column that this method can hardly complete, with the reason."""
        return []
