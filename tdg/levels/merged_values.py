"""Each cell's own values of the merged features, which must be guessed where it had no rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Sparse
from tdg.algebra.tensor import every_cell, flat_index
from tdg.encode.cell_table import CellTable
from tdg.encode.encoder import Encoder
from tdg.encode.merged import merged_columns
from tdg.levels.effects import MergedEffects
from tdg.model.fitted import Model


@dataclass(frozen=True)
class MergedValues:
    """Some cells' `values` of the encoded features in `columns`.

    Where they are guessed, the error in the cells' standardised intercepts has the covariance
    R R', with R the `root`.
    """

    columns: Indices
    values: Floats
    root: Sparse


def merged_values(model: Model, cells: Indices) -> MergedValues:
    encoder = model.encoder
    effects = MergedEffects(encoder, model.scaling, model.diagnostics.cell_features)
    values, roots = [np.empty((len(cells), 0))], [sparse.csr_array((len(cells), 0))]
    for table, slopes in zip(effects.tables, effects.slopes, strict=True):
        centred, deviation = _guessed(encoder, table, slopes)
        key = flat_index(cells[:, list(table.modes)], table.sizes(encoder.groups))
        values.append(centred[key] + table.centre)
        roots.append(sparse.diags_array(deviation, format="csr")[key])
    columns = merged_columns(encoder, *effects.tables)
    return MergedValues(columns, np.hstack(values), sparse.hstack(roots, "csr"))


def _guessed(encoder: Encoder, table: CellTable, slopes: Floats) -> tuple[Floats, Floats]:
    """The table's `centred` values, and the deviation of their effect's error, for every key.

    An unlisted key may differ as much as the listed ones do, unless it has ordered neighbours.
    """
    values, listed = table.centred(encoder.groups), table.lists(encoder.groups)
    deviation = np.where(listed.ravel(), 0.0, (values[listed.ravel()] @ slopes).std(ddof=1))
    order = next((order for order in encoder.orders if order.mode in table.modes), None)
    if order and not listed.all():
        axis, keys = table.modes.index(order.mode), np.arange(listed.size).reshape(listed.shape)
        position = order.positions(encoder.groups[order.mode].texts)
        line = np.argsort(position)
        for series in np.moveaxis(keys, axis, -1).reshape(-1, len(line))[:, line]:
            if (known := listed.flat[series]).sum() > 1:
                values[series], deviation[series] = _along(
                    position[line], values[series], known.nonzero()[0], slopes
                )
    return values, deviation


def _along(
    position: Floats, values: Floats, known: Indices, slopes: Floats
) -> tuple[Floats, Floats]:
    """Interpolated between the `known` places, and level beyond them. Errors grow with distance."""
    at, given = position[known], values[known]
    change = np.sqrt(np.mean(np.square(np.diff(given @ slopes) / np.diff(at))))
    filled = np.column_stack([np.interp(position, at, column) for column in given.T])
    return filled, change * np.abs(position[:, None] - at).min(axis=1)


def with_values_of(model: Model, cells: Indices, x: Floats, weights: Floats) -> Model:
    """With the merged features' means for the new keys among some rows' `cells`.

    `x` holds the rows' standardised features.
    """
    encoder, scaling, tables = model.encoder, model.scaling, []
    for table in encoder.tables:
        if table.is_merged:
            sizes, columns = table.sizes(encoder.groups), merged_columns(encoder, table)
            key = flat_index(cells[:, list(table.modes)], sizes)
            new = np.unique(key[~table.lists(encoder.groups).flat[key]])
            means = [np.average(x[key == k][:, columns], 0, weights[key == k]) for k in new]
            values = np.reshape(means, (-1, len(columns))) * scaling.scale[columns]
            texts = [
                tuple(encoder.groups[t].texts[i] for t, i in zip(table.modes, levels, strict=True))
                for levels in every_cell(sizes)[new]
            ]
            tables.append(table.with_keys(texts, values + scaling.centre[columns]))
        else:
            tables.append(table)
    return replace(model, encoder=replace(encoder, tables=tuple(tables)))
