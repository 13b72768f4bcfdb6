"""The stored recipe that turns rows into cells and a numeric feature matrix."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from tdg.algebra.arrays import Array, Floats, Indices, Mask
from tdg.encode.cell_table import CellTable
from tdg.encode.derived import Derived
from tdg.encode.order import Order
from tdg.encode.outcome import Outcome, weights
from tdg.encode.profile import Profiles
from tdg.errors import InputError, listing
from tdg.table.calls import column_doses
from tdg.table.frames import MatrixPiece
from tdg.table.kinds import numbers_of_kind
from tdg.table.labels import MISSING, UNKNOWN, Labels, distinct, spells_number
from tdg.table.numbers import Where, fits_float32, holds_text, list_numbers, numbers
from tdg.table.source import Piece, ReadsMatrices
from tdg.table.variants import Variant, Variants

NO_CATEGORY = "(missing)"
BATCH_VALUES = 1 << 22  # numbers encoded at a time
BATCH_ROWS = 1 << 16  # at most; more would leave the processor's cache
_LEAST_ROWS = 256  # in a batch of wide data, whose cost is in the columns
_WIDE = 500  # features, from which a batch costs more for its columns than for its values
Unseen = dict[int, Mask]  # for a feature's position, a batch's rows with an unknown category
_PLAIN = {pa.int8(), pa.uint8(), pa.int16(), pa.int32(), pa.int64(), pa.float32(), pa.float64()}


@dataclass(frozen=True)
class Category:
    """A categorical feature: one indicator for each label but the `reference` (-1 for none)."""

    labels: Labels
    reference: int

    @property
    def shown(self) -> list[int]:
        return [code for code in range(len(self.labels)) if code != self.reference]


@dataclass(frozen=True)
class Duplicates:
    """The `share` of rows that equal an earlier row in all the `columns`.

    `copies` divides the number of times that each row occurs: 2 for a file appended to itself.
    """

    columns: tuple[str, ...]
    share: float
    copies: int


@dataclass(frozen=True)
class Encoder:
    """`features` are the input columns; `categories` and `widths` mark those that expand.

    `kinds` marks those that stand for something else than a plain number, such as a date.
    `profiles` is empty until the rows are read, and in a run of format 1. The `derived` features
    count among the `terms`, but `matrix` and `origins` end before them. `variants` says which
    allele each genotype counts, where the data showed it. `tables` and `orders` are what is known
    of the levels apart from their rows.
    """

    groups: tuple[Labels, ...]
    response: str
    weight: str | None
    features: tuple[str, ...]
    categories: dict[str, Category]
    widths: dict[str, int]
    kinds: dict[str, str] = field(default_factory=dict)
    profiles: Profiles = field(default_factory=Profiles)
    outcome: Outcome = field(default_factory=Outcome)
    derived: Derived = field(default_factory=Derived)
    duplicates: Duplicates | None = None  # counted for the gate, by the pipeline alone
    variants: Variants = field(default_factory=Variants)
    tables: tuple[CellTable, ...] = ()
    orders: tuple[Order, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """(p_1, …, p_q)."""
        return tuple(len(labels) for labels in self.groups)

    @property
    def group_names(self) -> list[str]:
        return [labels.name for labels in self.groups]

    @property
    def roles(self) -> list[str]:
        """The columns of a fit that are no features."""
        weights = dict.fromkeys(filter(None, [self.weight, self.outcome.size]))
        return [*self.group_names, self.response, *weights]

    @property
    def numeric(self) -> tuple[str, ...]:
        """The features that are no categories."""
        return tuple(name for name in self.features if name not in self.categories)

    @property
    def size_column(self) -> str | None:
        """The column of trials or exposure, unless the weights stand for those."""
        return None if self.outcome.size == self.weight else self.outcome.size

    def outcomes(self, batch: pa.RecordBatch, where: Where) -> tuple[Floats, Floats]:
        """The y and the weights of a batch, NaN where missing. A size is not a weight too."""
        weight = None if self.weight == self.outcome.size else self.weight
        return self.outcome.values(batch, self.response, where), weights(batch, weight, where)

    @cached_property
    def _takes_numbers(self) -> bool:
        """Whether plain numbers are the encoded features as they stand."""
        return not self.categories and set(self.kinds.values()) <= {"boolean"}

    def kind(self, name: str) -> str:
        return "category" if name in self.categories else self.kinds.get(name, "number")

    def width(self, name: str) -> int:
        category = self.categories.get(name)
        return len(category.shown) if category else self.widths.get(name, 1)

    @cached_property
    def origins(self) -> Indices:
        """For each of the p encoded features, the index of its input column."""
        expands = self.categories or self.widths
        widths = np.array([self.width(name) for name in self.features], int) if expands else 1
        return np.repeat(np.arange(len(self.features)), widths)

    @cached_property
    def terms(self) -> list[str]:
        """The names of the p encoded features."""
        terms = []
        for name in self.features:
            if category := self.categories.get(name):
                terms += [f"{name}={category.labels.texts[code]}" for code in category.shown]
            elif name in self.widths:
                terms += [f"{name}[{position}]" for position in range(self.widths[name])]
            else:
                terms.append(name)
        return terms + self.derived.terms(terms)

    @property
    def batch_rows(self) -> int:
        return int(np.clip(BATCH_VALUES // max(len(self.origins), 1), _LEAST_ROWS, BATCH_ROWS))

    def of_features(self, names: Sequence[str]) -> "Encoder":
        """The recipe for some of the input columns."""
        kept = set(names)
        return replace(
            self,
            features=tuple(names),
            categories={name: each for name, each in self.categories.items() if name in kept},
            kinds={name: kind for name, kind in self.kinds.items() if name in kept},
        )

    def order(self, mode: int) -> Order | None:
        return next((order for order in self.orders if order.mode == mode), None)

    def cell_name(self, cell: Sequence[int] | Indices) -> str:
        return " × ".join(labels.texts[i] for labels, i in zip(self.groups, cell, strict=True))

    def levels(self, batch: pa.RecordBatch) -> Indices:
        """Each row's level indices (rows × q); negative where a label is missing or unknown."""
        return np.column_stack([labels.codes(batch[labels.name]) for labels in self.groups])

    def matrix(self, batch: pa.RecordBatch, where: Where, unseen: Unseen | None = None) -> Array:
        """The encoded features of `batch`: NaN where missing, or where a category is `unseen`."""
        names, batch = self.features, batch.select(list(self.features))
        types = zip(names, batch.schema.types, strict=True)
        kinds = {kind for name, kind in types if name not in self.categories}
        if len(kinds) == 1 and kinds <= _PLAIN and batch.num_rows and self._takes_numbers:
            return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False).to_numpy())
        dtype = np.float32 if all(map(fits_float32, kinds)) else np.float64
        order: Any = "C" if len(names) <= len(self.widths) else "F"
        out = np.empty((batch.num_rows, sum(map(self.width, names))), dtype, order)
        start = 0
        for position, (name, column) in enumerate(zip(names, batch.columns, strict=True)):
            stop = start + self.width(name)
            if category := self.categories.get(name):
                codes = category.labels.codes(column)
                if unseen is not None:
                    unseen[position] = codes == UNKNOWN
                if codes.min(initial=0) == UNKNOWN and codes.max() < 0:
                    _refuse_numbers(column, category.labels, where)
                codes[codes == MISSING] = category.labels.code(NO_CATEGORY)
                out[:, start:stop] = codes[:, None] == np.array(category.shown, dtype=int)
                out[codes < 0, start:stop] = np.nan
            elif name in self.widths:
                out[:, start:stop] = list_numbers(column, name, stop - start, where)
            elif name in self.variants and (calls := _calls(column, self.variants[name])):
                out[:, start], is_foreign = calls
                if unseen is not None:
                    unseen[position] = is_foreign
            elif name in self.kinds or (self.profiles and column.type not in _PLAIN):
                out[:, start] = numbers_of_kind(column, self.kind(name), name, where)
            else:
                out[:, start] = numbers(column, name, where)
            start = stop
        return out

    def batches(
        self, piece: Piece, others: Sequence[str], unseen: Unseen | None = None
    ) -> Iterator[tuple[Any, Any, Where]]:
        """The rows of `piece` in batches: the `others` columns, the feature matrix, and where."""
        rows = self.batch_rows
        matrices: Iterator[Any] | None = None
        if isinstance(piece, MatrixPiece):
            whole = piece.take(self.features) if self._takes_numbers else None
            if whole is not None:
                if sparse.issparse(whole):
                    rows = max(rows, BATCH_VALUES * piece.rows // max(whole.nnz, 1))
                matrices = iter([whole])
            else:
                piece = piece.as_table()
        elif isinstance(piece, ReadsMatrices) and self._takes_numbers and others:
            is_wide = len(self.features) >= max(_WIDE, 2 * len(others))
            matrices = piece.matrices(self.features, rows) if is_wide else None
        names = others if matrices else list(dict.fromkeys([*others, *self.features]))
        next_rows = _cutter(matrices) if matrices else None
        for batch, where in located(piece, names, rows):
            matrix = next_rows(batch.num_rows) if next_rows else self.matrix(batch, where, unseen)
            yield batch, matrix, where
        if matrices:
            next(matrices, None)  # lets the reader check that its file is whole and unchanged


def _cutter(matrices: Iterator[Any]) -> Callable[[int], Any]:
    """A function that gives the next so many rows of these matrices."""
    current, start = np.empty((0, 0)), 0

    def next_rows(rows: int) -> Any:
        nonlocal current, start
        parts = []
        while rows:
            if start == current.shape[0]:
                current, start = next(matrices), 0
            parts.append(current[start : start + rows])
            start, rows = start + parts[-1].shape[0], rows - parts[-1].shape[0]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    return next_rows


def _calls(column: pa.Array, variant: Variant) -> tuple[Floats, Mask] | None:
    return column_doses(column, variant) if holds_text(column.type) else None


def _refuse_numbers(column: pa.Array, labels: Labels, where: Where) -> None:
    """Raise if a column of words now holds nothing but numbers, which are no new categories."""
    texts, rows = distinct(column)
    is_number = np.array([spells_number(text) for text in texts])[rows]
    is_missing = labels.codes(column) == MISSING
    if (is_number | is_missing).all() and not any(map(spells_number, labels.texts)):
        row = int(is_number.argmax())
        raise InputError(
            f"The column {labels.name!r} held labels such as {listing(labels.texts[:3])} in "
            f"training, but {where(row, labels.name)} has the number {texts[rows[row]]}. "
            "Give the labels."
        )


def located(
    piece: Piece, columns: Sequence[str], rows: int
) -> Iterator[tuple[pa.RecordBatch, Where]]:
    """The batches of `piece`, each with the function that says where one of its rows is."""
    start = 0
    for batch in piece.read(columns, rows):

        def where(row: int, column: str = "", start: int = start) -> str:
            return piece.describe(start + row, column)

        if batch.num_rows:
            yield batch, where
        start += batch.num_rows
