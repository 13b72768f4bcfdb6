"""Features of levels or cells that came as columns of the data, as after a merge."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.encode.cell_table import CellTable, standardisation
from tdg.encode.encoder import Encoder

_ROUNDING = 1e-6  # of a feature's deviation: what single precision leaves of a constant
ROWS_PER_KEY = 2  # with fewer, every feature is constant within most keys
_MOST_VALUES = 1 << 20  # in one table, which a run stores


def find_merged(
    encoder: Encoder, cells: Indices, rows: Floats, mean: Floats, variance: Floats
) -> tuple[CellTable, ...]:
    """A table for each set of group columns within whose levels some features are constant.

    The observed `cells` stand for so many `rows`, and each encoded feature has a `mean` and a
    `variance` in each of them (G × p). A feature goes to the coarsest key that determines it.
    """
    tolerance = _ROUNDING * mean.std(axis=0)
    is_open = _whole_features(encoder, np.sqrt(variance.max(axis=0)) <= tolerance)
    tables = []
    for modes in _keys(encoder.shape) if is_open.any() else ():
        keys, first, key = np.unique(
            cells[:, modes], axis=0, return_index=True, return_inverse=True
        )
        repeated = np.bincount(key, rows) >= ROWS_PER_KEY
        if rows.sum() < ROWS_PER_KEY * len(keys):
            continue
        is_constant = np.abs(mean - mean[first][key]).max(axis=0) <= tolerance
        # A rare value in a key of one row is constant there by chance.
        varies = np.ptp(mean[first[repeated]], axis=0) > tolerance
        found = _whole_features(encoder, is_open & is_constant) & ~_whole_features(encoder, ~varies)
        if 0 < found.sum() * len(keys) <= _MOST_VALUES:
            tables.append(_table(encoder, modes, keys, mean[first][:, found], found))
            is_open &= ~found
    return tuple(tables)


def merged_columns(encoder: Encoder, *tables: CellTable) -> Indices:
    """The places among the encoded features of the terms of those `tables` that are merged."""
    terms = [term for table in tables if table.is_merged for term in table.terms]
    places = {term: j for j, term in enumerate(encoder.terms)} if terms else {}
    return np.array([places[term] for term in terms], int)


def _keys(shape: tuple[int, ...]) -> Iterator[list[int]]:
    """Single group columns, then pairs of them, then all; those with few levels first."""
    modes = sorted(range(len(shape)), key=lambda t: shape[t])
    for number in sorted({1, min(2, len(shape)), len(shape)}):
        yield from map(sorted, combinations(modes, number))


def _whole_features(encoder: Encoder, terms: Mask) -> Mask:
    """The terms of those input columns that have all their terms in the mask."""
    lacking = np.bincount(encoder.origins, ~terms, len(encoder.features))
    return np.asarray(lacking[encoder.origins] == 0)


def _table(
    encoder: Encoder, modes: list[int], keys: Indices, values: Floats, terms: Mask
) -> CellTable:
    features: dict[str, tuple[str, ...]] = {}
    for j in np.flatnonzero(terms):
        name = encoder.features[encoder.origins[j]]
        if category := encoder.categories.get(name):
            features[name] = tuple(
                category.labels.texts[c] for c in (category.reference, *category.shown)
            )
        else:
            features[encoder.terms[j]] = ()
    groups = [encoder.groups[t] for t in modes]
    texts = tuple(tuple(g.texts[i] for g, i in zip(groups, key, strict=True)) for key in keys)
    named = (tuple(features), tuple(features.values()))
    return CellTable(tuple(modes), texts, *named, values, *standardisation(values), is_merged=True)
