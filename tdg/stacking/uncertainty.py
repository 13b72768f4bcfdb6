"""How sure a stack is: the parts of its variance, and their calibration for each kind."""

from dataclasses import replace

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats
from tdg.candidates import FALLBACK
from tdg.candidates.estimate import FullFit
from tdg.fits.folds import FINAL
from tdg.fits.statistics import Statistics
from tdg.mixed import own_effects
from tdg.model.fitted import ResidualBins
from tdg.model.kinds import CELLS, SUBJECTS
from tdg.model.parts import SLOPE_PARTS, Part
from tdg.model.uncertainty import Uncertainty
from tdg.stacking import subjects
from tdg.stacking.stack import Stack, Tests, fitted_values, in_observed_cells
from tdg.stacking.subjects import Residuals
from tdg.validation import calibration, row_checks
from tdg.validation.calibration import correlated
from tdg.validation.correlation import mixed
from tdg.validation.held_out import HeldOut

_LEAST_NOISE = 0.75  # share of the noise to which held-out subjects may lower it
_BY_CHANCE = 2.0  # standard errors of excess that held-out rows must pass to raise the noise


def uncertainty_of(
    statistics: Statistics, full: FullFit, stack: Stack, tests: Tests
) -> tuple[Uncertainty, ResidualBins | None]:
    """Variances as if every cell were unseen; then the observed ones get their posterior's."""
    cell_noise, own = _cell_noise(statistics, full, stack), _own(full, stack)
    shrinkage = own_effects.shrinkage(full.data, own, full.noise)
    of_slopes = calibration.own_slope_variance(own, shrinkage, full.data)
    errors = _as_if_unseen(statistics, full, stack, tests.get(CELLS), cell_noise, of_slopes)
    unseen = replace(errors, variance=errors.variance.copy(), noise=errors.noise.copy())
    candidates, seen = full.candidates.values(), tuple(statistics.cells.T)
    errors.noise[seen] = cell_noise
    completion = [c.variances.completion.reshape(errors.variance.shape) for c in candidates]
    shared = correlated(stack.by_part, completion)
    weights = np.tile(stack.by_part, (*errors.noise.shape, 1, 1))
    if stack.stated @ [c.has_cell_effects for c in candidates]:
        implied = correlated(stack.stated, completion)[seen]
        shared[seen], of_own = calibration.given_rows(implied, own, shrinkage, full.data)
        errors.variance[seen], weights[seen] = shared[seen] + of_own, stack.stated[:, None]
    share = np.minimum(shared / np.maximum(errors.variance, 1e-300), 1)
    each = [c.correlation for c in candidates]
    errors = replace(
        errors, correlation=mixed(each, weights.reshape(-1, *stack.by_part.shape), share)
    )
    rows, bins = in_observed_cells(tests), None
    if CELLS in tests:
        errors, bins = _checked(statistics, errors, unseen, *stack.applied_to(tests[CELLS]))
    elif rows:
        errors, bins = _checked(statistics, errors, errors, rows, stack.observed)
    errors = _calibrated_on_rows(statistics, errors, stack, tests, rows) if rows else errors
    if statistics.encoder.outcome.log:
        errors = replace(errors, smearing=_smearing(statistics, full, stack, errors))
    return errors, bins


def _smearing(statistics: Statistics, full: FullFit, stack: Stack, errors: Uncertainty) -> float:
    """Σ y / Σ exp(η + v / 2) over the rows: the factor with which lognormal means add up to y."""
    rows, unit = statistics.rows_of(FINAL), statistics.scaling.scale[-1]
    predictor, at = (
        fitted_values(statistics, full, stack, rows),
        tuple(statistics.cells[rows.cell].T),
    )
    variance = errors.noise[at] * errors.spread.at(predictor) + errors.completion_error()[at]
    # Large cells are sampled, so their rows stand for more.
    weight = (
        rows.weight
        * statistics.response[1][rows.cell]
        / np.bincount(rows.cell, rows.weight)[rows.cell]
    )
    logs = (unit * rows.values[:, -1], unit * predictor + unit**2 * variance / 2)
    observed, expected = (special.logsumexp(values, b=weight) for values in logs)
    return float(np.exp(observed - expected))


def _cell_noise(statistics: Statistics, full: FullFit, stack: Stack) -> Floats:
    """A new row's variance in each observed cell, with the error of slopes outside the support."""
    if statistics.dispersion:
        return full.noise
    # The ridge on the unselected features was fitted to these rows, so residuals understate noise.
    unselected, sparse = statistics.pooled[FINAL].unselected, statistics.selections[FINAL].sparse
    leverage = unselected.df / full.data.size.sum() if unselected else 0.0
    doubt = sparse.inclusion.doubt if sparse else 0.0  # a feature may be wrongly in or out
    noise = calibration.out_of_sample(full.noise, leverage) + doubt
    if dense := statistics.final_dense:
        noise += full.dense_share(stack.observed) * (
            dense.noise + _outside_support(statistics) * dense.error - noise
        )
    return noise


def _outside_support(statistics: Statistics) -> float:
    """The share of the features outside the support, whose slopes have no variance of their own."""
    usable = int(np.count_nonzero(statistics.scaling.usable))
    return 1 - len(statistics.supports[FINAL]) / max(usable, 1)


def share_in_noise(statistics: Statistics, full: FullFit, weights: Floats) -> float:
    """The share of a stack's slopes whose error counts as noise. With a link, none does."""
    return full.dense_share(weights) * _outside_support(statistics) * (not statistics.dispersion)


