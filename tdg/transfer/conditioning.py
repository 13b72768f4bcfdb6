"""Effects given target rows, under a prior that gives way where the rows contradict it."""

from collections.abc import Sequence

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.mixed.posterior import Posterior
from tdg.mixed.variances import learned

PRIOR_ROWS = 5  # what the source's idea of the noise is worth
_SURPRISE = 2.0  # standard errors from zero, beyond which an effect's prior widens
_UNSEEN = 1e-9  # degrees of freedom of an effect that the rows say nothing about


def conditioned(
    design: Floats, precision: Floats, y: Floats, variances: Floats, doubted: Sequence[slice]
) -> Posterior:
    """The posterior of effects with these prior `variances`.

    The source may just be wrong about the target. So for each group of `doubted` effects in turn,
    one that the rows alone put at g ± s has its variance raised halfway to g² − 4 s².
    """
    variances = variances.copy()
    for effects in doubted:
        posterior = Posterior(design, precision, 1 / variances)
        df = np.maximum(posterior.df[effects], _UNSEEN)
        alone = posterior.mean(y)[effects] / df
        sampling = np.diagonal(posterior.covariance)[effects] / df
        squares = np.maximum(alone**2 - _SURPRISE**2 * sampling, variances[effects])
        variances[effects] = learned(squares, np.ones_like(df), variances[effects], 1.0)
    return Posterior(design, precision, 1 / variances)
