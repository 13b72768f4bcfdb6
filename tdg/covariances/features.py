"""Levels or cells with like features have like effects, as in a ridge regression on them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices
from tdg.covariances.base import Covariance
from tdg.encode.cell_table import CellTable
from tdg.encode.encoder import Encoder
from tdg.table.labels import Labels


def like_features(encoder: Encoder) -> list[Covariance]:
    """For each table of features, one covariance for its numbers and one for each category."""
    found = []
    for table in encoder.tables:
        values, sizes = table.centred(encoder.groups), table.sizes(encoder.groups)
        for name, weights in feature_weights(table).items():
            found.append(Covariance(name, table.modes, sizes, sparse.csr_array(values @ weights)))
    return found


def feature_weights(table: CellTable) -> dict[str, Floats]:
    """For each of a table's covariances, W (terms × width) such that its root is `centred` W.

    The covariance's effects u then give the terms the slopes W u.
    """
    origins, found = table.origins, {}
    is_number = np.array([not table.labels[i] for i in origins], bool)
    if len(numbers := np.flatnonzero(is_number & (table.scale > 0))):
        axes = np.eye(min(len(numbers), len(table.keys)))
        if len(numbers) > len(table.keys):  # the same covariance from fewer effects
            standard = np.nan_to_num(table.values - table.centre)[:, numbers] / table.scale[numbers]
            axes = np.linalg.svd(standard, full_matrices=False)[2].T
        weights = np.zeros((len(origins), axes.shape[1]))
        weights[numbers] = axes / table.scale[numbers, None] / np.sqrt(len(numbers))
        first = table.names[origins[numbers[0]]]
        found[first if len(numbers) == 1 else f"{first} and {len(numbers) - 1} more"] = weights
    for i in np.unique(origins[~is_number & (table.scale > 0)]):
        own = np.eye(len(origins))[:, origins == i]
        # The first label has no column, and its centred indicator is minus the others' sum.
        found[table.names[i]] = np.column_stack([own, -own.sum(axis=1)])
    return found


def feature_loadings(
    tables: Sequence[CellTable], groups: Sequence[Labels], cells: Indices
) -> Floats:
    """The root of one covariance for all the features in `tables`, in some `cells`."""
    roots = [t.at(groups, cells) @ w for t in tables for w in feature_weights(t).values()]
    return np.hstack([np.empty((len(cells), 0)), *(root / len(roots) ** 0.5 for root in roots)])
