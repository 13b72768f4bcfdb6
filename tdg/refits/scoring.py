"""A stored model's error on a newly ingested cohort, from the cells' moments and one pass.

The data is not read again, so the error describes the very bytes that the refit saw.
"""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import flat_index
from tdg.encode.encoder import Encoder
from tdg.fits.cohort import Cohort
from tdg.model.fitted import Model
from tdg.model.summary import held_out_error
from tdg.model.tables import cell_table
from tdg.table.names import free_name

_SAMPLE_VALUES = 1 << 22


@dataclass(frozen=True)
class Errors:
    """Root mean squares over the new rows in the cells where the model had rows.

    `found` is the model's error, `expected` the error that it claims for those cells, and
    `of_mean` the error of predicting those rows' own mean. `deviation` is that error in training.
    With a link, each is the root of a mean deviance.
    """

    found: float
    expected: float
    of_mean: float
    deviation: float


def errors_on(model: Model, cohort: Cohort) -> Errors | None:
    """None if the two share no cell, or the cohort lacks a feature that the model uses."""
    cells, design = cells_in(model.encoder, cohort.encoder, cohort.cells), cohort.design
    known = (cells.min(axis=1) >= 0) & (model.rows[tuple(np.maximum(cells, 0).T)] > 0)
    cells = np.maximum(cells, 0)
    old, support = model.encoder, np.flatnonzero(model.coefficients.support)
    used = np.arange(len(old.origins)) if old.derived else support
    old_kinds, new_kinds = kinds(old), kinds(cohort.encoder)
    names = {old.features[origin] for origin in old.origins[used]}
    if not known.any() or any(new_kinds.get(name) != old_kinds[name] for name in names):
        return None
    expected_rmse = cell_table(model)[free_name("expected_rmse", model.groups)].to_numpy()
    claimed = expected_rmse[flat_index(cells, model.encoder.shape)]
    if old.outcome.has_link or old.derived:
        return _on_sample(model, cohort, cells, known, claimed, names)
    intercepts, slopes = _lines(model, cells, names, cohort.encoder)
    columns = np.flatnonzero(slopes.any(axis=0))
    gradient = design.gradient(columns, slopes[:, columns], known)
    # About a cell's means, ‖y − Xb‖² = y'y − b'X'y − b'X'(y − Xb).
    within = design.squares[:, -1] - (slopes * (design.with_y[:, :-1] + gradient)).sum(axis=1)
    means = design.mean[:, -1]
    bias = means - intercepts - (slopes * design.mean[:, :-1]).sum(axis=1)
    weight = design.weight * known

    def root_mean(squares: Floats) -> float:
        return float(np.sqrt(np.average(squares, weights=weight)))

    between = np.square(means - np.average(means, weights=weight))
    return Errors(
        found=root_mean(np.maximum(within, 0) / design.weight + bias**2),
        expected=root_mean(claimed**2),
        of_mean=root_mean(design.squares[:, -1] / design.weight + between),
        deviation=float(model.scaling.scale[-1]),
    )


def _on_sample(
    model: Model, cohort: Cohort, cells: Indices, known: Mask, claimed: Floats, names: set[str]
) -> Errors | None:
    """A model that is not linear in the features needs single rows."""
    design, old, family = (
        cohort.sample or cohort.design,
        model.encoder,
        model.encoder.outcome.distribution,
    )
    share = known * min(_SAMPLE_VALUES / (design.features + 1) / design.stored_rows.sum(), 1.0)
    rows = design.values(np.arange(design.features), np.zeros((design.features, 0)), share)
    x, y, cell = rows.values[:, :-1], rows.values[:, -1], rows.cell
    intercepts, slopes = _lines(model, cells, names, cohort.encoder)
    predictor = intercepts[cell] + np.einsum("ij,ij->i", x, slopes[cell])
    if old.derived:
        features = len(old.origins)
        offsets, mapping = _translated(
            model, np.zeros(features), np.eye(features), names, cohort.encoder
        )
        derived = old.derived.extended(offsets + x @ mapping.T, cells[cell])[:, features:]
        slopes = model.estimates(cells, np.arange(features, len(model.fill)))[1]
        predictor += np.einsum("ij,ij->i", derived, slopes[cell])
    weight, references = (
        rows.weight * (cohort.design.weight / design.weight)[cell],
        model.diagnostics.references,
    )
    if not len(y) or (old.outcome.has_link and not references):
        return None

    def root_mean(losses: Floats) -> float:
        return float(np.sqrt(np.average(rows.size * losses, weights=weight)))

    mean = np.full(len(y), np.average(y, weights=weight * rows.size))
    expected, deviation = root_mean(claimed[cell] ** 2), float(model.scaling.scale[-1])
    if old.outcome.has_link:
        expected, deviation = np.sqrt(
            [held_out_error(model) or 0.0, references[0].mse or 0.0]
        ).tolist()
    found, of_mean = (
        root_mean(family.deviance(y, predictor)),
        root_mean(family.unit_deviance(y, mean)),
    )
    return Errors(found, expected, of_mean, deviation)


def cells_in(target: Encoder, source: Encoder, cells: Indices) -> Indices:
    """The `source`'s cells (G × q) as the `target`'s level indices; negative where it has none."""
    columns = []
    for labels in target.groups:
        mode = source.group_names.index(labels.name)
        codes = np.array([labels.code(text) for text in source.groups[mode].texts])
        columns.append(codes[cells[:, mode]])
    return np.column_stack(columns)


def kinds(encoder: Encoder) -> dict[str, str]:
    """What each feature holds, in words."""
    lists = {name: f"lists of {width:,} numbers" for name, width in encoder.widths.items()}
    categories = dict.fromkeys(encoder.categories, "categories")
    return dict.fromkeys(encoder.features, "numbers") | lists | categories


def _lines(
    model: Model, cells: Indices, names: set[str], encoder: Encoder
) -> tuple[Floats, Floats]:
    """The model's intercepts (G) and slopes (G × p) in `cells`, on another encoder's terms."""
    support = np.flatnonzero(model.coefficients.support)
    slopes = np.zeros((len(cells), len(model.fill)))
    intercepts, slopes[:, support] = model.estimates(cells, support)
    return _translated(model, intercepts, slopes, names, encoder)


def _translated(
    model: Model, intercepts: Floats, old_slopes: Floats, names: set[str], encoder: Encoder
) -> tuple[Floats, Floats]:
    """Linear functions of the model's encoded features `names`, as ones of another encoder's."""
    old, slopes = model.encoder, np.zeros((len(intercepts), len(encoder.terms)))
    old_spans, new_spans = _spans(old), _spans(encoder)
    for name in sorted(names):
        own = old_slopes[:, old_spans[name]]
        if name not in old.categories:
            slopes[:, new_spans[name]] = own
            continue
        before, after = old.categories[name], encoder.categories[name]
        codes = np.array([before.labels.code(text) for text in after.labels.texts])
        indicators = (codes[:, None] == np.array(before.shown)).astype(float)
        indicators[codes < 0] = model.fill[old_spans[name]]  # as a prediction treats a new label
        effects = own @ indicators.T
        reference = effects[:, after.reference] if after.reference >= 0 else np.zeros(len(effects))
        intercepts = intercepts + reference
        slopes[:, new_spans[name]] = effects[:, after.shown] - reference[:, None]
    return intercepts, slopes


def _spans(encoder: Encoder) -> dict[str, slice]:
    """Where each feature's terms lie."""
    bounds = np.searchsorted(encoder.origins, np.arange(len(encoder.features) + 1))
    return {name: slice(bounds[i], bounds[i + 1]) for i, name in enumerate(encoder.features)}
