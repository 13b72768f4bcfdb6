"""Dividing rows by cell, and by subject, so that a test row has no relative in training."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from tdg.algebra.arrays import Array
from tdg.algebra.pattern import cell_folds
from tdg.algebra.tensor import flat_index
from tdg.data.encoder import Encoder
from tdg.data.labels import distinct
from tdg.errors import InputError, suggestion
from tdg.settings import Checked


class Holdout(Checked):
    """Which rows to hold out."""

    hold_out: tuple[str, ...] = Field(
        (), description="Cells to hold out together, each as its levels joined by ':'."
    )
    smallest: int | None = Field(None, ge=1, description="Hold out this many smallest cells.")
    folds: int = Field(5, ge=2, le=100, description="Folds of cells, unless cells are chosen.")
    subject: str | None = Field(
        None, description="A column, such as a patient id, whose test values training never sees."
    )
    target_rows: int = Field(
        0, ge=0, description="Rows of each held-out cell (at most half) to keep for transfer."
    )

    @property
    def splits(self) -> int:
        return 1 if (self.hold_out or self.smallest) and not self.subject else self.folds


def split_rows(
    table: Any, encoder: Encoder, holdout: Holdout, seed: int, usable: Array | None = None
) -> list[tuple[Array, Array]]:
    """Masks (train, test) over the rows of an Arrow table. A test mask may be empty.

    Folds and `smallest` leave every level linked to the others. With a subject, split k tests the
    k-th share of the subjects and trains on the rest.
    """
    levels = encoder.levels(table.select(encoder.group_names).combine_chunks().to_batches()[0])
    usable = (levels.min(axis=1) >= 0) & (True if usable is None else usable)
    cells, rows = np.unique(levels[usable], axis=0, return_counts=True)
    flat, rng = flat_index(np.maximum(levels, 0), encoder.shape), np.random.default_rng(seed)
    sets = _cell_sets(encoder, cells, rows, holdout, rng)
    held = [np.isin(flat, flat_index(cells[chosen], encoder.shape)) for chosen in sets]
    if holdout.subject is None:
        return [(usable & ~mask, usable & mask) for mask in held]
    texts, index = distinct(table[holdout.subject].combine_chunks())
    names, code = np.unique([text or "" for text in texts], return_inverse=True)
    if (names[code[index[usable]]] == "").any():
        raise InputError(f"The subject {holdout.subject!r} is missing in some rows. Fill it in.")
    share = (rng.permutation(len(names)) % holdout.folds)[code[index]]
    return [(usable & ~m & (share != k), usable & m & (share == k)) for k, m in enumerate(held)]


def _cell_sets(
    encoder: Encoder, cells: Array, rows: Array, holdout: Holdout, rng: np.random.Generator
) -> list[Array]:
    if holdout.hold_out and holdout.smallest:
        raise InputError("Give either 'hold_out' or 'smallest', not both.")
    if holdout.hold_out:
        return [_named(encoder, cells, holdout.hold_out)] * holdout.splits
    order = np.argsort(rows, kind="stable") if holdout.smallest else rng.permutation(len(cells))
    fold = cell_folds(cells, encoder.shape, order, 1 if holdout.smallest else holdout.folds)
    if (fold >= 0).sum() < (holdout.smallest or 1):
        raise InputError(
            f"Only {(fold >= 0).sum()} of the {len(cells):,} cells can be held out with their "
            "levels still linked by the others. Hold out fewer, or name cells with 'hold_out'."
        )
    if holdout.smallest:
        return [order[fold[order] == 0][: holdout.smallest]] * holdout.splits
    return [np.flatnonzero(fold == k) for k in range(holdout.folds)]


def _named(encoder: Encoder, cells: Array, names: Sequence[str]) -> Array:
    known = [
        ":".join(labels.texts[i] for labels, i in zip(encoder.groups, cell, strict=True))
        for cell in cells
    ]
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or f" Write a cell like {known[0]!r}."
            raise InputError(f"There is no observed cell {name!r} to hold out.{hint}")
    if set(known) <= set(names):
        raise InputError("'hold_out' names every cell, which leaves nothing to fit.")
    return np.flatnonzero(np.isin(known, names))
