"""Cells as people name them, and tables with a number for each."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdg.algebra.arrays import Floats, Mask
from tdg.algebra.tensor import flat_index
from tdg.encode.encoder import Encoder
from tdg.errors import InputError, listing
from tdg.model.status import of_level
from tdg.table.names import Header
from tdg.table.numbers import numbers

# A level of each group column in turn, or {column: level or levels} for some of them.
Cells = Sequence[Any] | Mapping[str, Any] | str


def mask_of(encoder: Encoder, cells: Cells) -> Mask:
    mask = np.ones(encoder.shape, bool)
    for mode, levels in levels_in(encoder, cells).items():
        codes = np.array([encoder.groups[mode].require(level) for level in levels])
        mask &= of_level(encoder.shape, mode, codes)
    return mask


def levels_in(encoder: Encoder, cells: Cells) -> dict[int, list[Any]]:
    """The levels that `cells` names of each group column.

    Text is levels joined by ':', or "column=level" for some columns, joined by ':' too.
    """
    names, found = encoder.group_names, {}
    named = _parsed(encoder, cells) if isinstance(cells, str) else cells
    if not isinstance(named, Mapping):
        named = named if isinstance(named, Sequence | np.ndarray) else [named]
        if len(named) != len(names):
            raise InputError(
                f"{cells!r} is no cell. Give a level of each of {listing(names)}, or name the "
                f"column, as in '{names[0]}={encoder.groups[0].texts[0]}'."
            )
        named = dict(zip(names, named, strict=True))
    for name, levels in named.items():
        mode = names.index(Header(names).find(name, "a group column"))
        found[mode] = list(levels) if isinstance(levels, list | tuple | set) else [levels]
    return found


def _parsed(encoder: Encoder, text: str) -> Sequence[str] | Mapping[str, str]:
    """Levels may hold ':' themselves, so the known ones are matched first."""
    names, levels, rest = encoder.group_names, [], text + ":"
    for labels in encoder.groups:
        found = [known for known in labels.texts if rest.startswith(known + ":")]
        levels.append(max(found, key=len, default=rest.partition(":")[0]))
        rest = rest[len(levels[-1]) + 1 :]
    if not text.startswith(tuple(f"{name}=" for name in names)):
        return text.split(":") if rest or not levels[-1] else levels
    starts = "|".join(re.escape(name) for name in names)
    pairs = re.split(f"(?:^|:)({starts})=", text)[1:]
    return dict(zip(pairs[::2], pairs[1::2], strict=True))


def listed(several: Sequence[Cells] | Mapping[str, Any] | str) -> Sequence[Cells]:
    """One or several `Cells`, as several."""
    return [several] if isinstance(several, Mapping | str | tuple) else several


def union_of(encoder: Encoder, several: Sequence[Cells] | Mapping[str, Any] | str) -> Mask:
    """The mask of the cells that any of `several` names."""
    mask = np.zeros(encoder.shape, bool)
    for cells in listed(several):
        mask |= mask_of(encoder, cells)
    return mask


def number_by_cell(encoder: Encoder, table: Any, role: str, absent: float) -> Floats:
    """From an Arrow table of some group columns and one of numbers. Other cells get `absent`."""
    groups = [labels for labels in encoder.groups if labels.name in table.column_names]
    others = [name for name in table.column_names if name not in encoder.group_names]
    if not groups or len(others) != 1 or not len(table):
        raise InputError(
            f"{role!r} needs rows with some of the group columns {listing(encoder.group_names)} "
            f"and one column of numbers, but has {listing(table.column_names)}."
        )
    batch = table.combine_chunks().to_batches()[0]
    values = numbers(batch[others[0]], others[0], lambda row, _="": f"row {row + 1} of {role!r}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"The numbers in {role!r} must all be there, and be zero or more.")
    codes = np.column_stack([[g.require(v) for v in batch[g.name].to_pylist()] for g in groups])
    sizes = [len(labels) for labels in groups]
    flat = flat_index(codes, sizes)
    if len(np.unique(flat)) < len(flat):
        raise InputError(f"{role!r} names a cell more than once. Add those rows up first.")
    found = np.full(int(np.prod(sizes)), absent)
    found[flat] = values
    shape = [len(labels) if labels in groups else 1 for labels in encoder.groups]
    return np.broadcast_to(found.reshape(shape), encoder.shape)
