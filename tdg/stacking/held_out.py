"""The candidates' residuals where they were not fitted, and the errors that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from tdg.algebra.arrays import Array, outer
from tdg.algebra.averages import standard_error
from tdg.model.fitted import Score


@dataclass(frozen=True)
class HeldOut:
    """How m candidates did on `size` held-out rows in each of H observed `cells` (indices).

    `bias` (H × m) holds their mean residuals and `within` (H × m × m) the covariance of their
    residuals. `predicted` (H × m × 3) is the squared error that each had expected, by `Part`.
    """

    cells: Array
    fold: Array
    size: Array
    bias: Array
    within: Array
    predicted: Array

    @classmethod
    def joined(cls, folds: Sequence["HeldOut"]) -> "HeldOut":
        return cls(*(np.concatenate([getattr(f, key.name) for f in folds]) for key in fields(cls)))

    @property
    def products(self) -> Array:
        """The residuals' mean products P_g: a stack w has the mean squared error w'P_g w."""
        products: Array = self.within + outer(self.bias, self.bias)
        return products


def scores(
    losses: dict[str, Array], baseline: str, weights: Array, shares: dict[str, float], unit: float
) -> tuple[Score, ...]:
    """Each method's mean of its `losses` over the cells and its standard errors, times `unit`."""
    found = []
    for name, loss in losses.items():
        errors = [standard_error(values, weights) for values in (loss, loss - losses[baseline])]
        mse = unit * float(np.average(loss, weights=weights))
        found.append(Score(name, shares.get(name), mse, *(e and unit * e for e in errors)))
    return tuple(found)
