"""How sure a stack is: in each cell, and for single rows."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array
from tdg.candidates import FALLBACK
from tdg.mixed.own_effects import OwnEffects
from tdg.model.fitted import ResidualBins
from tdg.model.parts import SLOPE_PARTS, Part
from tdg.model.uncertainty import Uncertainty
from tdg.stages.folds import FINAL
from tdg.stages.refine import FullFit
from tdg.stages.statistics import Statistics
from tdg.validation import calibration, row_checks
from tdg.validation.calibration import correlated
from tdg.validation.correlation import mixed
from tdg.validation.held_out import HeldOut


@dataclass(frozen=True)
class Stack:
    """The candidates' weights in the cells without rows, and in those with."""

    unseen: Array
    observed: Array


def uncertainty_of(
    statistics: Statistics, full: FullFit, stack: Stack, held: HeldOut | None
) -> tuple[Uncertainty, ResidualBins | None]:
    """Variances as if every cell were unseen; then the observed ones get their posterior's."""
    of_rows, cell_noise = statistics.screened.folds.of_rows, _cell_noise(statistics, full)
    own = _own(full, stack)
    shrinkage = OwnEffects(full.data).shrinkage(own, full.noise)
    of_slopes = calibration.own_slope_variance(own, shrinkage, full.data)
    held_cells = None if of_rows else held
    errors = _as_if_unseen(statistics, full, stack, held_cells, cell_noise, of_slopes)
    unseen = replace(errors, variance=errors.variance.copy(), noise=errors.noise.copy())
    candidates, seen = full.candidates.values(), tuple(statistics.cells.T)
    errors.noise[seen] = cell_noise
    completion = [c.variances.completion.reshape(errors.variance.shape) for c in candidates]
    shared, weights = (
        correlated(stack.unseen, completion),
        np.tile(stack.unseen, (*errors.noise.shape, 1)),
    )
    if stack.observed @ [c.has_cell_effects for c in candidates]:
        implied, weights[seen] = correlated(stack.observed, completion)[seen], stack.observed
        shared[seen], of_own = calibration.given_rows(implied, own, shrinkage, full.data)
        errors.variance[seen] = shared[seen] + of_own
    share = np.minimum(shared / np.maximum(errors.variance, 1e-300), 1)
    each = [c.correlation for c in candidates]
    errors = replace(errors, correlation=mixed(each, weights.reshape(-1, len(each)), share))
    if held is None:
        return errors, None
    tested, weights = (errors, stack.observed) if of_rows else (unseen, stack.unseen)
    return _checked_on_rows(statistics, errors, tested, held, weights)


def _cell_noise(statistics: Statistics, full: FullFit) -> Array:
    """A new row's variance in each observed cell."""
    if statistics.dispersion:
        return full.noise
    # The ridge on the unselected features was fitted to these rows, so residuals understate noise.
    unselected, sparse = statistics.pooled[FINAL].unselected, statistics.selections[FINAL].sparse
    leverage = unselected.df / full.data.size.sum() if unselected else 0.0
    doubt = sparse.inclusion.doubt if sparse else 0.0  # a feature may be wrongly in or out
    return calibration.out_of_sample(full.noise, leverage) + doubt


def _own(full: FullFit, stack: Stack) -> Array:
    """The prior variance of an observed cell's own effect, by part."""
    each = [np.zeros(len(Part)) + c.variances.own for c in full.candidates.values()]
    return correlated(stack.observed, each)


def _as_if_unseen(
    statistics: Statistics,
    full: FullFit,
    stack: Stack,
    held: HeldOut | None,
    cell_noise: Array,
    own_slope_variance: Array,
) -> Uncertainty:
    data, candidates, calibrated = full.data, full.candidates.values(), calibration.UNCALIBRATED
    shape = (*data.shape, len(Part))
    each = [c.variances.completion.reshape(shape) + c.variances.misfit for c in candidates]
    variance, noise = correlated(stack.unseen, each), calibration.noise_by_levels(data, cell_noise)
    if held:
        excess, in_noise, calibrated = calibration.calibrate(
            held, stack.unseen, data, cell_noise, noise
        )
        variance, noise = variance + noise[..., None] * excess, noise * (1 + in_noise)
    elif not stack.unseen @ [c.has_cell_effects for c in candidates]:
        # Nothing else tells how much cells differ.
        variance = np.maximum(variance, correlated(full.alone(FALLBACK), each))
    weights = stack.observed if statistics.screened.folds.of_rows else stack.unseen
    shared = correlated(weights, np.array([c.shared_variance for c in candidates]))
    return Uncertainty(
        columns=statistics.supports[FINAL],
        transform=data.transform,
        parts=data.parts,
        mean_leverage=data.mean_leverage,
        variance=variance,
        unseen_variance=np.median(variance.reshape(-1, len(Part)), axis=0),
        noise=noise,
        own_slope_variance=own_slope_variance,
        shared_variance=float(shared),
        calibration=calibrated,
        dispersion=statistics.dispersion or 1.0,
    )


def _checked_on_rows(
    statistics: Statistics, errors: Uncertainty, tested: Uncertainty, held: HeldOut, stack: Array
) -> tuple[Uncertainty, ResidualBins | None]:
    """`errors` with what single rows add. `tested` has the variances that apply to those rows."""
    scaling, outcome = statistics.screened.scaling, statistics.encoder.outcome
    cells, unit = tuple(statistics.cells[held.cells].T), float(scaling.scale[-1])
    error = tested.variance[cells] * tested.mean_leverage
    level, within = error[:, Part.INTERCEPT], error[:, SLOPE_PARTS].sum(axis=1)
    if not outcome.has_link:
        within += tested.noise[cells]
        errors = replace(errors, spread=row_checks.spread_by_prediction(held, stack, within))
    within = within[held.entry] * errors.spread.at(held.predictors @ stack)
    if outcome.log:
        errors = replace(errors, smearing=row_checks.smearing(held, stack, within, unit))
    is_observed = np.array(statistics.screened.folds.of_rows > 0)
    margin = np.sqrt(level[held.entry] + within) * errors.multiplier(0.95, is_observed)
    centre = float(scaling.centre[-1])
    return errors, row_checks.residual_bins(held, stack, margin, errors.dispersion, centre, unit)
