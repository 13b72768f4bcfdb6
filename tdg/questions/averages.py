"""Each cell's mean response over a population of rows, and how it depends on the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Sparse, as_dense
from tdg.algebra.tensor import every_cell, flat_index
from tdg.encode.encoder import Encoder
from tdg.encode.outcome import weights
from tdg.errors import InputError, Note, count, listing
from tdg.levels.merged_values import MergedValues, merged_values
from tdg.model.coefficients import Terms, joined
from tdg.model.fitted import Model
from tdg.model.predict import Predictor, spelled_as, unknown_level
from tdg.table.names import Header, plain_name
from tdg.table.source import Source

_AT_A_TIME = 1 << 22  # predictions
_STEP = 0.05  # of a feature's deviation, to either side, for the slope of a curved mean
_TREE_STEP = 0.5  # the same for trees, which are flat between their splits


@dataclass(frozen=True)
class Rows:
    """Encoded features without gaps, with their `weight` and, if it counts, each one's `cell`.

    `shift` moves them, in the linear terms only, to the mean of the population that they stand for.
    """

    x: Floats
    weight: Floats
    cell: Indices | None = None
    shift: Floats | float = 0.0


@dataclass(frozen=True)
class Averages:
    """For every cell: the `mean`, in the response's units, of rows of total `weight`.

    `slope` is its derivative in the intercept, `gradient` (cells × k) that in the coordinates
    of the model's uncertainty, and `shared` the length of that in the slopes that all cells share.
    `guessed` is the root of the means' covariance from merged features whose values are unknown.
    """

    mean: Floats
    slope: Floats
    gradient: Floats
    shared: Floats
    weight: Floats
    guessed: Sparse


def training_rows(model: Model) -> list[Rows]:
    """A linear model needs only the features' mean. Any other keeps a sample of them."""
    mean = model.fill[: len(model.encoder.origins)]
    if model.population is None:
        return [Rows(mean[None], np.ones(1))]
    x, weight = model.population.x, model.population.weight
    return [Rows(x, weight, None, mean - np.average(x, axis=0, weights=weight))]


def rows_of(
    model: Model, source: Source, weight: str | None, own_cells: bool, notes: list[Note]
) -> Iterator[Rows]:
    """A table's rows in batches. It needs the group columns only if rows keep their `own_cells`."""
    names, predictor = source.schema.names, Predictor(model)
    encoder = spelled_as(model.encoder, names, groups=own_cells)
    counted_by, left_out = _counted_by(encoder, names, weight), 0
    others = [*counted_by, *(encoder.group_names if own_cells else [])]
    # A batch needs some column, and in memory the features are a matrix apart.
    others = others or [next((n for n in names if n not in encoder.features), names[0])]
    if not source.rows:
        raise InputError("There are no rows to average over.")
    for piece in source.pieces:
        for batch, x, where in encoder.batches(piece, others, predictor.unseen):
            w = np.ones(x.shape[0])
            for name in counted_by:
                w *= weights(batch, name, where)
            if weight and np.isnan(w).any():
                place = where(int(np.isnan(w).argmax()))
                raise InputError(f"The weight {listing(counted_by)} is missing in {place}.")
            left_out += int(np.isnan(w).sum())
            levels = encoder.levels(batch) if own_cells else None
            if levels is not None and levels.min() < 0:
                raise unknown_level(encoder, batch, levels, where, can_average=False)
            x = predictor.filled(as_dense(x), where)
            cell = None if levels is None else flat_index(levels, encoder.shape)
            yield Rows(x, np.nan_to_num(w), cell)
    if left_out:
        text = f"Left out {count(left_out, 'row')} of 'over' with no {listing(counted_by)}."
        notes.append(Note(text, True))
    notes += predictor.notes


def _counted_by(encoder: Encoder, names: list[str], weight: str | None) -> list[str]:
    """The columns among `names` whose product is a row's weight.

    They are the run's weight and its trials or exposure, unless another `weight` is named.
    """
    present = {plain_name(name): name for name in names}
    roles = map(plain_name, filter(None, [encoder.weight, encoder.size_column]))
    own = [present[name] for name in roles if name in present]
    named = weight and Header(names).find(weight, "the weights")
    return [named] if named and named not in own else own


