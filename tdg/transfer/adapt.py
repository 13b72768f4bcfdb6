"""From a model and target rows to the adapted model."""

from dataclasses import replace
from itertools import count

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.algebra.tensor import unfold
from tdg.encode.census import take_census
from tdg.errors import Note, listing
from tdg.glm.reweighting import reweighed
from tdg.levels.covering import Reach
from tdg.levels.merged_values import with_values_of
from tdg.mixed.variances import LEAST, learned
from tdg.model.coefficients import Terms, joined
from tdg.model.fitted import Adaptation, Model
from tdg.model.parts import SLOPE_PARTS, Part
from tdg.model.predict import spelled_as
from tdg.model.status import NEW_LEVEL, OBSERVED
from tdg.model.tables import INTERCEPT
from tdg.model.uncertainty import Uncertainty
from tdg.settings import Columns
from tdg.system import runtime
from tdg.system.progress import progress_between
from tdg.table.source import Source
from tdg.transfer.conditioning import PRIOR_ROWS, conditioned
from tdg.transfer.correction import REPLACED, correct
from tdg.transfer.evidence import Evidence, weigh_target
from tdg.transfer.levels import learn_level
from tdg.transfer.target import Target, TargetTable, doubtful_responses

_MOST_STEPS = 30  # of reweighting; a rate that is far too high falls by a factor of e in each
_LONGEST = 2.0  # step of a row's logit or log rate, while the fit is far from the rows
_NEAR = 0.1  # root mean square step, after which Newton's method is within its square
_LEAST_EVENTS = 5  # in a cell, for a Lasso; on fewer it would fit the working response's own shape
_FLAT_PRIOR = 1e6  # times an intercept's sampling variance: it is left to the rows alone


def adapt(
    model: Model,
    source: Source,
    response: str,
    weight: str | None,
    seed: int,
    reach: Reach | None = None,
) -> Model:
    """Learn any new levels from the rows, then correct each cell that has rows."""
    with runtime.OneBlasThread():
        roles = Columns(
            groups=tuple(model.groups), response=response, weight=weight, exclude=("*",)
        )
        outcome = replace(model.encoder.outcome, size=model.encoder.size_column)
        census = take_census(source, roles, outcome=outcome)
        notes = [note for note in census.notes if "one level" not in note.text]
        model, said = replace(reach or Reach(), new_levels="error").covering(model)
        named = {t: found.texts for t, found in enumerate(census.encoder.groups)}
        model, _ = Reach("predict").covering(model, named=[named])
        notes, known, is_new = notes + said, {}, model.status.has(NEW_LEVEL)
        for t, labels in enumerate(model.encoder.groups):
            old = np.flatnonzero(~unfold(is_new, t).all(axis=1))
            if new := [text for text in named[t] if labels.code(text) not in old]:
                known[t] = old
                text = f"New in {labels.name!r}, and estimated from their rows: {listing(new)}."
                notes.append(Note(text))
        read = {key: getattr(census.encoder, key) for key in ("response", "weight", "outcome")}
        encoder = replace(spelled_as(model.encoder, source.schema.names), **read)
        evidence, said = weigh_target(model, source, encoder)
        model, doubts = _settled(model, known, TargetTable(source, census, encoder, evidence), seed)
        notes += [*doubtful_responses(source, census), *said, *doubts]
    if dropped := [" × ".join(a.cell) for a in model.adaptations if a.outcome == REPLACED]:
        text = f"The source model did not help in {listing(dropped)}"
        notes.append(Note(f"{text}; a Lasso on the target rows alone is used there.", True))
    status = model.status.where(model.rows > 0, OBSERVED, "It has rows of its own.")
    return replace(model, status=status, notes=(*model.notes, *notes))


def _settled(
    model: Model, known: dict[int, Indices], table: TargetTable, seed: int
) -> tuple[Model, list[Note]]:
    """`model` adapted to the rows, and what was doubtful in them.

    With a link, it is adapted again and again, to the working response at the last result.
    """
    near, start, passes = model, 0.0, count()

    def linearise(at: Model) -> Target:
        done = next(passes)
        with progress_between(done / (done + 4), (done + 1) / (done + 5)):
            return table.read(at, seed, _LONGEST)[0]

    def fit(target: Target, _: Model | None = None) -> Model:
        return _adapted(model, known, target, table.evidence, seed)

    if model.encoder.outcome.has_link:
        near, start = reweighed(model, linearise, fit, _step, _NEAR, _MOST_STEPS).estimate, 0.9
    with progress_between(start, 1.0):
        target, doubts = table.read(near, seed, np.inf)
    return with_values_of(fit(target), target.cells, target.x, target.w), doubts


def _step(before: Model, after: Model, target: Target) -> float:
    """The largest root mean square change of the linear predictor in any cell."""
    cell = np.unique(target.cells, axis=0, return_inverse=True)[1]
    squares = target.w * np.square(target.predictor(after) - target.predictor(before))
    return float(np.sqrt(np.bincount(cell, squares) / np.bincount(cell, target.w)).max())


