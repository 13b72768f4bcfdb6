"""From a model and target rows to the adapted model."""

from dataclasses import replace
from functools import partial

import numpy as np

from tdg.algebra.arrays import Array
from tdg.encode.census import Census, take_census
from tdg.errors import Note, listing
from tdg.model.coefficients import Terms, joined
from tdg.model.fitted import Adaptation, Model
from tdg.model.parts import SLOPE_PARTS, Part
from tdg.model.status import OBSERVED
from tdg.model.tables import INTERCEPT
from tdg.settings import Columns
from tdg.system import runtime
from tdg.system.progress import progress_between
from tdg.table.source import Source
from tdg.transfer.correction import REPLACED, correct
from tdg.transfer.levels import learn_level, with_levels
from tdg.transfer.repetition import design_effects
from tdg.transfer.target import Target, doubtful_responses, read_target

_PRIOR_ROWS = 5  # what the source's idea of a cell's error is worth
_MOST_STEPS = 30  # of reweighting; a rate that is far too high falls by a factor of e in each
_LONGEST = 2.0  # step of a row's logit or log rate, while the fit is far from the rows
_NEAR = 0.1  # root mean square step, after which Newton's method is within its square
_FLAT_PRIOR = 1e12  # a variance that leaves the intercept to the rows alone


def adapt(model: Model, source: Source, response: str, weight: str | None, seed: int) -> Model:
    """Learn any new levels from the rows, then correct each cell that has rows."""
    with runtime.OneBlasThread():
        roles = Columns(
            groups=tuple(model.groups), response=response, weight=weight, exclude=("*",)
        )
        census = take_census(
            source, roles, outcome=replace(model.encoder.outcome, size=model.encoder.size_column)
        )
        notes = [note for note in census.notes if "one level" not in note.text]
        known = {}
        pairs = zip(model.encoder.groups, census.encoder.groups, strict=True)
        for t, (labels, found) in enumerate(pairs):
            if new := [text for text in found.texts if labels.code(text) < 0]:
                model, known[t] = with_levels(model, t, new)
                text = f"New in {labels.name!r}, and estimated from their rows: {listing(new)}."
                notes.append(Note(text))
        notes += doubtful_responses(source, census)
        repetition, unknown = design_effects(model, source)
        step, near = partial(_step, model, known, source, census, repetition, seed), model
        for done in range(_MOST_STEPS if model.encoder.outcome.has_link else 0):
            with progress_between(done / (done + 4), (done + 1) / (done + 5)):
                near, moved, _ = step(near, _LONGEST)
            if moved < _NEAR:
                break
        with progress_between(0.9 if model.encoder.outcome.has_link else 0.0, 1.0):
            model, _, doubts = step(near, np.inf)
        notes += [*unknown, *doubts]
    if dropped := [" × ".join(a.cell) for a in model.adaptations if a.outcome == REPLACED]:
        text = f"The source model did not help in {listing(dropped)}"
        notes.append(Note(f"{text}; a Lasso on the target rows alone is used there.", True))
    status = model.status.where(model.rows > 0, OBSERVED, "It has rows of its own.")
    return replace(model, status=status, notes=(*model.notes, *notes))


def _step(
    model: Model,
    known: dict[int, Array],
    source: Source,
    census: Census,
    repetition: Array,
    seed: int,
    at: Model,
    longest: float,
) -> tuple[Model, float, list[Note]]:
    """Adapt `model` to the rows, with their working response `at` an earlier result.

    Also returns the largest root mean square change from that in any cell, and the rows' doubts.
    """
    with progress_between(0, 0.5):
        target, doubts = read_target(at, source, census, seed, longest)
    target = replace(target, squared_w=target.squared_w * repetition[tuple(target.cells.T)])
    with progress_between(0.5, 1):
        found = _adapted(model, known, target, seed)
    cell = np.unique(target.cells, axis=0, return_inverse=True)[1]
    squares = target.w * np.square(target.predictor(found) - target.predictor(at))
    return found, np.sqrt(np.bincount(cell, squares) / np.bincount(cell, target.w)).max(), doubts


