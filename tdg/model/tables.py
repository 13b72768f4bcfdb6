"""A model's cells and coefficients as Arrow tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Indices
from tdg.algebra.tensor import every_cell
from tdg.model.fitted import Model
from tdg.model.inclusion import NO_SET
from tdg.table.names import free_name

INTERCEPT = "(intercept)"
MOST_COEFFICIENTS = 10_000_000  # rows of coefficients.parquet
_ROWS_AT_A_TIME = 1 << 19


def labelled(
    model: Model, cells: Indices, columns: dict[str, Any], modes: Sequence[int] | None = None
) -> pa.Table:
    """The labels of `cells` in the group columns, or in those of `modes`; then `columns`."""
    groups = model.encoder.groups if modes is None else [model.encoder.groups[t] for t in modes]
    labels = {g.name: pa.array(g.values).take(i) for g, i in zip(groups, cells.T, strict=True)}
    return pa.table(labels | {free_name(name, model.groups): v for name, v in columns.items()})


def cell_table(model: Model) -> pa.Table:
    """A row per cell: its rows, its status and reason, and the expected error of a prediction.

    With a link or a logged response, that error is on the linear predictor's scale.
    """
    index, errors = model.status.index.ravel(), model.uncertainty
    error = model.scaling.scale[-1] * np.sqrt(errors.noise + errors.completion_error())
    if model.encoder.outcome.has_link:  # a working response's noise means nothing to people
        error = np.sqrt(errors.completion_error() + np.take(errors.background, np.sign(model.rows)))
    columns = {
        "rows": model.rows.ravel(),
        "status": pa.array(model.status.statuses).take(index),
        "reason": pa.array(model.status.reasons).take(index),
        "expected_rmse": error.ravel(),
    }
    return labelled(model, every_cell(model.encoder.shape), columns)


def feature_table(model: Model) -> pa.Table:
    """A row per encoded feature: how likely it is to be real, and how the model uses it."""
    everything = np.arange(len(model.fill))
    sets = model.inclusion.sets if model.inclusion else np.full(len(everything), NO_SET)
    return pa.table(
        {
            "term": pa.array(model.encoder.terms, pa.string()),
            "inclusion": pa.array(model.probability, from_pandas=True),
            "set": pa.array(sets + 1, mask=sets == NO_SET),
            "selected": np.isin(everything, model.selected),
            "in_support": model.coefficients.support,
        }
    )


def listed_features(model: Model) -> Indices:
    """The support; if that is too long a table, the selected features, or none."""
    coefficients = model.coefficients
    for features in (np.flatnonzero(coefficients.support), model.selected):
        if len(features) * model.rows.size <= MOST_COEFFICIENTS:
            return features
    return np.empty(0, int)


def coefficient_tables(model: Model, features: Indices) -> Iterator[pa.Table]:
    """A row per cell and term, for the intercept and the sorted `features`, in chunks."""
    first = int(not model.scaling.intercept)
    terms = pa.array([INTERCEPT, *(model.encoder.terms[j] for j in features)][first:], pa.string())
    every, statuses = every_cell(model.encoder.shape), pa.array(model.status.statuses)
    step = max(1, _ROWS_AT_A_TIME // max(len(terms), 1))
    for start in range(0, len(every), step):
        cells = every[start : start + step]
        repeated = np.repeat(cells, len(terms), axis=0)
        columns = {
            "term": terms.take(np.tile(np.arange(len(terms)), len(cells))),
            "estimate": np.column_stack(model.estimates(cells, features))[:, first:].ravel(),
            "std_error": np.column_stack(model.standard_errors(cells, features))[:, first:].ravel(),
            "status": statuses.take(model.status.index[tuple(repeated.T)]),
        }
        yield labelled(model, repeated, columns)
