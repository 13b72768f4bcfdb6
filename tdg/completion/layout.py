"""The paper's body Ω and arms A_t (section 2.2), found from the observed cells or given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdg.algebra.arrays import Indices, Mask
from tdg.algebra.tensor import every_cell, unfold
from tdg.encode.encoder import Encoder
from tdg.errors import InputError
from tdg.table.names import Header


@dataclass(frozen=True)
class Arms:
    """The F fibres along one mode in which all the body's levels are observed.

    `cells` (F × p_t) indexes the observed cells, −1 for an unseen one. `used` (F × p_t) marks the
    fibres that estimate each column of Γ_t, and `pooled` (F) marks C_t.
    """

    cells: Indices
    used: Mask
    pooled: Mask


@dataclass(frozen=True)
class Layout:
    """`body[t]` holds the levels Ω_t, and `body_cells` (ω_1 × … × ω_q) indexes their cells."""

    body: tuple[Indices, ...]
    body_cells: Indices
    arms: tuple[Arms, ...]


def find_layout(
    cells: Indices,
    shape: Sequence[int],
    tie_break: Indices,
    body: Sequence[Indices] | None = None,
    arms: Mapping[int, Indices] | None = None,
) -> Layout:
    """`tie_break` ranks the cells and settles ties, so that level names do not."""
    index = np.full(shape, -1)
    index[tuple(cells.T)] = np.arange(len(cells))
    body = _peel(index >= 0, np.append(tie_break, -1)[index]) if body is None else body
    found = tuple(_arms(index, body, t, (arms or {}).get(t)) for t in range(len(shape)))
    return Layout(tuple(body), index[np.ix_(*body)], found)


def _peel(observed: Mask, tie_break: Indices) -> list[Indices]:
    """Drop the least complete levels until what is left is complete."""
    modes = range(observed.ndim)
    keep = [np.arange(size) for size in observed.shape]
    rank = [unfold(tie_break, t).max(axis=1) for t in modes]
    while not (block := observed[np.ix_(*keep)]).all():
        slices = [unfold(block, t) for t in modes]
        missing = [1 - piece.mean(axis=1) for piece in slices]
        worst = max(share.max() for share in missing)
        tied = [np.isclose(share, worst) for share in missing]
        # Interchangeable levels go together, which on the paper's patterns leaves its body.
        alike = all(
            (s[t] == s[t][:1]).all() and not t.all() for s, t in zip(slices, tied, strict=True)
        )
        if alike and block[np.ix_(*(~t for t in tied))].any():
            keep = [levels[~t] for levels, t in zip(keep, tied, strict=True)]
            continue
        options = [(-len(keep[t]), rank[t][i], t, i) for t in modes for i in keep[t][tied[t]]]
        *_, mode, level = min(options)
        keep[mode] = keep[mode][keep[mode] != level]
    return keep


def _arms(index: Indices, body: Sequence[Indices], mode: int, given: Indices | None) -> Arms:
    fibres = unfold(index, mode).T
    in_body = np.zeros(index.shape, bool)
    in_body[np.ix_(*body)] = True
    crosses_body: Any = unfold(in_body, mode).any(axis=0)
    used = (fibres >= 0) & (fibres[:, body[mode]] >= 0).all(axis=1, keepdims=True)
    complete: Any = used.all(axis=1)
    reaches_out = np.delete(used, body[mode], axis=1).any(axis=1)
    if given is not None:
        used &= np.isin(np.arange(len(fibres)), given)[:, None]
        reaches_out = used.any(axis=1)
    elif complete.any() and not (reaches_out & ~complete).any():
        used &= complete[:, None]
        reaches_out = complete
    pooled = crosses_body | reaches_out
    keep = pooled | used.any(axis=1)
    return Arms(fibres[keep], used[keep], pooled[keep])


def named_layout(
    encoder: Encoder,
    cells: Indices,
    body: Mapping[str, Sequence[Any]] | None,
    arms: Mapping[str, Sequence[Any]] | None,
) -> tuple[list[Indices] | None, dict[int, Indices]]:
    """The `body` and `arms` settings as level and fibre indices, checked against `cells`."""
    names, groups = encoder.group_names, encoder.groups
    observed = np.zeros(encoder.shape, bool)
    observed[tuple(cells.T)] = True

    def by_mode(given: Mapping[str, Sequence[Any]], role: str) -> dict[int, Sequence[Any]]:
        if not all(given.values()):
            raise InputError(f"{role!r} needs at least one level for each column that it names.")
        return {names.index(Header(names).find(k, f"in {role!r}")): v for k, v in given.items()}

    def require(cell: Any, role: str) -> None:
        if not observed[tuple(cell)]:
            raise InputError(f"{role!r} includes {encoder.cell_name(cell)!r}, which has no rows.")

    levels = None
    if body is not None:
        given = by_mode(body, "body")
        if len(given) < len(names):
            raise InputError(f"'body' needs levels for every group column: {', '.join(names)}.")
        levels = [np.unique([g.require(v) for v in given[t]]) for t, g in enumerate(groups)]
        for position in every_cell([len(part) for part in levels]):
            require([part[i] for part, i in zip(levels, position, strict=True)], "body")
    fibres = {}
    for mode, entries in by_mode(arms or {}, "arms").items():
        others = [labels for t, labels in enumerate(groups) if t != mode]
        flat = []
        for entry in entries:
            values = entry if isinstance(entry, list | tuple) else [entry]
            if len(values) != len(others):
                raise InputError(f"An arm of {names[mode]!r} is one level of each other column.")
            codes = [labels.require(value) for labels, value in zip(others, values, strict=True)]
            for level in range(len(groups[mode])):
                require([*codes[:mode], level, *codes[mode:]], "arms")
            flat.append(np.ravel_multi_index(codes, [len(labels) for labels in others]))
        fibres[mode] = np.array(flat)
    return levels, fibres