def _adapted(model: Model, known: dict[int, Array], target: Target, seed: int) -> Model:
    """`known` holds the old levels of each group column that has new ones."""
    for t, old in known.items():
        for level in np.setdiff1d(target.cells[:, t], old):
            model = learn_level(model, t, level, old, target.rows(target.cells[:, t] == level))
    cells, model = np.unique(target.cells, axis=0), replace(model, adaptations=())
    for done, cell in enumerate(cells, start=1):
        model = _adapt_cell(model, cell, target.rows((target.cells == cell).all(axis=1)), seed)
        runtime.current().progress(done / len(cells))
    return model


def _adapt_cell(model: Model, cell: Array, target: Target, seed: int) -> Model:
    at, one, n = tuple(cell), cell[None], target.effective_rows
    everything, has_intercept = np.arange(len(model.fill)), model.scaling.intercept
    before = np.column_stack(model.estimates(one, everything))[0]
    source = target.regressors(model) @ model.coefficients.at(one)[0]
    fit = correct(target.x, target.y, source, target.w, n, has_intercept, seed, target.given_folds)
    model = _with_room(
        model, one, np.setdiff1d(np.flatnonzero(fit.delta), model.coefficients.columns)
    )
    coefficients, errors = model.coefficients, model.uncertainty
    row, delta = coefficients.own_row(one)[0], fit.delta[coefficients.columns]
    change = joined(delta) - coefficients.at(one)[0] * (fit.outcome == REPLACED)

    expected = errors.noise[at] + errors.slope_error(errors.variance[at])
    error = ((n - 1) * fit.error + _PRIOR_ROWS * expected) / (n - 1 + _PRIOR_ROWS)
    errors.noise[at] *= error / expected
    errors.variance[at][SLOPE_PARTS] *= error / expected
    if has_intercept:
        fitted = source + target.regressors(model) @ change
        gap, sampling = np.average(target.y - fitted, weights=target.w), error / n
        if model.encoder.outcome.has_link:  # rows without an event agree, yet tell little
            sampling = max(sampling, errors.dispersion / target.w.sum())
        # A gap of more than two standard errors widens the prior: the source may just be wrong.
        prior = max(errors.variance[at][Part.INTERCEPT], gap**2 - 4 * sampling)
        prior = _FLAT_PRIOR if fit.outcome == REPLACED else prior
        Terms.of(change).intercept[...] += gap * prior / (prior + sampling)
        errors.variance[at][Part.INTERCEPT] = sampling * prior / (prior + sampling)
    coefficients.own[row] += change
    errors.own_slope_variance[row] = np.maximum(
        errors.own_slope_variance[row], error / n * (delta != 0)
    )
    model.rows[at] += target.size

    moved = np.column_stack(model.estimates(one, everything))[0] - before
    terms = {INTERCEPT: float(moved[0])} if has_intercept else {}
    terms |= {model.encoder.terms[j]: float(moved[1 + j]) for j in np.flatnonzero(fit.delta)}
    labels = tuple(group.texts[i] for group, i in zip(model.encoder.groups, cell, strict=True))
    alpha = fit.alpha and fit.alpha * float(model.scaling.scale[-1])
    adaptation = Adaptation(labels, target.size, fit.outcome, alpha, terms)
    return replace(model, adaptations=(*model.adaptations, adaptation))


def _with_room(model: Model, cell: Array, columns: Array) -> Model:
    """A copy that may be changed in place, with a row of its own for `cell` and more `columns`."""
    coefficients, errors = model.coefficients.with_columns(columns), model.uncertainty
    new = cell[model.coefficients.own_row(cell) < 0]
    own = np.pad(coefficients.own, ((0, len(new)), (0, 0)))
    floor = np.pad(errors.own_slope_variance, ((0, len(new)), (0, len(columns))))
    return replace(
        model,
        rows=model.rows.copy(),
        coefficients=replace(coefficients, cells=np.vstack([coefficients.cells, new]), own=own),
        uncertainty=replace(
            errors,
            variance=errors.variance.copy(),
            noise=errors.noise.copy(),
            own_slope_variance=floor,
        ),
    )
