"""Maximising the Tucker likelihood: where to start, and which ranks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.tensor import Tucker, multiply, unfold
from tdg.tucker.error import left_out_error
from tdg.tucker.likelihood import Likelihood, State, parameters

_MOST_CORE = 400  # entries, in the search; fixed ranks may ask for more
_MOST_LOADINGS = 3_000  # with the core, they bound the information matrix that is inverted
_MOST_MOVES = 15
_TRIAL_SWEEPS = 3  # enough to rank the moves; only the best one is run until it settles
_FAR_BEHIND = 250.0  # deviance, the cost of 100 parameters; nearer fits often overtake the leader
_MOST_ROUNDS = 40  # of `_TRIAL_SWEEPS` each, for a fit to settle
_SETTLED = 0.5  # gain in deviance, well under the cost of one parameter
_CATCHING_UP = 0.05  # of its further distance; a fit that gains less in a round never will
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
        *_moved(likelihood, spectral, [first]),
        *_truncated(likelihood, filled, 0.0, [first]),
    ]
    state = _best(likelihood, starts, np.inf)
    tried = {first}
    for _ in range(0 if ranks else _MOST_MOVES):
        moves = [r for r in _moves(state.tucker.ranks, likelihood) if r not in tried]
        if (
            not moves
            or (best := _best(likelihood, _moved(likelihood, state, moves), state.score)).score
            >= state.score
        ):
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


def _moved(likelihood: Likelihood, state: State, moves: list[tuple[int, ...]]) -> list[State]:
    """The fit cut to each of `moves`. Higher ranks get what it leaves unexplained, to fill them."""
    fitted = likelihood.fitted(state)
    lower = [move for move in moves if np.less_equal(move, state.tucker.ranks).all()]
    starts = _truncated(likelihood, fitted, state.origin, lower)
    if higher := [move for move in moves if move not in lower]:
        least = 1 / np.median(likelihood.information)
        slopes = max(state.misfit.slopes, least) / likelihood.scale[-1] ** 2
        at_mean = max(state.misfit.at_mean, least)
        fitted[: likelihood.observed] += likelihood.own(state, slopes, at_mean)
        starts += _truncated(likelihood, fitted, state.origin, higher)
    return starts


def _truncated(
    likelihood: Likelihood, filled: Array, origin: float, moves: list[tuple[int, ...]]
) -> list[State]:
    """The higher-order SVD of the cells' coefficients (M × k), cut to each of the ranks `moves`."""
    if not moves:
        return []
    filled, most = filled - origin * likelihood.unit, np.max(moves, axis=0)
    basis = _leading(filled.T, most[0])
    whole = np.zeros((most[0], *likelihood.sizes[1:]))
    whole[(slice(None), *likelihood.cells.T)] = (likelihood.share[:, None] * filled @ basis).T
    factors_of = {
        rank: [_leading(unfold(whole[:rank], t), most[t]) for t in range(1, len(most))]
        for rank in {move[0] for move in moves}
    }
    states = []
    for first, *others in moves:
        factors = tuple(f[:, :rank] for f, rank in zip(factors_of[first], others, strict=True))
        core = multiply(whole[:first], [np.eye(first), *factors])
        states.append(likelihood.tuned(State(Tucker(basis[:, :first], core, factors), origin)))
    return states


def _leading(matrix: Array, rank: int) -> Array:
    return np.linalg.svd(matrix, full_matrices=rank > min(matrix.shape))[0][:, :rank]


def _swept(likelihood: Likelihood, state: State, sweeps: int) -> State:
    for _ in range(sweeps):
        state = likelihood.sweep(state)
    return likelihood.tuned(state)


def _best(likelihood: Likelihood, starts: list[State], to_beat: float) -> State:
    """Race the `starts`, and run the winner until it settles.

    Those far behind after one sweep drop out. In a small table few are, and there the first sweep
    says little of the outcome.
    """
    heat, left = [likelihood.sweep(start) for start in starts], _TRIAL_SWEEPS - 1
    scores = np.array([likelihood.tuned(state).score for state in heat])
    finalists = np.flatnonzero(scores <= scores.min() + _FAR_BEHIND)
    final = (_swept(likelihood, heat[i], left) for i in finalists)
    return _settled(likelihood, min(final, key=_score), to_beat)


def _settled(likelihood: Likelihood, state: State, to_beat: float) -> State:
    """Sweep until the score stops falling, or falls too slowly to reach `to_beat`."""
    for _ in range(_MOST_ROUNDS):
        previous, state = state, _swept(likelihood, state, _TRIAL_SWEEPS)
        behind = state.score - to_beat - _FAR_BEHIND
        if previous.score - state.score < max(_SETTLED, _CATCHING_UP * behind):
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
        (start,) = _moved(likelihood, state, [lower])
        state = _settled(likelihood, start, states[0].score)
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
