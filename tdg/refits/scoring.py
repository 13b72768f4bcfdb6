"""A stored model's error on a newly ingested cohort, from the cells' moments and one pass.

The data is not read again, so the error describes the very bytes that the refit saw.
"""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array
from tdg.algebra.tensor import flat_index
from tdg.data.encoder import Encoder
from tdg.data.names import free_name
from tdg.model.fitted import Model
from tdg.model.tables import cell_table
from tdg.stages.ingest import Cohort


@dataclass(frozen=True)
class Errors:
    """Root mean squares over the new rows in the cells where the model had rows.

    `found` is the model's error, `expected` the error that it claims for those cells, and
    `of_mean` the error of predicting those rows' own mean.
    """

    found: float
    expected: float
    of_mean: float


def errors_on(model: Model, cohort: Cohort) -> Errors | None:
    """None if the two share no cell, or the cohort lacks a feature that the model uses."""
    cells, design = cells_in(model.encoder, cohort.encoder, cohort.cells), cohort.design
    known = (cells.min(axis=1) >= 0) & (model.rows[tuple(np.maximum(cells, 0).T)] > 0)
    cells = np.maximum(cells, 0)
    if not known.any() or (lines := _lines(model, cells, cohort.encoder)) is None:
        return None
    intercepts, slopes = lines
    columns = np.flatnonzero(slopes.any(axis=0))
    gradient = design.gradient(columns, slopes[:, columns], known)
    # About a cell's means, ‖y − Xb‖² = y'y − b'X'y − b'X'(y − Xb).
    within = design.squares[:, -1] - (slopes * (design.with_y[:, :-1] + gradient)).sum(axis=1)
    means = design.mean[:, -1]
    bias = means - intercepts - (slopes * design.mean[:, :-1]).sum(axis=1)
    expected_rmse = cell_table(model)[free_name("expected_rmse", model.groups)].to_numpy()
    claimed = expected_rmse[flat_index(cells, model.encoder.shape)]
    weight = design.weight * known

    def root_mean(squares: Array) -> float:
        return float(np.sqrt(np.average(squares, weights=weight)))

    between = np.square(means - np.average(means, weights=weight))
    return Errors(
        found=root_mean(np.maximum(within, 0) / design.weight + bias**2),
        expected=root_mean(claimed**2),
        of_mean=root_mean(design.squares[:, -1] / design.weight + between),
    )


def cells_in(target: Encoder, source: Encoder, cells: Array) -> Array:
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


def _lines(model: Model, cells: Array, encoder: Encoder) -> tuple[Array, Array] | None:
    """The model's intercepts (G) and slopes (G × p) in `cells`, on another encoder's terms."""
    old, support = model.encoder, np.flatnonzero(model.coefficients.support)
    old_slopes = np.zeros((len(cells), len(old.terms)))
    intercepts, old_slopes[:, support] = model.estimates(cells, support)
    slopes = np.zeros((len(cells), len(encoder.terms)))
    old_kinds, new_kinds = kinds(old), kinds(encoder)
    old_spans, new_spans = _spans(old), _spans(encoder)
    for name in {old.features[origin] for origin in old.origins[support]}:
        if new_kinds.get(name) != old_kinds[name]:
            return None
        own = old_slopes[:, old_spans[name]]
        if name not in old.categories:
            slopes[:, new_spans[name]] = own
            continue
        before, after = old.categories[name], encoder.categories[name]
        codes = np.array([before.labels.code(text) for text in after.labels.texts])
        indicators = (codes[:, None] == np.array(before.shown)).astype(float)
        indicators[codes < 0] = model.fill[old_spans[name]]  # as a prediction treats a new label
        effects = own @ indicators.T
        reference = effects[:, after.reference] if after.reference >= 0 else np.zeros(len(cells))
        intercepts = intercepts + reference
        slopes[:, new_spans[name]] = effects[:, after.shown] - reference[:, None]
    return intercepts, slopes


def _spans(encoder: Encoder) -> dict[str, slice]:
    """Where each feature's terms lie."""
    bounds = np.searchsorted(encoder.origins, np.arange(len(encoder.features) + 1))
    return {name: slice(bounds[i], bounds[i + 1]) for i, name in enumerate(encoder.features)}
