"""Splits that hold out whole levels, or the last periods."""

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.encode.encoder import Encoder
from tdg.model.kinds import FORECASTS, LEVELS
from tdg.validation.split import Split

LEAST_LEVELS = 4  # with fewer, those that stay say too little of how levels differ
_MOST_FOLDS = 3  # for each group column, as each costs a fit


def level_folds(
    encoder: Encoder, cells: Indices, order: Indices, cv: int, every: bool
) -> list[Split]:
    """For the columns that are ordered or have a table of features, or for `every` column.

    `order` shuffles the observed `cells`.
    """
    keyed = {mode for table in encoder.tables if not table.is_merged for mode in table.modes}
    splits, folds = [], min(cv, _MOST_FOLDS)
    for mode, labels in enumerate(encoder.groups):
        if len(labels) < LEAST_LEVELS or not folds:
            continue
        if found := encoder.order(mode):
            positions = found.positions(labels.texts)
            splits += forecast_splits(cells, mode, positions, min(folds, len(labels) - 2))
        elif every or mode in keyed:
            splits += level_splits(cells, mode, order, folds)
    return splits


def level_splits(cells: Indices, mode: int, order: Indices, folds: int) -> list[Split]:
    """Each level is in one of the `folds`, dealt out as the levels first occur in `order`."""
    level = cells[:, mode]
    present, first = np.unique(level[order], return_index=True)
    fold = np.argsort(np.argsort(first))[np.searchsorted(present, level)] % folds
    return [Split(fold == k, kind=LEVELS, mode=mode) for k in range(folds)]


def forecast_splits(cells: Indices, mode: int, positions: Floats, periods: int) -> list[Split]:
    """Each of the last `periods` levels is tested on a fit to the earlier ones alone."""
    place = positions[cells[:, mode]]
    return [
        Split(place >= origin, kind=FORECASTS, mode=mode, ignored=place > origin)
        for origin in np.unique(place)[-periods:]
    ]
