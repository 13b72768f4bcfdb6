"""A cross-fitted LightGBM prediction, as one more feature.

A training row gets the prediction of the one booster that did not see it, so the feature is as good
in training as it will be in new rows. Those get the mean of all the boosters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.design.design import Design
from tdg.design.sampling import even_shares
from tdg.design.shards import Patched, Shard
from tdg.encode.derived import Derived, lightgbm
from tdg.families.family import Family
from tdg.families.links import LOG
from tdg.system import runtime

_PARTS = 3
_MOST_ROWS, _MOST_VALUES = 60_000, 1 << 24  # trained on: the cost is bounded, whatever the table
_LEAST_ROWS = 30  # below, no tree can split
_COMPARED_ROWS = 1_000  # on which the boosters' disagreement is measured
_MOST_TREES, _PATIENCE = 600, 15
_OPTIONS = {
    "learning_rate": 0.1,
    "num_leaves": 31,
    "min_data_in_leaf": 10,
    "lambda_l2": 1.0,
    "num_threads": 1,  # the parts run side by side instead, and results do not depend on the cores
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}


def train_boosters(
    x: Floats,
    levels: Indices,
    shape: Sequence[int],
    y: Floats,
    w: Floats,
    stopping: Sequence[Mask],
    family: Family,
) -> Derived:
    """A booster for each mask in `stopping`, which learns from the other rows and stops on those.

    LightGBM's penalties are absolute and it holds y in single precision, so nothing here is left
    in the data's units. The weights `w` are divided by the dispersion about the overall mean.
    """
    mean, origin = np.average(y, weights=w), x.min(axis=0)
    centre, unit = 0.0, 1.0
    if not family.has_link:
        centre, unit = float(mean), float(np.sqrt(np.cov(y, aweights=w, ddof=0)))
        y = (y - centre) / unit
    elif family.link_function is LOG:  # LightGBM's deviance takes any rate under 1e-10 for that
        centre, y = np.log(mean), y / mean
    w = w / np.mean(w * family.pearson(y, np.full(len(y), np.average(y, weights=w))))
    library, rows = lightgbm(), np.column_stack([x - origin, levels])
    categories = list(range(x.shape[1], rows.shape[1]))

    def train(held: Mask) -> str:
        data = library.Dataset(
            rows[~held], y[~held], weight=w[~held], categorical_feature=categories
        )
        booster = library.train(
            _OPTIONS | {"objective": family.objective},
            data,
            _MOST_TREES,
            valid_sets=[data.create_valid(rows[held], y[held], w[held])],
            callbacks=[library.early_stopping(_PATIENCE, verbose=False)],
        )
        return str(booster.model_to_string())

    return Derived(
        boosters=tuple(runtime.threaded(train, stopping)),
        origin=tuple(origin.tolist()),
        response=(float(centre), float(unit)),
        codes=tuple(tuple(range(size)) for size in shape),
    )


def fit_boosters(
    design: Design, ranks: list[Indices], cells: Indices, active: Mask, family: Family
) -> Derived:
    """On the `active` cells' rows, in parts by their shuffled `ranks`. None if y is constant."""
    most = min(_MOST_ROWS, _MOST_VALUES // max(design.features, 1))
    places = np.zeros(len(active), int)  # fewer than the rows, where a tally's share theirs
    np.maximum.at(places, np.concatenate(design.row_cells), np.concatenate(ranks) + 1)
    wanted = even_shares(design.stored_rows * active, most) * active * places
    parts = zip(*design.each_with(ranks, _sampled, wanted), strict=True)
    x, cell, y, w, rank = map(np.concatenate, parts)
    order = np.lexsort((w, *x.T[:1], y, rank))  # sums in LightGBM would depend on the order
    x, cell, y, w, part = x[order], cell[order], y[order], w[order], rank[order] % _PARTS
    stopping = [part == k for k in range(_PARTS)]
    if len(y) < _LEAST_ROWS or not all(held.any() and np.ptp(y[~held]) for held in stopping):
        return Derived()
    found = train_boosters(x, cells[cell], cells.max(axis=0) + 1, y, w, stopping, family)
    some = slice(None, None, 1 + len(y) // _COMPARED_ROWS)
    each = [found.boosted(x[some], cells[cell[some]], k) for k in range(_PARTS)]
    # The jackknife: each booster left out one part of the rows.
    return replace(found, variance=float((_PARTS - 1) * np.var(each, axis=0).mean()))


def with_boosted(
    design: Design, ranks: list[Indices], cells: Indices, trained: Mask, boosters: Derived
) -> Design:
    """`design` with the prediction as its last feature. The boosters saw the cells `trained`."""
    columns = design.each_with(ranks, _predicted, cells, trained, boosters)
    shards = [Patched(shard, column=c) for shard, c in zip(design.shards, columns, strict=True)]
    return design.with_rows(shards, np.append(design.fill, 0.0))


def _sampled(
    shard: Shard, fill: Floats, rank: Indices, wanted: Floats
) -> tuple[Floats, Indices, Floats, Floats, Indices]:
    keep = rank < wanted[shard.cell]
    shard = shard.take(keep)
    return shard.features(slice(None), fill), shard.cell, shard.y, shard.w * shard.sizes, rank[keep]


def _predicted(
    shard: Shard, fill: Floats, rank: Indices, cells: Indices, trained: Mask, boosters: Derived
) -> Floats:
    x, levels = shard.features(slice(None), fill), cells[shard.cell]
    part, column = np.where(trained[shard.cell], rank % _PARTS, -1), np.zeros(len(x))
    for k in np.unique(part) if boosters else ():
        rows = part == k
        column[rows] = boosters.boosted(x[rows], levels[rows], None if k < 0 else k)
    return column
