"""Maximising the Tucker likelihood: where to start, and which ranks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.tensor import Tucker, multiply, unfold
from tdg.regression.tucker_error import left_out_error
from tdg.regression.tucker_likelihood import Likelihood, State, parameters

_MOST_CORE = 400  # entries, in the search; fixed ranks may ask for more
_MOST_LOADINGS = 3_000  # with the core, they bound the information matrix that is inverted
_MOST_MOVES = 15
_TRIAL_SWEEPS = 3  # enough to rank the moves; only the best one is run until it settles
_SETTLED = 0.5  # gain in deviance, well under the cost of one parameter
_MOST_SATURATED = 0.9  # parameters per direction of the cells: some must remain to show misfit
_RIVAL = 3.0  # times the least error in left-out cells, up to which a fit joins the average


def search_ranks(
    likelihood: Likelihood, spectral: State, own: Array, ranks: Sequence[int] | None, polish: bool
) -> tuple[list[State], Array]:
    """The fits to average, the weightiest first, and their weights.

    Start at the `spectral` estimate, or at the additive fit with its `own` cell effects where
    that is better, and change the ranks one move at a time while the score falls.
    """
    first = feasible(ranks or spectral.tucker.ranks, likelihood.sizes)
    while not ranks and not _affordable(first, likelihood) and max(first) > 1:
        first = feasible([r - (r == max(first)) for r in first], likelihood.sizes)
    filled = likelihood.prior_mean.copy()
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
    states, shares = _with_lower_ranks(likelihood, state) if not ranks else ([state], np.ones(1))
    return [_polished(likelihood, state) if polish else state for state in states], shares


def feasible(ranks: Sequence[int], sizes: Sequence[int]) -> tuple[int, ...]:
    """The nearest ranks that a tensor can have: none above its size or the others' product."""
    capped = [max(1, min(rank, size)) for rank, size in zip(ranks, sizes, strict=True)]
    return tuple(min(rank, math.prod(capped) // rank) for rank in capped)


def _score(state: State) -> float:
    return state.score


def _affordable(ranks: tuple[int, ...], likelihood: Likelihood) -> bool:
    loadings = sum(r * size for r, size in zip(ranks[1:], likelihood.sizes[1:], strict=True))
    small = math.prod(ranks) <= _MOST_CORE and loadings <= _MOST_LOADINGS
    return small and parameters(ranks, likelihood.sizes) <= _MOST_SATURATED * likelihood.directions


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
        least = 1 / np.median(likelihood.information)
        slopes = max(state.misfit.slopes, least) / likelihood.scale[-1] ** 2
        at_mean = max(state.misfit.at_mean, least)
        filled[: likelihood.observed] += likelihood.own(state, slopes, at_mean)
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
        if previous.score - state.score < _SETTLED:
            break
    return state


def _with_lower_ranks(likelihood: Likelihood, state: State) -> tuple[list[State], Array]:
    """Add the fits of lower group ranks that predict left-out cells about as well.

    Where no low rank is exactly right, the score rewards ranks that fit the observed cells and
    hardly determine the others. An average over ranks is much steadier there.
    """
    states, errors = [state], [left_out_error(likelihood, state)]
    while (cap := max(state.tucker.ranks[1:]) - 1) and errors[-1] < _RIVAL * min(errors):
        first, *others = state.tucker.ranks
        lower = feasible([first, *(min(rank, cap) for rank in others)], likelihood.sizes)
        state = _settled(
            likelihood, _truncated(likelihood, likelihood.fitted(state), state.origin, lower)
        )
        states.append(state)
        errors.append(left_out_error(likelihood, state))
    order = [i for i in np.argsort(errors, kind="stable") if errors[i] < _RIVAL * min(errors)]
    shares = min(errors) / np.array(errors)[order]
    return [states[i] for i in order], shares / shares.sum()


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
