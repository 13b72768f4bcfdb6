"""Maximising the Tucker likelihood: where to start, and which ranks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tdg.algebra.arrays import Floats, Indices, orthonormalised
from tdg.algebra.tensor import Tucker, multiply, unfold
from tdg.tucker.error import left_out_error
from tdg.tucker.likelihood import Likelihood, State, parameters

_MOST_CORE = 400  # entries, in the search; fixed ranks may ask for more
_MOST_LOADINGS = 3_000  # with the core, they bound the information matrix that is inverted
_MOST_MOVES = 15
_TRIAL_SWEEPS = 3  # enough to rank the moves; only the best one is run until it settles
_FAR_BEHIND = 250.0  # deviance, the cost of 100 parameters; nearer fits often overtake the leader
_MOST_ROUNDS = 40  # for a fit to settle
_SETTLED = 0.5  # gain in deviance, well under the cost of one parameter
_CATCHING_UP = 0.25  # of its distance from the leader; a fit that gains less at a time never will
_WORTH_A_MOVE = 2.5  # gain in deviance, as of one parameter; a smaller one ends the search
_MOST_POLISH = 150  # sweeps; a fit that takes more drifts along a ridge of the likelihood
_POLISHED = 1e-6  # squared move in a sweep, as a share of the best-known coefficient's variance
_MISFIT_SHOWS = 2.0  # deviance; a true model's misfit gains less about five times in six
_AMPLE = 0.3  # parameters per direction of the cells; with more, sweeps often gain late
_MOST_SATURATED = 0.9  # parameters per direction of the cells: some must remain to show misfit
_RIVAL = 3.0  # times the least error in left-out cells, up to which a fit joins the average


class _Patience(NamedTuple):
    """A fit within `leeway` of the leader's score stays in a race, and has `sweeps` in a round."""

    leeway: float
    sweeps: int


_THOROUGH, _QUICK = _Patience(_FAR_BEHIND, 3), _Patience(0.0, 2)


def search_ranks(
    likelihood: Likelihood,
    spectral: State,
    own: Floats,
    ranks: Sequence[int] | None,
    is_final: bool,
) -> tuple[list[State], Floats]:
    """The fits to average, the weightiest first, and their weights.

    Start at the `spectral` estimate, or at the additive fit with its `own` cell effects where
    that is better, and change the ranks one move at a time while the score falls.

    Unless the fit `is_final`, it only serves to measure an error. If the cells amply determine it,
    the search then gives up sooner on ranks that are behind, and tries higher ones only while the
    cells show some misfit.
    """
    first = feasible(ranks or spectral.tucker.ranks, likelihood.sizes)
    while not ranks and not _affordable(first, likelihood) and max(first) > 1:
        first = feasible([r - (r == max(first)) for r in first], likelihood.sizes)
    is_ample = parameters(first, likelihood.sizes) <= _AMPLE * likelihood.directions
    patience = _QUICK if is_ample and not is_final else _THOROUGH
    filled = likelihood.prior_mean.copy()
    filled[: likelihood.observed] += own
    starts = [
        *_moved(likelihood, spectral, [first]),
        *_truncated(likelihood, filled, 0.0, [first]),
    ]
    state = _best(likelihood, starts, np.inf, patience)
    tried, trend = {first}, [1, -1]
    for _ in range(0 if ranks else _MOST_MOVES):
        moves = [r for r in _moves(state.tucker.ranks, trend, likelihood) if r not in tried]
        if patience is _QUICK and state.lack_of_fit < _MISFIT_SHOWS:
            moves = [move for move in moves if _is_lower(move, state.tucker.ranks)]
        if not (starts := _hopeful(_moved(likelihood, state, moves), state)):
            break
        before, best = state, _best(likelihood, starts, state.score, patience)
        state = min(before, best, key=_score)
        if before.score - state.score < _WORTH_A_MOVE:
            break
        tried.add(state.tucker.ranks)
        trend = [-1 if _is_lower(state.tucker.ranks, before.tucker.ranks) else 1]
    states, shares = [state], np.ones(1)
    if not ranks:
        states, shares = _with_lower_ranks(likelihood, state, patience)
    return [_polished(likelihood, state) if is_final else state for state in states], shares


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


def _is_lower(ranks: tuple[int, ...], than: tuple[int, ...]) -> bool:
    return all(ours <= theirs for ours, theirs in zip(ranks, than, strict=True))


def _moves(
    ranks: tuple[int, ...], trend: Sequence[int], likelihood: Likelihood
) -> Iterator[tuple[int, ...]]:
    """One rank up or down, or all of them in the directions `trend`.

    Where a group's rank or the features' cannot rise alone, they rise together.
    """

    def after(step: Indices) -> tuple[int, ...]:
        return feasible((ranks + step).tolist(), likelihood.sizes)

    unit = np.eye(len(ranks), dtype=int)
    pairs = [one + unit[0] for one in unit[1:] if ranks in (after(one), after(unit[0]))]
    steps = [*unit, *-unit, *pairs, *np.outer(trend, unit.sum(axis=0))]
    for move in dict.fromkeys(map(after, steps)):
        if move != ranks and _affordable(move, likelihood):
            yield move


