"""Algorithms 1 and 2 of the paper. Mode 0 is the coefficients; mode t is group column t."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.algebra.tensor import Tucker, multiply, row_kronecker
from tdg.completion.cells import CellFits
from tdg.completion.layout import Layout

_FEATURES_CONSTANT, _GROUPS_CONSTANT = 0.5, 1.0  # C of the threshold λ_t, as the authors set it


@dataclass(frozen=True)
class CellEstimates:
    """What the algorithms start from: β̃ in `fits`, and β̊ (G × d) in `second`.

    The two differ only under the sample split. Their intercepts are measured from `origin`.
    """

    cells: Indices
    layout: Layout
    fits: CellFits
    second: Floats
    origin: float = 0.0


@dataclass(frozen=True)
class Basis:
    """Ṽ_t (ω_t × r_t), the eigenvalues of Θ̃_t from the largest, and the threshold λ_t."""

    vectors: Floats
    eigenvalues: Floats
    threshold: float


def mode_gram(fits: CellFits, fibres: Indices) -> Floats:
    """Θ̃_t for `fibres` (F × levels, of cell indices): B̃'B̃ less its bias, over F."""
    block = fits.coef[fibres]
    bias = np.diag(fits.variance[fibres].sum(axis=(0, 2)))
    return np.asarray((np.tensordot(block, block, ((0, 2), (0, 2))) - bias) / len(fibres))


def mode_basis(estimates: CellEstimates, mode: int, rank: int | None = None) -> Basis:
    """Algorithm 2: the leading eigenvectors of Θ̃_t, as many as reach λ_t unless `rank` is set."""
    fits = estimates.fits
    if mode == 0:
        pooled, constant = len(fits.coef), _FEATURES_CONSTANT
        gram = fits.coef.T @ fits.coef / pooled - fits.covariance
    else:
        arms = estimates.layout.arms[mode - 1]
        pooled, constant = int(arms.pooled.sum()), _GROUPS_CONSTANT
        gram = mode_gram(fits, arms.cells[arms.pooled][:, estimates.layout.body[mode - 1]])
    values, vectors = np.linalg.eigh(gram)
    norm = np.abs(values).max()
    complexity = len(gram) + np.log(max(fits.mean_size, 1.0))
    threshold = constant * np.sqrt(norm * fits.unit_variance * complexity / pooled)
    threshold = max(threshold, 1e-12 * norm, 1e-300)
    rank = rank or max(1, int((values >= threshold).sum()))
    return Basis(vectors[:, ::-1][:, :rank], values[::-1], float(threshold))


def arm_loadings(estimates: CellEstimates, mode: int, vectors: Floats) -> Floats:
    """Γ̂_t (r_t × p_t) of equation 11. A level that shares no fibre with the body gets NaN."""
    first, second = estimates.fits.coef, estimates.second
    if mode == 0:
        cross = (first @ vectors).T @ second
        return np.linalg.pinv(cross @ vectors, 1e-13) @ cross
    arms = estimates.layout.arms[mode - 1]
    joint = arms.cells[:, estimates.layout.body[mode - 1]]
    instrument = vectors.T @ first[joint]
    grams = np.tensordot(arms.used.T, instrument @ second[joint].mT @ vectors, 1)
    crosses = np.einsum("frl,fl->lr", instrument @ second[arms.cells].mT, arms.used)
    columns = (np.linalg.pinv(grams, 1e-13) @ crosses[:, :, None])[:, :, 0]
    return np.where(arms.used.any(axis=0), columns.T, np.nan)


def complete(
    estimates: CellEstimates, bases: Sequence[Floats], loadings: Sequence[Floats]
) -> Tucker:
    """Step 3: β̂(G) = (β̊(Ω) ×_t Ṽ_t) ×_t Γ̂_t."""
    body = np.moveaxis(estimates.second[estimates.layout.body_cells], -1, 0)
    tucker = Tucker(loadings[0].T, multiply(body, bases), tuple(g.T for g in loadings[1:]))
    return _reach_other_levels(tucker, estimates)


def _reach_other_levels(tucker: Tucker, estimates: CellEstimates) -> Tucker:
    """Give a level without an arm the loading that best fits its cells, or else the average."""
    cells, factors = estimates.cells, [factor.copy() for factor in tucker.factors]
    tucker = replace(tucker, factors=tuple(factors))
    progress = True
    while progress:
        progress = False
        for t, factor in enumerate(factors):
            for level in np.flatnonzero(np.isnan(factor[:, 0])):
                own = np.flatnonzero(cells[:, t] == level)
                slopes = tucker.basis @ tucker.sensitivity(cells[own], t)
                known = ~np.isnan(slopes).any(axis=(1, 2))
                if known.any():
                    target = estimates.second[own[known]].ravel()
                    factor[level] = np.linalg.lstsq(slopes[known].reshape(len(target), -1), target)[
                        0
                    ]
                    progress = True
    for factor in factors:
        factor[np.isnan(factor[:, 0])] = np.nanmean(factor, axis=0)
    return tucker


def spectral(estimates: CellEstimates, ranks: Sequence[int] | None = None) -> Tucker:
    """Algorithm 1 in one call."""
    modes = range(estimates.cells.shape[1] + 1)
    bases = [mode_basis(estimates, t, ranks[t] if ranks else None).vectors for t in modes]
    return complete(estimates, bases, [arm_loadings(estimates, t, bases[t]) for t in modes])


def with_origin(estimates: CellEstimates) -> CellEstimates:
    """Measure the intercepts (coefficient 0) from the origin at which they are of low rank.

    A shift of the response adds a constant to every intercept, which raises each Tucker rank by
    one. The slopes are free of it, so their loadings tell the constant apart from the rest. Where
    they hardly can, the origin stays near the response's mean, which is zero here.
    """
    fits = estimates.fits
    if fits.coef.shape[1] == 1:
        return estimates
    slopes = replace(fits, coef=fits.coef[:, 1:], variance=fits.variance[:, 1:])
    alone = replace(estimates, fits=slopes, second=estimates.second[:, 1:])
    rows = [
        arm_loadings(alone, t, mode_basis(alone, t).vectors).T[levels]
        for t, levels in enumerate(estimates.cells.T, start=1)
    ]
    span = row_kronecker(rows, len(estimates.cells))
    known = ~np.isnan(span).any(axis=1)
    pair = np.column_stack([np.ones(known.sum()), fits.coef[known, 0]])
    fitted, _, rank, _ = np.linalg.lstsq(span[known], pair)
    ones, intercepts = (pair - span[known] @ fitted).T
    size, cross = ones @ ones + 1e-13 * len(ones), ones @ intercepts
    misfit = np.square(intercepts - cross / size * ones).sum() / max(len(ones) - rank - 1, 1)
    origin = float(cross / (size + max(misfit, fits.variance[:, 0].mean())))
    shift = origin * np.eye(1, fits.coef.shape[1])
    moved = replace(fits, coef=fits.coef - shift)
    return replace(estimates, fits=moved, second=estimates.second - shift, origin=origin)
