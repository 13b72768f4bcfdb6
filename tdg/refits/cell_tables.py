"""How the tables of `cell_features` differ between two models."""

from collections.abc import Iterator

import numpy as np

from tdg.algebra.arrays import Array
from tdg.errors import count, listing
from tdg.model.fitted import Model

_MOST_CHANGE = 1.0  # root mean square, in the feature's deviations; shuffled values change by 1.4
_MOST_LOST = 0.25  # share of a feature's values: more than a table that rolls on loses at once


def table_changes(current: Model, refit: Model) -> Iterator[str]:
    """Reasons to hold a refit. Revised figures and further rows are none."""
    before, after = _features(current), _features(refit)
    if gone := [name for name in before if name not in after]:
        yield f"'cell_features' no longer include {listing(gone)}."
    lost, changed = {}, []
    for name, old in before.items():
        new = after.get(name, old)
        kept = [key for key in old if key in new]
        if len(kept) < (1 - _MOST_LOST) * len(old):
            lost[name] = len(old) - len(kept)
        elif kept and _differ(*(np.array([one[key] for key in kept]) for one in (old, new))):
            changed.append(name)
    if lost:
        keys = count(max(lost.values()), "key")
        yield f"In 'cell_features', {listing([*lost])} lost the values of up to {keys}."
    if changed:
        yield f"In 'cell_features', the same keys now have other values of {listing(changed)}."


def _differ(old: Array, new: Array) -> bool:
    if old.dtype.kind != new.dtype.kind:
        return True
    if old.dtype.kind == "U":
        return bool(np.mean(old != new) > 2 * _MOST_LOST)
    return bool(np.mean(np.square(new - old)) > _MOST_CHANGE**2 * old.var() > 0)


def _features(model: Model) -> dict[str, dict[tuple[str, ...], float | str]]:
    """Each feature's number or label for each key that has one."""
    found = {}
    for table in (table for table in model.encoder.tables if not table.is_merged):
        for i, (name, labels) in enumerate(zip(table.names, table.labels, strict=True)):
            found[name] = {
                key: labels[round(row @ np.arange(1, len(labels)))] if labels else row[0]
                for key, row in zip(table.keys, table.values[:, table.origins == i], strict=True)
                if not np.isnan(row[0])
            }
    return found