def _hopeful(starts: list[State], state: State) -> list[State]:
    """Without the cuts of `state` to lower ranks that lose far more than sweeps win back."""
    return [
        start
        for start in starts
        if start.score < state.score + 2 * _FAR_BEHIND
        or not _is_lower(start.tucker.ranks, state.tucker.ranks)
    ]


def _moved(likelihood: Likelihood, state: State, moves: list[tuple[int, ...]]) -> list[State]:
    """The fit cut to each of `moves`. Higher ranks get what it leaves unexplained, to fill them."""
    fitted = likelihood.fitted(state)
    lower = [move for move in moves if _is_lower(move, state.tucker.ranks)]
    starts = _truncated(likelihood, fitted, state.origin, lower)
    if higher := [move for move in moves if move not in lower]:
        least = 1 / np.median(likelihood.information)
        slopes = max(state.misfit.slopes, least) / likelihood.scale[-1] ** 2
        at_mean = max(state.misfit.at_mean, least)
        fitted[: likelihood.observed] += likelihood.own(state, slopes, at_mean)
        starts += _truncated(likelihood, fitted, state.origin, higher)
    return starts


def _truncated(
    likelihood: Likelihood, filled: Floats, origin: float, moves: list[tuple[int, ...]]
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


def _leading(matrix: Floats, rank: int) -> Floats:
    """The first left singular vectors. They are only a start, so the Gram matrix's digits do."""
    if rank <= matrix.shape[1] < len(matrix):
        return orthonormalised(matrix @ _leading(matrix.T, rank))[0]
    last = (len(matrix) - rank, len(matrix) - 1)
    vectors = linalg.eigh(matrix @ matrix.T, subset_by_index=last, check_finite=False)[1]
    return np.asarray(vectors[:, ::-1])


def _swept(likelihood: Likelihood, state: State, sweeps: int) -> State:
    for _ in range(sweeps):
        state = likelihood.sweep(state)
    return likelihood.tuned(state)


def _best(
    likelihood: Likelihood, starts: list[State], to_beat: float, patience: _Patience
) -> State:
    """Race the `starts`, and run the winner until it settles.

    Those far behind after one sweep drop out. In a small table few are, and there the first sweep
    says little of the outcome. Each keeps the misfit of its start throughout the race.
    """
    heat = [likelihood.sweep(start) for start in starts]
    scored = [likelihood.tuned(state) for state in heat]
    leader = min(scored, key=_score)
    lead = min(leader.score, to_beat) + patience.leeway
    final = [
        _swept(likelihood, state, _TRIAL_SWEEPS - 1)
        for start, state, first in zip(starts, heat, scored, strict=True)
        if _is_catching_up(start, first, lead)
    ]
    if not final:
        return leader
    return _settled(likelihood, min(final, key=_score), to_beat + patience.leeway, patience)


def _is_catching_up(before: State, after: State, to_beat: float) -> bool:
    behind = after.score - to_beat
    return behind <= 0 or before.score - after.score > _CATCHING_UP * behind


def _settled(likelihood: Likelihood, state: State, to_beat: float, patience: _Patience) -> State:
    """Sweep until the score stops falling, or falls too slowly to reach `to_beat`."""
    for _ in range(_MOST_ROUNDS):
        before, state = state, _swept(likelihood, state, patience.sweeps)
        if before.score - state.score < _SETTLED or not _is_catching_up(before, state, to_beat):
            break
    return state


def _with_lower_ranks(
    likelihood: Likelihood, state: State, patience: _Patience
) -> tuple[list[State], Floats]:
    """Add the fits of lower group ranks that predict left-out cells about as well.

    Where no low rank is exactly right, the score rewards ranks that fit the observed cells and
    hardly determine the others. An average over ranks is much steadier there.
    """
    states, errors = [state], [left_out_error(likelihood, state)]
    while max(state.tucker.ranks[1:]) > 1 and errors[-1] < _RIVAL * min(errors):
        first, *others = state.tucker.ranks
        cap = max(others) - max(max(others) // 3, 1)  # neighbouring high ranks differ little
        lower = feasible([first, *(min(rank, cap) for rank in others)], likelihood.sizes)
        (start,) = _moved(likelihood, state, [lower])
        state = _settled(likelihood, start, states[0].score + _FAR_BEHIND, patience)
        states.append(state)
        errors.append(left_out_error(likelihood, state))
    order = [i for i in np.argsort(errors, kind="stable") if errors[i] < _RIVAL * min(errors)]
    shares = min(errors) / np.array(errors)[order]
    return [states[i] for i in order], shares / shares.sum()


def _polished(likelihood: Likelihood, state: State) -> State:
    """Sweep until the coefficients move by a negligible share of the noise."""
    before = likelihood.fitted(state)
    for _ in range(_MOST_POLISH):
        state = likelihood.sweep(state)
        after = likelihood.fitted(state)
        if np.square(after - before).max() * likelihood.values.max() < _POLISHED * state.noise:
            break
        before = after
    return replace(likelihood.tuned(state), misfit=state.misfit)
