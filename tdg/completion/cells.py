"""Per-cell sufficient statistics, and least squares in each cell (equation 12)."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array, inverse_root, matvec

_COLLINEAR = 1e-8  # a cell's least eigenvalue over its largest: half the digits would be lost
_LEAST_SPARE = 0.1  # residual df per feature; with fewer, the variance of OLS is over tenfold


@dataclass(frozen=True)
class CellData:
    """Standardised statistics of [X_S, y] for G cells, as from `size` equally weighted rows.

    `gram` (G × (s + 1) × (s + 1)) is centred at `mean` (G × (s + 1)), which is zero without an
    `intercept`. `cells` (G × q) are level indices within `shape`.
    """

    cells: Array
    shape: tuple[int, ...]
    size: Array
    gram: Array
    mean: Array
    intercept: bool


@dataclass(frozen=True)
class CellFits:
    """Each cell's own estimate `coef` (G × d): the intercept first, if there is one.

    `variance` (G × d) holds their sampling variances and `covariance` (d × d) the mean of the
    cells' covariance matrices. `unit_variance` is what the paper's 1/n̄ stands for on the data's
    scale. `fallback` marks the cells where OLS was not possible.
    """

    coef: Array
    variance: Array
    covariance: Array
    unit_variance: float
    mean_size: float
    fallback: Array


def cell_ols(data: CellData) -> CellFits:
    """OLS in each cell; ridge towards the pooled slopes where a cell is too small or collinear.

    The ridge is worth one row in a cell with twice as many rows as features, which settles only
    the directions that the cell lacks, and as many rows as there are features in a smaller one.
    """
    size, total = data.size, data.gram.sum(axis=0)
    root = inverse_root(total[:-1, :-1] / size.sum())
    rank = root.shape[1]
    pooled = root.T @ total[:-1, -1] / size.sum()
    values, vectors = np.linalg.eigh(root.T @ data.gram[:, :-1, :-1] @ root)
    values = np.maximum(values, 0)
    spare = size - rank - data.intercept
    singular = values.min(axis=1, initial=np.inf) < _COLLINEAR * values.max(axis=1, initial=1.0)
    fallback = (rank > 0) & (singular | (spare < max(1, _LEAST_SPARE * rank)))
    ridge = (fallback * np.where(size >= 2 * rank, 1.0, rank))[:, None]
    along, start = matvec(vectors.mT, data.gram[:, :-1, -1] @ root), pooled @ vectors
    fitted = (along + ridge * start) / (values + ridge)
    residual = np.maximum(data.gram[:, -1, -1] - (fitted * (2 * along - values * fitted)).sum(1), 0)
    df = np.maximum(size - data.intercept - (values / (values + ridge)).sum(axis=1), 0)
    noise = np.where(df >= 1, residual / np.maximum(df, 1), residual.sum() / max(df.sum(), 1))

    directions = root @ vectors
    coef = matvec(directions, fitted)
    spread = directions * (np.sqrt(noise[:, None] * values) / (values + ridge))[:, None, :]
    if data.intercept:
        centres = data.mean[:, :-1]
        coef = np.column_stack([data.mean[:, -1] - (centres * coef).sum(axis=1), coef])
        spread = np.pad(np.hstack([-centres[:, None] @ spread, spread]), ((0, 0), (0, 0), (0, 1)))
        spread[:, 0, -1] = np.sqrt(noise / size)
    variance = np.square(spread).sum(axis=2)
    covariance = np.tensordot(spread, spread, ((0, 2), (0, 2))) / len(size)
    # E(X'X)⁻¹ is Σ⁻¹ / (n − d − 1); the paper's threshold speaks of Σ⁻¹ / n.
    deflated = variance.sum(axis=1) * np.where(df >= 1, np.minimum(df / size, 1), 1)
    unit = deflated.mean() / max(coef.shape[1], 1)
    return CellFits(coef, variance, covariance, float(unit), float(size.mean()), fallback)