def _adapted(
    model: Model, known: dict[int, Indices], target: Target, evidence: Evidence, seed: int
) -> Model:
    """`known` holds the old levels of each group column that has new ones."""
    errors, is_new = model.uncertainty, model.status.has(NEW_LEVEL)[..., None]
    own_variance = np.where(is_new, errors.unseen_variance, errors.variance)[..., Part.INTERCEPT]
    for t, old in known.items():
        for level in np.setdiff1d(target.cells[:, t], old):
            rows = target.rows(target.cells[:, t] == level)
            model = learn_level(model, t, level, old, rows, evidence)
    errors = model.uncertainty
    correlation = errors.correlation and errors.correlation.mapped(np.copy)
    errors = replace(
        errors, variance=errors.variance.copy(), noise=errors.noise.copy(), correlation=correlation
    )
    model = replace(model, rows=model.rows.copy(), uncertainty=errors, adaptations=())
    for cell in np.unique(target.cells, axis=0):
        rows = target.rows((target.cells == cell).all(axis=1))
        model = _adapt_cell(model, cell, rows, evidence, float(own_variance[*cell]), seed)
    return model


def _adapt_cell(
    model: Model, cell: Indices, target: Target, evidence: Evidence, own_variance: float, seed: int
) -> Model:
    """Correct one cell's slopes and intercept. The model's variances are changed in place.

    `own_variance` is the part of its intercept's variance that is not that of a new level.
    """
    at, one, n = tuple(cell), cell[None], float(evidence.rows[*cell])
    everything, has_intercept = np.arange(len(model.fill)), model.scaling.intercept
    before = np.column_stack(model.estimates(one, everything))[0]
    source = target.regressors(model) @ model.coefficients.at(one)[0]
    telling = min(n, target.size) * bool(evidence.events[at] >= _LEAST_EVENTS)
    fit = correct(
        target.x, target.y, source, target.w, telling, has_intercept, seed, target.given_folds
    )
    added = np.setdiff1d(np.flatnonzero(fit.delta), model.coefficients.columns)
    model = _with_room(model, one, added)
    coefficients, errors = model.coefficients, model.uncertainty
    row, delta = coefficients.own_row(one)[0], fit.delta[coefficients.columns]
    change = joined(delta) - coefficients.at(one)[0] * (fit.outcome == REPLACED)

    noise, left = n / target.w.sum(), np.maximum(n - 1, 0)
    expected = noise + errors.slope_error(errors.variance[at])
    ratio = evidence.bounded(float(learned(left * fit.error / expected, left, 1.0, PRIOR_ROWS)))
    errors.noise[at], sampling = ratio * noise, ratio * noise / n
    errors.variance[at][SLOPE_PARTS] *= ratio
    if model.encoder.outcome.has_link and (leverage := errors.mean_leverage[SLOPE_PARTS].sum()):
        # No interval has the noise, so the error of the corrected slopes must count by itself.
        errors.variance[at][SLOPE_PARTS] += np.count_nonzero(delta) * sampling / leverage
    if has_intercept:
        gap = np.average(target.y - source - target.regressors(model) @ change, weights=target.w)
        middle = np.average(target.x[:, errors.columns], 0, target.w)
        of_slopes = (errors.leverage(middle[None])[0] * errors.variance[at])[SLOPE_PARTS].sum()
        prior = _FLAT_PRIOR * sampling if fit.outcome == REPLACED else own_variance
        shift = _condition_intercept(errors, at, gap, sampling + of_slopes, prior, own_variance)
        Terms.of(change).intercept[...] += shift
    coefficients.own[row] += change
    errors.own_slope_variance[row] = np.maximum(
        errors.own_slope_variance[row], ratio * expected / n * (delta != 0)
    )
    model.rows[at] += target.size

    moved = np.column_stack(model.estimates(one, everything))[0] - before
    terms = {INTERCEPT: float(moved[0])} if has_intercept else {}
    terms |= {model.encoder.terms[j]: float(moved[1 + j]) for j in np.flatnonzero(fit.delta)}
    labels = tuple(group.texts[i] for group, i in zip(model.encoder.groups, cell, strict=True))
    alpha = fit.alpha and fit.alpha * float(model.scaling.scale[-1])
    adaptation = Adaptation(labels, target.size, fit.outcome, alpha, terms)
    return replace(model, adaptations=(*model.adaptations, adaptation))


def _condition_intercept(
    errors: Uncertainty, at: tuple[int, ...], gap: float, sampling: float, prior: float, own: float
) -> float:
    """The shift of a cell's intercept, given a mean residual `gap` with the variance `sampling`.

    A new level has been fitted to these rows already. So only the cell's `own` variance is open to
    them, and of the level's error there stays the share that the shift does not take up.
    """
    before, gaps = errors.variance[at][Part.INTERCEPT], np.array([gap])
    priors, precision = np.array([max(prior, LEAST)]), np.array([1 / sampling])
    posterior = conditioned(np.ones((1, 1)), precision, gaps, priors, [slice(1)])
    kept = 1 - posterior.df[0]
    after = posterior.covariance[0, 0] + kept**2 * max(before - own, 0.0)
    errors.variance[at][Part.INTERCEPT] = after
    if errors.correlation:
        errors.correlation.of(Part.INTERCEPT)[at] *= min(kept * np.sqrt(before / after), 1.0)
    return float(posterior.mean(gaps)[0])


def _with_room(model: Model, cell: Indices, columns: Indices) -> Model:
    """The model with a row of its own for `cell`, and with slopes on more `columns`."""
    coefficients, errors = model.coefficients.with_columns(columns), model.uncertainty
    new = cell[model.coefficients.own_row(cell) < 0]
    own = np.pad(coefficients.own, ((0, len(new)), (0, 0)))
    floor = errors.own_slope_variance
    width = len(model.coefficients.columns) + len(columns)
    floor = np.pad(floor, ((0, len(new)), (0, width - floor.shape[1])))
    return replace(
        model,
        coefficients=replace(coefficients, cells=np.vstack([coefficients.cells, new]), own=own),
        uncertainty=replace(errors, own_slope_variance=floor),
    )
