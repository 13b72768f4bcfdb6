"""Whether counts grow in proportion to their exposure or trials, as the fit assumes.

They do not if they are rates or percentages already, or if the column holds the exposure's
logarithm, as an offset does in R. Counts that grow in proportion to their weight probably have
their exposure there.
"""

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.encode.encoder import Encoder
from tdg.errors import Note
from tdg.families.family import Family
from tdg.glm.reweighting import reweighed
from tdg.mixed.posterior import Posterior

_SURE = 3.0  # standard errors by which a power must be beyond its limit
# Limits of the power of the exposure with which counts grow. Real ones are often well under one, as
# when policies end early because of a claim.
_FLAT, _STEEP = 0.3, 2.0
_PROPORTIONAL = 0.6  # least power of the weight; surveys' weights have powers near zero
_LEAST_SPREAD = 0.05  # deviation of a column's logarithm, below which it is as good as constant
_SAME = 1e-5  # deviation of the logarithm of two columns' ratio that is only rounding
_MOST_FEATURES = 30
_ROWS_PER_TERM = 4  # with fewer, residuals say too little of the error
_SETTLED = 1e-3


def doubt_exposure(
    encoder: Encoder, x: Floats, y: Floats, predictor: Floats, weight: Floats, size: Floats
) -> list[Note]:
    """Warnings, from some rows with features `x`, rates `y` and the fit's linear `predictor`."""
    outcome, name = encoder.outcome, encoder.response
    family, logs = outcome.distribution, np.log(size if outcome.size else weight)
    if not (outcome.size or family.predicts_totals) or logs.std() < _LEAST_SPREAD:
        return []
    if outcome.size and np.log(weight / size).std() < _SAME:
        text = (
            f"The weight repeats the {family.size_setting} {outcome.size!r}, so large rows count "
            "twice over. Leave the weight out."
        )
        return [Note(text, True)]
    if outcome.is_ratio:
        return []
    # The features are fitted again, as the fit has given them any effect that they share with it.
    design = np.column_stack([logs - logs.mean(), np.ones(len(y)), x[:, :_MOST_FEATURES]])
    slope, error = _first_slope(family, design, y, predictor, weight * size)
    mean = family.mean(predictor)
    to_log = np.average(family.link_function.slope(mean) / mean, weights=weight * size)
    power, error = slope * to_log + bool(outcome.size), error * to_log  # y is per unit of size
    is_survival = np.median(y * size) < 2  # a row's one event ends its exposure
    if outcome.size and not is_survival and power + _SURE * error < _FLAT:
        text = (
            f"{name!r} does not grow with the {family.size_setting} {outcome.size!r}. "
            f"{family.ratio_advice}"
        )
    elif not family.predicts_totals:
        return []
    elif outcome.size and power - _SURE * error > _STEEP:
        text = (
            f"{name!r} grows as the exposure {outcome.size!r} to the power {power:.1f}, not 1. If "
            "that column holds logarithms, give the exposure itself."
        )
    elif not outcome.size and power - _SURE * error > _PROPORTIONAL:
        text = (
            f"{name!r} grows with the weight {encoder.weight!r}. If that is the time or size over "
            "which the counts arose, give it as 'exposure' and not as the 'weight'."
        )
    else:
        return []
    return [Note(text, True)]


def _first_slope(
    family: Family, design: Floats, y: Floats, offset: Floats, weight: Floats
) -> tuple[float, float]:
    """The first coefficient of a GLM on `design`, and its sandwich standard error."""
    start = np.zeros(design.shape[1])

    def linearise(coef: Floats) -> tuple[Posterior, Floats]:
        z, variance = family.linearised(y, offset + design @ coef)
        return Posterior(design, weight * variance, np.zeros_like(coef)), z - offset

    def fit(working: tuple[Posterior, Floats], _: Floats) -> Floats:
        return working[0].mean(working[1])

    found = reweighed(start, linearise, fit, lambda old, new, _: abs(new[0] - old[0]), _SETTLED)
    posterior, z = found.working
    influence = design @ posterior.covariance[0] * posterior.precision
    error = np.linalg.norm(influence * (z - design @ found.estimate))
    is_known = found.settled and len(y) >= _ROWS_PER_TERM * len(start)
    return float(found.estimate[0]), float(error) if is_known else np.inf
