"""A batch of rows as a model's coefficient vectors multiply it, without widening all features."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tdg.algebra import matrices
from tdg.algebra.arrays import Floats, Indices, Mask, Matrix, as_dense
from tdg.model.coefficients import Terms, joined
from tdg.model.fitted import Model

_BLOCK_VALUES = 1 << 17  # widened to float64 at a time, so that they stay in a core's cache
_LEAST_COLUMNS = 64  # of such a block, as rows in memory order are read a few cache lines at a time
_FEW_SLOPES = 256  # with more in a cell's vector, a copy for each row costs more than a loop


@dataclass(frozen=True)
class Regressors:
    """The rows × d values that a `model`'s vectors multiply, formed only as far as is needed.

    `x` holds all p features, with NaN where they are missing if it `has_gaps`. Its entries less
    `centre` are the centred features.
    """

    model: Model
    x: Matrix
    centre: Floats
    has_gaps: bool = False

    def __getitem__(self, rows: Mask | slice) -> Floats:
        """Some rows' regressors in full."""
        coefficients, x = self.model.coefficients, self.x[rows]
        shared = (coefficients.shared / self.model.scaling.scale[:-1]).T
        if sparse.issparse(x):
            scores = x @ shared - self.centre @ shared
        else:
            scores = np.zeros((len(x), shared.shape[1]))
            step = max(_BLOCK_VALUES // max(len(x), 1), _LEAST_COLUMNS)
            for some in (slice(start, start + step) for start in range(0, len(shared), step)):
                scores += self._centred(x, some) @ shared[some]
        return joined(self.standardised(coefficients.columns, rows), 1.0, scores)

    def standardised(self, columns: Indices, rows: Mask | slice = slice(None)) -> Floats:
        """Some of the features."""
        return np.asarray(self._centred(self.x[rows], columns) / self.model.scaling.scale[columns])

    def times(self, vectors: Floats, index: Indices) -> Floats:
        """Each row's regressors times its own of the `vectors`: that at its `index`."""
        coefficients, scale = self.model.coefficients, self.model.scaling.scale[:-1]
        if len(coefficients.columns) <= _FEW_SLOPES:
            return np.asarray(np.vecdot(self[:], vectors[index]))
        slopes = coefficients.slopes(vectors, np.arange(len(scale))) / scale
        fill = self.model.fill if self.has_gaps else None
        levels = Terms.of(vectors).intercept - slopes @ self.centre
        return np.asarray(levels[index] + row_products(self.x, fill, slopes, index))

    def _centred(self, x: Matrix, columns: Indices | slice) -> Floats:
        values = as_dense(x[:, columns])
        if self.has_gaps:
            values = np.where(np.isnan(values), self.model.fill[columns], values)
        return np.asarray(values - self.centre[columns])


def row_products(x: Matrix, fill: Floats | None, vectors: Floats, index: Indices) -> Floats:
    """x_i' vectors[index_i] for each row i. `fill` stands for the missing values, if any."""
    if fill is None and not sparse.issparse(x) and x.shape[1] <= _FEW_SLOPES:
        return np.asarray(np.vecdot(x, vectors[index]))
    products, order = np.empty(len(index)), np.argsort(index, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(index[order])) + 1):
        is_run = rows[-1] - rows[0] + 1 == len(rows)
        block = x[rows[0] : rows[-1] + 1] if is_run else x[rows]
        products[rows] = matrices.times(block, fill, vectors[index[rows[0]], :, None])[:, 0]
    return products
