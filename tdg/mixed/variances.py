"""The one rule by which a mixed model learns a variance: its effects' squares over their df.

That is the fixed point of MacKay (1992), which maximises the restricted marginal likelihood.
"""

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats

LEAST = 1e-9  # variance, as a share of the response's
_LEAST_NOISE_DF = 4.0  # towards the pooled noise, however much the cells differ
_LOG_SPREAD = 0.05  # assumed of the cells' log noise, so that no huge cell gets all the weight


def learned(squares: Floats, df: Floats, prior: Floats | float, prior_df: float) -> Floats:
    """(‖û‖² + d_0 v_0) / (df + d_0), for a `prior` variance v_0 worth `prior_df` d_0."""
    return np.maximum((squares + prior_df * prior) / (df + prior_df), LEAST)


def moderated(squares: Floats, df: Floats) -> Floats:
    """Each cell's noise from its residual `squares`, drawn towards the pooled noise.

    The less the cells' log variances differ beyond chance, the stronger the pull (Smyth 2004).
    """
    telling = df >= 2
    excess = 0.0
    if telling.sum() > 2:
        half = df[telling] / 2
        logs = np.log(np.maximum(squares[telling] / 2, LEAST * half)) - special.digamma(half)
        weights = 1 / (special.polygamma(1, half) + _LOG_SPREAD)
        deviations = np.square(logs - np.average(logs, weights=weights))
        excess = np.average(deviations - special.polygamma(1, half), weights=weights)
    prior_df = max(2 / max(excess, 1e-9), _LEAST_NOISE_DF)
    return learned(squares, df, squares.sum() / df.sum(), prior_df)
