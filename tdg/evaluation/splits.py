"""The splits that a user asks for: of cells, levels or periods, and of subjects."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import Field, model_validator

from tdg.algebra.arrays import Indices, Mask
from tdg.algebra.pattern import cell_folds
from tdg.algebra.tensor import flat_index
from tdg.encode.encoder import Encoder
from tdg.encode.order import natural_order
from tdg.errors import InputError, count, suggestion
from tdg.settings import Checked
from tdg.table.labels import distinct
from tdg.table.names import Header
from tdg.validation.level_folds import forecast_splits, level_splits
from tdg.validation.split import Split


class Holdout(Checked):
    """Which rows to hold out."""

    hold_out: tuple[str, ...] = Field(
        (), description="Cells to hold out together, each as its levels joined by ':'."
    )
    hold_out_levels: str | None = Field(
        None, description="A group column whose whole levels are held out, in place of cells."
    )
    last_periods: int | None = Field(
        None,
        ge=1,
        le=100,
        description="Forecast each of so many last periods from the earlier ones.",
    )
    smallest: int | None = Field(None, ge=1, description="Hold out this many smallest cells.")
    folds: int = Field(5, ge=2, le=100, description="Folds of cells, unless cells are chosen.")
    subject: str | None = Field(
        None, description="A column, such as a patient id, whose test values training never sees."
    )
    target_rows: int = Field(
        0, ge=0, description="Rows of each held-out cell (at most half) to keep for transfer."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = [key for key in ("hold_out", "smallest") if getattr(self, key)]
        ways += [key for key in ("last_periods", "hold_out_levels") if getattr(self, key)][:1]
        if len(ways) > 1:
            raise ValueError(f"Give either {ways[0]!r} or {ways[1]!r}, not both.")
        return self

    @property
    def has_new_levels(self) -> bool:
        return bool(self.hold_out_levels or self.last_periods)

    @property
    def splits(self) -> int:
        if self.last_periods:
            return self.last_periods
        return 1 if (self.hold_out or self.smallest) and not self.subject else self.folds


@dataclass(frozen=True)
class RowLabels:
    """Where each row of a table belongs, which is all that a `Split` needs to divide the rows.

    `observed` has the flat index of each cell with rows. A row's `cell` is its place among those,
    or −1 if the row is not usable. Its `subject` is a rank among so many `subjects`.
    """

    observed: Indices
    cell: NDArray[np.int32]
    subject: NDArray[np.int32] | None
    subjects: int

    def sides(self, split: Split) -> tuple[Mask, Mask]:
        """Masks (train, test) over the rows. A test row is held out in every way that any is."""
        train, test = ((self.cell >= 0) & mask[self.cell] for mask in (~split.cells, split.tested))
        if split.subjects is None:
            return train, test
        new = split.subjects[self.subject]
        return train & ~new, test & new


def label_rows(
    batches: Iterable[tuple[pa.RecordBatch, Mask | bool]], encoder: Encoder, subject: str | None
) -> RowLabels:
    """From Arrow batches, each with the mask of its usable rows. It keeps 4 or 8 bytes of a row."""
    cells, codes = [], []
    numbers: dict[str, int] = {}
    for batch, usable in batches:
        levels = encoder.levels(batch)
        usable = (levels.min(axis=1) >= 0) & usable
        flat = flat_index(np.maximum(levels, 0), encoder.shape)
        cells.append(np.where(usable, flat, -1).astype(np.int32))
        if subject is not None:
            texts, index = distinct(batch[subject])
            found = [numbers.setdefault(text or "", len(numbers)) for text in texts]
            codes.append(np.array(found, np.int32)[index])
            if (codes[-1][usable] == numbers.get("", -1)).any():
                raise InputError(f"The subject {subject!r} is missing in some rows. Fill it in.")
    flat = np.concatenate(cells)
    observed = np.unique(flat[flat >= 0])
    place = np.full(np.prod(encoder.shape) + 1, -1, np.int32)  # the last is for unusable rows
    place[observed] = np.arange(len(observed))
    if subject is None:
        return RowLabels(observed, place[flat], None, 0)
    ranks = np.argsort([numbers[name] for name in sorted(numbers)]).astype(np.int32)
    return RowLabels(observed, place[flat], ranks[np.concatenate(codes)], len(numbers))


def draw_splits(labels: RowLabels, encoder: Encoder, holdout: Holdout, seed: int) -> list[Split]:
    """The splits that `holdout` asks for. Some may have no row to test.

    Folds and `smallest` leave every level linked to the others. With a subject, split k holds out
    the k-th share of the subjects too.
    """
    rng, rows = np.random.default_rng(seed), np.bincount(labels.cell[labels.cell >= 0])
    cells = np.column_stack(np.unravel_index(labels.observed, encoder.shape))
    if holdout.has_new_levels:
        splits = _of_levels(encoder, cells, holdout, rng)
    else:
        sets = _cell_sets(encoder, cells, rows, holdout, rng)
        splits = [Split(np.isin(np.arange(len(cells)), chosen)) for chosen in sets]
    share = rng.permutation(labels.subjects) % holdout.folds
    return [
        replace(split, subjects=share == k % holdout.folds if holdout.subject else None)
        for k, split in enumerate(splits)
    ]


def _of_levels(
    encoder: Encoder, cells: Indices, holdout: Holdout, rng: np.random.Generator
) -> list[Split]:
    """Folds of one group column's levels, or forecasts of its last ones."""
    names, ordered = encoder.group_names, [order.mode for order in encoder.orders]
    if not holdout.hold_out_levels and len(ordered) != 1:
        raise InputError(
            "'last_periods' needs to know the column of periods. Name it in 'hold_out_levels', "
            "or alone in 'ordered'."
        )
    name = holdout.hold_out_levels and Header(names, "'groups'").find(
        holdout.hold_out_levels, "the levels to hold out"
    )
    mode = names.index(name) if name else ordered[0]
    labels, periods = encoder.groups[mode], holdout.last_periods
    if len(labels) <= (periods or 1):
        raise InputError(
            f"{labels.name!r} has only {count(len(labels), 'level')}, and one must stay to fit on."
        )
    if not periods:
        return level_splits(cells, mode, rng.permutation(len(cells)), holdout.folds)
    if not (order := encoder.order(mode) or natural_order(mode, labels)):
        raise InputError(
            f"The levels of {labels.name!r} are no numbers or dates. Order them in 'ordered'."
        )
    return forecast_splits(cells, mode, order.positions(labels.texts), periods)


