"""The training rows that a model keeps, to average its cells' means over."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.design.design import Design
from tdg.design.scaling import pooled_moments
from tdg.design.shards import Patched, Shard
from tdg.encode.encoder import Encoder
from tdg.model.fitted import Population

_MOST_VALUES, _MOST_ROWS, _LEAST_ROWS = 1 << 18, 2_000, 100  # stored with a run


def population_of(encoder: Encoder, rows: Design, weight: Floats) -> Population | None:
    """A sample of `rows` that stands for cells of this `weight`, if the model needs one.

    A row counts by its weight times its trials or exposure. Rows with the same features are one,
    and the sample is systematic in an order by content. So it does not depend on the rows' order,
    nor on whether they were added up, and it does not tell their cells.
    """
    if encoder.outcome.distribution.is_linear and not encoder.derived:
        return None
    features, probe = len(encoder.origins), np.zeros(rows.features)
    spread = np.sqrt(pooled_moments(rows)[1][:features])
    probe[:features] = np.random.default_rng(0).uniform(1, 2, features)
    probe[:features] /= np.where(spread > 0, spread, np.inf)
    found = list(rows.each(_scores, probe, weight / rows.weight / rows.unit))
    scores, masses = np.hstack(found)
    _, first, same = np.unique(scores.round(9), return_index=True, return_inverse=True)
    most = int(np.clip(_MOST_VALUES // max(features, 1), _LEAST_ROWS, _MOST_ROWS))
    drawn, mass = _systematic(np.bincount(same, masses).astype(float), most)
    keep = np.zeros(len(scores), bool)
    keep[first[drawn]] = True
    keeps = np.split(keep, np.cumsum([part.shape[1] for part in found])[:-1])
    pairs = zip(rows.shards, keeps, strict=True)
    chosen = replace(rows, shards=tuple(Patched(s, keep=k) for s, k in pairs if k.any()))
    x = np.vstack(list(chosen.each(_features, features)))
    return Population(x[np.argsort(same[keep])], mass)


def _scores(shard: Shard, fill: Floats, probe: Floats, factor: Floats) -> Floats:
    """For each row, a number that tells its features from any others, and how much it counts."""
    mass = shard.w * shard.sizes * factor[shard.cell]
    return np.stack([shard.scores(fill, probe[:, None])[:, 0], mass])


def _features(shard: Shard, fill: Floats, features: int) -> Floats:
    return np.asarray(shard.features(slice(None), fill, np.arange(features)), float)


def _systematic(mass: Floats, most: int) -> tuple[Indices, Floats]:
    """The rows at `most` equal steps along the cumulative `mass`, and what each stands for."""
    if len(mass) <= most:
        return np.arange(len(mass)), mass
    step = mass.sum() / most
    offset = np.euler_gamma  # an irrational share of a step, which never falls between two rows
    hit = np.searchsorted(mass.cumsum(), step * (np.arange(most) + offset))
    drawn, times = np.unique(hit, return_counts=True)
    return drawn, step * times
