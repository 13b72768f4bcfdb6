"""The one rule by which a mixed model learns a variance: its effects' squares over their df.

That is the fixed point of MacKay (1992), which maximises the restricted marginal likelihood.
"""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats

LEAST = 1e-9  # variance, as a share of the response's
_LEAST_NOISE_DF = 4.0  # towards the pooled noise, however much the cells differ
_LOG_SPREAD = 0.05  # assumed of the cells' log noise, so that no huge cell gets all the weight
_MOST_STRETCH = 4.0  # of an update; the variances move one another, so longer steps would oscillate
_FURTHEST = 1.0  # beyond an update, in a log variance


def learned(squares: Floats, df: Floats, prior: Floats | float, prior_df: float) -> Floats:
    """(‖û‖² + d_0 v_0) / (df + d_0), for a `prior` variance v_0 worth `prior_df` d_0."""
    return np.maximum((squares + prior_df * prior) / (df + prior_df), LEAST)


class Acceleration:
    """Longer steps towards the fixed point of `learned`, which small variances approach slowly.

    Each log variance moves to where its last two updates point, if they agree (Wegstein 1958).
    """

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats] | None = None

    def step(self, variances: Floats, updated: Floats) -> Floats:
        """The variances to try next, now that `variances` have been `updated`."""
        change, last = np.log(updated / variances), self._last
        self._last = variances, change
        if last is None:
            return updated
        moved = np.log(variances / last[0])
        slowing = (last[1] - change) / np.where(moved == 0, np.inf, moved)
        further = change * (1 / np.clip(slowing, 1 / _MOST_STRETCH, 1) - 1) * (change * last[1] > 0)
        return np.maximum(updated * np.exp(np.clip(further, -_FURTHEST, _FURTHEST)), LEAST)


def moderated(squares: Floats, df: Floats) -> Floats:
    """Each cell's noise from its residual `squares`, drawn towards the pooled noise.

    The less the cells' log variances differ beyond chance, the stronger the pull (Smyth 2004).
    """
    telling = df >= 2
    excess = 0.0
    if telling.sum() > 2:
        half = df[telling] / 2
        logs = np.log(np.maximum(squares[telling] / 2, LEAST * half)) - special.digamma(half)
        by_chance = special.zeta(2, half)  # the trigamma function
        weights = 1 / (by_chance + _LOG_SPREAD)
        weights /= weights.sum()
        excess = weights @ (np.square(logs - weights @ logs) - by_chance)
    prior_df = max(2 / max(excess, 1e-9), _LEAST_NOISE_DF)
    return learned(squares, df, squares.sum() / df.sum(), prior_df)