def averages(
    model: Model, population: Iterator[Rows] | list[Rows], term: int | None = None
) -> Averages:
    """With `term`, of the mean's slope in that encoded feature instead."""
    cells, errors = every_cell(model.rows.shape), model.uncertainty
    vectors = model.coefficients.at(cells)
    of_cells, are_used = merged_values(model, cells), False
    merged, with_own_values = of_cells.columns, _in_intercepts(model, of_cells, vectors)
    mean, weight, gradient = np.zeros(len(cells)), np.zeros(len(cells)), np.zeros(vectors.shape)
    step = np.zeros(len(model.encoder.origins))
    moves = [(1.0, step)]
    if term is not None:
        deviations = _TREE_STEP if model.encoder.derived.boosters else _STEP
        step[term] = deviations * model.scaling.scale[term]
        moves = [(1 / (2 * step[term]), step), (-1 / (2 * step[term]), -step)]
    centre, total = np.zeros(len(step)), 0.0
    for rows in population:
        centre, total = centre + rows.weight @ (rows.x + rows.shift), total + rows.weight.sum()
        for at, x, w in _by_cells(model, rows, len(cells)):
            weight[at] += w.sum()
            used = vectors[at]
            if rows.cell is None and len(merged) and term not in merged:
                x, used, are_used = x.copy(), with_own_values[at], True
                x[:, merged] = of_cells.values[at[0]]  # boosters take one cell at a time
            for factor, move in moves:
                regressors = _regressors(model, x + move, rows.shift, cells[at[0]])
                value, slope = model.response(regressors @ used.T, at)
                mean[at] += factor * (w @ value)
                gradient[at] += factor * (w * slope.T) @ regressors
    if not total > 0:
        raise InputError("The weights of the rows to average over are all zero.")
    share = 1 / np.where(weight > 0, weight, np.nan)
    terms = Terms.of(np.nan_to_num(gradient * share[:, None]))
    own = np.column_stack([terms.intercept, terms.slopes[:, : len(errors.columns)]])
    others = np.setdiff1d(np.flatnonzero(model.coefficients.support[: len(step)]), errors.columns)
    others = np.setdiff1d(others, merged)
    distance = ((centre / total - model.fill[: len(step)]) / model.scaling.scale[: len(step)])[
        others
    ]
    shared = terms.intercept * np.linalg.norm(distance)
    if term is not None and term in others:
        shared = np.full(len(cells), model.scaling.scale[-1] / model.scaling.scale[term])
    guessed = sparse.diags_array(terms.intercept * are_used) @ of_cells.root
    return Averages(mean * share, terms.intercept, own @ errors.transform, shared, weight, guessed)


def _in_intercepts(model: Model, own: MergedValues, vectors: Floats) -> Floats:
    """The cells' `vectors`, with their `own` values of the merged features in the intercept.

    These features describe levels, so no cell can borrow them from other rows.
    """
    scaling, vectors, columns = model.scaling, vectors.copy(), list(model.coefficients.columns)
    terms, places = Terms.of(vectors), [columns.index(j) for j in own.columns]
    standard = (own.values - scaling.centre[own.columns]) / scaling.scale[own.columns]
    terms.intercept[:] += np.vecdot(terms.slopes[:, places], standard)
    terms.slopes[:, places] = 0.0
    return vectors


def _by_cells(model: Model, rows: Rows, cells: int) -> Iterator[tuple[Indices, Floats, Floats]]:
    """(Cells, rows, weights), such that those cells have the same regressors for those rows."""
    x, weight, outcome = rows.x, rows.weight, model.encoder.outcome
    if rows.cell is not None:
        order = np.argsort(rows.cell, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(rows.cell[order])) + 1):
            yield rows.cell[own[:1]], x[own], weight[own]
        return
    if outcome.distribution.is_linear and not model.encoder.derived and weight.any():
        x, weight = np.average(x, axis=0, weights=weight)[None], weight.sum(keepdims=True)
    step = 1 if model.encoder.derived.boosters else max(1, _AT_A_TIME // len(x))
    for start in range(0, cells, step):
        yield np.arange(start, min(start + step, cells)), x, weight


def _regressors(model: Model, x: Floats, shift: Floats | float, cell: Indices) -> Floats:
    extended = model.encoder.derived.extended(x, np.tile(cell, (len(x), 1)))
    extended[:, : x.shape[1]] += shift
    standard = (extended - model.scaling.centre[:-1]) / model.scaling.scale[:-1]
    coefficients = model.coefficients
    return joined(standard[:, coefficients.columns], 1.0, standard @ coefficients.shared.T)
