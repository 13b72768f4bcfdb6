"""How sure a Tucker fit is, from the curvature of its likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tdg.algebra.arrays import (
    Floats,
    Indices,
    Matrix,
    as_dense,
    dense_if_small,
    inverse_root,
    normal_draws,
)
from tdg.algebra.averages import cell_weights
from tdg.algebra.tensor import Tucker, row_kronecker
from tdg.tucker.likelihood import Likelihood, State, at_mean_and_rest, parameters


@dataclass(frozen=True)
class _Errors:
    """How errors reach the first coordinate, and the rest: each field but `across` is a pair.

    `within` maps the scores' error to them. The basis has the covariance `across` in each direction
    outside its span, of which they have `outside`. The `origin` adds to the first alone.
    """

    within: tuple[Floats, Floats]
    across: Floats
    outside: Floats
    origin: Floats

    @classmethod
    def of(cls, likelihood: Likelihood, state: State) -> "_Errors":
        tucker, weights = state.tucker, state.shrinkage * likelihood.share
        scores, basis = tucker.scores(likelihood.cells), tucker.basis * likelihood.scale[:, None]
        precision = likelihood.precision(state.misfit).sum(axis=1) / likelihood.sizes[0]
        weights[: likelihood.observed] += precision
        # H⁻¹ − B (B'H B)⁻¹ B', for the precision H of the coordinates in a cell of unit weight.
        rows = likelihood.axes * np.sqrt(likelihood.precision(state.misfit))[:, :, None]
        typical = np.tensordot(rows, rows, ((0, 1), (0, 1)))
        typical += state.shrinkage * likelihood.share.sum() * np.eye(len(typical))
        free = inverse_root(typical / weights.sum())
        spanned = tucker.basis @ inverse_root(
            tucker.basis.T @ typical @ tucker.basis / weights.sum()
        )
        outside = np.square(free).sum(axis=1) - np.square(spanned).sum(axis=1)
        outside = likelihood.scale**2 * np.maximum(outside, 0)
        at_mean = likelihood.information / (1 + state.misfit.at_mean * likelihood.information)
        return cls(
            within=(basis[:1], np.linalg.qr(basis[1:])[1]),
            across=np.asarray(np.linalg.pinv(scores.T @ (weights[:, None] * scores), 1e-13), float),
            outside=at_mean_and_rest(outside[None])[0],
            origin=np.array([likelihood.unit[0] / at_mean.sum(), 0.0]),
        )


def tucker_variance(likelihood: Likelihood, state: State, cells: Indices) -> Floats:
    """σ² (J I⁻¹ J' + leverage), for the first coordinate and summed over the rest (Laplace).

    Within the basis it comes from the joint information of the core and the factors; across the
    basis, from the leverage of the cell's scores. The result (cells × 2) is in whitened units.
    """
    tucker, root, errors = (
        state.tucker,
        _covariance_root(likelihood, state),
        _Errors.of(likelihood, state),
    )
    parts = []
    for chunk, spread in _spreads(tucker, cells, root):
        within = [np.square(rows @ spread).sum(axis=(1, 2)) for rows in errors.within]
        leverage = ((own := tucker.scores(chunk)) @ errors.across * own).sum(axis=1)
        parts.append(np.column_stack(within) + np.outer(leverage, errors.outside))
    return np.asarray(state.noise * (np.maximum(np.vstack(parts), 0) + errors.origin))


def pulled_share(likelihood: Likelihood, state: State) -> float:
    """The share of the fit's information that is the pull to the additive fit, and not data."""
    pull = state.shrinkage * likelihood.share.sum() * likelihood.sizes[0]
    return float(pull / max(pull + likelihood.precision(state.misfit).sum(), 1e-300))


def tucker_draws(
    likelihood: Likelihood, state: State, cells: Indices, draws: int, rng: np.random.Generator
) -> list[Floats]:
    """Errors over σ (cells × `draws`) for each column of `tucker_variance`."""
    tucker, root, errors = (
        state.tucker,
        _covariance_root(likelihood, state),
        _Errors.of(likelihood, state),
    )
    found = []
    for rows, outside, origin in zip(errors.within, errors.outside, errors.origin, strict=True):
        error = tucker.scores(cells) @ normal_draws(outside * errors.across, draws, rng)
        error += np.sqrt(origin) * rng.standard_normal(draws)
        # Each draw takes a random direction of the basis, which on average is the sum over them.
        directions = rows.T @ rng.choice([-1.0, 1.0], (len(rows), draws))
        spreads = _spreads(tucker, cells, root @ rng.standard_normal((len(root), draws)))
        found.append(
            error + np.vstack([(spread * directions).sum(axis=1) for _, spread in spreads])
        )
    return found


def disagreement(
    likelihood: Likelihood, states: list[State], shares: Floats, cells: Indices
) -> Floats:
    """Σ_m w_m (θ_m − θ̄)² over the fits that are averaged, laid out as in `tucker_variance`."""
    parts = []
    for chunk in np.array_split(cells, 1 + len(cells) * len(likelihood.scale) // 1_000_000):
        fits = np.array([s.tucker.at(chunk) + s.origin * likelihood.unit for s in states])
        deviations = (fits - np.tensordot(shares, fits, 1)) * likelihood.scale
        parts.append(at_mean_and_rest(np.tensordot(shares, np.square(deviations), 1)))
    return np.vstack(parts)


def left_out_error(likelihood: Likelihood, state: State) -> float:
    """The squared error beyond noise in an observed cell, had it been left out.

    One Newton step stands in for each refit. The result is never below what estimating the
    parameters costs.
    """
    tucker, seen = state.tucker, likelihood.cells[: likelihood.observed]
    spreads = _spreads(tucker, seen, _covariance_root(likelihood, state))
    covariances = np.concatenate([spread @ spread.mT for _, spread in spreads])
    projected = likelihood.projected(tucker.basis)
    residuals = likelihood.residuals(state)
    weighted = projected.mT * likelihood.precision(state.misfit)[:, None, :]
    slack = (1 + 1e-9) * np.eye(tucker.ranks[0]) - weighted @ projected @ covariances
    step = covariances @ np.linalg.solve(slack, weighted @ residuals[:, :, None])
    errors = (likelihood.values * np.square(residuals + (projected @ step)[:, :, 0])).sum(axis=1)
    errors -= state.noise * (likelihood.values > 0).sum(axis=1)
    least = state.noise * parameters(tucker.ranks, likelihood.sizes) / likelihood.information.sum()
    error = np.average(errors / likelihood.information, weights=cell_weights(likelihood.size))
    return float(max(error, least))


def _covariance_root(likelihood: Likelihood, state: State) -> Floats:
    """W such that W W' inverts the information of the core and the factors."""
    basis = state.tucker.basis
    grams, _ = likelihood.reduced(state, basis, likelihood.projected(basis))
    jacobian = _jacobian(state.tucker, likelihood.cells)
    if isinstance(jacobian, np.ndarray):
        weighted = (grams @ jacobian.reshape(*grams.shape[:2], -1)).reshape(jacobian.shape)
    else:
        each = np.arange(len(grams) + 1)
        weighted = sparse.bsr_array((grams, each[:-1], each)) @ jacobian
    information = as_dense(jacobian.T @ weighted)
    scale = np.sqrt(np.maximum(np.diagonal(information), 1e-300))
    information = information / np.outer(scale, scale) + 1e-8 * np.eye(len(scale))
    return np.asarray(lapack.dtrtri(np.linalg.cholesky(information).T)[0] / scale[:, None])


def _spreads(tucker: Tucker, cells: Indices, root: Floats) -> Iterator[tuple[Indices, Floats]]:
    """Some cells at a time, with the roots of their scores' covariances."""
    rank = tucker.ranks[0]
    for chunk in np.array_split(cells, 1 + len(cells) * rank * root.shape[1] // 4_000_000):
        yield chunk, (_jacobian(tucker, chunk) @ root).reshape(len(chunk), rank, root.shape[1])


def _jacobian(tucker: Tucker, cells: Indices) -> Matrix:
    """∂ scores / ∂ (core, factors): (cells · r_0) × parameters."""
    rank, mix = tucker.ranks[0], row_kronecker(tucker.rows(cells), len(cells))
    values = [np.broadcast_to(mix[:, None, :], (len(cells), rank, mix.shape[1]))]
    columns = [np.broadcast_to(np.arange(tucker.core.size).reshape(rank, -1), values[0].shape)]
    start = tucker.core.size
    for mode, factor in enumerate(tucker.factors):
        values.append(tucker.sensitivity(cells, mode))
        own = start + cells[:, mode, None, None] * factor.shape[1] + np.arange(factor.shape[1])
        columns.append(np.broadcast_to(own, values[-1].shape))
        start += factor.size
    data, indices = np.concatenate(values, axis=2), np.concatenate(columns, axis=2)
    starts = np.arange(0, data.size + 1, data.shape[2])
    shape = (len(cells) * rank, start)
    return dense_if_small(sparse.csr_array((data.ravel(), indices.ravel(), starts), shape))
