"""Maximising the Tucker likelihood: where to start, which ranks, and how sure the result is."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tdg.arrays import Array
from tdg.methods.tucker_likelihood import Likelihood, State, parameters
from tdg.tensor import Tucker, multiply, row_kronecker, unfold

_MOST_CORE = 400  # entries, in the search; fixed ranks may ask for more
_MOST_LOADINGS = 3_000
_MOST_MOVES = 15
_TRIAL_SWEEPS = 3


def fit_refined(
    likelihood: Likelihood, spectral: State, own: Array, ranks: Sequence[int] | None, polish: bool
) -> State:
    """Start at the `spectral` estimate, or at the additive fit with its `own` cell effects where
    that is better, and change the ranks one move at a time while the score falls."""
    first = feasible(ranks or spectral.tucker.ranks, likelihood.sizes)
    while not ranks and not _affordable(first, likelihood) and max(first) > 1:
        first = feasible([r - (r == max(first)) for r in first], likelihood.sizes)
    filled = likelihood.anchor.copy()
    filled[: likelihood.observed] += own
    starts = [
        _truncated(likelihood, _filled(likelihood, spectral, first), spectral.origin, first),
        _truncated(likelihood, filled, 0.0, first),
    ]
    state = _settled(likelihood, min((_swept(likelihood, s) for s in starts), key=_score))
    tried = {first}
    for _ in range(0 if ranks else _MOST_MOVES):
        moves = [r for r in _moves(state.tucker.ranks, likelihood) if r not in tried]
        trials = [
            _truncated(likelihood, _filled(likelihood, state, move), state.origin, move)
            for move in moves
        ]
        best = min((_swept(likelihood, trial) for trial in trials), key=_score, default=None)
        if best is None or (best := _settled(likelihood, best)).score >= state.score:
            break
        state = best
        tried.add(best.tucker.ranks)
    return _polished(likelihood, state) if polish else state


def feasible(ranks: Sequence[int], sizes: Sequence[int]) -> tuple[int, ...]:
    """The nearest ranks that a tensor can have: none above its size or the others' product."""
    capped = [max(1, min(rank, size)) for rank, size in zip(ranks, sizes, strict=True)]
    return tuple(min(rank, math.prod(capped) // rank) for rank in capped)


def _score(state: State) -> float:
    return state.score


def _affordable(ranks: tuple[int, ...], likelihood: Likelihood) -> bool:
    loadings = sum(r * size for r, size in zip(ranks[1:], likelihood.sizes[1:], strict=True))
    small = math.prod(ranks) <= _MOST_CORE and loadings <= _MOST_LOADINGS
    return small and parameters(ranks, likelihood.sizes) <= 0.9 * likelihood.directions


def _moves(ranks: tuple[int, ...], likelihood: Likelihood) -> Iterator[tuple[int, ...]]:
    """One rank up or down, one group's rank up with the features', or all up or down."""
    unit = np.eye(len(ranks), dtype=int)
    steps = [*unit, *-unit, *(unit[1:] + unit[0]), unit.sum(axis=0), -unit.sum(axis=0)]
    for move in dict.fromkeys(
        feasible((ranks + step).tolist(), likelihood.sizes) for step in steps
    ):
        if move != ranks and _affordable(move, likelihood):
            yield move


def _filled(likelihood: Likelihood, state: State, ranks: tuple[int, ...]) -> Array:
    """The fit in all M cells; to make room for higher `ranks`, with what it leaves unexplained."""
    filled = likelihood.fitted(state)
    if any(new > old for new, old in zip(ranks, state.tucker.ranks, strict=True)):
        typical = np.median(likelihood.values[likelihood.values > 0])
        filled[: likelihood.observed] += likelihood.own(state, max(state.misfit, 1 / typical))
    return filled


def _truncated(likelihood: Likelihood, filled: Array, origin: float, ranks: Sequence[int]) -> State:
    """The higher-order SVD of the cells' coefficients (M × k), cut to `ranks`."""
    filled = filled - origin * likelihood.unit
    basis = _leading(filled.T, ranks[0])
    tensor = np.zeros((ranks[0], *likelihood.sizes[1:]))
    tensor[(slice(None), *likelihood.cells.T)] = (likelihood.share[:, None] * filled @ basis).T
    factors = tuple(_leading(unfold(tensor, t), ranks[t]) for t in range(1, len(ranks)))
    core = multiply(tensor, [np.eye(ranks[0]), *factors])
    return likelihood.tuned(State(Tucker(basis, core, factors), origin))


def _leading(matrix: Array, rank: int) -> Array:
    return np.linalg.svd(matrix, full_matrices=rank > min(matrix.shape))[0][:, :rank]


def _swept(likelihood: Likelihood, state: State) -> State:
    for _ in range(_TRIAL_SWEEPS):
        state = likelihood.sweep(state)
    return likelihood.tuned(state)


def _settled(likelihood: Likelihood, state: State) -> State:
    for _ in range(40):
        previous, state = state, _swept(likelihood, state)
        if previous.score - state.score < 0.5:
            break
    return state


def _polished(likelihood: Likelihood, state: State) -> State:
    """Sweep until the coefficients move by a negligible share of the noise."""
    before = likelihood.fitted(state)
    for _ in range(150):
        state = likelihood.sweep(state)
        after = likelihood.fitted(state)
        if np.square(after - before).max() * likelihood.values.max() < 1e-10 * state.noise:
            break
        before = after
    return replace(likelihood.tuned(state), misfit=state.misfit)


def tucker_variance(likelihood: Likelihood, state: State, cells: Array) -> Array:
    """The Laplace variance of the Tucker part, for the first coordinate and summed over the rest.

    Within the basis it comes from the joint information of the core and the factors; across the
    basis, from the leverage of the cell's scores. The result (cells × 2) is in whitened units.
    """
    tucker, seen = state.tucker, likelihood.observed
    grams, _ = likelihood.reduced(state, tucker.basis)
    jacobian, rank = _jacobian(tucker, likelihood.cells), tucker.ranks[0]
    blocks = sparse.bsr_array((grams, np.arange(len(grams)), np.arange(len(grams) + 1)))
    information = (jacobian.T @ (blocks @ jacobian)).toarray()
    scale = np.sqrt(np.maximum(np.diagonal(information), 1e-300))
    information = information / np.outer(scale, scale) + 1e-8 * np.eye(len(scale))
    root = np.linalg.inv(np.linalg.cholesky(information)).T / scale[:, None]

    scores = tucker.scores(likelihood.cells)
    weights = state.pull * likelihood.share
    weights[:seen] += likelihood.precision(state.misfit).sum(axis=1) / likelihood.sizes[0]
    across = np.linalg.pinv(scores.T @ (weights[:, None] * scores), 1e-13)
    basis = tucker.basis * likelihood.scale[:, None]
    outside = likelihood.scale**2 * (1 - np.square(tucker.basis).sum(axis=1))
    rest = np.linalg.qr(basis[1:], "r")
    parts = []
    for chunk in np.array_split(cells, 1 + len(cells) * rank * len(root) // 4_000_000):
        spread = (_jacobian(tucker, chunk) @ root).reshape(len(chunk), rank, len(root))
        within = [np.square(rows @ spread).sum(axis=(1, 2)) for rows in (basis[:1], rest)]
        leverage = ((own := tucker.scores(chunk)) @ across * own).sum(axis=1)
        parts.append(np.column_stack(within) + np.outer(leverage, [outside[0], outside[1:].sum()]))
    variance: Array = state.noise * np.maximum(np.vstack(parts), 0)
    return variance


def _jacobian(tucker: Tucker, cells: Array) -> Any:
    """∂ scores / ∂ (core, factors), sparse: (cells · r_0) × parameters."""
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
    return sparse.csr_array((data.ravel(), indices.ravel(), starts), (len(cells) * rank, start))