def _background(statistics: Statistics, full: FullFit, stack: Stack) -> tuple[float, float]:
    """`Uncertainty.background`. Only a family with a link has no noise that could hold it."""
    if not (dense := statistics.final_dense) or not statistics.dispersion:
        return 0.0, 0.0
    error = _outside_support(statistics) * float(np.average(dense.error, weights=full.data.size))
    unseen = error + float(np.average(dense.own, weights=full.data.size))
    return full.dense_share(stack.unseen) * unseen, full.dense_share(stack.observed) * error


def _own(full: FullFit, stack: Stack) -> Floats:
    """The prior variance of an observed cell's own effect, by part."""
    each = [np.zeros(len(Part)) + c.variances.own for c in full.candidates.values()]
    return correlated(stack.stated, each)


def _as_if_unseen(
    statistics: Statistics,
    full: FullFit,
    stack: Stack,
    held: HeldOut | None,
    cell_noise: Floats,
    own_slope_variance: Floats,
) -> Uncertainty:
    data, candidates = full.data, full.candidates.values()
    shape = (*data.shape, len(Part))
    each = [c.variances.completion.reshape(shape) + c.variances.misfit for c in candidates]
    variance, noise = correlated(stack.by_part, each), calibration.noise_by_levels(data, cell_noise)
    if held:
        outside = share_in_noise(statistics, full, stack.unseen)
        excess, in_noise, calibrated = calibration.calibrate(
            *stack.applied_to(held), data, cell_noise, noise, outside
        )
        variance, noise = variance + noise[..., None] * excess, noise * (1 + in_noise)
    else:
        if not stack.level @ [c.has_cell_effects for c in candidates]:
            # Nothing else tells how much cells differ.
            variance = np.maximum(variance, correlated(full.alone(FALLBACK), each))
        calibrated = calibration.unchecked(data, variance, noise)
    weights = stack.unseen if held else stack.observed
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
        background=_background(statistics, full, stack),
    )


def _checked(
    statistics: Statistics, errors: Uncertainty, tested: Uncertainty, held: HeldOut, stack: Floats
) -> tuple[Uncertainty, ResidualBins | None]:
    """`errors` with what single rows add. `tested` has the variances that apply to those rows."""
    scaling, outcome = statistics.scaling, statistics.encoder.outcome
    cells, unit = tuple(statistics.cells[held.cells].T), float(scaling.scale[-1])
    error = tested.variance[cells] * tested.mean_leverage
    level, within = error[:, Part.INTERCEPT], error[:, SLOPE_PARTS].sum(axis=1)
    within += errors.background[held.in_observed_cells]
    if not outcome.has_link:
        within += tested.noise[cells]
        errors = replace(errors, spread=row_checks.spread_by_prediction(held, stack, within))
    within = within[held.entry] * errors.spread.at(held.predictors @ stack)
    multiplier = errors.multiplier(0.95, np.array(held.in_observed_cells))
    margin, centre = np.sqrt(level[held.entry] + within) * multiplier, float(scaling.centre[-1])
    return errors, row_checks.residual_bins(held, stack, margin, errors.dispersion, centre, unit)


def _calibrated_on_rows(
    statistics: Statistics, errors: Uncertainty, stack: Stack, tests: Tests, held: HeldOut
) -> Uncertainty:
    """The noise, raised to what `held` rows or subjects showed beyond the stated variance.

    The dense model's noise has the subjects' effects in it already, so there it may fall too, by
    as much as exceeds one standard error.
    """
    rows, repetition = Residuals.of(held, stack), statistics.folds.repetition
    at, wider, leverage = tuple(statistics.cells[rows.cell].T), errors, 0.0
    if repetition and held.kind == SUBJECTS:
        wider = subjects.with_repetition(errors, statistics, repetition, rows)
        leverage = subjects.subject_leverage(repetition, errors)
    if held.distribution.has_link:
        is_learned = held.kind == SUBJECTS and held.distribution.predicts_totals
        pearson = rows.mean(rows.precision * rows.residual**2) * is_learned
        return replace(wider, dispersion=max(wider.dispersion, pearson))
    stated = wider.noise[at] + wider.completion_error()[at] / (1 - leverage)
    if held.kind == SUBJECTS:
        excess = rows.mean(rows.loss - stated)
    else:  # the stated variance already allows for new rows, so chance must not add to it
        each = held.losses(stack.observed) - held.means(stated) - held.missed
        excess = calibration.beyond_chance(each, held.size, _BY_CHANCE)
    factor = np.ones(wider.noise.shape)
    if repetition and (gap := subjects.gap_in_unseen_cells(repetition, stack, tests)[0]):
        counted = float((wider.unseen_variance - errors.unseen_variance) @ errors.mean_leverage)
        factor += (
            gap * (repetition.known_share or 0) - counted / (1 - leverage)
        ) / wider.noise.mean()
    factor, least = factor.clip(1), 1.0
    if held.kind == SUBJECTS and statistics.final_dense:
        chance = rows.error_of_mean(rows.loss) or np.inf  # a shortfall within it does not count
        least, excess = _LEAST_NOISE, max(excess, min(excess + chance, 0))
    factor[tuple(statistics.cells.T)] = max(1 + excess / rows.mean(wider.noise[at]), least)
    return replace(wider, noise=wider.noise * factor)
