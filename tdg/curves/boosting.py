"""A cross-fitted LightGBM prediction, as one more feature.

A training row gets the prediction of the one booster that did not see it, so the feature is as good
in training as it will be in new rows. Those get the mean of all the boosters.
"""

import numpy as np

from tdg.algebra.arrays import Array
from tdg.design.design import Design, even_shares
from tdg.design.shards import Patched, Shard
from tdg.encode.derived import Derived, lightgbm
from tdg.families.family import Family
from tdg.system import runtime

_PARTS = 3
_MOST_ROWS, _MOST_VALUES = 60_000, 1 << 24  # trained on: the cost is bounded, whatever the table
_LEAST_ROWS = 30  # below, no tree can split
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


def train_booster(x: Array, y: Array, w: Array, held: Array, groups: int, family: Family) -> str:
    """Stopped early on the `held` rows. The last `groups` columns of `x` are levels."""
    library, width = lightgbm(), x.shape[1]
    levels = list(range(width - groups, width))
    training = library.Dataset(x[~held], y[~held], weight=w[~held], categorical_feature=levels)
    booster = library.train(
        _OPTIONS | {"objective": family.objective},
        training,
        _MOST_TREES,
        valid_sets=[training.create_valid(x[held], y[held], w[held])],
        callbacks=[library.early_stopping(_PATIENCE, verbose=False)],
    )
    return str(booster.model_to_string())


def fit_boosters(
    design: Design, cells: Array, active: Array, family: Family, seed: int
) -> tuple[str, ...]:
    """On the `active` cells' rows; none if there is nothing to learn."""
    most = min(_MOST_ROWS, _MOST_VALUES // max(design.features, 1))
    share = even_shares(design.stored_rows * active, most) * active
    parts = zip(*design.each(_sampled, cells, share, seed), strict=True)
    x, y, w, part = map(np.concatenate, parts)
    if len(y) < _LEAST_ROWS or not all(np.ptp(y[part != k]) for k in range(_PARTS)):
        return ()
    w = w / w.mean()

    def train(k: int) -> str:
        return train_booster(x, y, w, part == k, cells.shape[1], family)

    return tuple(runtime.threaded(train, range(_PARTS)))


def with_boosted(
    design: Design, cells: Array, trained: Array, boosters: tuple[str, ...], seed: int
) -> Design:
    """`design` with the prediction as its last feature. The boosters saw the cells `trained`."""
    columns = design.each(_predicted, cells, trained, boosters, seed)
    shards = [Patched(shard, column=c) for shard, c in zip(design.shards, columns, strict=True)]
    return design.with_rows(shards, np.append(design.fill, 0.0))


def _parts(shard: Shard, seed: int) -> Array:
    return np.random.default_rng([seed, len(shard.y)]).permutation(len(shard.y)) % _PARTS


def _sampled(shard: Shard, fill: Array, cells: Array, share: Array, seed: int) -> tuple[Array, ...]:
    keep = np.random.default_rng(len(shard.y)).random(len(shard.y)) < share[shard.cell]
    part, shard = _parts(shard, seed)[keep], shard.take(keep)
    x = np.column_stack([shard.features(slice(None), fill), cells[shard.cell]])
    return x, shard.y, shard.w * shard.sizes, part


def _predicted(
    shard: Shard,
    fill: Array,
    cells: Array,
    trained: Array,
    boosters: tuple[str, ...],
    seed: int,
) -> Array:
    x, levels = shard.features(slice(None), fill), cells[shard.cell]
    part, derived = np.where(trained[shard.cell], _parts(shard, seed), -1), Derived((), boosters)
    column = np.zeros(len(x))
    for k in np.unique(part) if boosters else ():
        rows = part == k
        column[rows] = derived.boosted(x[rows], levels[rows], None if k < 0 else k)
    return column