def split_rows(
    table: pa.Table, encoder: Encoder, holdout: Holdout, seed: int
) -> Iterator[tuple[Mask, Mask]]:
    """Masks (train, test) over the rows of an Arrow table in memory, for each split."""
    labels = label_rows(((batch, True) for batch in table.to_batches()), encoder, holdout.subject)
    return map(labels.sides, draw_splits(labels, encoder, holdout, seed))


def _cell_sets(
    encoder: Encoder, cells: Indices, rows: Indices, holdout: Holdout, rng: np.random.Generator
) -> list[Indices]:
    if holdout.hold_out:
        return [_named(encoder, cells, holdout.hold_out)] * holdout.splits
    order = np.argsort(rows, kind="stable") if holdout.smallest else rng.permutation(len(cells))
    fold = cell_folds(cells, encoder.shape, order, 1 if holdout.smallest else holdout.folds)
    if not (fold >= 0).any():
        raise InputError(
            "No cell can be held out with its levels still linked by the others, as with one "
            "group column or nested ones. `tdg run` reports the error on held-out rows instead."
        )
    if holdout.smallest and (fold >= 0).sum() < holdout.smallest:
        raise InputError(
            f"Only {(fold >= 0).sum()} of the {len(cells):,} cells can be held out with their "
            "levels still linked by the others. Hold out fewer, or name cells with 'hold_out'."
        )
    if holdout.smallest:
        return [order[fold[order] == 0][: holdout.smallest]] * holdout.splits
    return [np.flatnonzero(fold == k) for k in range(holdout.folds)]


def _named(encoder: Encoder, cells: Indices, names: Sequence[str]) -> Indices:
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
