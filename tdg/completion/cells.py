"""Per-cell sufficient statistics, and least squares in each cell (equation 12)."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask, inverse_positive, inverse_root, matvec

_COLLINEAR = 1e-8  # a cell's least eigenvalue over its largest: half the digits would be lost
_LEAST_SPARE = 0.1  # residual df per feature; with fewer, the variance of OLS is over tenfold


@dataclass(frozen=True)
class CellData:
    """Standardised statistics of [X_S, y] for G cells, as from `size` equally weighted rows.

    `gram` (G × (s + 1) × (s + 1)) is centred at `mean` (G × (s + 1)), which is zero without an
    `intercept`. `cells` (G × q) are level indices within `shape`.
    """

    cells: Indices
    shape: tuple[int, ...]
    size: Floats
    gram: Floats
    mean: Floats
    intercept: bool


@dataclass(frozen=True)
class CellFits:
    """Each cell's own estimate `coef` (G × d): the intercept first, if there is one.

    `variance` (G × d) holds their sampling variances and `covariance` (d × d) the mean of the
    cells' covariance matrices. `unit_variance` is what the paper's 1/n̄ stands for on the data's
    scale. `fallback` marks the cells where OLS was not possible.
    """

    coef: Floats
    variance: Floats
    covariance: Floats
    unit_variance: float
    mean_size: float
    fallback: Mask


def cell_ols(data: CellData) -> CellFits:
    """OLS in each cell; ridge towards the pooled slopes where a cell is too small or collinear.

    The ridge is worth one row in a cell with twice as many rows as features, which settles only
    the directions that the cell lacks, and as many rows as there are features in a smaller one.
    """
    size, total = data.size, data.gram.sum(axis=0)
    root = inverse_root(total[:-1, :-1] / size.sum())
    rank = root.shape[1]
    pooled = root.T @ total[:-1, -1] / size.sum()
    grams, with_y = root.T @ data.gram[:, :-1, :-1] @ root, data.gram[:, :-1, -1] @ root
    is_small = size - rank - data.intercept < max(1, _LEAST_SPARE * rank)
    inverses, is_ols = _inverses(grams, ~is_small)
    fallback = (rank > 0) & ~is_ols
    ridge = fallback * np.where(size >= 2 * rank, 1.0, rank)
    inverses[fallback] = inverse_positive(
        grams[fallback] + ridge[fallback, None, None] * np.eye(rank)
    )
    fitted = matvec(inverses, with_y + ridge[:, None] * pooled)
    explained = np.vecdot(fitted, 2 * with_y - matvec(grams, fitted))
    residual = np.maximum(data.gram[:, -1, -1] - explained, 0)
    df = np.maximum(size - data.intercept - rank + ridge * np.einsum("gii->g", inverses), 0)
    noise = np.where(df >= 1, residual / np.maximum(df, 1), residual.sum() / max(df.sum(), 1))

    inverses[fallback] = inverses[fallback] @ grams[fallback] @ inverses[fallback]
    coef, covariances = fitted @ root.T, root @ (noise[:, None, None] * inverses) @ root.T
    variance, covariance = np.einsum("gii->gi", covariances), covariances.mean(axis=0)
    if data.intercept:
        centres = data.mean[:, :-1]
        coef = np.column_stack([data.mean[:, -1] - np.vecdot(centres, coef), coef])
        with_slopes = -matvec(covariances, centres)
        variance = np.column_stack([noise / size - np.vecdot(centres, with_slopes), variance])
        covariance = np.pad(covariance, ((1, 0), (1, 0)))
        covariance[0] = covariance[:, 0] = np.append(
            variance[:, 0].mean(), with_slopes.mean(axis=0)
        )
    variance = np.maximum(variance, 0)
    # E(X'X)⁻¹ is Σ⁻¹ / (n − d − 1); the paper's threshold speaks of Σ⁻¹ / n.
    deflated = variance.sum(axis=1) * np.where(df >= 1, np.minimum(df / size, 1), 1)
    unit = deflated.mean() / max(coef.shape[1], 1)
    return CellFits(coef, variance, covariance, float(unit), float(size.mean()), fallback)


def _inverses(grams: Floats, among: Mask) -> tuple[Floats, Mask]:
    """The inverse of each Gram matrix `among` these that is not collinear, and which those are."""
    shift = _COLLINEAR * np.maximum(np.einsum("gii->g", grams[among]), 1.0)
    try:  # if they stay definite without that much, no eigenvalues are needed
        np.linalg.cholesky(grams[among] - shift[:, None, None] * np.eye(grams.shape[1]))
    except np.linalg.LinAlgError:
        values, among = np.linalg.eigvalsh(grams[among]), among.copy()
        among[among] = values[:, 0] >= _COLLINEAR * np.maximum(values[:, -1], 1.0)
    inverses = np.zeros(grams.shape)
    inverses[among] = inverse_positive(grams[among])
    return inverses, among
